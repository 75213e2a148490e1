//! Parsing JSON that a sandbox wrote.

use serde::{Deserialize, de::Error};

/// serde_json replaces an object that has such a key with the JSON inside its string, and counts depth there from zero.
/// That would hide values from every check of the text, and let nesting overflow the stack.
const RESERVED: &str = "$serde_json::private::";

pub fn parse<'a, T: Deserialize<'a>>(text: &'a str) -> serde_json::Result<T> {
    if has_reserved_key(text.as_bytes()) {
        return Err(Error::custom(format!("a key may not start with `{RESERVED}`")));
    }
    serde_json::from_str(text)
}

fn has_reserved_key(json: &[u8]) -> bool {
    let (mut bytes, mut opened) = (json.iter().enumerate(), None);
    while let Some((at, byte)) = bytes.next() {
        match (byte, opened) {
            (b'\\', _) => drop(bytes.next()),
            (b'"', None) => opened = Some(at),
            (b'"', Some(from)) => {
                opened = None;
                if at - from > RESERVED.len()
                    && json[at + 1..].trim_ascii_start().starts_with(b":")
                    && serde_json::from_slice::<String>(&json[from..=at]).is_ok_and(|key| key.starts_with(RESERVED))
                {
                    return true;
                }
            }
            _ => {}
        }
    }
    false
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    #[test]
    fn the_reserved_key_is_refused_in_any_spelling_and_is_plain_text_elsewhere() {
        for key in [r"$serde_json::private::RawValue", r"\u0024serde_json:\u003aprivate::RawValue"] {
            let text = format!("[\"\\\\\", \"\\\"\", {{\"{key}\"\n: \"[1]\"}}]");
            assert_eq!(serde_json::from_str::<Value>(&text).unwrap(), json!(["\\", "\"", [1]]));
            assert!(parse::<Value>(&text).unwrap_err().to_string().contains("a key may not"));
            let harmless = json!({"source": text, "name": key});
            assert_eq!(parse::<Value>(&harmless.to_string()).unwrap(), harmless);
        }
    }
}
