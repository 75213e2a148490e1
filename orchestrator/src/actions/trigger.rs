//! Finds a group's trigger word in a message, in any script and letter case.

use unicode_normalization::UnicodeNormalization;

use crate::names::is_unspaced;

pub fn mentions(text: &str, trigger: &str) -> bool {
    let (text, trigger) = (folded(text), folded(trigger.trim()));
    let (Some(first), Some(last)) = (trigger.first(), trigger.last()) else { return false };
    text.windows(trigger.len()).enumerate().any(|(start, window)| {
        let (before, after) = (text[..start].last(), text.get(start + trigger.len()));
        // An address such as bob@andy.example is no mention.
        let begins = before.is_none_or(|before| !continues_a_word(*before) || is_unspaced(*first));
        window == trigger && begins && after.is_none_or(|after| !continues_a_word(*after) || !continues_a_word(*last))
    })
}

/// What follows the trigger, if the text starts with it.
pub fn after<'a>(text: &'a str, trigger: &str) -> Option<&'a str> {
    let (text, trigger) = (text.trim_start(), folded(trigger.trim()));
    let mut cuts = text.char_indices().take(2 * trigger.len() + 1).map(|(index, _)| text.split_at(index));
    cuts.find(|(start, _)| folded(start) == trigger).map(|(_, rest)| rest.trim_start_matches([' ', ',', ':', '\n']))
}

/// Going through upper case makes ß equal ss, and the Turkish ı and İ equal i.
fn folded(text: &str) -> Vec<char> {
    text.nfkc()
        .flat_map(char::to_uppercase)
        .flat_map(char::to_lowercase)
        .filter(|character| *character != '\u{307}')
        .collect()
}

fn continues_a_word(character: char) -> bool {
    (character.is_alphanumeric() || character == '_') && !is_unspaced(character)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_trigger_is_a_whole_word_in_any_script_and_case() {
        for (trigger, wakes, sleeps) in [
            (
                "@Andy",
                "@andy|hi @ANDY, there|(@Andy's)|＠Ａｎｄｙ hi|@Andyさん|ねえ@Andy",
                "Andy|@Andyman|@Andy_2|bob@andy.example|",
            ),
            ("Андрей", "АНДРЕЙ, привет|эй андрей!", "Андрейка"),
            ("@Zoë", "@ZOE\u{308} hi", "@Zoe"),
            ("Οδυσσέας", "ΟΔΥΣΣΈΑΣ!", "Οδυσσέα"),
            ("İpek", "ipek?|İPEK", "ipekli"),
            ("小助手", "请问小助手今天天气|hi小助手ok", "小助"),
            ("앤디", "앤디야 안녕", "앤"),
            ("c++", "C++x", "c+"),
        ] {
            wakes.split('|').for_each(|text| assert!(mentions(text, trigger), "{text}"));
            sleeps.split('|').for_each(|text| assert!(!mentions(text, trigger), "{text}"));
        }
        assert!(!mentions("anything", " "));
        assert_eq!((after(" @ANDY: /new", "@Andy"), after("so @Andy /new", "@Andy")), (Some("/new"), None));
    }
}
