//! `ask_user`: a question ends the agent's turn, and its answer begins the next one in the same conversation.

use anyhow::Context;

use creel_protocol::{Enclosures, text::one_line};

use super::{Caller, Reply, receive, sending};
use crate::{
    names::QuestionId,
    refusal::refuse,
    store::{Conversation, Db, InputKind, Outgoing, question_message},
};

const MAX_CHOICES: usize = 10;
const CHOICE_BYTES: usize = 200;
/// Beyond this many open questions in a chat, the oldest is dropped.
const MAX_OPEN: usize = 20;

pub(super) fn ask(db: &Db, caller: &Caller, question: &str, choices: &[String]) -> anyhow::Result<Reply> {
    let Some(turn) = caller.who.turn() else { refuse!(Invalid, "Only an agent can ask a question.") };
    let choices: Vec<String> = choices.iter().map(|choice| one_line(choice, CHOICE_BYTES)).collect();
    if question.trim().is_empty() || choices.len() > MAX_CHOICES || choices.iter().any(String::is_empty) {
        refuse!(Invalid, "Give a question, and at most {MAX_CHOICES} choices that are not empty.");
    }
    let conversation = db.conversation_of_open(turn)?.context("the turn has ended")?.id;
    if db.works_for_another(conversation)? {
        refuse!(Invalid, "Nobody here can answer you. End your turn with what you need to know.");
    }
    let (task, mut others) = (db.task_of(conversation)?, Vec::new());
    for old in db.questions(&caller.group, &caller.chat)? {
        // A task that asks at every run must not pile its questions up.
        let of_an_earlier_run =
            task.is_some() && old.conversation.id != conversation && db.task_of(old.conversation.id)? == task;
        if of_an_earlier_run || others.len() + 1 == MAX_OPEN {
            db.close_question(old.id)?;
        } else {
            others.push(old);
        }
    }
    let id = db.add_question(conversation, question, &choices)?;

    let hint = match others.as_slice() {
        [] => String::new(),
        [previous, ..] => format!("This is question {id}. For the one before it, send `/answer {} TEXT`.", previous.id),
    };
    let (text, buttons) = question_message(id, question, &choices, &hint);
    sending::send(db, caller, Outgoing { buttons: &buttons, ..Outgoing::notice(&caller.group, &caller.chat, &text) })?;
    Ok(Reply::done("Asked. The answer comes as a later message."))
}

pub(super) fn answer(db: &Db, caller: &Caller, id: QuestionId, text: &str) -> anyhow::Result<Reply> {
    let Some(question) = db.questions(&caller.group, &caller.chat)?.into_iter().find(|question| question.id == id)
    else {
        refuse!(NotFound, "Question {id} is not open in this chat. It may have been answered.");
    };
    if !question.choices.is_empty()
        && chosen(&question.choices, text).is_none()
        && db.job(question.conversation.id)?.is_some()
    {
        refuse!(Invalid, "Answer with one of its choices: {}.", question.choices.join(", "));
    }
    db.close_question(id)?;
    let answer = Some(chosen(&question.choices, text).unwrap_or(text).into());
    receive::queue(
        db,
        caller,
        &question.conversation,
        InputKind::Prompt,
        Enclosures { shown: answer, ..Enclosures::default() },
    )?;
    Ok(Reply::done(""))
}

/// If a plain message answers a question, closes that, and returns its conversation and the choice that was made.
///
/// A message that names a choice answers that question. Any other that is `triggered` answers the newest
/// question that takes free text.
pub(super) fn answered_by(
    db: &Db,
    caller: &Caller,
    text: &str,
    triggered: bool,
) -> anyhow::Result<Option<(Conversation, Option<String>)>> {
    let open = db.questions(&caller.group, &caller.chat)?;
    let by_choice = open.iter().find(|question| chosen(&question.choices, text).is_some());
    let free = || open.iter().find(|question| question.choices.is_empty() || question.conversation.current);
    let Some(question) = by_choice.or(free().filter(|_| triggered)) else { return Ok(None) };
    db.close_question(question.id)?;
    Ok(Some((question.conversation.clone(), chosen(&question.choices, text).map(Into::into))))
}

/// A choice's own words win over its number, which is why a button sends `#NUMBER`.
fn chosen<'a>(choices: &'a [String], text: &str) -> Option<&'a str> {
    let plain = |text: &str| text.trim().trim_end_matches(['.', '!']).to_lowercase();
    let (text, by_number) = (plain(text), |number: &str| choices.get(number.parse::<usize>().ok()?.checked_sub(1)?));
    let by_name = || choices.iter().find(|choice| plain(choice) == text);
    text.strip_prefix('#').and_then(by_number).or_else(by_name).or_else(|| by_number(&text)).map(String::as_str)
}

/// Drops the open questions of the chat's own conversation, and not those of its tasks.
pub(super) fn drop_own(db: &Db, caller: &Caller) -> anyhow::Result<()> {
    let open = db.questions(&caller.group, &caller.chat)?;
    open.iter().filter(|question| question.conversation.current).try_for_each(|question| db.close_question(question.id))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_button_picks_its_own_choice_even_among_numbers() {
        let choices = ["2", "3", "#1"].map(String::from);
        let (_, buttons) = question_message(QuestionId(1), "How many?", &choices, "");
        for button in buttons {
            assert_eq!(chosen(&choices, button.command.strip_prefix("/answer 1 ").unwrap()), Some(&*button.label));
        }
        assert_eq!(["2", "1", "4"].map(|typed| chosen(&choices, typed)), [Some("2"), Some("2"), None]);
    }
}
