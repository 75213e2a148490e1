//! `creel doctor`: checks everything that Creel needs, and names the remedy for whatever fails.

mod models;
mod trial;

use std::{os::unix::fs::MetadataExt, process::ExitCode, sync::Arc};

use anyhow::{Context, bail, ensure};
use bytesize::ByteSize;
use serde::Serialize;

use super::{client::Client, print};
use crate::{
    actions::{Action, Reply},
    app::Holder,
    board::Connection,
    config::{GroupSettings, Groups, Home, Settings},
    gateway,
    sandbox::{Image, Images, NoImage},
    store,
};

const LEAST_FREE_BYTES: u64 = 500 << 20;

#[derive(Serialize)]
struct Check {
    name: String,
    ok: bool,
    detail: String,
    remedy: Option<String>,
}

struct Report {
    checks: Vec<Check>,
    json: bool,
}

impl Report {
    /// Says whether it passed.
    fn add(&mut self, name: &str, result: anyhow::Result<String>, remedy: &str) -> bool {
        let (ok, detail) = (result.is_ok(), result.unwrap_or_else(|error| format!("{error:#}")));
        if !self.json {
            print(&if ok {
                format!("ok    {name}: {detail}")
            } else {
                format!("FAIL  {name}: {detail}\n      → {remedy}")
            });
        }
        self.checks.push(Check { name: name.into(), ok, detail, remedy: (!ok).then(|| remedy.into()) });
        ok
    }

    /// Adds a check that passes, and still has a remedy.
    fn warn(&mut self, name: &str, detail: String, remedy: String) {
        if !self.json {
            print(&format!("warn  {name}: {detail}\n      → {remedy}"));
        }
        self.checks.push(Check { name: name.into(), ok: true, detail, remedy: Some(remedy) });
    }
}

pub async fn run(home: &Home, json: bool) -> anyhow::Result<ExitCode> {
    let mut report = Report { checks: Vec::new(), json };
    let loaded = Settings::load(home).map(Arc::new);
    let settings =
        loaded.as_ref().map_err(|error| anyhow::anyhow!("{error:#}")).and_then(|settings| check_groups(home, settings));
    report.add("settings", settings, "Mend that file. docs/settings.md lists every setting.");
    if let Ok(settings) = loaded {
        let images = Images::new(&settings);
        if report.add(
            "docker",
            images.engine().await,
            "Start Docker or Podman's service, join the docker group, or set DOCKER_HOST.",
        ) && report.add(
            "image",
            check_image(&images, &settings).await,
            "Run `creel image build`, or pull the image that CREEL_IMAGE names.",
        ) {
            trial::run(home, &mut report).await;
        }
        models::check(home, &settings, &mut report).await?;
        check_channels(home, &settings, &mut report).await?;
    }
    report.add("file modes", check_modes(home), "Run `chmod go-rwx` on it.");
    report.add("disk", check_disk(home), "Free some space, or shorten [retention] in creel.toml.");
    let database = home.database();
    let checked = if database.exists() {
        store::check(&database).map(|format| format!("whole, in format {format}"))
    } else {
        Ok("none yet".into())
    };
    report.add("database", checked, "If it is damaged, stop Creel, and restore a backup into a new home folder.");

    let ok = report.checks.iter().all(|check| check.ok);
    if json {
        print(&serde_json::to_string_pretty(&serde_json::json!({"ok": ok, "checks": report.checks}))?);
    }
    Ok(if ok { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn check_groups(home: &Home, settings: &Settings) -> anyhow::Result<String> {
    let groups = Groups::open(home)?;
    let (names, mut problems) = (groups.names()?, [settings.warnings.clone(), groups.misnamed()?].concat());
    for name in &names {
        let loaded = groups.load(name).and_then(|group| groups.instructions(name).map(|_| group.problems(settings)));
        problems.extend(loaded.unwrap_or_else(|error| vec![format!("{error:#}")]));
    }
    ensure!(problems.is_empty(), problems.join("; "));
    Ok(format!("{}, groups: {}", home.root().display(), names.len()))
}

async fn check_image(images: &Images, settings: &Settings) -> anyhow::Result<String> {
    let image = Image::of(settings, &GroupSettings::default());
    ensure!(images.exists(&image.name()).await?, NoImage(image));
    Ok(image.name())
}

/// A running orchestrator knows more than a token check does. Listening here as well would take its messages.
async fn check_channels(home: &Home, settings: &Arc<Settings>, report: &mut Report) -> anyhow::Result<()> {
    let running = match Holder::find(home).await? {
        Some(_) => Client::open(home, Arc::clone(settings)).await?.perform(Action::Status {}).await.ok(),
        None => None,
    };
    for account in settings.accounts.clone() {
        let name = account.name();
        let checked = async {
            let Some(Reply::Status(status)) = &running else {
                let channel = account.open(gateway::http_client(settings)?).map_err(anyhow::Error::msg)?;
                return Ok(format!("the token is {}'s; start Creel to check the rest", channel.identify().await?));
            };
            let channel = status.channels.get(name).context("Creel was started before it was set; restart Creel")?;
            ensure!(channel.state == Connection::Connected, "{}: {}", channel.state, channel.detail);
            Ok([vec![format!("connected as {}", channel.detail)], channel.advice.clone()].concat().join("; "))
        };
        let checked = checked
            .await
            .map_err(|error: anyhow::Error| anyhow::anyhow!(settings.redactor().text(&format!("{error:#}"))));
        report.add(name, checked, "docs/channels.md walks through its set-up.");
    }
    Ok(())
}

fn check_modes(home: &Home) -> anyhow::Result<String> {
    let is_open = |path: &std::path::Path| path.metadata().is_ok_and(|metadata| metadata.mode() & 0o077 != 0);
    match [home.dotenv_file(), home.state("api-token"), home.database()].iter().find(|path| is_open(path)) {
        Some(path) => bail!("{} is open to other users", path.display()),
        None => Ok("secrets and state are private".into()),
    }
}

/// Under compose, the state and the groups are on two disks.
fn check_disk(home: &Home) -> anyhow::Result<String> {
    let free =
        |path: &std::path::Path| rustix::fs::statvfs(path).map(|disk| disk.f_bavail.saturating_mul(disk.f_frsize));
    let free = free(home.root())?.min(free(&home.state(""))?);
    ensure!(free >= LEAST_FREE_BYTES, "only {} is free", ByteSize(free));
    Ok(format!("{} free", ByteSize(free)))
}
