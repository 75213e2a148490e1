//! The connection that a runner holds open. It shows each end that the other is there, and says when there is mail.

use std::convert::Infallible;

use axum::{body::Body, response::Response};
use futures_util::stream;
use tokio::sync::watch;

#[derive(Clone, Default)]
pub struct Lifeline(watch::Sender<()>);

impl Lifeline {
    /// Whether the runner is connected, without asking Docker.
    pub fn is_held(&self) -> bool {
        self.0.receiver_count() > 0
    }

    /// Has the runner read its mailbox. One that is not connected reads it as it connects.
    pub fn ring(&self) {
        self.0.send_replace(());
    }

    /// Rings that the runner is slow to read merge into one.
    pub(super) fn hold(&self) -> Response {
        let rings = stream::unfold(self.0.subscribe(), async |mut line| {
            line.changed().await.ok()?;
            Some((Ok::<_, Infallible>("\n"), line))
        });
        Response::new(Body::from_stream(rings))
    }
}
