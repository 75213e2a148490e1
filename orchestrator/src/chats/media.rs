//! Saves a message's attachments in the group's workspace, and has voice notes transcribed.
//!
//! Whatever fails becomes a note to the agent: the message itself always gets through.

use std::time::Duration;

use anyhow::{Context, ensure};
use creel_channels::{Fault, Media, MediaKind};
use creel_protocol::{
    Enclosed,
    sandbox::WORKSPACE,
    text::{clip, head, one_line},
};
use reqwest::multipart::{Form, Part};
use serde::Deserialize;
use sha2::{Digest, Sha256};

use super::host::Line;
use crate::{
    actions::{Actions, Incoming, Wake},
    config::ATTACHMENTS,
    confined::Folder,
    disk, incidents,
};

/// The most that Telegram lets a bot fetch.
pub const MAX_BYTES: usize = 20 << 20;
/// For a message that wakes nobody.
const CONTEXT_BYTES: usize = 5 << 20;
const PER_MESSAGE: usize = 10;
const TRANSCRIPT_BYTES: usize = 16_000;
/// For each download and each transcription. The channel's later messages wait meanwhile.
const TIMEOUT: Duration = Duration::from_secs(60);

pub(super) async fn fetch_all(line: &Line, incoming: &Incoming, media: &[Media]) -> Vec<Enclosed> {
    let fetches = media.iter().take(PER_MESSAGE).enumerate().map(|(index, item)| {
        // The same for a message that is delivered again.
        let key = Sha256::digest(format!("{} {:?} {index}", incoming.chat, incoming.id));
        fetch(line, incoming, item, format!("{}-{}", hex::encode(&key[..5]), safe_name(&item.name)))
    });
    let mut files = futures_util::future::join_all(fetches).await;
    let left_out = media.len() - files.len();
    files.extend(
        (left_out > 0).then(|| Enclosed { path: None, note: format!("{left_out} more, which were not saved") }),
    );
    files
}

async fn fetch(line: &Line, incoming: &Incoming, media: &Media, name: String) -> Enclosed {
    let shown = one_line(&media.name, 300);
    let Some(source) = media.source.as_ref().filter(|_| incoming.wake != Wake::Never) else {
        return Enclosed { path: None, note: shown };
    };
    let reason = |error: anyhow::Error| line.actions.settings.redactor().text(&error.root_cause().to_string());
    let saved = async {
        let limit = if incoming.wake == Wake::Triggered { MAX_BYTES } else { CONTEXT_BYTES };
        ensure!(media.bytes.is_none_or(|bytes| bytes <= limit as u64), "it is over the limit of {} MiB", limit >> 20);
        let bytes = bytes::Bytes::from(
            tokio::time::timeout(TIMEOUT, download(line, source)).await.context("it took too long")??,
        );
        let actions = line.actions.clone();
        let incoming = incoming.clone();
        let name = name.clone();
        let content = bytes.clone();
        incidents::contain_blocking(move || save(&actions, &incoming, &name, &content)).await?;
        Ok(bytes)
    };
    let note = match (saved.await, media.kind) {
        (Err(error), _) => {
            return Enclosed { path: None, note: format!("{shown} could not be saved: {}", reason(error)) };
        }
        (Ok(bytes), MediaKind::Voice) => match transcribe(line, &name, bytes).await {
            Ok(words) => format!("A voice note, which says: {}", clip(&words, TRANSCRIPT_BYTES)),
            Err(error) => format!("A voice note, not transcribed: {}", reason(error)),
        },
        (Ok(bytes), MediaKind::Other) => format!("{} bytes", bytes.len()),
    };
    Enclosed { path: Some(format!("{WORKSPACE}/{ATTACHMENTS}/{name}")), note }
}

fn save(actions: &Actions, incoming: &Incoming, name: &str, content: &[u8]) -> anyhow::Result<()> {
    let home = actions.groups.home();
    let group = &incoming.group;
    actions.require_binding(incoming)?;
    disk::claim_room(home, group, actions.settings.resources.disk_bytes(), content.len() as u64)?;
    home.make_folder_for(group, &home.workspace(group))?;
    Ok(Folder::open(&home.workspace(group))?.save(ATTACHMENTS, name, content)?)
}

async fn download(line: &Line, source: &str) -> Result<Vec<u8>, Fault> {
    for wait in [1, 3] {
        match line.channel.download(source, MAX_BYTES).await {
            Err(Fault::Passing(_) | Fault::RateLimited(_)) => tokio::time::sleep(Duration::from_secs(wait)).await,
            result => return result,
        }
    }
    line.channel.download(source, MAX_BYTES).await
}

async fn transcribe(line: &Line, name: &str, audio: bytes::Bytes) -> anyhow::Result<String> {
    #[derive(Deserialize)]
    struct Transcript {
        text: String,
    }
    let settings =
        line.actions.settings.transcription.as_ref().context("the owner has not set TRANSCRIPTION_BASE_URL")?;
    // The API tells the format by the name's ending.
    let form = Form::new()
        .text("model", settings.model.clone())
        .part("file", Part::bytes(audio.to_vec()).file_name(name.to_owned()));
    let sent = settings.post(&line.http, "/audio/transcriptions").multipart(form).timeout(TIMEOUT).send().await;
    let transcript =
        async { sent?.error_for_status()?.json::<Transcript>().await }.await.map_err(reqwest::Error::without_url);
    Ok(transcript?.text)
}

/// Letters, digits and a little punctuation, so that it is safe in a path and in a shell. The ending is kept.
pub fn safe_name(name: &str) -> String {
    let safe: String = name
        .chars()
        .map(|character| if character.is_alphanumeric() || ".-".contains(character) { character } else { '_' })
        .collect();
    let (stem, ending) = safe.split_at(safe.rfind('.').unwrap_or(safe.len()));
    format!("{}{}", head(stem, 100), head(ending, 16)).replace("..", "_")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_safe_in_a_path_and_a_shell_and_keeps_its_ending() {
        assert_eq!(safe_name("../../a b;$(c)\n.txt"), "____a_b___c__.txt");
        assert_eq!(safe_name("résumé\u{202e}fdp.exe"), "résumé_fdp.exe");
        assert_eq!(safe_name(&format!("{}.pdf", "漢".repeat(200))), format!("{}.pdf", "漢".repeat(33)));
    }
}
