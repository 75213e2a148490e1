//! `creel mcp` and `creel open`: ways in for another program, and for a browser.

use std::process::{ExitCode, Stdio};

use futures_util::{StreamExt, stream};
use reqwest::Method;
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, BufReader};

use super::{client::Remote, print};
use crate::api::SignIn;

/// The most requests that are under way at once.
const SIDE_BY_SIDE: usize = 16;

/// Joins the standard streams to the API's MCP route.
pub async fn mcp(remote: Remote) -> anyhow::Result<ExitCode> {
    let lines = stream::unfold(BufReader::new(tokio::io::stdin()).lines(), async |mut lines| {
        Some((lines.next_line().await.ok()??, lines))
    });
    let relay = async |line: String| {
        let id =
            serde_json::from_str::<Value>(&line).map(|request| request.get("id").cloned()).unwrap_or(Some(Value::Null));
        let answer = async { anyhow::Ok(remote.once(Method::POST, "mcp", line).await?.text().await?) }.await;
        match (answer, id) {
            (_, None) => {}
            (Ok(answer), _) => print(&answer),
            (Err(error), Some(id)) => print(
                &json!({"jsonrpc": "2.0", "id": id, "error": {"code": -32603, "message": format!("{error:#}")}})
                    .to_string(),
            ),
        }
    };
    lines.filter(|line| std::future::ready(!line.trim().is_empty())).for_each_concurrent(SIDE_BY_SIDE, &relay).await;
    Ok(ExitCode::SUCCESS)
}

pub async fn open(remote: Remote, launch: bool) -> anyhow::Result<ExitCode> {
    let response = remote.once(Method::POST, "sign-in", String::new()).await?;
    let origin = response.url().origin().ascii_serialization();
    let link = format!("{origin}{}", response.json::<SignIn>().await?.path);
    print(&link);
    eprintln!("The link works once, for five minutes.");
    if launch {
        let _ = std::process::Command::new("xdg-open").arg(link).stdout(Stdio::null()).stderr(Stdio::null()).spawn();
    }
    Ok(ExitCode::SUCCESS)
}
