//! The pages that are about no one group.

use askama::Template;
use axum::extract::State;
use creel_channels::LoginCode;
use creel_protocol::Seq;
use qrcode::{QrCode, render::svg};
use serde::Deserialize;

use super::{PAGE, Page, Web, forms::Linking, graph::Graph, page, plot::Plot, show::*};
use crate::{
    actions::{self, Action, ChatView, GroupView, Reply, RunView, TaskState, TaskView, WebhookView, Workflows},
    api::extract::{Path, Query},
    board::{ChannelState, Connection, SandboxState},
    config::Allowance,
    names::{GroupName, HookName, TaskId, WorkflowRunId},
    store::{Approval, AuditEntry, Owner, PastRun, Question, Said, Spent, Task, Work},
    workflow::Outcome,
};

/// The overview reads the files of this many groups at most, those at work first.
const CHECKED_GROUPS: usize = 200;

/// Takes the one kind of reply that the action gives.
macro_rules! ask {
    ($web:expr, $action:expr => $kind:ident) => {
        match $web.perform($action).await? {
            Reply::$kind(value) => value,
            _ => return Err(anyhow::anyhow!("an action gave another kind of reply").into()),
        }
    };
}

#[derive(Deserialize)]
pub struct Place {
    #[serde(default)]
    offset: u32,
    #[serde(default)]
    q: String,
    before: Option<Seq>,
}

impl Place {
    /// The link to the next page, if this one is full.
    fn next(&self, rows: usize) -> Option<String> {
        (rows >= PAGE as usize).then(|| format!("?offset={}&q={}", self.offset.saturating_add(PAGE), self.q.in_url()))
    }
}

#[derive(Template)]
#[template(path = "overview.html")]
struct Overview {
    has_model: bool,
    approvals: Vec<Approval>,
    questions: Vec<(Question, String)>,
    failing_tasks: Vec<Task>,
    failed_runs: Vec<RunView>,
    problems: Vec<String>,
    sandboxes: usize,
    max_sandboxes: usize,
    backlog: u64,
    unsent: u64,
    today: Spent,
    budget: Allowance,
    plot: Plot,
    groups: Vec<GroupView>,
}

pub async fn overview(State(web): State<Web>) -> Page {
    let mut failed_runs = ask!(web, Action::ListWorkflows { limit: Some(PAGE), offset: 0 } => Workflows).runs;
    let names = web.api.actions.groups.names()?;
    failed_runs.retain(|run| {
        run.state == Outcome::Failed && run.ended_at.is_some_and(|end| (chrono::Utc::now() - end).num_days() < 1)
    });
    let actions = &web.api.actions;
    let (mut problems, mut active): (Vec<_>, Vec<_>) = {
        let notes = actions.board.notes();
        let down = notes.channels.iter().filter(|(_, channel)| channel.state == Connection::Down);
        let problems = down.map(|(name, channel)| format!("The channel {name} is down: {}", channel.detail));
        let with_sandbox = notes.sandboxes.iter().filter(|(_, state)| **state != SandboxState::None);
        (problems.collect(), with_sandbox.map(|(name, _)| name.clone()).collect())
    };
    let sandboxes = active.len();
    let with_work = web.read(|_, db| db.groups_with_work()).await?;
    active.extend(with_work.iter().cloned().chain([GroupName::main()]));
    active.sort();
    active.dedup();
    let (at_work, resting): (Vec<_>, Vec<_>) = names.into_iter().partition(|name| active.binary_search(name).is_ok());
    let checked = at_work.iter().chain(&resting).take(CHECKED_GROUPS).cloned().collect();
    let mut groups = actions.group_views(checked).await?;
    problems.extend(actions.problems(&groups).await?);
    groups.truncate(at_work.len().min(PAGE as usize));
    let overview = web.read(move |actions, db| {
        let settings = &actions.settings;
        let budget = settings.budget.total();
        Ok(Overview {
            has_model: settings.providers.default().is_some(),
            approvals: db.approvals()?,
            questions: db.open_questions()?,
            failing_tasks: db.failing_tasks()?,
            failed_runs,
            problems,
            sandboxes,
            max_sandboxes: settings.max_sandboxes,
            backlog: with_work.iter().map(|group| db.backlog(group)).sum::<anyhow::Result<_>>()?,
            unsent: db.unsent()?.iter().map(|(_, count)| count).sum(),
            today: db.spent(actions.today(), None)?,
            budget,
            plot: Plot::new(&db.usage_since(Plot::first_day(actions.today()))?, actions.today(), budget.tokens),
            groups,
        })
    });
    page(&overview.await?)
}

impl Overview {
    fn is_calm(&self) -> bool {
        self.has_model
            && self.approvals.len()
                + self.questions.len()
                + self.failing_tasks.len()
                + self.failed_runs.len()
                + self.problems.len()
                == 0
    }
}

#[derive(Template)]
#[template(path = "groups.html")]
struct Groups {
    groups: Vec<GroupView>,
    q: String,
    next: Option<String>,
}

