//! The settings of a group whose `group.toml` has a mistake.
//!
//! The mistake may be in a line that was meant to take a right away, so nothing outside the sandbox stays in reach.

use serde::Deserialize;
use toml::{
    Table,
    de::{DeTable, Deserializer},
};

use super::{GroupSettings, Network, toml_file};

/// The last good settings, changed by each setting of the broken file that is sound by itself.
pub fn while_broken(last_good: &str, broken: &str) -> GroupSettings {
    let changes = sound_settings(broken);
    let has_broken_senders = !changes.contains_key("senders") && broken.lines().any(looks_like_senders);
    let mut table = sound_settings(last_good);
    table.extend(changes);
    let settings = parse(&table).unwrap_or_default();
    GroupSettings {
        network: Network(Vec::new()),
        services: Vec::new(),
        mounts: Vec::new(),
        links: Vec::new(),
        // An empty list means that only the owner is heard.
        senders: settings.senders.clone().or(has_broken_senders.then(Vec::new)),
        ..settings
    }
}

fn sound_settings(text: &str) -> Table {
    let (written, syntax_errors) = DeTable::parse_recoverable(text);
    // The parser makes what it can of a value with a syntax error, such as the start of a list that is not closed.
    let is_intact = |span: std::ops::Range<usize>| {
        syntax_errors
            .iter()
            .filter_map(toml::de::Error::span)
            .all(|error| !(span.start..=span.end).contains(&error.start))
    };
    let span = written.span();
    let mut sound = Table::new();
    for (name, value) in written.into_inner().into_iter().filter(|(_, value)| is_intact(value.span())) {
        let alone = toml::Spanned::new(span.clone(), DeTable::from_iter([(name, value)]));
        let Ok(alone) = Table::deserialize(Deserializer::from(alone)) else { continue };
        if parse(&alone).is_ok() {
            sound.extend(alone.into_iter().map(|(name, value)| (name.trim().to_lowercase(), value)));
        }
    }
    sound
}

fn parse(table: &Table) -> anyhow::Result<GroupSettings> {
    toml_file::parse("group.toml".as_ref(), &table.to_string())
}

fn looks_like_senders(line: &str) -> bool {
    let name = line.split(['=', ':', '[']).next().unwrap_or_default().trim().to_lowercase();
    !name.starts_with('#') && strsim::damerau_levenshtein(&name, "senders") <= 2
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_first_list_of_senders_that_is_broken_leaves_only_the_owner() {
        for broken in ["sendres = ['a:8']", "senders = 'a:8'", "Senders = [a:8]"] {
            assert_eq!(while_broken("", broken).senders, Some(Vec::new()), "{broken}");
        }
        assert_eq!(while_broken("", "# senders = []\nplan = 1").senders, None);
    }

    #[test]
    fn sound_lines_apply_and_the_rest_stay_as_they_were() {
        let last_good = "Chats = ['a:1']\nsenders = ['a:7']\nimage = 'kept'\n[budget]\ntokens = 5\n";
        for (broken, expected) in [
            ("network = 'off'\nchats = []", "chats = []\nsenders = ['a:7']"),
            ("netwrok = 'none'\nCHATS = ['a:2']\nplan = true", "chats = ['a:2']\nsenders = ['a:7']\nplan = true"),
            ("sendres = ['a:8']", "chats = ['a:1']\nsenders = ['a:7']"),
            ("# senders = []\nchats = [\n  'a:3',\n", "chats = ['a:1']\nsenders = ['a:7']"),
        ] {
            let expected = format!("{expected}\nnetwork = 'none'\nimage = 'kept'\nbudget.tokens = 5");
            assert_eq!(while_broken(last_good, broken), toml_file::parse("x".as_ref(), &expected).unwrap(), "{broken}");
        }
    }
}
