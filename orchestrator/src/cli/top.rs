//! `creel top`: the groups and one group's log, live, in the terminal.

use std::{process::ExitCode, time::Duration};

use futures_util::StreamExt;
use ratatui::{
    DefaultTerminal, Frame,
    crossterm::{
        ExecutableCommand,
        event::{self, DisableBracketedPaste, EnableBracketedPaste, Event, KeyCode, KeyEvent, KeyModifiers},
    },
    layout::{Constraint, Layout},
    style::{Color, Style, Stylize},
    text::Line,
    widgets::{Block, Borders, Paragraph, Row, Table, TableState},
};
use tokio::{
    signal::unix::{SignalKind, signal},
    sync::{mpsc, watch},
};

use super::{client::Remote, printable};
use crate::{
    actions::{Action, GroupView, Status},
    api::Log,
    board::SandboxState,
    names::GroupName,
    store::Message,
};

/// A busy Creel is asked no more often than this, and spends no more than a tenth of its time on answering.
const PACE: Duration = Duration::from_millis(250);
const KEYS: &str = "↑↓ select   m message   s stop   p pause or resume   / filter   q quit";

/// Restores the terminal however the command ends. A panic does that through ratatui's hook.
struct Screen(DefaultTerminal);

impl Drop for Screen {
    fn drop(&mut self) {
        let _ = std::io::stdout().execute(DisableBracketedPaste);
        let _ = ratatui::try_restore();
    }
}

#[derive(Default, PartialEq)]
enum Typing {
    #[default]
    Nothing,
    Filter,
    Message(String),
}

#[derive(Default)]
struct Top {
    status: Option<Status>,
    log: String,
    selected: Option<GroupName>,
    filter: String,
    typing: Typing,
    /// The outcome of the last key.
    note: String,
}

pub async fn run(remote: Remote) -> anyhow::Result<ExitCode> {
    anyhow::ensure!(super::on_terminal(), "`creel top` needs a terminal. `creel status` prints the same once");
    let (mut hangup, mut screen) = (signal(SignalKind::hangup())?, Screen(ratatui::try_init()?));
    // Or else pasted text would be taken for keys, one of which stops a group.
    std::io::stdout().execute(EnableBracketedPaste)?;
    let ((keys, mut pressed), (selected, selection), (shown, mut latest)) =
        (mpsc::channel(64), watch::channel(None), mpsc::channel(1));
    std::thread::spawn(move || while event::read().is_ok_and(|event| keys.blocking_send(event).is_ok()) {});
    let (mut top, mut watching) = (Top::default(), std::pin::pin!(watch(&remote, selection, shown)));
    loop {
        top.selected = top.current().map(|group| group.name.clone());
        selected.send_if_modified(|own| std::mem::replace(own, top.selected.clone()) != top.selected);
        screen.0.draw(|frame| top.draw(frame))?;
        tokio::select! {
            failed = &mut watching => return failed,
            Some((status, log)) = latest.recv() => (top.status, top.log) = (Some(status), log),
            _ = hangup.recv() => return Ok(ExitCode::from(129)),
            event = pressed.recv() => match event {
                Some(Event::Key(key)) if top.quits(key) => return Ok(ExitCode::SUCCESS),
                Some(Event::Key(key)) => top.note = top.press(&remote, key.code).await.unwrap_or_else(|error| format!("{error:#}")),
                Some(Event::Paste(text)) => top.paste(&text),
                Some(_) => {}
                None => return Ok(ExitCode::SUCCESS),
            },
        }
    }
}

