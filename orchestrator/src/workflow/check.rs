//! Loads a workflow, and finds all that is wrong with it before it runs.

use std::{
    collections::BTreeSet,
    path::{Component, Path, PathBuf},
    time::SystemTime,
};

use creel_protocol::Engine;

use super::{
    brief::references,
    definition::{Condition, Definition, Problem, Spec, Test},
    parsing::{self, Unfit},
};
use crate::{
    config::{Groups, Home, Settings, read_text},
    names::{GroupName, StepName, WorkflowName, nearest},
    refusal::{Kind, refuse},
};

pub const MAX_STEPS: usize = 200;
const FILE_BYTES: usize = 256 << 10;

fn files(home: &Home) -> Vec<(WorkflowName, PathBuf)> {
    let folder = home.root().join("workflows");
    let named = creel_protocol::folder::names(&folder).unwrap_or_default().into_iter().filter_map(|file| {
        let lower = file.to_lowercase();
        Some((lower.strip_suffix(".yaml").or(lower.strip_suffix(".yml"))?.parse().ok()?, folder.join(file)))
    });
    named.collect()
}

pub fn names(home: &Home) -> Vec<WorkflowName> {
    BTreeSet::from_iter(files(home).into_iter().map(|(name, _)| name)).into_iter().collect()
}

/// A refusal lists each mistake with its file and line.
pub fn load(settings: &Settings, groups: &Groups, name: &WorkflowName) -> anyhow::Result<Definition> {
    let Some((_, path)) = files(groups.home()).into_iter().find(|(own, _)| own == name) else {
        refuse!(NotFound, "There is no {}/workflows/{name}.yaml.", groups.home().root().display());
    };
    let text = read_text(&path).map_err(|error| Kind::Invalid.because(format!("{error:#}")))?.unwrap_or_default();
    if text.len() > FILE_BYTES {
        refuse!(TooLarge, "{} has more than 256 KiB.", path.display());
    }
    let saved_at = path.metadata().and_then(|file| file.modified()).unwrap_or(SystemTime::UNIX_EPOCH);
    let problems = match parsing::parse_once(&path, &text) {
        Err(Unfit::Syntax(cause)) => refuse!(Invalid, "{}: {cause}", path.display()),
        Ok(mut definition) => match check(&mut definition, settings, groups, saved_at) {
            problems if problems.is_empty() => return Ok(definition),
            problems => problems,
        },
        Err(Unfit::Shape(problem)) => vec![problem],
    };
    let lines =
        problems.iter().map(|problem| format!("{}:{}: {}", path.display(), problem.line(&text), problem.message));
    refuse!(Invalid, "{}", lines.collect::<Vec<_>>().join("\n"))
}

fn check(definition: &mut Definition, settings: &Settings, groups: &Groups, saved_at: SystemTime) -> Vec<Problem> {
    let mut problems = Vec::new();
    if !(1..=MAX_STEPS).contains(&definition.steps.len()) {
        return vec![Problem::at(&[&"steps"], format!("a workflow has 1 to {MAX_STEPS} `steps`"))];
    }
    for (name, spec) in &mut definition.steps {
        if !spec.follow(&settings.routes) {
            problems.push(Problem::at(&[&"steps", name, &"type"], "creel.toml has no [routes.TYPE] for this type"));
        }
    }
    for (name, spec) in &definition.steps {
        let found = shape(definition, name, spec).into_iter().chain(surroundings(spec, settings, groups));
        problems.extend(
            found.map(|(word, message)| Problem::at(&[&"steps", name, &word], format!("step `{name}`: {message}"))),
        );
    }
    let needs: Vec<_> = definition.steps.iter().map(|(name, spec)| (name, &spec.needs[..])).collect();
    problems.extend(cycle(&needs).map(|(first, round)| {
        Problem::at(&[&"steps", first, &"needs"], format!("these steps wait for each other: {round}"))
    }));
    let strangers = definition.callers.iter().filter(|group| !groups.exists(group));
    problems.extend(strangers.map(|group| Problem::at(&[&"callers", group], format!("there is no group `{group}`"))));
    problems.extend(successors(definition, groups, saved_at));
    problems
}

/// What the file grants a group does not pass to a later one of the same name, until the owner saves the file again.
fn successors(definition: &Definition, groups: &Groups, saved_at: SystemTime) -> Vec<Problem> {
    let mut named = BTreeSet::from_iter(definition.callers.iter().cloned());
    named.extend(definition.steps.iter().flat_map(|(_, spec)| spec.groups()));
    named.retain(|group| groups.was_removed_since(group, saved_at) && groups.exists(group));
    let explain = |group: &GroupName| {
        let message = format!(
            "this file was written for a group `{group}` that has been removed; save it again if the new one is meant"
        );
        Problem::at(&[group], message)
    };
    named.iter().map(explain).collect()
}

/// A step on a cycle, and the way round it.
pub fn cycle<'a>(steps: &[(&'a StepName, &[StepName])]) -> Option<(&'a StepName, String)> {
    let mut stuck = steps.to_vec();
    while let Some(free) = stuck.iter().position(|(_, needs)| stuck.iter().all(|(other, _)| !needs.contains(other))) {
        stuck.remove(free);
    }
    let mut way = vec![*stuck.first()?];
    loop {
        let next = *stuck.iter().find(|(name, _)| way.last().is_some_and(|(_, needs)| needs.contains(name)))?;
        if let Some(start) = way.iter().position(|(name, _)| *name == next.0) {
            let names: Vec<_> = way[start..].iter().chain([&next]).map(|(name, _)| name.to_string()).collect();
            return Some((next.0, names.join(" → ")));
        }
        way.push(next);
    }
}

