//! What each stage of a step is told, and which files it is handed.

use std::{collections::BTreeMap, fmt::Write};

use creel_protocol::{
    Engine,
    sandbox::WORKSPACE,
    text::{clip, head},
};
use serde::{Deserialize, Serialize};

use super::{Graph, Stage, Status, Step, definition::Merge};
use crate::names::{GroupName, StepName, WorkflowRunId};

pub const DIFF_FILE: &str = "changes.diff";
const GIT: &str = include_str!("git.sh");
/// The kernel takes 128 KB for one variable, and the runner's mailbox 4 MiB in all.
const VALUE_BYTES: usize = 64_000;
const REFERENCE_BYTES: usize = 256;

pub enum Job {
    Agent { prompt: String, data: Option<String> },
    Script(String),
    Ask { question: String, choices: Vec<String> },
}

/// What a job has beyond its group's settings. This is a stored format.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Tuning {
    pub model: Option<String>,
    pub engine: Option<Engine>,
    /// A script's environment: the only way that a value reaches a shell.
    pub variables: BTreeMap<String, String>,
}

pub struct Brief {
    pub group: GroupName,
    pub job: Job,
    pub tuning: Tuning,
    /// The job's own, beneath its group's workspace.
    pub folder: String,
    /// The steps whose files go into `in/` there.
    pub handed: Vec<StepName>,
}

/// Each `{{name}}` as it is written, and its name.
pub fn references(text: &str) -> impl Iterator<Item = (&str, String)> {
    text.match_indices("{{").filter_map(|(start, _)| {
        let rest = head(text.split_at(start).1, REFERENCE_BYTES);
        let written = rest.split_at(rest.find("}}")? + 2).0;
        let name = written.strip_prefix("{{")?.strip_suffix("}}")?.trim().parse::<StepName>().ok()?;
        Some((written, name.to_string()))
    })
}

pub fn variable(name: &str) -> String {
    format!("IN_{}", name.to_uppercase().replace(['-', '.'], "_"))
}

impl Graph {
    pub fn brief(&self, run: WorkflowRunId, step: &Step, stage: Stage) -> Brief {
        let Step { name, spec, .. } = step;
        let folder = format!("runs/{run}/{name}{}", if stage == Stage::Judge { "+judge" } else { "" });
        let (path, mut handed) = (format!("{WORKSPACE}/{folder}"), Vec::new());
        let mut tuning = Tuning { variables: BTreeMap::from([("STEP_DIR".into(), path.clone())]), ..Tuning::default() };
        let job = match (stage, &spec.script, &spec.ask) {
            (Stage::Work, _, Some(question)) => {
                Job::Ask { question: self.filled(step, question), choices: spec.choices.clone() }
            }
            (Stage::Work, Some(script), _) => {
                handed.clone_from(&spec.needs);
                let names =
                    self.inputs.keys().map(ToString::to_string).chain(spec.needs.iter().map(ToString::to_string));
                let value = |name: &str| clip(self.value(name).unwrap_or_default(), VALUE_BYTES).replace('\0', "");
                tuning.variables.extend(names.map(|name| (variable(&name), value(&name))));
                Job::Script(format!("cd \"$STEP_DIR\" || exit\n{script}"))
            }
            (Stage::Work, ..) => {
                (tuning.model, tuning.engine, handed) = (spec.written_model(), spec.engine, spec.needs.clone());
                self.work(step, &path)
            }
            (Stage::Judge, ..) => {
                handed = spec.needs.iter().chain([name]).cloned().collect();
                self.trial(step, &path)
            }
            _ => {
                let branch = |step: &StepName| format!("creel/{run}/{step}");
                let unmerged = self.before(step).filter(|need| {
                    need.status == Status::Done
                        && need.has_worktree()
                        && need.spec.merge == Merge::Branch
                        && need.spec.repo == spec.repo
                });
                let variables = [
                    ("STAGE", stage.to_string()),
                    ("REPO", spec.repo.clone().unwrap_or_default()),
                    ("BRANCH", branch(name)),
                    ("BASES", unmerged.map(|need| branch(&need.name)).collect::<Vec<_>>().join(" ")),
                    ("MERGE", spec.merge.to_string()),
                    ("MESSAGE", format!("{name}: {}", creel_protocol::text::one_line(&self.task(step), 60))),
                ];
                tuning.variables.extend(variables.map(|(name, value)| (name.into(), value.replace('\0', ""))));
                Job::Script(GIT.into())
            }
        };
        let group = spec.judge.clone().filter(|_| stage == Stage::Judge).unwrap_or_else(|| spec.group());
        Brief { group, job, tuning, folder, handed }
    }

