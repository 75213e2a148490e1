//! The lines of a transcript. This is a stored format: add to it, and change nothing.

use creel_protocol::{ConversationId, Model, Protocol, Seq, TurnEnd, TurnId};
use serde::{Deserialize, Serialize};
use serde_json::Value;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Record {
    /// The history begins with this many records of another conversation.
    Fork {
        parent: ConversationId,
        /// The offset in its file at which they start.
        #[serde(default)]
        from: u64,
        records: usize,
    },
    Start(TurnId),
    /// The memory files as they are now. The first of these is in the system prompt; for a later one, the model reads `note`.
    Memory {
        text: String,
        note: Option<String>,
    },
    Input {
        seqs: Vec<Seq>,
        text: String,
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        images: Vec<Image>,
    },
    Reply(Reply),
    /// The result of the latest reply's call at `index`.
    Result {
        index: usize,
        result: ToolResult,
    },
    Repair(Repair),
    Workaround(Workaround),
    /// Words of Creel's own, such as a summary.
    Note(String),
    /// These stand in for all before. It is one line, so a compaction happens whole or not at all.
    Compacted(Vec<Record>),
    /// Another engine keeps the history, under this id. Each attempt at a turn records it.
    Session {
        engine: creel_protocol::Engine,
        id: String,
    },
    End(TurnEnd),
}

/// One whole reply of the model.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Reply {
    pub text: String,
    pub calls: Vec<Call>,
    pub stop: Stop,
    pub api: Protocol,
    /// The model that wrote the reply. The first release did not record it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub model: Option<ModelId>,
    /// The reply in that protocol's own form, so that signatures and fields we do not know go back as they came.
    /// Another protocol or provider is given `text` and `calls`.
    pub raw: Value,
}

/// One model at one provider.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ModelId {
    pub provider: Option<String>,
    pub name: String,
}

impl From<&Model> for ModelId {
    fn from(model: &Model) -> Self {
        Self { provider: model.provider.clone(), name: model.name.clone() }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Call {
    pub id: String,
    pub name: String,
    /// `None` if the model's JSON was broken or cut off.
    pub arguments: Option<Value>,
}

impl Call {
    pub fn parse_arguments(json: &str) -> Option<Value> {
        let json = if json.trim().is_empty() { "{}" } else { json };
        serde_json::from_str(json).ok().filter(Value::is_object)
    }

    /// A model may call a tool that does not exist, under a name that its own API then rejects in the history.
    pub fn valid_name(&self) -> String {
        let is_valid = |character: char| character.is_ascii_alphanumeric() || character == '-';
        let name: String = self.name.chars().take(64).map(|next| if is_valid(next) { next } else { '_' }).collect();
        if name.is_empty() { "_".into() } else { name }
    }

    /// Both APIs reject a history in which a call's arguments are no object.
    pub fn valid_arguments(&self) -> Value {
        self.arguments.clone().unwrap_or_else(|| Value::Object(Default::default()))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Stop {
    Finished,
    /// The API wants to be called again to go on.
    Paused,
    OutputLimit,
    Refused,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ToolResult {
    pub text: String,
    pub is_error: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub image: Option<Image>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub ends_turn: bool,
}

impl ToolResult {
    pub fn ok(text: impl Into<String>) -> Self {
        Self { text: text.into(), ..Self::default() }
    }

    pub fn error(text: impl Into<String>) -> Self {
        Self { is_error: true, ..Self::ok(text) }
    }

    /// The text, for a protocol that has no field to mark an error.
    pub fn marked_text(&self) -> String {
        if self.is_error { format!("Error: {}", self.text) } else { self.text.clone() }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Image {
    pub media_type: String,
    pub base64: String,
}

impl Image {
    pub fn data_url(&self) -> String {
        format!("data:{};base64,{}", self.media_type, self.base64)
    }
}

/// The API rejected something stored before this record, which is left out from now on.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Repair {
    Thinking,
    Images,
}

/// A plainer kind of request that a model accepted after it had rejected the usual one.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Workaround {
    pub model: ModelId,
    /// When the usual request is tried again, in seconds since 1970.
    pub until: u64,
    pub omit: Omit,
    /// Tells the model what it lost.
    pub note: Option<String>,
}

/// What a request leaves out. The default leaves out nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Omit {
    /// The reasoning effort.
    pub effort: bool,
    /// Other optional parameters: cache markers, stream options, and the wish for encrypted reasoning.
    pub hints: bool,
    /// The room for a long reply. The output cap stays, but is lower.
    pub long_output: bool,
    /// Whatever earlier replies held beside their text and calls, such as reasoning and signatures.
    pub extra_fields: bool,
    /// The images so far. A later image is sent, since the fault may have been in one file.
    pub images: bool,
    /// The memory files, which the agent may have filled with text that the provider's filter rejects.
    pub memory: bool,
}