/// Each is the word to point at, and the mistake.
fn shape(definition: &Definition, name: &StepName, spec: &Spec) -> Vec<(String, String)> {
    let is_input = |name: &str| definition.inputs.keys().any(|input| input.to_string() == name);
    let by_model = spec.agent.is_some() || spec.plan.is_some();
    let plain = |path: &String| {
        !path.is_empty() && Path::new(path).components().all(|part| matches!(part, Component::Normal(_)))
    };
    let rules = [
        (
            spec.texts().count() != 1 || spec.texts().any(String::is_empty),
            "",
            "give exactly one of `agent`, `script`, `ask` and `plan`, with its text",
        ),
        (name.is_task() || is_input(&name.to_string()), "", "its name must have no dot, and be no input's name"),
        (!spec.accept.is_empty() && !by_model, "accept", "only an `agent` or a `plan` can be judged"),
        (spec.repo.is_some() && !by_model, "repo", "only an `agent` or a `plan` takes a `repo`"),
        (
            spec.ask.is_none() && (!spec.choices.is_empty() || spec.chat.is_some()),
            "",
            "only an `ask` takes `choices` and `chat`",
        ),
        (spec.choices.len() > 10, "choices", "a question has at most 10 choices"),
        (spec.ask.is_some() && !spec.outputs.is_empty(), "outputs", "an `ask` makes no files"),
        (
            !spec.outputs.iter().all(plain) || spec.outputs.len() > 20,
            "outputs",
            "give up to 20 paths inside the step's folder, without `..`",
        ),
        (spec.retries.max(spec.rounds.unwrap_or(0)) > 10, "", "`retries` and `rounds` go up to 10"),
    ];
    let mut found: Vec<_> = rules
        .into_iter()
        .filter(|(broken, ..)| *broken)
        .map(|(_, word, rule)| (word.to_owned(), rule.to_owned()))
        .collect();
    let steps: Vec<_> = definition.steps.iter().map(|(name, _)| name.to_string()).collect();
    for need in spec.needs.iter().map(ToString::to_string).filter(|need| !steps.contains(need)) {
        let closest = nearest(&need, steps.iter().map(String::as_str)).unwrap_or_default();
        found.push(("needs".into(), format!("it needs `{need}`, which is no step; did you mean `{closest}`?")));
    }
    found.extend(spec.condition.iter().filter_map(|own| Some(("if".into(), never_holds(definition, own)?))));
    let known = |name: &str| is_input(name) || spec.needs.iter().any(|need| need.to_string() == name);
    for (_, used) in spec.script.iter().flat_map(|script| references(script)).filter(|(_, used)| known(used)) {
        found.push((
            "{{".into(),
            format!("a value is never put into a script's text; write \"${}\"", super::brief::variable(&used)),
        ));
    }
    let in_words = spec.texts().filter(|_| spec.script.is_none()).chain(&spec.accept).flat_map(|text| references(text));
    let in_condition = spec.condition.iter().map(|condition| ("if", condition.subject.to_string()));
    for (written, used) in in_words.chain(in_condition).filter(|(_, used)| !known(used)) {
        found.push((written.into(), format!("`{used}` is neither an input nor a step that it `needs`")));
    }
    found
}

fn never_holds(definition: &Definition, Condition { subject, test, text }: &Condition) -> Option<String> {
    let (_, spec) = definition.steps.iter().find(|(name, _)| name == subject)?;
    let offered = spec.choices.is_empty() || spec.choices.iter().any(|choice| choice.to_lowercase() == *text);
    match test {
        Test::Failed if !spec.optional => {
            Some(format!("a failure of `{subject}` ends the run; give it `optional: true`"))
        }
        Test::Is | Test::IsNot if !offered => Some(format!("`{subject}` offers only {}", spec.choices.join(", "))),
        _ => None,
    }
}

fn surroundings(spec: &Spec, settings: &Settings, groups: &Groups) -> Vec<(String, String)> {
    let (name, mut found) = (spec.group(), Vec::new());
    let missing = |group: &GroupName| format!("there is no group `{group}`; `creel group add {group}` makes it");
    found.extend(spec.judge.iter().filter(|judge| !groups.exists(judge)).map(|judge| ("judge".into(), missing(judge))));
    let unbound = spec.chat.iter().filter(|chat| !matches!(groups.owner_of(chat), Ok(Some(_))));
    found.extend(unbound.map(|chat| ("chat".into(), format!("the chat {chat} belongs to no group"))));
    let group = match groups.exists(&name).then(|| groups.load(&name)) {
        Some(Ok(group)) => group.settings,
        Some(Err(error)) => return [found, vec![("group".into(), format!("{error:#}"))]].concat(),
        None => return [found, vec![("group".into(), missing(&name))]].concat(),
    };
    for service in spec
        .services
        .iter()
        .filter(|service| !settings.services.contains_key(service) || !group.services.contains(service))
    {
        found.push((
            "services".into(),
            format!("define the service `{service}` in creel.toml, and list it in the `services` of `{name}`"),
        ));
    }
    if let Some(Err(missing)) = spec.provider.as_ref().map(|provider| settings.providers.require(provider)) {
        found.push(("provider".into(), missing.to_string()));
    } else if let Some(model) = spec.written_model().filter(|model| !settings.providers.allows(&group, model)) {
        found.push((
            "model".into(),
            format!(
                "list {model} in the `models` of `{name}`, which may now use: {}",
                settings.providers.list_allowed(&group)
            ),
        ));
    }
    if spec.engine.is_some_and(|engine| engine != Engine::Native && engine != group.engine) {
        found.push((
            "engine".into(),
            format!("a step can use `native`, or the engine of its group, whose image has it; set that for `{name}`"),
        ));
    }
    found
}
