//! What a workflow's file says, and how it is read however it was written.

use std::{collections::BTreeMap, fmt::Display};

use creel_protocol::Engine;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::{Map, Value};

use crate::{
    config::{Routes, Span, written_model},
    names::{ChatId, GroupName, InputName, ProviderName, ServiceName, StepName, choice, nearest, serde_as_text},
};

choice! {
    /// What becomes of approved work in a repository.
    Merge { Squash, Branch }
}

/// A step as it is written. This is a stored format.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Spec {
    pub agent: Option<String>,
    pub script: Option<String>,
    pub ask: Option<String>,
    pub plan: Option<String>,
    pub needs: Vec<StepName>,
    #[serde(rename = "if")]
    pub condition: Option<Condition>,
    pub group: Option<GroupName>,
    #[serde(rename = "type")]
    pub kind: Option<String>,
    pub model: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub provider: Option<ProviderName>,
    pub engine: Option<Engine>,
    pub services: Vec<ServiceName>,
    pub chat: Option<ChatId>,
    pub choices: Vec<String>,
    pub outputs: Vec<String>,
    pub retries: u8,
    pub timeout: Option<Span>,
    pub optional: bool,
    pub accept: Vec<String>,
    pub judge: Option<GroupName>,
    pub rounds: Option<u8>,
    pub repo: Option<String>,
    pub merge: Merge,
}

impl Spec {
    pub fn texts(&self) -> impl Iterator<Item = &String> {
        [&self.agent, &self.script, &self.ask, &self.plan].into_iter().flatten()
    }

    pub fn group(&self) -> GroupName {
        self.group.clone().unwrap_or_else(GroupName::main)
    }

    /// The group that does the step, and the one that judges it.
    pub fn groups(&self) -> impl Iterator<Item = GroupName> + use<> {
        [self.group()].into_iter().chain(self.judge.clone())
    }

    /// The step's own choice wins. Says whether its type, if it has one, has a route.
    pub fn follow(&mut self, routes: &Routes) -> bool {
        let Some(kind) = &self.kind else { return true };
        let Some(route) = routes.get(&kind.to_lowercase()) else { return false };
        self.group = self.group.take().or(route.group.clone());
        // A model's name means something only at its provider, so the two are taken together.
        if self.written_model().is_none() {
            self.model.clone_from(&route.model);
            self.provider.clone_from(&route.provider);
        }
        true
    }

    /// The step's model and provider as one text, if it names either.
    pub fn written_model(&self) -> Option<String> {
        written_model(self.model.as_deref(), self.provider.as_ref())
    }
}

/// `NAME == TEXT`, `NAME != TEXT`, `NAME contains TEXT`, `NAME failed` or `NAME succeeded`.
#[derive(Clone, Debug)]
pub struct Condition {
    /// An input, or a step.
    pub subject: StepName,
    pub test: Test,
    pub text: String,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Test {
    Is,
    IsNot,
    Contains,
    Failed,
    Succeeded,
}

const TESTS: [(&str, Test); 5] = [
    ("==", Test::Is),
    ("!=", Test::IsNot),
    ("contains", Test::Contains),
    ("failed", Test::Failed),
    ("succeeded", Test::Succeeded),
];

impl std::str::FromStr for Condition {
    type Err = String;

    fn from_str(written: &str) -> Result<Self, String> {
        let wrong = || "write `if: NAME == TEXT`; the other tests are !=, contains, failed and succeeded".to_owned();
        let lower = written.trim().to_lowercase();
        let (subject, rest) = lower.split_at(lower.find([' ', '=', '!']).ok_or_else(wrong)?);
        let (text, test) =
            TESTS.iter().find_map(|(word, test)| Some((rest.trim().strip_prefix(word)?, *test))).ok_or_else(wrong)?;
        Ok(Self { subject: subject.parse()?, test, text: text.trim().trim_matches(['"', '\'']).into() })
    }
}

impl std::fmt::Display for Condition {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let word = TESTS.iter().find(|(_, test)| *test == self.test).map_or("", |(word, _)| word);
        write!(f, "{} {word} {}", self.subject, self.text)
    }
}

serde_as_text!(Condition);

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Input {
    pub description: String,
    /// Without one, the input is required.
    pub default: Option<String>,
}

#[derive(Clone, Default)]
pub struct Definition {
    pub description: String,
    pub inputs: BTreeMap<InputName, Input>,
    /// The groups beside `main` whose agents may start it.
    pub callers: Vec<GroupName>,
    pub steps: Vec<(StepName, Spec)>,
}

impl Definition {
    pub fn may_be_started_by(&self, group: &GroupName) -> bool {
        group.is_main() || self.callers.contains(group)
    }
}

/// A mistake, with the words that lead to its line.
#[derive(Clone)]
pub struct Problem {
    pub path: Vec<String>,
    pub message: String,
}