/// Reads again after each event, and after each change of the selection.
async fn watch(
    remote: &Remote,
    mut selection: watch::Receiver<Option<GroupName>>,
    shown: mpsc::Sender<(Status, String)>,
) -> anyhow::Result<ExitCode> {
    loop {
        remote.get::<serde::de::IgnoredAny>("approvals").await?;
        let mut events = remote.stream("events").await?.bytes_stream().ready_chunks(1024);
        loop {
            let group = selection.borrow_and_update().clone();
            let log = match group {
                Some(group) => log_of(remote, &group).await.unwrap_or_else(|error| format!("{error:#}")),
                None => String::new(),
            };
            let asked = tokio::time::Instant::now();
            shown.send((remote.get("status").await?, log)).await?;
            let pause = PACE.max(asked.elapsed() * 10);
            tokio::select! {
                _ = selection.changed() => {}
                event = events.next() => match event {
                    Some(_) => tokio::time::sleep(pause).await,
                    None => break,
                },
            }
        }
    }
}

/// The runner's lines and the local chat's latest messages, by their time.
async fn log_of(remote: &Remote, group: &GroupName) -> anyhow::Result<String> {
    #[derive(serde::Deserialize)]
    struct Chat {
        messages: Vec<Message>,
    }
    let log = remote.get::<Log>(&format!("groups/{group}/log")).await?.log;
    let chat = remote.get::<Chat>(&format!("groups/{group}/messages?last=30")).await?.messages;
    let said = chat.into_iter().map(|message| {
        let sender = if message.sender.is_empty() { &remote.settings.assistant_name } else { &message.sender };
        (message.at, format!("{sender}: {}", creel_protocol::text::one_line(&message.text, 400)))
    });
    let logged = log
        .lines()
        .rev()
        .take(200)
        .filter_map(|line| line.split_once(' ').and_then(|(at, text)| Some((at.parse().ok()?, text.to_owned()))));
    let mut lines: Vec<_> = said.chain(logged).collect();
    lines.sort();
    Ok(lines
        .iter()
        .map(|(at, text)| format!("{} {text}\n", at.with_timezone(&remote.settings.zone).format("%T")))
        .collect())
}

impl Top {
    fn groups(&self) -> Vec<&GroupView> {
        self.status
            .iter()
            .flat_map(|status| &status.groups)
            .filter(|group| group.name.as_str().contains(&self.filter.to_lowercase()))
            .collect()
    }

    fn place(&self) -> usize {
        self.groups().iter().position(|group| Some(&group.name) == self.selected.as_ref()).unwrap_or(0)
    }

    fn current(&self) -> Option<&GroupView> {
        self.groups().get(self.place()).copied()
    }

    fn quits(&self, key: KeyEvent) -> bool {
        let interrupt = key.code == KeyCode::Char('c') && key.modifiers.contains(KeyModifiers::CONTROL);
        interrupt || (key.code == KeyCode::Char('q') && self.typing == Typing::Nothing)
    }

    async fn press(&mut self, remote: &Remote, key: KeyCode) -> anyhow::Result<String> {
        let (group, paused) = (self.selected.clone(), self.current().is_some_and(|group| group.paused));
        let mut action = None;
        match (&mut self.typing, key) {
            (Typing::Filter, KeyCode::Esc) => (self.typing, self.filter) = Default::default(),
            (Typing::Filter, KeyCode::Enter) | (_, KeyCode::Esc) => self.typing = Typing::Nothing,
            (Typing::Filter, KeyCode::Char(character)) => self.filter.push(character),
            (Typing::Filter, KeyCode::Backspace) => _ = self.filter.pop(),
            (Typing::Message(text), KeyCode::Char(character)) => text.push(character),
            (Typing::Message(text), KeyCode::Backspace) => _ = text.pop(),
            (Typing::Message(text), KeyCode::Enter) if let Some(group) = &group => {
                remote.send(group, text.clone()).await?;
                self.typing = Typing::Nothing;
            }
            (Typing::Nothing, KeyCode::Up | KeyCode::Char('k')) => self.select(self.place().saturating_sub(1)),
            (Typing::Nothing, KeyCode::Down | KeyCode::Char('j')) => self.select(self.place() + 1),
            (Typing::Nothing, KeyCode::Char('/')) => self.typing = Typing::Filter,
            _ if group.is_none() => {}
            (Typing::Nothing, KeyCode::Char('m')) => self.typing = Typing::Message(String::new()),
            (Typing::Nothing, KeyCode::Char('s')) => action = Some(Action::Stop { group }),
            (Typing::Nothing, KeyCode::Char('p')) if paused => action = Some(Action::ResumeGroup { group }),
            (Typing::Nothing, KeyCode::Char('p')) => action = Some(Action::PauseGroup { group }),
            _ => {}
        }
        let Some(action) = action else { return Ok(String::new()) };
        Ok(remote.perform(&action).await?.to_string())
    }

