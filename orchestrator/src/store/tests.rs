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
