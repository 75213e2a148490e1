use creel_protocol::{Seq, Source};

use super::*;

struct Chat {
    db: Db,
    conversation: Conversation,
    _dir: tempfile::TempDir,
}

impl Chat {
    fn new() -> Self {
        let (dir, main) = (tempfile::tempdir().unwrap(), GroupName::main());
        let db = Db::open(&dir.path().join("db")).unwrap();
        db.connection.execute_batch("BEGIN").unwrap();
        Self { conversation: db.chat_conversation(&main, &ChatId::local(&main)).unwrap(), db, _dir: dir }
    }

    fn say(&self, kind: InputKind, text: &str) -> Seq {
        let Conversation { group, chat, .. } = &self.conversation;
        let seq = self.db.add_message(&NewMessage { group, chat, sender: "", text, external_id: None }).unwrap();
        let input = NewInput {
            seq,
            conversation: &self.conversation,
            kind,
            source: Source::Owner,
            priority: Priority::Person,
            enclosures: Default::default(),
        };
        self.db.add_input(&input).unwrap();
        seq
    }

    fn open(&self) -> OpenTurn {
        self.db.open_turn(self.conversation.id).unwrap().unwrap()
    }

    /// The texts of each turn that it takes to empty the inbox.
    fn drain(&self) -> Vec<Vec<String>> {
        let turns = std::iter::from_fn(|| self.db.open_turn(self.conversation.id).unwrap());
        let ended = turns.inspect(|turn| self.db.end_turn(turn.id, &Ending::Answer(String::new()), &[]).unwrap());
        ended.map(|turn| turn.inputs.into_iter().map(|input| input.text).collect()).collect()
    }

    fn replies(&self, seq: Seq) -> Vec<String> {
        self.db.trail(&self.conversation.group, seq).unwrap().replies.into_iter().map(|reply| reply.text).collect()
    }
}

#[test]
fn a_backlog_is_worked_off_in_order_and_a_command_keeps_its_place() {
    let chat = Chat::new();
    let mut texts: Vec<String> = (0..120).map(|number| number.to_string()).collect();
    texts[70] = "x".repeat(150_000);
    for (number, text) in texts.iter().enumerate() {
        chat.say(if number == 60 { InputKind::Shell } else { InputKind::Prompt }, text);
    }
    let turns = chat.drain();
    assert_eq!(turns.iter().map(Vec::len).collect::<Vec<_>>(), [50, 10, 1, 9, 1, 49]);
    assert_eq!(turns.concat(), texts);
}

#[test]
fn context_wakes_nobody_and_never_pushes_out_the_prompt() {
    let chat = Chat::new();
    for number in 0..100 {
        chat.say(InputKind::Context, &number.to_string());
    }
    assert!(chat.db.due(&chat.conversation.group).unwrap().is_empty());
    chat.say(InputKind::Prompt, "first");
    assert_eq!(chat.drain(), [(70..100).map(|number| number.to_string()).chain(["first".into()]).collect::<Vec<_>>()]);
    chat.say(InputKind::Prompt, "second");
    assert_eq!(chat.drain(), [["second"]]);
}

#[test]
fn a_follow_up_that_came_too_late_goes_to_the_next_turn() {
    let chat = Chat::new();
    chat.say(InputKind::Prompt, "first");
    let turn = chat.open().id;
    let taken = chat.say(InputKind::Prompt, "taken");
    chat.say(InputKind::Prompt, "late");
    assert_eq!(chat.db.take_follow_ups(turn).unwrap().len(), 2);
    assert_eq!((chat.open().id, chat.open().inputs.len()), (turn, 3));
    for answer in ["answer", "a second end counts for nothing"] {
        chat.db.end_turn(turn, &Ending::Answer(answer.into()), &[taken]).unwrap();
    }
    assert_eq!(chat.replies(taken), ["answer"]);
    assert_eq!(chat.drain(), [["late"]]);
}

#[test]
fn prompts_that_crashed_together_are_tried_alone() {
    let chat = Chat::new();
    let poison = chat.say(InputKind::Prompt, "poison");
    chat.say(InputKind::Prompt, "innocent");
    chat.db.end_crashing_turn(chat.open().id, "notice".into()).unwrap();
    assert!(chat.replies(poison).is_empty());
    chat.db.end_crashing_turn(chat.open().id, "notice".into()).unwrap();
    assert_eq!(chat.replies(poison), ["notice"]);
    assert_eq!(chat.drain(), [["innocent"]]);
}

