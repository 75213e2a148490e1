//! The command line.

mod arguments;
mod bridges;
mod chat;
mod client;
mod context_advice;
mod doctor;
mod login;
mod logs;
mod nouns;
mod screen;
mod send;
mod serve;
mod setup;
mod skills;
mod top;
mod upkeep;
mod workflows;

use std::{
    io::{IsTerminal, Write},
    process::ExitCode,
    sync::Arc,
};

use arguments::{Arguments, ChannelCommand, Command, ImageCommand};
use clap::{CommandFactory, Parser};
use client::Client;
use nouns::{Preview, TaskCommand};

use crate::{
    actions::{self, Action},
    app::Holder,
    config::{Home, Settings, Zone},
};

pub fn main() -> ExitCode {
    #[allow(deprecated, reason = "ring has no post-quantum key exchange, and builds in a fraction of AWS-LC's time")]
    let _ = rustls::crypto::ring::default_provider().install_default();
    let arguments = Arguments::parse();
    let runtime = || {
        #[cfg(target_os = "linux")]
        crate::app::container::become_owner()?;
        Ok(tokio::runtime::Runtime::new()?)
    };
    let result = runtime().and_then(|runtime| {
        let result = runtime.block_on(run(arguments));
        // A read of standard input may still be blocked.
        runtime.shutdown_background();
        result
    });
    result.unwrap_or_else(|error| {
        eprintln!("creel: {}", printable(&format!("{error:#}")));
        ExitCode::FAILURE
    })
}

/// These commands need no settings, and some no home folder.
async fn run(Arguments { command, json }: Arguments) -> anyhow::Result<ExitCode> {
    match &command {
        Command::Task(TaskCommand::Preview(preview @ Preview { timezone: Some(zone), .. })) => {
            return print_preview(preview, *zone, json);
        }
        Command::Doctor => return doctor::run(&Home::from_environment()?, json).await,
        Command::Backup { file, with_secrets } => {
            upkeep::backup(&Home::from_environment()?, file.as_deref(), *with_secrets)?
        }
        Command::Restore { file } => upkeep::restore(&Home::from_environment()?, file).await?,
        Command::Skill(skills) => skills::run(&Home::from_environment()?, skills, json)?,
        Command::Import(import) => upkeep::import(import).await?,
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(*shell, &mut Arguments::command(), "creel", &mut script);
            print(&String::from_utf8_lossy(&script));
        }
        _ => return run_with_settings(command, json).await,
    }
    Ok(ExitCode::SUCCESS)
}

