//! Cuts text into passages, and passages into the terms that are searched.

use creel_protocol::text::head;
use unicode_normalization::{UnicodeNormalization, char::is_combining_mark};

/// About what a small embedding model reads.
const PASSAGE_BYTES: usize = 900;

/// A paragraph or a list's item each, since a note is often one fact. A heading stays with what follows it.
pub fn passages(text: &str) -> Vec<String> {
    let (mut passages, mut open) = (vec![String::new()], false);
    for mut line in text.lines().map(str::trim_end) {
        let starts = line.starts_with("- ") || line.starts_with("* ") || line.starts_with('#');
        if open && (starts || line.is_empty()) {
            passages.push(String::new());
            open = false;
        }
        while !line.is_empty() {
            let most = head(line, PASSAGE_BYTES);
            let cut = most.rfind(' ').filter(|_| most.len() < line.len()).map_or(most.len(), |space| space + 1);
            let (piece, rest) = line.split_at(cut);
            match passages.last_mut() {
                Some(last) if last.len() + piece.len() <= PASSAGE_BYTES => last.extend([piece, "\n"]),
                _ => passages.push(format!("{piece}\n")),
            }
            (open, line) = (open || !piece.starts_with('#'), rest);
        }
    }
    passages.iter().map(|passage| passage.trim().to_owned()).filter(|passage| !passage.is_empty()).collect()
}

/// Lower case and without accents. A script without spaces gives each character and each pair of them.
pub fn terms(text: &str) -> String {
    let folded = text
        .nfkd()
        .filter(|mark| !matches!(mark, '\u{300}'..='\u{36f}' | '\u{591}'..='\u{5c7}' | '\u{64b}'..='\u{65f}'))
        .nfc();
    let (mut terms, mut before) = (String::new(), None);
    for character in folded.flat_map(char::to_uppercase).flat_map(char::to_lowercase) {
        let unspaced = crate::names::is_unspaced(character);
        match character {
            // Spelled as numbers, so that the tokenizer keeps marks that it would drop.
            _ if unspaced => terms.extend([None, before].iter().take(1 + usize::from(before.is_some())).map(
                |first: &Option<char>| format!(" u{:x}x{:x}0 ", first.map_or(0, u32::from), u32::from(character)),
            )),
            'ø' | 'ł' | 'đ' => terms.push(if character == 'ø' {
                'o'
            } else if character == 'ł' {
                'l'
            } else {
                'd'
            }),
            _ if character.is_alphanumeric() || is_combining_mark(character) => terms.push(character),
            _ => terms.push(' '),
        }
        before = unspaced.then_some(character);
    }
    terms
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_note_is_cut_at_its_items_and_paragraphs_and_nothing_is_lost() {
        assert_eq!(
            passages("# Pets\n\n- a cat\n  named Tom\n- a dog\n\nOne\nparagraph."),
            ["# Pets\n- a cat\n  named Tom", "- a dog", "One\nparagraph."]
        );
        for text in ["漢".repeat(1000), "word ".repeat(1000)] {
            assert!(passages(&text).iter().all(|passage| passage.len() <= PASSAGE_BYTES));
            assert_eq!(passages(&text).concat().replace([' ', '\n'], ""), text.replace(' ', ""));
        }
    }
}
