//! What the end-to-end tests and the benchmark share: fake model APIs and chat services, and a real Creel under their control.
#![allow(clippy::unwrap_used, reason = "all of this is test code, and a panic is its way to fail")]

pub mod chat;
pub mod creel;
pub mod docker;
pub mod model;
pub mod soak;
pub mod visitor;

use std::time::{Duration, Instant};

/// How long a test waits for anything. It is no measure of speed.
pub const PATIENCE: Duration = Duration::from_secs(90);

fn choose_tls() {
    #[allow(deprecated, reason = "the orchestrator's own choice, which shares this build of rustls")]
    let _ = rustls::crypto::ring::default_provider().install_default();
}

/// Waits until `check` gives a value.
pub async fn eventually<T>(what: &str, mut check: impl AsyncFnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(value) = check().await {
            return value;
        }
        assert!(start.elapsed() < PATIENCE, "gave up waiting until {what}");
        tokio::time::sleep(Duration::from_millis(15)).await;
    }
}

pub async fn until(what: &str, mut check: impl AsyncFnMut() -> bool) {
    eventually(what, async || check().await.then_some(())).await;
}

/// Serves `router` on a loopback port until the test ends, and returns its URL.
pub async fn listen(router: axum::Router) -> String {
    use axum::serve::ListenerExt;

    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let listener = listener.tap_io(|stream| stream.set_nodelay(true).unwrap());
    tokio::spawn(axum::serve(listener, router.layer(axum::extract::DefaultBodyLimit::disable())).into_future());
    url
}

/// Fails unless the text holds the part, and shows the text if it does not.
#[macro_export]
macro_rules! assert_has {
    ($text:expr, $($part:expr),+) => {{
        let text = $text.to_string();
        $(assert!(text.contains($part), "{:?} is not in:\n{text}", $part);)+
    }};
}