#[test]
fn whatever_happens_the_counts_of_a_backlog_agree_with_its_inbox() {
    let (chat, mut random) = (Chat::new(), fastrand::Rng::with_seed(1));
    let (db, Conversation { id, group, chat: local, .. }) = (&chat.db, &chat.conversation);
    for _ in 0..2000 {
        match (random.u8(..9), db.unfinished_turn(*id).unwrap()) {
            (0, _) => db.add_note(&chat.conversation, &Note::prompt("x")).unwrap(),
            (1..3, _) => {
                _ = chat.say(random.choice([InputKind::Prompt, InputKind::Context, InputKind::Shell]).unwrap(), "x")
            }
            (3, Some(turn)) => _ = db.take_follow_ups(turn).unwrap(),
            (4, Some(turn)) => db.end_crashing_turn(turn, "notice".into()).unwrap(),
            (5, _) if random.bool() => db.stop_conversation(*id).unwrap(),
            (_, Some(turn)) => db.end_turn(turn, &Ending::Answer("answer".into()), &[]).unwrap(),
            (_, None) => _ = db.open_turn(*id).unwrap(),
        }
        let count = |which: &str| {
            db.count(
                &format!(
                    "SELECT count(*) FROM inbox WHERE state IN ('waiting', 'running') AND kind <> 'context' AND {which}"
                ),
                [],
            )
            .unwrap()
        };
        assert_eq!(db.backlog(group).unwrap(), count("TRUE"));
        assert_eq!(db.is_busy(group, local).unwrap(), count("priority = 'person'") > 0);
        let waiting = db.due(group).unwrap().first().map(|due| due.waiting);
        assert_eq!(waiting, (count("TRUE") > 0).then(|| count("state = 'waiting'") > 0));
    }
}

#[test]
fn a_full_backlog_refuses_a_message_and_takes_a_note() {
    let chat = Chat::new();
    let Conversation { group, .. } = &chat.conversation;
    (0..10_000).for_each(|_| chat.db.add_note(&chat.conversation, &Note::prompt("x")).unwrap());
    assert!(chat.db.require_room(group).unwrap_err().to_string().contains("10000 unanswered"));
    chat.db.add_note(&chat.conversation, &Note::prompt("Your team reports.")).unwrap();
}

#[test]
fn stopping_a_group_drops_its_own_questions_and_no_others() {
    let (Chat { db, conversation: main, _dir }, other) = (Chat::new(), "other".parse().unwrap());
    let other = db.chat_conversation(&other, &ChatId::local(&other)).unwrap();
    [&main, &other].into_iter().for_each(|own| _ = db.add_question(own.id, "Why?", &Vec::new()).unwrap());
    db.drop_questions(&other.group, None).unwrap();
    assert_eq!([main, other].map(|own| db.questions(&own.group, &own.chat).unwrap().len()), [1, 0]);
}

#[test]
fn a_workflow_run_follows_its_chat_and_is_not_left_to_a_new_group_of_the_same_name() {
    let (Chat { db, _dir, .. }, group) = (Chat::new(), "family".parse().unwrap());
    let [old, new] = ["telegram:1", "telegram:2"].map(|chat| chat.parse().unwrap());
    let run = db.add_workflow_run(&"w".parse().unwrap(), (&group, &old), &Default::default(), None).unwrap();
    db.move_chat(&old, &new).unwrap();
    assert_eq!(db.workflow_run(run).unwrap().chat, new);
    db.archive_group(&group, "family.1").unwrap();
    assert!(db.workflow_run(run).unwrap().group.is_main());
}

#[tokio::test]
async fn a_job_that_fails_writes_nothing_and_spoils_no_other() {
    let dir = tempfile::tempdir().unwrap();
    let store = Store::open(&dir.path().join("db")).unwrap();
    let send = |text: &'static str| {
        store.run(move |db| {
            db.send(&Outgoing::notice(&GroupName::main(), &ChatId::local(&GroupName::main()), text))?;
            anyhow::ensure!(text != "bad");
            Ok(())
        })
    };
    let (first, bad, last) = tokio::join!(send("first"), send("bad"), send("last"));
    assert!(first.is_ok() && bad.is_err() && last.is_ok());
    let kept = store.run(|db| db.messages_after(&GroupName::main(), Seq(0), 10)).await.unwrap();
    assert_eq!(kept.iter().map(|message| &message.text).collect::<Vec<_>>(), ["first", "last"]);
}
