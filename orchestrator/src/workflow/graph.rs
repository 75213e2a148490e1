//! A run as a state machine. Events and the time go in, and the steps that are due come out.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use chrono::{DateTime, Utc};
use creel_protocol::{
    ConversationId,
    text::{clip, one_line},
};
use serde::{Deserialize, Serialize};

use super::{
    Stage, Status, Step, Verdict,
    check::MAX_STEPS,
    definition::{Condition, Definition, Spec, Test},
    replies::{self, Decision},
};
use crate::{
    config::Routes,
    names::{InputName, StepName, choice},
};

/// How often work may be sent back, unless the step says.
const ROUNDS: u8 = 2;
/// More attempts for a stage that is safe to repeat: git's work, and a reply that cannot be read.
const SECOND_CHANCES: u8 = 2;
const LONGEST_WAIT: Duration = Duration::from_secs(30 * 86_400);
const OUTPUT_BYTES: usize = 32_000;
/// How the merge's script begins its output after a conflict.
const CONFLICT: &str = "CONFLICT";

choice! {
    Outcome { Running, Done, Failed, Cancelled }
}

/// This is a stored format. It holds the whole definition, so a later edit of the file changes no run.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Graph {
    pub inputs: BTreeMap<InputName, String>,
    pub routes: Routes,
    pub steps: Vec<Step>,
    cancelled: bool,
    /// For the chat, a sentence each. The caller takes them.
    #[serde(skip)]
    pub news: Vec<String>,
    /// Jobs that are no longer wanted. The caller takes and stops them.
    #[serde(skip)]
    pub withdrawn: Vec<ConversationId>,
}

impl Graph {
    pub fn new(
        definition: Definition,
        mut given: BTreeMap<InputName, String>,
        routes: Routes,
        now: DateTime<Utc>,
    ) -> Result<Self, String> {
        let mut inputs = BTreeMap::new();
        for (name, input) in definition.inputs {
            let missing = || format!("The input `{name}` is missing. {}", input.description).trim().to_owned();
            inputs.insert(name.clone(), given.remove(&name).or(input.default.clone()).ok_or_else(missing)?);
        }
        // Every webhook brings a payload, which a workflow need not want.
        if let Some(name) = given.keys().find(|name| **name != InputName::payload()) {
            return Err(format!(
                "It has no input `{name}`. Its inputs are: {}.",
                Vec::from_iter(inputs.keys().map(ToString::to_string)).join(", ")
            ));
        }
        let steps = definition.steps.into_iter().map(|(name, spec)| Step::new(name, spec, None)).collect();
        let mut graph = Self { inputs, routes, steps, ..Self::default() };
        graph.advance(now);
        Ok(graph)
    }

    /// For a run whose file is still to be read.
    pub fn unread(inputs: BTreeMap<InputName, String>) -> Self {
        Self { inputs, ..Self::default() }
    }

    pub fn step(&self, name: &StepName) -> Option<&Step> {
        self.steps.iter().find(|step| step.name == *name)
    }

    /// All that a step rests on, through other steps and through plans, in the run's order.
    pub fn before<'a>(&'a self, step: &'a Step) -> impl Iterator<Item = &'a Step> {
        let (mut found, mut open) = (BTreeSet::new(), Vec::from_iter(&step.spec.needs));
        while let Some(name) = open.pop() {
            if found.insert(name) {
                open.extend(self.step(name).iter().flat_map(|need| &need.spec.needs));
                let tasks = self.steps.iter().filter(|task| task.parent.as_ref().is_some_and(|(plan, _)| plan == name));
                open.extend(tasks.map(|task| &task.name));
            }
        }
        self.steps.iter().filter(move |other| found.contains(&other.name))
    }

    pub fn outcome(&self) -> Outcome {
        match (self.cancelled, self.steps.iter().any(Step::is_busy), self.failure()) {
            (true, ..) => Outcome::Cancelled,
            (_, true, _) => Outcome::Running,
            (_, _, Some(_)) => Outcome::Failed,
            _ => Outcome::Done,
        }
    }

    /// The step that fails the run. Steps that have begun still finish, and no other begins.
    pub fn failure(&self) -> Option<&Step> {
        self.steps.iter().find(|step| step.status == Status::Failed && !step.spec.optional)
    }

