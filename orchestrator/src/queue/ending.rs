//! What a turn's outcome means for the store: an answer, a failure, or a script's verdict on waking the agent.

use creel_protocol::{ConversationId, Outcome, ScriptResult, TurnEnd, mailbox::MAX_ANSWER_BYTES, text::clip};
use serde::Deserialize;
use serde_json::Value;

use crate::store::{Db, Ending};

/// The runner cuts output that is a little longer than this, and a verdict with it.
const GATE_BYTES: usize = 30_000;

/// Ends the turn. Returns its conversation if that held only a run's script, and so will never be used again.
///
/// The runner keeps to the same limits, but its word is not trusted.
pub fn commit(db: &Db, end: &TurnEnd) -> anyhow::Result<Option<ConversationId>> {
    let Some(conversation) = db.conversation_of_open(end.turn)? else { return Ok(None) };
    let answer = |text: &str| Ending::Answer(clip(text, MAX_ANSWER_BYTES).into_owned());
    let failure = |notice: &str| Ending::Failure(clip(notice, 2000).into_owned());
    let mut spent = None;
    let ending = match (&end.outcome, db.open_run(conversation.id)?) {
        (Outcome::Answered(text), _) => answer(text),
        (Outcome::Failed(notice), _) => failure(notice),
        (Outcome::Stopped, _) => Ending::Stopped,
        (Outcome::Ran(result), None) if db.job(conversation.id)?.is_some() => {
            spent = Some(conversation.id);
            result.exit.fault().map_or_else(
                || answer(&result.stdout),
                |fault| failure(&format!("Its script ended with {fault}. {}", result.stderr)),
            )
        }
        (Outcome::Ran(result), None) if conversation.chat.is_local() => answer(&shell_report(result)),
        (Outcome::Ran(result), None) => answer(&fenced(&shell_report(result))),
        (Outcome::Ran(result), Some(run)) => {
            spent = Some(conversation.id);
            match (result.exit.fault(), db.script_of(end.turn)?.filter(|_| run.work.prompt.is_some())) {
                (Some(fault), _) => failure(&format!("Its script ended with {fault}. {}", result.stderr)),
                (None, None) => answer(&result.stdout),
                (None, Some(script)) => match gate(&result.stdout) {
                    Gate::Shut => answer(""),
                    Gate::Garbled => failure(
                        "Its gate printed more than 30 KB, or a `wakeAgent` line that is not JSON with true or false.",
                    ),
                    Gate::Open(data) => {
                        let data =
                            data.map(|data| clip(&data, MAX_ANSWER_BYTES).into_owned()).or(script.enclosures.data);
                        let woken =
                            db.atomically(|| db.wake_agent(&run, &conversation.group, &conversation.chat, data));
                        woken.map_or_else(|error| failure(&error.to_string()), |()| answer(""))
                    }
                },
            }
        }
    };
    db.end_turn(end.turn, &ending, &end.consumed)?;
    Ok(spent)
}

#[derive(Debug, PartialEq)]
enum Gate {
    Shut,
    /// A gate may keep strangers from the agent, so one that cannot be read stays shut.
    Garbled,
    /// With no data of its own, the agent gets what the script got.
    Open(Option<String>),
}

fn gate(output: &str) -> Gate {
    #[derive(Deserialize)]
    struct Verdict {
        #[serde(rename = "wakeAgent")]
        wake: bool,
        data: Option<Value>,
    }
    let output = output.trim_start_matches('\u{feff}').trim();
    let last_line = output.lines().next_back().unwrap_or_default();
    let verdict = [last_line, output]
        .into_iter()
        .filter(|text| text.trim_start().starts_with('{'))
        .find_map(|text| creel_protocol::json::parse(text).ok());
    match verdict {
        Some(Verdict { wake: false, .. }) => Gate::Shut,
        Some(Verdict { data: Some(Value::String(text)), .. }) => Gate::Open(Some(text)),
        Some(Verdict { data, .. }) => Gate::Open(data.map(|data| data.to_string())),
        None if output.is_empty() => Gate::Shut,
        None if output.len() > GATE_BYTES || output.contains("wakeAgent") => Gate::Garbled,
        None => Gate::Open(Some(output.into())),
    }
}

/// A channel reads a message as Markdown, which a command's output is not.
fn fenced(text: &str) -> String {
    let longest = text.split(|character| character != '`').map(str::len).max().unwrap_or(0);
    let fence = "`".repeat(longest.max(2) + 1);
    format!("{fence}\n{text}\n{fence}")
}

fn shell_report(result: &ScriptResult) -> String {
    let fault = result.exit.fault().map(|fault| format!("[{fault}]")).unwrap_or_default();
    let parts = [result.stdout.trim_end(), result.stderr.trim_end(), &fault];
    match parts.into_iter().filter(|part| !part.is_empty()).collect::<Vec<_>>() {
        parts if parts.is_empty() => "(no output)".into(),
        parts => parts.join("\n"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn output_opens_the_gate_unless_its_last_line_says_otherwise() {
        let open = |data: &str| Gate::Open(Some(data.into()));
        for (output, expected) in [
            (" \r\n", Gate::Shut),
            ("3 new mails\n", open("3 new mails")),
            ("checking\r\n{\"wakeAgent\": false, \"data\": 1}\r\n\r\n", Gate::Shut),
            ("{\n  \"wakeAgent\": false\n}", Gate::Shut),
            ("noise\n{\"wakeAgent\": true, \"data\": {\"n\": 1}}", open("{\"n\":1}")),
            ("{\"wakeAgent\": true, \"data\": \"text\"}", open("text")),
            ("{\"wakeAgent\": true}", Gate::Open(None)),
            ("{\"wakeAgent\": null}", Gate::Garbled),
            (r#"{"wakeAgent": true, "data": {"$serde_json::private::RawValue": "1"}}"#, Gate::Garbled),
            ("{\"wakeAgent\": false, \"data\": \"cut\n[…]\nhere\"}", Gate::Garbled),
            (&"x".repeat(32_000), Gate::Garbled),
            ("[false, 1]", open("[false, 1]")),
        ] {
            assert_eq!(gate(output), expected, "{output}");
        }
    }
}
