//! One Socket Mode connection.
//!
//! slack-morphism's own listener is not used: it does not tell when its connection is down, and leaves an event of an
//! unknown shape unacknowledged.

use std::time::Duration;

use futures_util::{SinkExt, StreamExt};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::{sync::mpsc, time::timeout};
use tokio_tungstenite::{connect_async, tungstenite::Message};

use super::incoming::Session;
use crate::{Fault, WAITING_EVENTS, http::CALL_TIMEOUT};

/// Slack pings several times a minute.
const SILENCE: Duration = Duration::from_secs(120);

#[derive(Deserialize)]
struct Envelope {
    #[serde(rename = "type")]
    kind: String,
    envelope_id: Option<String>,
    reason: Option<String>,
    #[serde(default)]
    payload: Value,
}

/// Returns without a fault when Slack asks for a new connection, as it does every few hours.
pub async fn serve(url: &str, session: &mut Session<'_>) -> Result<(), Fault> {
    let lost = || Fault::Passing("the connection to Slack closed".into());
    let (socket, _) = timeout(CALL_TIMEOUT, connect_async(url))
        .await
        .map_err(|_| lost())?
        .map_err(|error| Fault::unreachable(&error))?;
    let ((mut acknowledgements, mut frames), (sender, mut envelopes)) =
        (socket.split(), mpsc::channel::<Envelope>(WAITING_EVENTS));
    let reading = async move {
        while let Ok(Some(Ok(frame))) = timeout(SILENCE, frames.next()).await {
            if let Some(envelope) = frame.to_text().ok().and_then(|text| serde_json::from_str(text).ok()) {
                let _ = sender.send(envelope).await;
            }
        }
        drop(sender);
        std::future::pending().await
    };
    let handling = async {
        while let Some(Envelope { kind, envelope_id, reason, payload }) = envelopes.recv().await {
            match (kind.as_str(), reason.as_deref()) {
                ("hello", _) => session.begin().await?,
                ("disconnect", Some("warning" | "refresh_requested")) => return Ok(()),
                ("disconnect", Some("link_disabled")) => {
                    return Err(Fault::Setup("Socket Mode is off. Turn it on in the Slack app's settings".into()));
                }
                ("disconnect", _) => break,
                ("events_api", _) => session.event(payload).await?,
                ("interactive", _) => session.press(payload).await?,
                _ => {}
            }
            if let Some(id) = envelope_id {
                let _ = acknowledgements.send(Message::text(json!({"envelope_id": id}).to_string())).await;
            }
        }
        Err(lost())
    };
    tokio::select! {
        ended = handling => ended,
        never = reading => never,
    }
}