    /// The steps whose work no later one has used.
    pub fn results(&self) -> impl Iterator<Item = &Step> {
        let done = || self.steps.iter().filter(|step| step.status == Status::Done && step.parent.is_none());
        done().filter(move |step| step.spec.ask.is_none() && done().all(|other| !other.spec.needs.contains(&step.name)))
    }

    pub fn due(&self) -> impl Iterator<Item = (&Step, Stage)> {
        self.steps
            .iter()
            .filter_map(|step| if let Status::Due(stage) = step.status { Some((step, stage)) } else { None })
    }

    pub fn next_deadline(&self) -> Option<DateTime<Utc>> {
        self.steps
            .iter()
            .filter_map(|step| if let Status::Running { deadline, .. } = step.status { Some(deadline) } else { None })
            .min()
    }

    /// The step's due stage has been handed out as this job.
    pub fn started(&mut self, name: &StepName, job: ConversationId, now: DateTime<Utc>) {
        for step in self.steps.iter_mut().filter(|step| step.name == *name) {
            let Status::Due(stage) = step.status else { continue };
            let limit = step.spec.timeout.filter(|_| stage == Stage::Work).map_or(LONGEST_WAIT, |span| span.0);
            step.status = Status::Running { stage, job, deadline: now + limit };
        }
    }

    /// A job that no step is waiting for changes nothing.
    pub fn ended(&mut self, job: ConversationId, result: Result<String, String>, now: DateTime<Utc>) {
        let Some(place) = self.steps.iter().position(|step| step.job() == Some(job)) else { return };
        let Status::Running { stage, .. } = self.steps[place].status else { return };
        match result {
            Ok(text) => self.take(place, stage, job, &text, now),
            Err(cause) => {
                let step = &mut self.steps[place];
                step.worker = step.worker.filter(|_| stage != Stage::Work);
                let chances = if stage == Stage::Work { step.spec.retries } else { SECOND_CHANCES };
                self.try_again(place, stage, chances, cause, now);
            }
        }
        self.advance(now);
    }

    /// Someone stopped the job, so it is not tried again.
    pub fn stopped(&mut self, job: ConversationId, now: DateTime<Utc>) {
        if let Some(place) = self.steps.iter().position(|step| step.job() == Some(job)) {
            self.fail(place, "It was stopped.".into(), now);
            self.advance(now);
        }
    }

    pub fn expire(&mut self, now: DateTime<Utc>) {
        let late = |step: &Step| {
            step.job().filter(|_| matches!(step.status, Status::Running { deadline, .. } if deadline <= now))
        };
        for job in Vec::from_iter(self.steps.iter().filter_map(late)) {
            self.withdrawn.push(job);
            self.ended(job, Err("It passed its timeout.".into()), now);
        }
    }

    pub fn cancel(&mut self, now: DateTime<Utc>) {
        self.cancelled = true;
        for step in self.steps.iter_mut().filter(|step| step.is_busy()) {
            self.withdrawn.extend(step.job());
            (step.status, step.remark, step.ended_at) = (Status::Failed, "The run was cancelled.".into(), Some(now));
        }
    }

    /// Failed steps begin again, with all their attempts. Finished ones are kept.
    pub fn retry(&mut self, now: DateTime<Utc>) {
        let used = |name: &StepName| {
            self.steps.iter().any(|other| other.spec.needs.contains(name) && other.status != Status::Waiting)
        };
        let in_force = |(plan, round): &(StepName, u8)| {
            self.step(plan).is_some_and(|plan| plan.status == Status::Planned && plan.round == *round)
        };
        let is_wanted =
            |step: &Step| !step.spec.optional || (!used(&step.name) && step.parent.as_ref().is_none_or(in_force));
        let again: Vec<_> = self.steps.iter().map(|step| step.status == Status::Failed && is_wanted(step)).collect();
        for (step, _) in self.steps.iter_mut().zip(again).filter(|(_, again)| *again) {
            if std::mem::take(&mut step.unmerged) {
                (step.status, step.failures, step.ended_at) = (Status::Due(Stage::Merge), 0, None);
                continue;
            }
            // A plan's tasks are named by its round, so it keeps counting, and gets its rounds anew.
            let round = if step.spec.plan.is_some() { step.round.saturating_add(1) } else { 0 };
            *step = Step {
                round,
                first_round: round,
                ..Step::new(step.name.clone(), step.spec.clone(), step.parent.clone())
            };
        }
        self.cancelled = false;
        self.advance(now);
    }

