//! Text as both ends must treat it: read however an editor saved it, and cut without breaking a character.

use std::borrow::Cow;

#[derive(Debug, PartialEq, thiserror::Error)]
#[error("line {line} is neither UTF-8 nor UTF-16; save the file as UTF-8")]
pub struct NotText {
    pub line: usize,
}

/// A file's text with LF line endings, from UTF-8 or UTF-16, with or without a byte-order mark.
pub fn decode(bytes: &[u8]) -> Result<String, NotText> {
    let after = |good: &str| NotText { line: good.matches('\n').count() + 1 };
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let mut text = String::new();
        for character in char::decode_utf16(bytes.as_chunks().0.iter().copied().map(unit)) {
            text.push(character.map_err(|_| after(&text))?);
        }
        Ok(text)
    };
    let text = match bytes {
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => utf16(u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => utf16(u16::from_be_bytes)?,
        _ => str::from_utf8(bytes)
            .map_err(|error| after(&String::from_utf8_lossy(&bytes[..error.valid_up_to()])))?
            .into(),
    };
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

/// The longest start of `text` that fits in `limit` bytes.
pub fn head(text: &str, limit: usize) -> &str {
    text.split_at(text.floor_char_boundary(limit)).0
}

/// The longest end of `text` that fits in `limit` bytes.
pub fn tail(text: &str, limit: usize) -> &str {
    text.split_at(text.ceil_char_boundary(text.len().saturating_sub(limit))).1
}

/// Like [`head`], with an ellipsis after a cut.
pub fn clip(text: &str, limit: usize) -> Cow<'_, str> {
    if text.len() <= limit { text.into() } else { format!("{}…", head(text, limit)).into() }
}

/// `text` on one clipped line, for a log or a list.
pub fn one_line(text: &str, limit: usize) -> String {
    clip(&text.split_whitespace().collect::<Vec<_>>().join(" "), limit).into_owned()
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    #[test]
    fn a_file_reads_the_same_however_it_was_saved() {
        for saved in ["a = é\nb\n", "\u{feff}a = é\r\nb\r\n", "a = é\rb\r"] {
            let utf16 = |bytes: fn(u16) -> [u8; 2]| saved.encode_utf16().flat_map(bytes).collect::<Vec<_>>();
            for bytes in [saved.into(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
                assert_eq!(decode(&bytes).unwrap(), "a = é\nb\n");
            }
        }
        assert_eq!(decode(b"a\nb = \xe9\n"), Err(NotText { line: 2 }));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn a_cut_loses_less_than_one_character_of_room(text in "\\PC{0,40}", limit in 0..100_usize) {
            prop_assert!(text.starts_with(head(&text, limit)) && text.ends_with(tail(&text, limit)));
            for part in [head(&text, limit), tail(&text, limit)] {
                prop_assert!(part.len() <= limit && part.len() + 4 > limit.min(text.len()));
            }
        }
    }
}