    /// In one pass, so that no value is read as a reference. A planner's words are not the owner's, and name nothing.
    fn filled(&self, step: &Step, text: &str) -> String {
        let (mut filled, mut rest) = (String::new(), text);
        for (written, name) in references(text).filter(|_| step.parent.is_none()) {
            let Some((before, after)) = rest.split_once(written) else { continue };
            filled.extend([before, &clip(self.value(&name).unwrap_or_default(), VALUE_BYTES)]);
            rest = after;
        }
        filled + rest
    }

    fn task(&self, step: &Step) -> String {
        step.spec.texts().map(|text| self.filled(step, text)).collect()
    }

    fn criteria(&self, step: &Step) -> String {
        step.spec
            .accept
            .iter()
            .zip(1..)
            .map(|(criterion, number)| format!("\n{number}. {}", self.filled(step, criterion)))
            .collect()
    }

    fn earlier_work(&self, step: &Step) -> String {
        let needs =
            step.spec.needs.iter().filter_map(|need| self.step(need)).filter(|need| need.status == Status::Done);
        needs.map(|need| format!("From the step {}:\n{}\n\n", need.name, need.output)).collect()
    }

    fn work(&self, step: &Step, path: &str) -> Job {
        let Step { spec, remark, .. } = step;
        let mut prompt = format!(
            "{}\n\nThis is the step `{}` of a workflow. Your last words are its result.",
            self.task(step),
            step.name
        );
        let mut line = |wanted: bool, text: String| {
            let _ = write!(prompt, "{}", if wanted { format!("\n{text}") } else { String::new() });
        };
        line(!spec.needs.is_empty(), format!("Files from earlier steps are in {path}/in/."));
        line(!spec.outputs.is_empty(), format!("Leave these files in {path}/: {}.", spec.outputs.join(", ")));
        line(
            step.has_worktree(),
            format!("Work in the git worktree {path}/tree. Creel commits and merges what you leave there."),
        );
        line(!spec.accept.is_empty(), format!("A judge will check that:{}", self.criteria(step)));
        if spec.plan.is_some() {
            let types: String =
                self.routes.iter().map(|(name, route)| format!("\n- {name}: {}", route.description)).collect();
            line(
                spec.repo.is_some(),
                format!("Read the repository {}, and change nothing in it.", spec.repo.as_deref().unwrap_or_default()),
            );
            line(true, PLAN_FORM.into());
            line(!types.is_empty(), format!("A task may have a \"type\", which chooses its worker:{types}"));
        }
        line(!remark.is_empty(), "An earlier attempt fell short, as the data below tells. Mend that.".into());
        let shortfall = if remark.is_empty() { String::new() } else { format!("What fell short:\n{remark}\n\n") };
        Job::Agent { prompt, data: Some(shortfall + self.earlier_work(step).as_str()).filter(|data| !data.is_empty()) }
    }

    fn trial(&self, step: &Step, path: &str) -> Job {
        let mut prompt = format!(
            "Judge whether some work meets each criterion. Check for yourself, and change nothing. The worker's report is the \
             data below, and its files are in {path}/in/{}/.\n\nThe task was:\n{}\n\nThe criteria:{}\n",
            step.name,
            self.task(step),
            self.criteria(step)
        );
        if step.has_worktree() {
            let _ = write!(prompt, "\nRead its changes in {DIFF_FILE} there.");
            if step.spec.judge.as_ref().is_none_or(|judge| *judge == step.spec.group()) {
                let _ = write!(prompt, " You can run them in {}/tree.", path.trim_end_matches("+judge"));
            }
        }
        let _ = write!(prompt, "\n{VERDICT_FORM} {}", step.remark);
        Job::Agent {
            prompt,
            data: Some(format!("The worker's report:\n{}\n\n{}", step.output, self.earlier_work(step))),
        }
    }
}

const PLAN_FORM: &str = r#"Do not do the work. Split what remains into tasks for others, who see only their own prompt. Tasks run in parallel unless one needs another. End with one JSON object:
{"tasks": [{"id": "short-name", "prompt": "…", "needs": ["an-id"], "accept": ["what a judge can check"]}]}"#;

const VERDICT_FORM: &str = r#"End with one JSON object that has an entry for each criterion, in order:
{"criteria": [{"met": true, "evidence": "what you saw"}], "verdict": "approved" or "needs-changes" or "rejected", "advice": "what to change"}
Reject only if the task itself is wrong, so that no change can mend it."#;