impl Problem {
    pub fn at(path: &[&dyn Display], message: impl ToString) -> Self {
        Self { path: path.iter().map(ToString::to_string).collect(), message: message.to_string() }
    }

    /// Each word is a key beneath the one before. The last may be anywhere in a line.
    pub fn line(&self, text: &str) -> usize {
        let lines: Vec<_> = text.lines().map(str::to_lowercase).collect();
        let found = self.path.iter().fold(0, |from, word| {
            let (rest, word) = (&lines[from.min(lines.len())..], word.to_lowercase());
            let is_key = |line: &String| {
                line.split_once(':').is_some_and(|(key, _)| key.trim().trim_matches(['"', '\'']) == word)
            };
            from + rest
                .iter()
                .position(is_key)
                .or_else(|| rest.iter().position(|line| line.contains(&word)))
                .unwrap_or(0)
        });
        found + 1
    }
}

pub fn parse(document: Value) -> Result<Definition, Problem> {
    let mut definition = Definition::default();
    for (key, value) in entries(document, &[])? {
        let path: [&dyn Display; 1] = [&key];
        match key.as_str() {
            "name" => {}
            "description" | "callers" if value.is_null() => {}
            "description" => definition.description = typed(tidy(&key, value), &path)?,
            "callers" => definition.callers = typed(tidy(&key, value), &path)?,
            "inputs" => {
                for (name, input) in entries(value, &path)? {
                    let path: [&dyn Display; 2] = [&key, &name];
                    definition.inputs.insert(typed(name.clone().into(), &path)?, fields(input, &path)?);
                }
            }
            "steps" => {
                for (name, step) in entries(value, &path)? {
                    let path: [&dyn Display; 2] = [&key, &name];
                    definition.steps.push((typed(name.clone().into(), &path)?, fields(step, &path)?));
                }
            }
            _ => return Err(Problem::at(&path, unknown(&key, ["description", "callers", "inputs", "steps"]))),
        }
    }
    Ok(definition)
}

fn unknown<'a>(key: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    format!("unknown key `{key}`; did you mean `{}`?", nearest(key, known).unwrap_or_default())
}

/// With their keys in lower case.
fn entries(value: Value, path: &[&dyn Display]) -> Result<Map<String, Value>, Problem> {
    let mut tidy = Map::new();
    match value {
        Value::Null => {}
        Value::Object(entries) => {
            for (key, value) in entries {
                if tidy.insert(key.trim().to_lowercase(), value).is_some() {
                    return Err(Problem::at(path, format!("`{key}` is given twice; keep one")));
                }
            }
        }
        _ => return Err(Problem::at(path, "this takes `name: value` lines, indented beneath it")),
    }
    Ok(tidy)
}

/// Each key is first tried alone, so that an error has its line.
fn fields<T: DeserializeOwned>(value: Value, path: &[&dyn Display]) -> Result<T, Problem> {
    let mut all = Map::new();
    for (key, value) in entries(value, path)?.into_iter().filter(|(_, value)| !value.is_null()) {
        let key = if key == "prompt" { "agent".into() } else { key };
        let field = Map::from_iter([(key.clone(), tidy(&key, value))]);
        typed::<T>(field.clone().into(), &[path, &[&key]].concat())?;
        all.extend(field);
    }
    typed(all.into(), path)
}

fn typed<T: DeserializeOwned>(value: Value, path: &[&dyn Display]) -> Result<T, Problem> {
    serde_json::from_value(value).map_err(|error| {
        let message = error.to_string();
        let mut quoted = message.split('`').skip(1).step_by(2);
        let wrong = quoted.next().filter(|_| message.starts_with("unknown field"));
        Problem::at(path, wrong.map_or(message.clone(), |key| unknown(key, quoted)))
    })
}

/// YAML makes a number of `2027`, and people write one item without its brackets.
fn tidy(key: &str, value: Value) -> Value {
    let is_list = ["accept", "callers", "choices", "needs", "outputs", "services"].contains(&key);
    match value {
        Value::Array(items) => items.into_iter().map(|item| tidy("", item)).collect(),
        one if is_list => Value::Array(vec![tidy("", one)]),
        Value::String(word) if key == "optional" && ["yes", "no"].contains(&word.to_lowercase().as_str()) => {
            word.eq_ignore_ascii_case("yes").into()
        }
        Value::String(word) if ["engine", "merge"].contains(&key) => word.trim().to_lowercase().into(),
        Value::String(text) if ["retries", "rounds"].contains(&key) => {
            text.trim().parse::<u8>().map_or(text.into(), Into::into)
        }
        Value::String(text) => text.trim().into(),
        Value::Number(_) | Value::Bool(_) if !["optional", "retries", "rounds"].contains(&key) => {
            value.to_string().into()
        }
        other => other,
    }
}
