//! Moving in from another assistant. A reader makes a plan without changing anything, and `apply` carries it out.

mod apply;
mod botctl;
mod nanoclaw;

use std::{
    fmt,
    path::{Path, PathBuf},
};

use anyhow::{Context as _, ensure};
pub use apply::apply;
use chrono::{DateTime, Utc};
use creel_protocol::text::one_line;

use crate::{
    config::{GroupEdit, Mount},
    names::{ChatId, GroupName, choice},
    schedule::Schedule,
    store::{self, Missed, Overlap, Role, Work},
};

choice! {
    Program { Nanoclaw, Botctl }
}

#[derive(Default)]
pub struct Plan {
    /// Tells this source from any other that is imported into the same home folder.
    source: String,
    pub groups: Vec<Group>,
    /// For the workspace that all groups share.
    global: Option<Files>,
    variables: Vec<(&'static str, String)>,
    mount_roots: Vec<Mount>,
    /// What is not carried over, or not exactly, a sentence each.
    pub left: Vec<String>,
}

pub struct Group {
    /// What the source calls it.
    key: String,
    name: GroupName,
    settings: GroupEdit,
    instructions: String,
    workspace: Option<Files>,
    skills: Option<Files>,
    tasks: Vec<Task>,
    history: Vec<Message>,
}

/// A folder that an agent may have written, to be copied without following its links.
#[derive(Clone)]
struct Files {
    folder: PathBuf,
    /// The file in it that becomes `MEMORY.md`.
    memory: Option<&'static str>,
    /// Names at its top that are left behind.
    except: &'static [&'static str],
}

struct Task {
    key: String,
    plan: store::Plan,
    next_at: Option<DateTime<Utc>>,
    paused: bool,
}

struct Message {
    key: String,
    /// `None` for a chat that is not carried over. Its history goes to the local chat.
    chat: Option<ChatId>,
    role: Role,
    sender: String,
    text: String,
    at: DateTime<Utc>,
}

/// `config` is where NanoClaw keeps its allowlists, if not in the usual place.
pub fn read(program: Program, dir: &Path, config: Option<&Path>) -> anyhow::Result<Plan> {
    let dir = dir.canonicalize().with_context(|| format!("cannot open {}", dir.display()))?;
    let mut plan = Plan { source: format!("{program}:{}", dir.display()), ..Plan::default() };
    match program {
        Program::Nanoclaw => nanoclaw::read(&dir, config, &mut plan)?,
        Program::Botctl => botctl::read(&dir, &mut plan)?,
    }
    ensure!(!plan.groups.is_empty(), "{} holds nothing that can be imported. {}", dir.display(), plan.left.join(" "));
    Ok(plan)
}

impl Plan {
    /// Only the variables' names: their values may be secrets.
    pub fn settings_lines(&self) -> Vec<String> {
        let variables = self.variables.iter().map(|(name, _)| format!("{name}, into .env"));
        variables
            .chain(
                self.mount_roots
                    .iter()
                    .map(|root| format!("the mount root {}, {}", root.path.display(), root.access())),
            )
            .collect()
    }
}

impl Group {
    fn new(key: &str, name: GroupName) -> Self {
        Self {
            key: key.into(),
            name,
            settings: GroupEdit::default(),
            instructions: String::new(),
            workspace: None,
            skills: None,
            tasks: Vec::new(),
            history: Vec::new(),
        }
    }
}

impl fmt::Display for Group {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the group {}, with tasks: {}, messages: {}", self.name, self.tasks.len(), self.history.len())?;
        self.settings.describe().iter().try_for_each(|line| write!(f, "\n    {line}"))
    }
}

impl Task {
    fn new(key: &str, schedule: Schedule, work: Work, paused: bool) -> Self {
        let name = one_line(work.prompt.as_deref().or(work.script.as_deref()).unwrap_or_default(), 40);
        let next_at = schedule.next_after(Utc::now());
        let plan = store::Plan {
            name,
            schedule,
            work,
            missed: Missed::default(),
            overlap: Overlap::default(),
            max_failures: store::MAX_FAILURES,
        };
        Self { key: key.into(), plan, next_at, paused }
    }
}