pub async fn groups(State(web): State<Web>, Query(place): Query<Place>) -> Page {
    let (wanted, mut names) = (place.q.trim().to_lowercase(), web.api.actions.groups.names()?);
    names.retain(|name| name.as_str().contains(&wanted));
    let own = names.into_iter().skip(place.offset as usize).take(PAGE as usize);
    let groups = web.api.actions.group_views(own.collect()).await?;
    page(&Groups { next: place.next(groups.len()), groups, q: place.q })
}

#[derive(Template)]
#[template(path = "tasks.html")]
struct Tasks {
    tasks: Vec<TaskView>,
    webhooks: Vec<WebhookView>,
    next: Option<String>,
}

pub async fn tasks(State(web): State<Web>, Query(place): Query<Place>) -> Page {
    let offset = place.offset;
    let tasks: Vec<_> = web
        .read(move |_, db| db.some_tasks(PAGE, offset)?.iter().map(|task| actions::task_view(db, task, 1)).collect())
        .await?;
    page(&Tasks {
        next: place.next(tasks.len()),
        tasks,
        webhooks: ask!(web, Action::ListWebhooks { group: None } => Webhooks),
    })
}

/// A task or a webhook.
#[derive(Template)]
#[template(path = "work.html")]
struct History<'a> {
    task: Option<&'a TaskView>,
    webhook: Option<&'a WebhookView>,
    title: &'a str,
    work: &'a Work,
    runs: &'a [PastRun],
}

pub async fn task(State(web): State<Web>, Path(id): Path<TaskId>) -> Page {
    let task = ask!(web, Action::ShowTask { id } => Task);
    page(&History { task: Some(&task), webhook: None, title: &task.name, work: &task.work, runs: &task.runs })
}

pub async fn webhook(State(web): State<Web>, Path(name): Path<HookName>) -> Page {
    let hook = ask!(web, Action::ShowWebhook { name } => Webhook);
    page(&History {
        task: None,
        webhook: Some(&hook),
        title: &hook.name.to_string(),
        work: &hook.work,
        runs: &hook.runs,
    })
}

#[derive(Template)]
#[template(path = "runs.html")]
struct Runs {
    all: Workflows,
    next: Option<String>,
}

pub async fn runs(State(web): State<Web>, Query(place): Query<Place>) -> Page {
    let all = ask!(web, Action::ListWorkflows { limit: Some(PAGE), offset: place.offset } => Workflows);
    page(&Runs { next: place.next(all.runs.len()), all })
}

#[derive(Template)]
#[template(path = "run.html")]
struct Run {
    graph: Graph,
    run: Box<RunView>,
}

pub async fn run(State(web): State<Web>, Path(id): Path<WorkflowRunId>) -> Page {
    let run = ask!(web, Action::ShowRun { id } => Run);
    page(&Run { graph: Graph::new(&run.steps), run })
}

#[derive(Template)]
#[template(path = "channels.html")]
struct Channels {
    channels: Vec<(&'static str, ChannelState)>,
    owners: Vec<Owner>,
    chats: Vec<ChatView>,
    next: Option<String>,
    /// As SVG.
    code: Option<String>,
    linking: String,
}

pub async fn channels(State(web): State<Web>, Query(place): Query<Place>) -> Page {
    let (owners, chats) = (ask!(web, Action::ListOwners {} => Owners), ask!(web, Action::ListChats {} => Chats));
    let (code, linking) = match web.whatsapp.borrow().clone() {
        Linking::Idle => (None, String::new()),
        Linking::Begun(Some(LoginCode::Scan(code))) => (
            Some(QrCode::new(code)?.render::<svg::Color<'_>>().build()),
            "In WhatsApp, open Linked devices, and scan this.".into(),
        ),
        Linking::Begun(_) => (None, "Asking WhatsApp for a code…".into()),
        Linking::Ended(text) => (None, text),
    };
    let channels = web.api.actions.board.notes().channels.clone().into_iter().collect();
    let chats: Vec<_> = chats.into_iter().skip(place.offset as usize).take(PAGE as usize).collect();
    page(&Channels { next: place.next(chats.len()), channels, owners, chats, code, linking })
}

#[derive(Template)]
#[template(path = "audit.html")]
struct Audit {
    entries: Vec<AuditEntry>,
    next: Option<String>,
}

pub async fn audit(State(web): State<Web>, Query(place): Query<Place>) -> Page {
    let entries = ask!(web, Action::Audit { limit: Some(PAGE), offset: place.offset } => Audit);
    page(&Audit { next: place.next(entries.len()), entries })
}

#[derive(Template)]
#[template(path = "search.html")]
struct Search {
    q: String,
    found: Vec<Said>,
    next: Option<String>,
}

pub async fn search(State(web): State<Web>, Query(Place { q, before, .. }): Query<Place>) -> Page {
    let wanted = q.trim().to_owned();
    let (found, next) = match wanted.is_empty() {
        true => (Vec::new(), None),
        false => web.read(move |_, db| db.search_messages(&wanted, before.unwrap_or(Seq(i64::MAX)), PAGE)).await?,
    };
    page(&Search { next: next.map(|before| format!("?before={before}&q={}", q.in_url())), q, found })
}
