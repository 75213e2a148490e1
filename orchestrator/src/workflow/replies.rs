//! What a judge and a planner answer. Each ends its turn with one JSON object.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use super::check::cycle;
use crate::config::Routes;
use crate::names::StepName;

const MAX_TASKS: usize = 30;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Decision {
    Approved,
    #[serde(alias = "needs_changes")]
    NeedsChanges,
    Rejected,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Finding {
    /// Filled in from the step, whatever the judge calls it.
    #[serde(default)]
    pub criterion: String,
    pub met: bool,
    pub evidence: String,
}

/// This is a stored format.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Verdict {
    pub verdict: Decision,
    pub criteria: Vec<Finding>,
    #[serde(default)]
    pub advice: String,
}

impl Verdict {
    pub fn read(reply: &str, criteria: &[String]) -> Result<Self, String> {
        let mut own: Self = closing_object(reply)?;
        if own.criteria.len() != criteria.len() || own.criteria.iter().any(|finding| finding.evidence.trim().is_empty())
        {
            return Err(format!("it must hold {} criteria, each with evidence", criteria.len()));
        }
        own.criteria.iter_mut().zip(criteria).for_each(|(finding, criterion)| finding.criterion.clone_from(criterion));
        if own.verdict == Decision::Approved && own.criteria.iter().any(|finding| !finding.met) {
            own.verdict = Decision::NeedsChanges;
        }
        Ok(own)
    }

    pub fn word(&self) -> &'static str {
        match self.verdict {
            Decision::Approved => "approved",
            Decision::NeedsChanges => "needs-changes",
            Decision::Rejected => "rejected",
        }
    }

    /// What is not met.
    pub fn findings(&self) -> String {
        let unmet = self.criteria.iter().filter(|finding| !finding.met);
        let lines: String =
            unmet.map(|Finding { criterion, evidence, .. }| format!("Not met: {criterion} ({evidence})\n")).collect();
        format!("{lines}{}", self.advice).trim().into()
    }
}

#[derive(Deserialize)]
pub struct Task {
    pub id: StepName,
    pub prompt: String,
    #[serde(rename = "type")]
    pub kind: Option<String>,
    #[serde(default)]
    pub needs: Vec<StepName>,
    pub accept: Vec<String>,
}

pub fn tasks(reply: &str, routes: &Routes) -> Result<Vec<Task>, String> {
    #[derive(Deserialize)]
    struct Plan {
        tasks: Vec<Task>,
    }
    let Plan { tasks } = closing_object(reply)?;
    if !(1..=MAX_TASKS).contains(&tasks.len()) {
        return Err(format!("it must hold 1 to {MAX_TASKS} tasks"));
    }
    let count = |id: &StepName| tasks.iter().filter(|task| task.id == *id).count();
    for Task { id, prompt, kind, needs, accept } in &tasks {
        if id.is_task() || count(id) > 1 || prompt.trim().is_empty() || accept.is_empty() {
            return Err(format!("`{id}` needs an id of its own without a dot, a prompt, and criteria"));
        }
        if let Some(need) = needs.iter().find(|need| count(need) == 0) {
            return Err(format!("`{id}` needs `{need}`, which is no task of this plan"));
        }
        if kind.as_ref().is_some_and(|kind| !routes.is_empty() && !routes.contains_key(&kind.to_lowercase())) {
            return Err(format!("`{id}` has a type that was not offered"));
        }
    }
    let needs: Vec<_> = tasks.iter().map(|task| (&task.id, &task.needs[..])).collect();
    match cycle(&needs) {
        Some((_, round)) => Err(format!("these tasks wait for each other: {round}")),
        None => Ok(tasks),
    }
}

/// Only an object that ends the reply counts, so that none that it merely quotes can.
fn closing_object<T: DeserializeOwned>(reply: &str) -> Result<T, String> {
    let reply = reply.trim_end().trim_end_matches('`').trim_end();
    let start = opening_brace(reply).filter(|_| reply.ends_with('}')).ok_or("it does not end with a JSON object")?;
    serde_json::from_str(reply.split_at(start).1).map_err(|error| error.to_string())
}

/// Where the last object begins. It is found in one pass from the end, since a reply may hold any number of braces.
fn opening_brace(text: &str) -> Option<usize> {
    let (bytes, mut depth, mut in_string) = (text.as_bytes(), 0, false);
    (0..bytes.len()).rev().find(|&place| {
        match bytes[place] {
            b'"' => in_string ^= bytes[..place].iter().rev().take_while(|byte| **byte == b'\\').count() % 2 == 0,
            b'}' if !in_string => depth += 1,
            b'{' if !in_string => depth -= 1,
            _ => {}
        }
        depth == 0
    })
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    #[test]
    fn the_closing_object_is_found_whatever_its_strings_and_the_words_before_it_hold() {
        let object = json!({"a": "}{\" \\", "b": {"c": ["{"]}});
        for before in ["", "an odd \" and { a brace\n```json\n", &"{\"a\":".repeat(100_000)] {
            assert_eq!(closing_object::<Value>(&format!("{before}{object}\n```")), Ok(object.clone()));
            assert!(closing_object::<Value>(&format!("{before}{object} or so")).is_err());
        }
    }
}
