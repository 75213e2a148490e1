//! Notices when a local server silently drops the start of a conversation, as Ollama does once its context is full.
//!
//! The sign is in the usage figures: the request grows, and the input that the server reports does not.

use std::sync::{Mutex, PoisonError};

use chrono::Utc;
use creel_protocol::TurnId;

use super::{LocalServer, Probe, Session, is_local, model_parts::BYTES_PER_TOKEN, model_request::ModelRequest};
use crate::{
    config::ModelChoice,
    names::ProviderName,
    store::{Db, Outgoing},
};

/// No server's context is smaller than about this, so a smaller input was not cut.
const SMALLEST_CONTEXT: u64 = 1900;
/// Ordinary text has about four bytes to a token.
const DOUBTFUL_BYTES_PER_TOKEN: f64 = 4.5;
const IMPLAUSIBLE_BYTES_PER_TOKEN: f64 = 9.0;

/// The size of one request, and the input that the server reported for it.
#[derive(Clone, Copy)]
struct Measurement {
    conversation: u64,
    bytes: u64,
    tokens: u64,
}

impl Measurement {
    fn looks_cut(self, previous: Option<Self>) -> bool {
        let bytes_per_token = self.bytes as f64 / self.tokens as f64;
        let shorter =
            previous.filter(|previous| previous.conversation == self.conversation && previous.bytes < self.bytes);
        let stopped_growing = shorter.is_some_and(|shorter| {
            self.tokens == shorter.tokens
                || (self.tokens < shorter.tokens && bytes_per_token > DOUBTFUL_BYTES_PER_TOKEN)
        });
        self.tokens >= SMALLEST_CONTEXT && (stopped_growing || bytes_per_token > IMPLAUSIBLE_BYTES_PER_TOKEN)
    }
}

/// A sandbox's previous call to a local server.
#[derive(Default)]
pub struct PreviousCall(Mutex<Option<Measurement>>);

/// A call to a local server whose usage is still to come.
pub struct Sample {
    provider: ProviderName,
    model: String,
    turn: Option<TurnId>,
    conversation: u64,
    bytes: u64,
}

impl Sample {
    /// Returns `None` for a hosted provider, which rejects what does not fit, and for a call with images, whose size in
    /// tokens cannot be guessed.
    pub fn of(model: ModelChoice<'_>, call: &ModelRequest<'_>, turn: Option<TurnId>) -> Option<Self> {
        (is_local(model.provider) && !call.has_images()).then(|| Self {
            provider: model.provider.name.clone(),
            model: model.name.into(),
            turn,
            conversation: call.fingerprint_of_start(),
            bytes: u64::from(call.most().input) * BYTES_PER_TOKEN as u64,
        })
    }

    /// Tells the chat if the server seems to have cut this request, at most once a day.
    pub(super) async fn check(self, session: &Session, reported_tokens: u64) {
        let now = Measurement { conversation: self.conversation, bytes: self.bytes, tokens: reported_tokens };
        let previous = session.previous_call.0.lock().unwrap_or_else(PoisonError::into_inner).replace(now);
        if !now.looks_cut(previous) {
            return;
        }
        let Some(notice) = self.notice(session, reported_tokens).await else { return };

        let shared = &session.shared;
        let day = Utc::now().with_timezone(&shared.settings.zone).date_naive();
        let key = format!("truncated/{}/{}/{day}", session.group, self.provider);
        let group = session.group.clone();
        let groups = shared.groups.clone();
        let tell = move |db: &Db| {
            let conversation = self.turn.map(|turn| db.conversation_of_open(turn)).transpose()?.flatten();
            let own_chat = conversation.filter(|conversation| conversation.group == group).map(|own| own.chat);
            let chat = groups.chat_for(&group, own_chat.as_ref());
            db.send(&Outgoing { key: Some(key), ..Outgoing::notice(&group, &chat, &notice) })
        };
        if let Err(error) = shared.store.run(tell).await {
            tracing::warn!("{error:#}");
        }
    }

    /// Returns `None` if the server's own word shows that nothing was cut.
    async fn notice(&self, session: &Session, reported_tokens: u64) -> Option<String> {
        let shared = &session.shared;
        let model = ModelChoice { provider: shared.settings.providers.get(self.provider.as_str())?, name: &self.model };
        let probe = Probe { upstream: shared.upstream.clone(), redactor: shared.redactor.clone() };
        let size = match probe.context(model).await {
            Some(context) if context.server != LocalServer::Ollama => return None,
            Some(context) if self.bytes / (BYTES_PER_TOKEN as u64) < u64::from(context.tokens) => return None,
            Some(context) => format!("its context holds only {} tokens", context.tokens),
            None => format!("it read only {reported_tokens} tokens of it"),
        };
        Some(format!(
            "The model's server is silently dropping the older part of this conversation: {size}. {}. \
             Then set `context_tokens` in creel.toml to the same size, so that Creel compacts in time.",
            LocalServer::Ollama.how_to_enlarge()
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_request_looks_cut_when_it_grows_and_its_reported_input_does_not() {
        let call = |conversation, bytes, tokens| Measurement { conversation, bytes, tokens };
        let previous = Some(call(1, 17_000, 4096));
        for (now, expected) in [
            (call(1, 17_500, 4096), true),
            (call(1, 21_000, 3900), true),
            (call(2, 21_000, 2050), true),
            (call(1, 17_500, 4200), false),
            (call(1, 17_000, 4096), false),
            (call(2, 21_000, 3900), false),
            (call(1, 21_000, 100), false),
        ] {
            assert_eq!(now.looks_cut(previous), expected, "{} bytes as {} tokens", now.bytes, now.tokens);
        }
    }
}