    fn paste(&mut self, pasted: &str) {
        match &mut self.typing {
            Typing::Message(text) => text.push_str(&pasted.replace("\r\n", "\n").replace('\r', "\n")),
            Typing::Filter => self.filter.push_str(pasted.trim()),
            Typing::Nothing => {}
        }
    }

    fn select(&mut self, place: usize) {
        self.selected = self.groups().get(place).map(|group| group.name.clone()).or(self.selected.take());
    }

    fn draw(&self, frame: &mut Frame<'_>) {
        let groups = self.groups();
        let height = u16::try_from(groups.len() + 2).unwrap_or(u16::MAX).min(frame.area().height / 2);
        let [head, table, log, foot] = Layout::vertical([
            Constraint::Length(2),
            Constraint::Length(height),
            Constraint::Fill(1),
            Constraint::Length(1),
        ])
        .areas(frame.area());
        if let Some(Status { sandboxes, max_sandboxes, today, approvals, problems, .. }) = &self.status {
            let summary = format!(
                "  sandboxes {sandboxes}/{max_sandboxes}   tokens today {}   approvals {approvals}",
                today.tokens
            );
            let problem = Line::from(printable(problems.first().map_or("", String::as_str))).red();
            frame.render_widget(Paragraph::new(vec![Line::from(vec!["Creel".bold(), summary.into()]), problem]), head);
        }
        let rows = groups.iter().map(|GroupView { name, sandbox, paused, backlog, today, .. }| {
            let (state, colour) = match sandbox {
                _ if *paused => ("paused".into(), Color::Yellow),
                SandboxState::Busy | SandboxState::Starting => (sandbox.to_string(), Color::Green),
                _ => (sandbox.to_string(), Color::Reset),
            };
            Row::new([name.to_string(), state, backlog.to_string(), today.tokens.to_string(), today.cost()]).fg(colour)
        });
        let widths = [
            Constraint::Fill(1),
            Constraint::Length(9),
            Constraint::Length(6),
            Constraint::Length(11),
            Constraint::Length(8),
        ];
        let rows = Table::new(rows, widths).header(Row::new(["GROUP", "SANDBOX", "QUEUE", "TOKENS", "COST"]).dim());
        frame.render_stateful_widget(
            rows.row_highlight_style(Style::new().reversed()),
            table,
            &mut TableState::new().with_selected(self.place()),
        );

        let (text, title) =
            (printable(&self.log), self.selected.as_ref().map_or("no group matches", GroupName::as_str));
        let lines: Vec<_> = text
            .lines()
            .skip(text.lines().count().saturating_sub(log.height.saturating_sub(1).into()))
            .map(Line::from)
            .collect();
        frame.render_widget(
            Paragraph::new(lines).block(Block::new().borders(Borders::TOP).title(format!("─ {title} "))),
            log,
        );
        let line = match &self.typing {
            Typing::Filter => format!("filter: {}▏", self.filter),
            Typing::Message(text) => format!("to {title}: {text}▏ {}", self.note),
            Typing::Nothing => format!("{KEYS}   {}", self.note),
        };
        frame.render_widget(Line::from(printable(&line)).reversed(), foot);
    }
}
