//! Messages without a terminal: `creel send`, and `creel chat` with piped input.

use std::{process::ExitCode, sync::Arc};

use anyhow::Context;
use creel_protocol::{Seq, text::decode};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, BufReader};

use super::{
    arguments::Send,
    client::{Client, Remote},
    print, serve,
};
use crate::{
    config::{Home, Settings},
    names::GroupName,
    store::{InputState, Message, Trail},
};

/// More than the longest message in any encoding, so that the refusal is the orchestrator's own.
const MAX_INPUT_BYTES: u64 = 1 << 20;

pub async fn run(home: &Home, settings: Arc<Settings>, Send { group, wait, text }: Send) -> anyhow::Result<ExitCode> {
    let text = if text == ["-"] { read_all(tokio::io::stdin()).await? } else { text.join(" ") };
    if wait {
        return serve::meanwhile(home, settings, async |remote| exchange(&remote, &group, text).await.map(exit_code))
            .await;
    }
    let client = Client::open(home, settings).await?;
    client.send(&group, text).await?;
    if matches!(client, Client::Offline(_)) {
        eprintln!("creel: Creel is not running. The message is kept, and is answered when it starts.");
    }
    Ok(ExitCode::SUCCESS)
}

/// Each line is a message, sent once the one before it is settled.
pub async fn piped(remote: Remote, group: GroupName) -> anyhow::Result<ExitCode> {
    let (mut input, mut all_answered) = (BufReader::new(tokio::io::stdin()), true);
    // UTF-16 cannot be split at newline bytes. It comes from a file, which can be read whole.
    let wide = matches!(input.fill_buf().await?, [0xfe | 0xff, ..] | [0, ..] | [_, 0, ..]);
    loop {
        let text = if wide { read_all(&mut input).await? } else { read_line(&mut input).await? };
        if text.is_empty() {
            return Ok(exit_code(all_answered));
        }
        for line in text.lines().filter(|line| !line.trim().is_empty()) {
            all_answered &= exchange(&remote, &group, line.into()).await?;
        }
    }
}

async fn read_all(input: impl AsyncReadExt + Unpin) -> anyhow::Result<String> {
    let mut bytes = Vec::new();
    input.take(MAX_INPUT_BYTES + 1).read_to_end(&mut bytes).await?;
    anyhow::ensure!(
        bytes.len() as u64 <= MAX_INPUT_BYTES,
        "standard input is too long: a message may have at most 256 KiB"
    );
    decode(&bytes).context("standard input")
}

async fn read_line(input: impl AsyncBufReadExt + Unpin) -> anyhow::Result<String> {
    let mut line = Vec::new();
    input.take(MAX_INPUT_BYTES + 1).read_until(b'\n', &mut line).await?;
    read_all(&line[..]).await
}

/// Sends a message and prints its replies as they come. Says whether its turn went well.
async fn exchange(remote: &Remote, group: &GroupName, text: String) -> anyhow::Result<bool> {
    let (seq, mut printed) = (remote.send(group, text).await?, Seq::default());
    loop {
        let trail: Trail = remote.get(&format!("groups/{group}/messages/{seq}?after={printed}&wait=60")).await?;
        for reply in trail.replies {
            if reply.seq > printed {
                printed = reply.seq;
                print(&with_file(&reply, &remote.home));
            }
        }
        if trail.state.is_settled() {
            return Ok(trail.state == InputState::Done);
        }
    }
}

/// A message's text, and where its file is.
pub fn with_file(message: &Message, home: &Home) -> String {
    match &message.file {
        Some(file) => {
            format!("{}\n[file: {}]", message.text, home.root().join(&file.path).display()).trim_start().into()
        }
        None => message.text.clone(),
    }
}

fn exit_code(success: bool) -> ExitCode {
    if success { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
