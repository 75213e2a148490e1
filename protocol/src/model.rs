//! The model that a turn runs on, and the wire protocols that reach it.

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Model {
    /// The family of the provider's API.
    pub api: Api,
    /// The protocol that the provider is set to. It stands beside `api`, and not in it, so that a runner of the first
    /// release can still read its turns. Read it with [`Self::protocol`].
    #[serde(default)]
    pub protocol: Option<Protocol>,
    /// The provider's name in the owner's settings.
    #[serde(default)]
    pub provider: Option<String>,
    pub name: String,
    /// The fallback model's name, if it is at the same provider. This is for engines that fall back by themselves.
    pub fallback: Option<String>,
    pub effort: Option<String>,
    pub context_tokens: u32,
    pub max_output_tokens: u32,
}

impl Model {
    pub fn protocol(&self) -> Protocol {
        self.protocol.unwrap_or(self.api.into())
    }
}

/// A family of model APIs. A provider speaks one family, and may serve more than one [`Protocol`] of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Api {
    Anthropic,
    OpenAi,
}

impl Api {
    /// Where the gateway takes calls in this family's usual protocol.
    pub fn gateway_path(self) -> &'static str {
        Protocol::from(self).gateway_path()
    }
}

/// The form of a model call on the wire. Transcripts store these names.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Protocol {
    /// Anthropic's Messages API.
    #[serde(rename = "anthropic")]
    Messages,
    /// OpenAI's Chat Completions API, which most other servers imitate.
    #[serde(rename = "openai")]
    Chat,
    /// OpenAI's Responses API.
    #[serde(rename = "responses")]
    Responses,
}

impl Protocol {
    pub const ALL: [Self; 3] = [Self::Messages, Self::Chat, Self::Responses];

    pub fn api(self) -> Api {
        match self {
            Self::Messages => Api::Anthropic,
            Self::Chat | Self::Responses => Api::OpenAi,
        }
    }

    /// Where the gateway takes calls in this protocol.
    pub fn gateway_path(self) -> &'static str {
        match self {
            Self::Messages => "/anthropic/v1/messages",
            Self::Chat => "/openai/v1/chat/completions",
            Self::Responses => "/openai/v1/responses",
        }
    }
}

impl From<Api> for Protocol {
    fn from(api: Api) -> Self {
        match api {
            Api::Anthropic => Self::Messages,
            Api::OpenAi => Self::Chat,
        }
    }
}