    fn take(&mut self, place: usize, stage: Stage, job: ConversationId, text: &str, now: DateTime<Utc>) {
        let step = &mut self.steps[place];
        match stage {
            Stage::Work => {
                (step.worker, step.output) = (Some(job), clip(text.trim(), OUTPUT_BYTES).into_owned());
                if step.spec.plan.is_some() {
                    let Err(cause) = self.adopt(place, text) else { return };
                    return self.try_again(
                        place,
                        stage,
                        SECOND_CHANCES,
                        format!("The plan cannot be used: {cause}."),
                        now,
                    );
                }
            }
            Stage::Judge => match Verdict::read(text, &step.spec.accept) {
                Err(cause) => {
                    return self.try_again(
                        place,
                        stage,
                        SECOND_CHANCES,
                        format!("The verdict cannot be read: {cause}."),
                        now,
                    );
                }
                Ok(verdict) => {
                    let (decision, findings) = (verdict.verdict, clip(&verdict.findings(), OUTPUT_BYTES).into_owned());
                    step.verdict = Some(verdict);
                    match decision {
                        Decision::Approved => {}
                        Decision::NeedsChanges => return self.send_back(place, findings, now),
                        Decision::Rejected => return self.reject(place, findings, now),
                    }
                }
            },
            Stage::Commit | Stage::Merge if text.starts_with(CONFLICT) => {
                return self.send_back(place, text.trim().into(), now);
            }
            Stage::Checkout if text.starts_with(CONFLICT) => {
                (step.status, step.failures, step.remark) = (Status::Due(Stage::Work), 0, text.trim().into());
                return;
            }
            Stage::Merge => step.output = format!("{}\n\n{}", step.output, text.trim()),
            Stage::Checkout | Stage::Commit => {}
        }
        self.go_on(place, stage, now);
    }

    fn go_on(&mut self, place: usize, done: Stage, now: DateTime<Utc>) {
        let step = &mut self.steps[place];
        step.remark.clear();
        (step.status, step.failures) = (step.stage_after(Some(done)).map_or(Status::Done, Status::Due), 0);
        if step.status == Status::Done {
            step.ended_at = Some(now);
            self.news.push(format!("`{}` is {}.", step.name, if step.verdict.is_some() { "approved" } else { "done" }));
        }
    }

    fn try_again(&mut self, place: usize, stage: Stage, chances: u8, cause: String, now: DateTime<Utc>) {
        let step = &mut self.steps[place];
        if step.failures >= chances {
            step.unmerged = stage == Stage::Merge;
            return self.fail(place, cause, now);
        }
        self.news.push(format!("`{}` is tried again: {}", step.name, one_line(&cause, 200)));
        (step.status, step.failures, step.remark) = (Status::Due(stage), step.failures + 1, cause);
    }

    fn send_back(&mut self, place: usize, findings: String, now: DateTime<Utc>) {
        let step = &mut self.steps[place];
        if step.round >= step.first_round.saturating_add(step.spec.rounds.unwrap_or(ROUNDS)) {
            return self.fail(place, format!("It has been sent back as often as `rounds` allows. {findings}"), now);
        }
        self.news.push(format!("`{}` needs changes: {}", step.name, one_line(&findings, 200)));
        (step.status, step.round, step.failures, step.remark) = (Status::Due(Stage::Work), step.round + 1, 0, findings);
    }

    fn reject(&mut self, place: usize, findings: String, now: DateTime<Utc>) {
        self.fail(place, format!("The judge rejected it. {findings}"), now);
        if self.steps[place].parent.is_some() {
            self.steps[place].status = Status::Rejected;
        }
    }

    fn fail(&mut self, place: usize, cause: String, now: DateTime<Utc>) {
        let step = &mut self.steps[place];
        self.news.push(format!("`{}` failed: {}", step.name, one_line(&cause, 200)));
        (step.status, step.remark, step.ended_at) = (Status::Failed, cause, Some(now));
    }

