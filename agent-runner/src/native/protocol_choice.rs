//! Chooses between Chat Completions and Responses, for a provider that may serve both.
//!
//! The choice follows the model and not the host, because Azure and proxies have the same rule as OpenAI.

use creel_protocol::{Api, Model, Protocol};

use crate::transcript::{ModelId, Record};

/// Kinds of OpenAI model that Chat Completions does not serve at all.
const RESPONSES_ONLY: [&str; 3] = ["-pro", "codex", "deep-research"];

/// The protocol to try first. If this is a wrong guess, the server's error corrects it.
pub fn first_choice(model: &Model, records: &[Record]) -> Protocol {
    if model.protocol() != Protocol::Chat {
        return model.protocol();
    }
    if let Some(protocol) = last_used(model, records).filter(|protocol| protocol.api() == Api::OpenAi) {
        return protocol;
    }
    if needs_responses(&model.name, model.effort.as_deref()) { Protocol::Responses } else { Protocol::Chat }
}

/// The protocol of this model's latest reply in the conversation.
pub fn last_used(model: &Model, records: &[Record]) -> Option<Protocol> {
    let id = ModelId::from(model);
    records.iter().rev().find_map(|record| match record {
        Record::Reply(reply) if reply.model.as_ref() == Some(&id) => Some(reply.api),
        _ => None,
    })
}

/// From GPT-5.4 on, Chat Completions rejects tools together with reasoning. From 5.6 on, a model reasons by default.
fn needs_responses(name: &str, effort: Option<&str>) -> bool {
    let name = name.to_lowercase();
    let version = gpt_version(&name);
    let is_o_series = matches!(name.as_bytes(), [b'o', b'0'..=b'9', ..]);
    if (version.is_some() || is_o_series) && RESPONSES_ONLY.iter().any(|kind| name.contains(kind)) {
        return true;
    }
    let first_version = if effort.is_some_and(|effort| effort != "none") { (5, 4) } else { (5, 6) };
    version.is_some_and(|version| version >= first_version)
}

/// The major and minor version in a name such as `gpt-5.6-sol`.
fn gpt_version(name: &str) -> Option<(u32, u32)> {
    let version = name.strip_prefix("gpt-")?.split('-').next()?;
    let (major, minor) = version.split_once('.').unwrap_or((version, "0"));
    // Azure writes GPT-3.5 as `gpt-35`.
    let major = major.parse().ok().filter(|major| *major != 35)?;
    Some((major, minor.parse().ok()?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn responses_is_chosen_for_the_models_that_take_tools_nowhere_else() {
        for (name, effort, expected) in [
            ("gpt-5.6-sol", None, true),
            ("gpt-6-astra", None, true),
            ("GPT-5.10", None, true),
            ("gpt-5.5", Some("medium"), true),
            ("gpt-5-pro", None, true),
            ("gpt-5.3-codex", None, true),
            ("o3-pro", None, true),
            ("gpt-5.5", None, false),
            ("gpt-5.5", Some("none"), false),
            ("gpt-5.2", Some("high"), false),
            ("gpt-4o", None, false),
            ("gpt-35-turbo", None, false),
            ("gpt-oss-120b", Some("high"), false),
            ("openai/gpt-6-astra", None, false),
            ("gemini-3-pro", None, false),
        ] {
            assert_eq!(needs_responses(name, effort), expected, "{name} with {effort:?}");
        }
    }
}
