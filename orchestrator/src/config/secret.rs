//! Secrets: a type that cannot be printed by accident, and a filter for text that came from elsewhere.

use std::{fmt, str::FromStr, sync::Arc};

/// Local servers take placeholders such as `none` or `lm-studio`, and hiding those would garble ordinary text.
fn could_be_a_word(value: &str) -> bool {
    value.len() < 8 || (value.len() < 12 && !value.contains(|character: char| character.is_ascii_digit()))
}

#[derive(Clone, PartialEq)]
pub struct Secret(String);

impl Secret {
    pub fn expose(&self) -> &str {
        &self.0
    }
}

impl FromStr for Secret {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.bytes().all(|byte| byte.is_ascii_graphic() || byte == b' ') {
            true => Ok(Self(text.into())),
            false => Err("the value has a character that no key has; paste it again"),
        }
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("[secret]")
    }
}

/// Replaces every known secret, plain or URL-encoded, by as many asterisks.
#[derive(Clone, Default)]
pub struct Redactor(Arc<[Vec<u8>]>);

impl Redactor {
    pub fn new(secrets: impl IntoIterator<Item = String>) -> Self {
        let secrets = secrets.into_iter().filter(|secret| !could_be_a_word(secret));
        let forms =
            secrets.flat_map(|secret| [url::form_urlencoded::byte_serialize(secret.as_bytes()).collect(), secret]);
        Self(forms.map(String::into_bytes).collect())
    }

    pub fn text(&self, text: &str) -> String {
        let mut bytes = text.as_bytes().to_vec();
        self.in_place(&mut bytes);
        String::from_utf8_lossy(&bytes).into_owned()
    }

    pub fn in_place(&self, bytes: &mut [u8]) {
        for secret in self.0.iter() {
            let mut from = 0;
            while let Some(at) = memchr::memmem::find(&bytes[from..], secret) {
                from += at + secret.len();
                bytes[from - secret.len()..from].fill(b'*');
            }
        }
    }

    /// Redacts one chunk of a stream. An end that could be the start of a secret stays in `held` for the next chunk.
    pub fn chunk(&self, held: &mut Vec<u8>, chunk: &[u8]) -> Vec<u8> {
        let mut bytes = std::mem::take(held);
        bytes.extend(chunk);
        self.in_place(&mut bytes);
        let starts = self.0.iter().flat_map(|secret| (1..secret.len()).map(|length| &secret[..length]));
        let doubtful = starts.filter(|start| bytes.ends_with(start)).map(<[u8]>::len).max().unwrap_or(0);
        *held = bytes.split_off(bytes.len() - doubtful);
        bytes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_secret_is_hidden_wherever_a_stream_cuts_it() {
        let redactor = Redactor::new(["key/12345".into(), "none".into()]);
        let text = b"none: key/12345, ?k=key%2F12345 ke";
        for size in 1..text.len() {
            let mut held = Vec::new();
            let mut seen: Vec<u8> = text.chunks(size).flat_map(|chunk| redactor.chunk(&mut held, chunk)).collect();
            seen.extend(held);
            assert_eq!(String::from_utf8(seen).unwrap(), "none: *********, ?k=*********** ke");
        }
    }
}