    /// A plan's tasks join the graph. They get what the plan was handed, and the settings that it has.
    fn adopt(&mut self, place: usize, reply: &str) -> Result<(), String> {
        let (tasks, Step { name, spec: plan, round, .. }) =
            (replies::tasks(reply, &self.routes)?, self.steps[place].clone());
        if self.steps.len() + tasks.len() > MAX_STEPS {
            return Err(format!("a run has at most {MAX_STEPS} steps"));
        }
        self.news.push(format!("`{name}` has planned {} tasks.", tasks.len()));
        for task in tasks {
            let needs =
                plan.needs.iter().cloned().chain(task.needs.iter().map(|need| name.task(round, need))).collect();
            let Spec { retries, timeout, optional, judge, rounds, repo, merge, .. } = plan.clone();
            let mut spec = Spec {
                agent: Some(task.prompt),
                accept: task.accept,
                kind: task.kind,
                needs,
                retries,
                timeout,
                optional,
                judge,
                rounds,
                repo,
                merge,
                ..Spec::default()
            };
            spec.follow(&self.routes);
            spec.group = spec.group.or(plan.group.clone());
            self.steps.push(Step::new(name.task(round, &task.id), spec, Some((name.clone(), round))));
        }
        (self.steps[place].status, self.steps[place].failures) = (Status::Planned, 0);
        Ok(())
    }

    fn advance(&mut self, now: DateTime<Utc>) {
        while self.failure().is_none() && (0..self.steps.len()).any(|place| self.advance_one(place, now)) {}
        if self.failure().is_some() {
            // Nobody should be asked to approve a run that cannot succeed.
            for step in self.steps.iter_mut().filter(|step| step.spec.ask.is_some() && step.is_busy()) {
                self.withdrawn.extend(step.job());
                step.status = Status::Waiting;
            }
        }
    }

    /// Says whether anything changed.
    fn advance_one(&mut self, place: usize, now: DateTime<Utc>) -> bool {
        let step = &self.steps[place];
        let needs = || step.spec.needs.iter().filter_map(|need| self.step(need));
        let of_plan =
            |plan: Option<(StepName, u8)>| self.steps.iter().filter(move |task| plan.is_some() && task.parent == plan);
        match step.status {
            Status::Waiting
                if of_plan(step.parent.clone())
                    .any(|task| matches!(task.status, Status::Rejected | Status::Failed)) =>
            {
                self.steps[place].status = Status::Skipped
            }
            Status::Waiting if needs().all(Step::lets_others_go) => {
                let cut_off =
                    step.parent.is_none() && needs().count() > 0 && needs().all(|need| need.status == Status::Skipped);
                let wanted = !cut_off && step.spec.condition.as_ref().is_none_or(|condition| self.holds(condition));
                let first = step.stage_after(None).filter(|_| wanted);
                (self.steps[place].status, self.steps[place].started_at) =
                    (first.map_or(Status::Skipped, Status::Due), first.map(|_| now));
            }
            Status::Planned => {
                let tasks = || of_plan(Some((step.name.clone(), step.round)));
                if tasks().any(|task| task.is_busy() || task.status == Status::Waiting) {
                    return false;
                }
                let report = tasks().map(|task| match task.status {
                    Status::Done => format!("{} is done: {}", task.name, task.output),
                    Status::Skipped => format!("{} was not begun.", task.name),
                    _ => format!("{} failed: {}", task.name, task.remark),
                });
                let report = clip(&report.collect::<Vec<_>>().join("\n\n"), OUTPUT_BYTES).into_owned();
                if tasks().any(|task| task.status == Status::Rejected) {
                    self.send_back(place, report, now);
                } else if tasks().any(|task| task.status == Status::Failed) {
                    self.fail(place, report, now);
                } else {
                    self.steps[place].output = report;
                    self.go_on(place, Stage::Work, now);
                }
            }
            _ => return false,
        }
        true
    }

    /// An input, or a step's output.
    pub fn value(&self, name: &str) -> Option<&str> {
        let input = self.inputs.iter().find(|(own, _)| own.to_string() == name).map(|(_, value)| value.as_str());
        input.or_else(|| Some(&self.step(&name.parse().ok()?)?.output))
    }

    fn holds(&self, Condition { subject, test, text }: &Condition) -> bool {
        let value = self.value(&subject.to_string()).unwrap_or_default().trim().to_lowercase();
        let status = self.step(subject).map_or(Status::Done, |step| step.status);
        match test {
            Test::Failed => status == Status::Failed,
            // A question that nobody answered is no "not No".
            _ if status != Status::Done => false,
            Test::Succeeded => true,
            Test::Is => value == *text,
            Test::IsNot => value != *text,
            Test::Contains => value.contains(text),
        }
    }
}
