//! Names that people type, parsed once into types that are safe in a path, a label or a query.

use std::{str::FromStr, sync::Arc};

/// Gives a type with `FromStr` and `Display` its serde form: that same text.
macro_rules! serde_as_text {
    ($type:ty) => {
        impl serde::Serialize for $type {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> serde::Deserialize<'de> for $type {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
            }
        }

        impl schemars::JsonSchema for $type {
            fn schema_name() -> std::borrow::Cow<'static, str> {
                stringify!($type).into()
            }

            fn json_schema(generator: &mut schemars::SchemaGenerator) -> schemars::Schema {
                String::json_schema(generator)
            }
        }
    };
}
pub(crate) use serde_as_text;

/// With the words that an error calls it by, the name is a plain [`slug`].
macro_rules! name_type {
    ($(#[$doc:meta])* $name:ident, $what:literal) => {
        name_type! { $(#[$doc])* $name }

        impl FromStr for $name {
            type Err = String;

            fn from_str(text: &str) -> Result<Self, String> {
                slug(text, $what).map(Self)
            }
        }
    };
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(Arc<str>);

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                self.0.fmt(f)
            }
        }

        serde_as_text!($name);
    };
}

/// Defines an enum of plain words, as they stand in JSON, in columns and on the command line. The first is the default.
macro_rules! choice {
    ($(#[$doc:meta])* $name:ident { $first:ident $(, $other:ident)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, serde::Serialize, serde::Deserialize, schemars::JsonSchema, clap::ValueEnum)]
        #[serde(rename_all = "lowercase")]
        pub enum $name {
            #[default]
            $first,
            $($other),*
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str(&format!("{self:?}").to_lowercase())
            }
        }
    };
}
pub(crate) use choice;

/// Defines the numbers that the store gives out and people type. None is used twice.
macro_rules! number_types {
    ($($name:ident),*) => {$(
        #[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize, schemars::JsonSchema)]
        pub struct $name(pub i64);

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                self.0.fmt(f)
            }
        }

        impl FromStr for $name {
            type Err = String;

            fn from_str(text: &str) -> Result<Self, String> {
                let digits = text.trim().trim_start_matches('#').trim_end_matches('.');
                digits.parse().map(Self).map_err(|_| format!("{text:?} is not an id, which is a number."))
            }
        }
    )*};
}

number_types!(ApprovalId, QuestionId, RunId, TaskId, WorkflowRunId);

fn slug(text: &str, what: &str) -> Result<Arc<str>, String> {
    let name = text.trim().to_ascii_lowercase();
    let valid = name.len() <= 64
        && name.starts_with(|first: char| first.is_ascii_alphanumeric())
        && name.chars().all(|character| character.is_ascii_alphanumeric() || "-_".contains(character));
    if !valid {
        let text = creel_protocol::text::clip(text, 80);
        return Err(format!(
            "{text:?} cannot name {what}: use 1 to 64 of a-z, 0-9, - and _, with a letter or digit first"
        ));
    }
    Ok(name.into())
}

name_type! {
    /// A group, which is also its folder's name. Never `global`.
    GroupName
}

impl GroupName {
    pub fn main() -> Self {
        Self("main".into())
    }

    /// The name that is nearest to a title.
    pub fn like(title: &str) -> Option<Self> {
        let plain: String =
            unicode_normalization::UnicodeNormalization::nfkd(title).filter(char::is_ascii).take(58).collect();
        let words = plain
            .split(|character: char| !character.is_ascii_alphanumeric() && character != '_')
            .filter(|word| !word.is_empty());
        words.collect::<Vec<_>>().join("-").parse().ok()
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn is_main(&self) -> bool {
        self.as_str() == "main"
    }
}

impl FromStr for GroupName {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match slug(text, "a group")? {
            name if &*name == "global" => Err("`global` is the folder that all groups share, not a group".into()),
            name => Ok(Self(name)),
        }
    }
}

name_type! {
    /// One place on a channel, such as `telegram:-100123`, or a thread in one, such as `telegram:-100123#55`.
    ChatId
}

impl ChatId {
    /// The group's chat in the terminal and the API.
    pub fn local(group: &GroupName) -> Self {
        Self(format!("local:{group}").into())
    }

    pub fn channel(&self) -> &str {
        self.0.split_once(':').unwrap_or_default().0
    }

    /// The channel's own id for it.
    pub fn id(&self) -> &str {
        self.0.split_once(':').unwrap_or_default().1
    }

    pub fn thread(&self) -> Option<&str> {
        self.0.split_once('#').map(|(_, thread)| thread)
    }

    /// The chat itself, if this is a thread in it.
    pub fn whole(&self) -> Self {
        self.0.split_once('#').map_or_else(|| self.clone(), |(whole, _)| Self(whole.into()))
    }

    pub fn is_local(&self) -> bool {
        self.0.starts_with("local:")
    }
}

impl FromStr for ChatId {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        on_a_channel(text, "a chat").map(Self)
    }
}