async fn run_with_settings(command: Command, json: bool) -> anyhow::Result<ExitCode> {
    let home = Home::from_environment()?;
    let mut settings = match Settings::load(&home) {
        Err(error) if !matches!(command, Command::Serve) && Holder::find(&home).await?.is_some() => {
            eprintln!("creel: {error:#} (Creel runs with the settings that it started with)");
            Settings::without_file(&home)?
        }
        loaded => loaded?,
    };
    let on_terminal = on_terminal();
    if matches!(command, Command::Serve | Command::Chat { .. })
        && on_terminal
        && in_foreground()
        && setup::offer_once(&home, &settings).await?
    {
        settings = Settings::load(&home)?;
    }
    settings.warnings.iter().for_each(|warning| eprintln!("creel: {warning}"));
    let settings = Arc::new(settings);

    let action = match command {
        Command::Serve => return serve::foreground(&home, settings).await,
        Command::Setup => return setup::run(&home).await.map(|_| ExitCode::SUCCESS),
        Command::Chat { group } if on_terminal => {
            return serve::meanwhile(&home, settings, |remote| chat::run(remote, group)).await;
        }
        Command::Chat { group } => return serve::meanwhile(&home, settings, |remote| send::piped(remote, group)).await,
        Command::Channel(ChannelCommand::Login { phone, .. }) => return login::whatsapp(&home, &settings, phone).await,
        Command::Open => return bridges::open(client::Remote::new(&home, settings)?, on_terminal).await,
        Command::Top => return serve::meanwhile(&home, settings, top::run).await,
        Command::Mcp => return serve::meanwhile(&home, settings, bridges::mcp).await,
        Command::Send(send) => return send::run(&home, settings, send).await,
        Command::Logs { group, follow } => return logs::run(&home, settings, &group, follow).await,
        Command::Image(ImageCommand::Build { fresh }) => {
            return upkeep::build_images(&home, &settings, fresh).await.map(|()| ExitCode::SUCCESS);
        }
        Command::Doctor
        | Command::Backup { .. }
        | Command::Restore { .. }
        | Command::Skill(_)
        | Command::Import(_)
        | Command::Completions { .. } => unreachable!("`run` has dealt with these"),
        Command::Workflow(command @ workflows::WorkflowCommand::Run { wait: true, .. }) => {
            return serve::meanwhile(&home, settings, |remote| workflows::run_and_wait(remote, command.into())).await;
        }
        Command::Workflow(command) => command.into(),
        Command::Status => Action::Status {},
        Command::Usage { group, days } => Action::Usage { group, days: Some(days) },
        Command::Audit { limit } => Action::Audit { limit: Some(limit), offset: 0 },
        Command::Group(command) => command.into(),
        Command::Pair => Action::Pair {},
        Command::Owner(command) => command.into(),
        Command::Memory(command) => command.into(),
        Command::Chats => Action::ListChats {},
        Command::Task(TaskCommand::Preview(preview)) => return print_preview(&preview, Zone(settings.zone), json),
        Command::Task(TaskCommand::Stored(verb)) => verb.action()?,
        Command::Webhook(command) => command.action()?,
        Command::Approval(command) => command.into(),
    };
    let client = Client::open(&home, settings).await?;
    if matches!((&action, &client), (Action::Status {}, Client::Offline(_))) {
        anyhow::bail!(
            "Creel is not running for {}. Start it with `creel serve` or `creel chat`.",
            home.root().display()
        );
    }
    if matches!(
        (&action, &client),
        (Action::AddTask(_) | Action::RunTask { .. } | Action::RunWorkflow(_), Client::Offline(_))
    ) {
        eprintln!("creel: Creel is not running, and this runs only while it does. Start it with `creel serve`.");
    }
    let reply = client.perform(action).await?;
    print(&if json { serde_json::to_string_pretty(&reply.content())? } else { reply.with_secrets() });
    Ok(ExitCode::SUCCESS)
}

fn print_preview(Preview { schedule, after, count, .. }: &Preview, zone: Zone, json: bool) -> anyhow::Result<ExitCode> {
    let runs = actions::preview(schedule, zone, after.as_deref(), *count as usize).map_err(anyhow::Error::msg)?;
    let lines = runs.iter().map(|at| at.format("%FT%T%:z  %a %Z").to_string());
    print(&if json { serde_json::to_string_pretty(&runs)? } else { lines.collect::<Vec<_>>().join("\n") });
    Ok(ExitCode::SUCCESS)
}

fn on_terminal() -> bool {
    std::io::stdin().is_terminal() && std::io::stdout().is_terminal()
}

/// A job started with `&` would be stopped if it asked a question.
fn in_foreground() -> bool {
    rustix::termios::tcgetpgrp(std::io::stdin()).is_ok_and(|group| group == rustix::process::getpgrp())
}

/// Prints a line. A reader that has gone, such as `head`, is no error.
fn print(text: &str) {
    let mut stdout = std::io::stdout();
    let _ = if stdout.is_terminal() { writeln!(stdout, "{}", printable(text)) } else { writeln!(stdout, "{text}") };
}

/// Text from a sandbox must not steer the terminal.
fn printable(text: &str) -> String {
    console::strip_ansi_codes(text).replace(|character: char| character.is_control() && !"\n\t".contains(character), "")
}
