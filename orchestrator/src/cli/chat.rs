//! `creel chat` on a terminal: a line editor below, and the chat streaming in above it.

use std::{collections::HashSet, io::Write, process::ExitCode, time::Duration};

use console::{Term, style};
use creel_protocol::Seq;
use futures_util::StreamExt;
use rustyline_async::{Readline, ReadlineEvent};
use sse_stream::SseByteStream;
use tokio::sync::mpsc;
use tokio_util::task::AbortOnDropHandle;

use super::{client::Remote, screen::Screen, send::with_file};
use crate::{
    actions::Action,
    api::ChatEvent,
    config::{read_text, write_private},
    names::GroupName,
    store::Role,
};

const HISTORY_LINES: usize = 500;
const RECONNECT: Duration = Duration::from_millis(500);

pub async fn run(remote: Remote, group: GroupName) -> anyhow::Result<ExitCode> {
    remote.perform(&Action::ShowGroup { group: Some(group.clone()) }).await?;
    let (sender, mut events) = mpsc::channel(256);
    let _listening = AbortOnDropHandle::new(tokio::spawn(listen(remote.clone(), group.clone(), sender)));
    // A message sent before the stream is open would be answered unseen.
    let mut busy = matches!(events.recv().await, Some(Some(ChatEvent::State { busy: true, .. })));

    let hint = format!(
        "{} in `{group}`. /help lists commands, Ctrl-C stops a turn, Ctrl-D leaves.",
        remote.settings.assistant_name
    );
    println!("{}", style(hint).dim());
    let history = remote.home.state("chat-history");
    let (mut editor, mut output) = Readline::new(String::new())?;
    editor.should_print_line_on(false, false);
    editor.set_max_history(HISTORY_LINES);
    editor.set_history_entries(read_text(&history).unwrap_or_default().unwrap_or_default().lines().map(Into::into));

    let (mut screen, mut own, mut leaving) = (Screen::default(), HashSet::<Seq>::new(), false);
    loop {
        screen.width = usize::from(Term::stdout().size().1).saturating_sub(2).max(20);
        output.write_all(screen.take_finished().as_bytes())?;
        editor.flush()?;
        editor.update_prompt(&screen.prompt(busy))?;
        let typed = tokio::select! {
            typed = editor.readline() => typed?,
            Some(event) = events.recv() => {
                match event {
                    None => screen.notice("Creel has stopped. Waiting for it to return…"),
                    Some(ChatEvent::State { busy: now, .. }) => busy = now,
                    Some(ChatEvent::Progress { progress, .. }) => screen.progress(&progress),
                    Some(ChatEvent::Message(message)) => match message.role {
                        Role::User if own.remove(&message.seq) => {}
                        Role::User => screen.said(&message.text),
                        Role::Assistant => screen.answer(&with_file(&message, &remote.home)),
                        Role::System => screen.notice(&message.text),
                    },
                }
                continue;
            }
        };
        let text = match typed {
            ReadlineEvent::Eof => break,
            ReadlineEvent::Interrupted if busy => "/stop".into(),
            ReadlineEvent::Interrupted if leaving => break,
            ReadlineEvent::Interrupted => {
                leaving = true;
                screen.notice("Ctrl-C again, or Ctrl-D, leaves.");
                continue;
            }
            ReadlineEvent::Line(line) if line.trim().is_empty() => continue,
            ReadlineEvent::Line(line) if ["/exit", "/quit"].contains(&line.trim()) => break,
            ReadlineEvent::Line(line) => {
                screen.said(&line);
                editor.add_history_entry(line.clone());
                line
            }
        };
        leaving = false;
        match remote.send(&group, text).await {
            Ok(seq) => drop(own.insert(seq)),
            Err(error) => screen.notice(&format!("Not sent: {error:#}")),
        }
    }
    editor.update_prompt("")?;
    write_private(&history, &Vec::from(editor.get_history_entries().clone()).join("\n"))?;
    Ok(ExitCode::SUCCESS)
}

/// Passes on the chat's events across restarts of the orchestrator, with a `None` for each break.
async fn listen(remote: Remote, group: GroupName, sender: mpsc::Sender<Option<ChatEvent>>) -> anyhow::Result<()> {
    let mut query = String::new();
    loop {
        if let Ok(response) = remote.stream(&format!("groups/{group}/events{query}")).await {
            let mut stream = std::pin::pin!(SseByteStream::new(response.bytes_stream()));
            while let Some(Ok(event)) = stream.next().await {
                let Some(Ok(event)) = event.data.map(|data| serde_json::from_str::<ChatEvent>(&data)) else { continue };
                if let ChatEvent::State { after, .. } | ChatEvent::Message(crate::store::Message { seq: after, .. }) =
                    &event
                {
                    query = format!("?after={after}");
                }
                sender.send(Some(event)).await?;
            }
            sender.send(None).await?;
        }
        tokio::time::sleep(RECONNECT).await;
    }
}