name_type! {
    /// A person's account on a channel, such as `telegram:123456`.
    SenderId
}

impl FromStr for SenderId {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        on_a_channel(text, "a sender").map(Self)
    }
}

fn on_a_channel(text: &str, what: &str) -> Result<Arc<str>, String> {
    let wrong = || format!("{text:?} is not {what}: write the channel, a colon and the id, as in telegram:123456");
    let (channel, id) = text.split_once(':').ok_or_else(wrong)?;
    let (channel, id) = (slug(channel, "a channel").map_err(|_| wrong())?, id.trim());
    if id.is_empty() || id.len() > 255 || !id.bytes().all(|byte| byte.is_ascii_graphic()) {
        return Err(wrong());
    }
    Ok(format!("{channel}:{id}").into())
}

name_type! {
    /// A webhook, which is also the last part of its path.
    HookName, "a webhook"
}

name_type! {
    /// An outside API that `creel.toml` defines.
    ServiceName, "a service"
}

name_type! {
    /// A model provider: one from the catalog, or one that `creel.toml` defines.
    ProviderName, "a provider"
}

impl ProviderName {
    pub fn anthropic() -> Self {
        Self("anthropic".into())
    }

    pub fn openai() -> Self {
        Self("openai".into())
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

name_type! {
    /// A workflow, which is also its file's name.
    WorkflowName, "a workflow"
}

name_type! {
    /// One of a workflow's inputs.
    InputName, "an input"
}

impl InputName {
    /// The input that holds a webhook's body.
    pub fn payload() -> Self {
        Self("payload".into())
    }
}

name_type! {
    /// A workflow's step, which also names a folder and a branch. A planned task is `plan.task`, or later `plan.2.task`.
    StepName
}

impl StepName {
    pub fn task(&self, round: u8, id: &Self) -> Self {
        Self(if round == 0 { format!("{self}.{id}") } else { format!("{self}.{}.{id}", u32::from(round) + 1) }.into())
    }

    pub fn is_task(&self) -> bool {
        self.0.contains('.')
    }
}

impl FromStr for StepName {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Ok(Self(text.splitn(3, '.').map(|part| slug(part, "a step")).collect::<Result<Vec<_>, _>>()?.join(".").into()))
    }
}

name_type! {
    /// A Debian package, perhaps with `=version`. It is safe in a shell, and is no option of apt.
    Package
}

impl FromStr for Package {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let name = text.trim().to_lowercase();
        let plain = name.chars().all(|character| character.is_ascii_alphanumeric() || "+-.:=~".contains(character));
        // To apt, a name that ends in "-" is one to remove.
        match plain && name.len() <= 100 && name.starts_with(char::is_alphanumeric) && !name.ends_with('-') {
            true => Ok(Self(name.into())),
            false => Err(format!(
                "{text:?} is not a Debian package's name; list each by itself, as in [\"ffmpeg\", \"pandoc\"]"
            )),
        }
    }
}

/// Thai to Myanmar, Khmer, Chinese and Japanese put no space after a word, and Korean adds particles to it.
pub fn is_unspaced(character: char) -> bool {
    matches!(character, '\u{e00}'..='\u{109f}' | '\u{1780}'..='\u{17ff}' | '\u{3040}'..='\u{9fff}' | '\u{ac00}'..='\u{d7af}')
}

/// The candidate that `wrong` is most likely a slip for.
pub fn nearest<'a>(wrong: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    // Each comparison costs the product of two lengths, and an agent chooses one of them.
    const COMPARED_BYTES: usize = 100;
    let wrong = creel_protocol::text::head(wrong, COMPARED_BYTES);
    let score = |candidate: &str| {
        strsim::normalized_damerau_levenshtein(wrong, candidate) + strsim::sorensen_dice(wrong, candidate)
    };
    let scored = candidates.into_iter().map(|candidate| (score(candidate), candidate));
    scored.max_by(|one, other| one.0.total_cmp(&other.0)).map(|(_, candidate)| candidate)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_start_of_a_long_text_is_compared_with_the_candidates() {
        let long = format!("{}{}", "ab".repeat(50), "cd".repeat(1_000_000));
        assert_eq!(nearest(&long, ["abab", &"cd".repeat(60)]), Some("abab"));
    }

    #[test]
    fn a_group_name_is_always_one_plain_folder() {
        assert_eq!(" Family-2 ".parse::<GroupName>().unwrap().as_str(), "family-2");
        for wrong in ["", "..", "a/b", "-a", "a b", "é", "Global", &"a".repeat(65)] {
            assert!(wrong.parse::<GroupName>().is_err(), "{wrong}");
        }
    }

    #[test]
    fn a_chat_keeps_the_case_of_its_id_only() {
        assert_eq!("Slack: C01ab".parse::<ChatId>().unwrap().to_string(), "slack:C01ab");
        for wrong in ["-100123", "telegram:", ":1", "a:b c"] {
            assert!(wrong.parse::<ChatId>().is_err(), "{wrong}");
        }
    }
}
