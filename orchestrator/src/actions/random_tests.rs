//! Feeds every action arguments that are generated from its schema, extremes included, and then reads back what it stored.
//!
//! No action may fail with an error of Creel's own. `PROPTEST_CASES` and `PROPTEST_RNG_SEED` make the search longer.

use std::{collections::BTreeSet, fs, sync::Arc};

use creel_protocol::CallNumber;
use fastrand::Rng;
use serde_json::{Value, json};

use super::{Action, Actions, Caller, Incoming, Reply, Who, tools};
use crate::{
    config::{Groups, Home, Settings},
    names::{ChatId, GroupName},
    refusal::{Kind, Refusal},
    scheduler,
    store::{Db, Note, Store},
};

/// How often each action is tried in one home folder.
const ROUNDS: usize = 12;
const USUAL_HOMES: u64 = 4;

const SCHEDULES: &[&str] = &[
    "in 2h",
    "every 90m",
    "0 9 * * 1-5",
    "every 1s",
    "in 99 years",
    "in 5000 years",
    "every 5217 weeks",
    "9998-12-31T23:59:59.999Z",
    "9999-12-31 23:59",
    "+262142-12-31T23:00Z",
    "-262143-01-01T00:00Z",
    "31 december 262142 23:59",
    "2099-06-30T23:59:60+14:00",
    "0 0 29 2 *",
    "0 0 31 2 *",
];
const ZONES: &[&str] = &["UTC", "Asia/Tokyo", "Pacific/Kiritimati", "Etc/GMT+12", "Australia/Lord_Howe"];
const GROUPS: &[&str] = &["main", "family", "work", "global", "Family", "../main"];
const CHATS: &[&str] = &["telegram:1", "telegram:-2", "telegram:1#5", "local:main", "local:work", "a:b:c"];
const NAMES: &[&str] = &["hello", "hook", "topic", "lead", "public", "example.com", "default", "/tmp"];
const ODD_TEXTS: &[&str] =
    &["", " ", "\0", "\r\n", "\u{feff}", "é\u{301}漢😀\u{202e}", "'\"\\", "```", "{{x}}", "%s%n", "../..", "=", "#1"];
const NUMBERS: &[i128] = &[0, 1, 1, 1, 2, 2, 3, -1, 255, 65_535, 1 << 32, i64::MAX as i128, i64::MIN as i128];
const FRACTIONS: &[f64] = &[0.0, 0.01, 30.0, -1.0, 1e-300, 1e18, f64::MAX];

const WORKFLOW: &str =
    "callers: [family]\ninputs:\n  topic: {default: x}\nsteps:\n  one: {agent: 'Write on {{topic}}'}\n";

fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

/// Most texts suit the argument's name, or few calls would get past parsing.
fn text_for(rng: &mut Rng, argument: &str) -> String {
    let likely = match argument {
        "schedule" | "when" => SCHEDULES,
        "timezone" => ZONES,
        "group" | "linked_group" => GROUPS,
        "chat" | "chats" | "sender" | "senders" => CHATS,
        _ => NAMES,
    };
    match rng.u8(..20) {
        0 => pick(rng, &["x", "漢", " ", "a b\n"]).repeat(pick(rng, &[61, 2001, 33_000, 270_000])),
        1..=2 => pick(rng, ODD_TEXTS).into(),
        _ => pick(rng, likely).into(),
    }
}

fn generate(rng: &mut Rng, argument: &str, schema: &Value) -> Value {
    if let Some(forms) = schema["anyOf"].as_array().or(schema["oneOf"].as_array()) {
        let form = &forms[rng.usize(..forms.len())];
        return generate(rng, argument, form);
    }
    if let Some(choices) = schema["enum"].as_array() {
        return choices[rng.usize(..choices.len())].clone();
    }
    match schema["type"].get(0).unwrap_or(&schema["type"]).as_str() {
        Some("object") => generate_object(rng, schema),
        Some("array") => (0..pick(rng, &[0, 1, 1, 2, 11])).map(|_| generate(rng, argument, &schema["items"])).collect(),
        Some("integer") => json!(pick(rng, NUMBERS)),
        Some("number") => json!(pick(rng, FRACTIONS)),
        Some("boolean") => json!(rng.bool()),
        Some("string") => json!(text_for(rng, argument)),
        _ => Value::Null,
    }
}

fn generate_object(rng: &mut Rng, schema: &Value) -> Value {
    let mut object = json!({});
    let properties = schema["properties"].as_object().cloned().unwrap_or_default();
    for (name, property) in &properties {
        let is_required = schema["required"].as_array().is_some_and(|names| names.contains(&json!(name)));
        let is_usual = ["schedule", "prompt", "timezone"].contains(&name.as_str()) && rng.u8(..4) > 0;
        if is_required || is_usual || rng.usize(..properties.len().max(2)) == 0 {
            object[name] = generate(rng, name, property);
        }
    }
    if schema["additionalProperties"].is_object() && rng.bool() {
        object[text_for(rng, "")] = generate(rng, "", &schema["additionalProperties"]);
    }
    object
}

struct Trial {
    actions: Actions,
    rng: Rng,
    _folder: tempfile::TempDir,
}

impl Trial {
    fn new(seed: u64) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let home = Home::open(folder.path()).unwrap();
        let groups = Groups::open(&home).unwrap();
        fs::create_dir(home.root().join("workflows")).unwrap();
        fs::write(home.root().join("workflows/hello.yaml"), WORKFLOW).unwrap();
        groups.create(&"family".parse().unwrap()).unwrap();
        let settings = Arc::new(Settings::with_environment(&home, []).unwrap());
        let actions = Actions::new(settings, groups, Store::open(&home.database()).unwrap());
        Self { actions, rng: Rng::with_seed(seed), _folder: folder }
    }

    /// The owner, or an agent in a turn that is open.
    async fn someone(&mut self) -> Caller {
        let group: GroupName = pick(&mut self.rng, &["main", "family"]).parse().unwrap();
        if self.rng.bool() || !self.actions.groups.exists(&group) {
            return Caller::owner();
        }
        let chat = ChatId::local(&group);
        let call = CallNumber(self.rng.u32(..));
        let open_a_turn = move |db: &Db| {
            let conversation = db.side_conversation(&group, &chat, None)?;
            db.add_note(&conversation, &Note::prompt("hello"))?;
            let turn = db.open_turn(conversation.id)?.unwrap().id;
            Ok(Caller { who: Who::Agent { turn, call }, group, chat, message: None })
        };
        self.actions.store.run_unsynced(open_a_turn).await.unwrap()
    }

    /// Returns the reply, unless the action was refused for a fault of the caller's.
    async fn perform(&self, caller: Caller, action: Action) -> Option<Reply> {
        let described = creel_protocol::text::one_line(&format!("{action:?}"), 600);
        match self.actions.perform(caller, action).await {
            Ok(reply) => {
                // The API's client must be able to read what the API writes.
                let sent = serde_json::to_string(&reply).unwrap();
                serde_json::from_str::<Reply>(&sent).unwrap_or_else(|error| panic!("{described}: {error}"));
                Some(reply)
            }
            Err(error) => {
                let kind = error.downcast_ref::<Refusal>().map(|refusal| refusal.kind);
                assert!(kind.is_some_and(|kind| kind != Kind::Failed), "{described}: {error:#}");
                None
            }
        }
    }

    async fn read_everything(&self) {
        let read = async |name: &str, arguments| {
            let reply = self.perform(Caller::owner(), tools::parse(name, arguments).unwrap()).await;
            reply.unwrap_or_else(|| panic!("{name} was refused")).content()
        };
        for name in ["status", "usage", "audit", "list_approvals", "list_chats", "list_owners"] {
            read(name, json!({})).await;
        }
        for (list, show, field, argument) in [
            ("list_tasks", "show_task", "id", "id"),
            ("list_webhooks", "show_webhook", "name", "name"),
            ("list_groups", "show_group", "name", "group"),
            ("list_workflows", "show_run", "id", "id"),
        ] {
            let listed = read(list, json!({})).await;
            for item in listed.get("runs").unwrap_or(&listed).as_array().unwrap() {
                read(show, json!({argument: item[field]})).await;
            }
        }
    }

    /// Has the scheduler meet every stored task, and the chat's parser a command.
    async fn let_time_pass(&mut self) {
        let groups = self.actions.groups.clone();
        let later = chrono::Utc::now() + chrono::TimeDelta::days(3);
        self.actions.store.run(move |db| scheduler::catch_up(db, &groups, later)).await.unwrap();
        for (name, _) in super::command_menu() {
            let text = format!("/{name} {}", creel_protocol::text::head(&text_for(&mut self.rng, "group"), 1000));
            let incoming = Incoming::local(GroupName::main(), text, None);
            self.actions.receive(incoming).await.unwrap();
        }
    }
}

fn number_from_environment(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|number| number.parse().unwrap())
}

#[tokio::test]
async fn fuzz_no_arguments_make_an_action_fail_or_store_what_cannot_be_shown() {
    let schema = tools::schema_of::<Action>();
    let variants = schema["oneOf"].as_array().unwrap();
    let first_seed = number_from_environment("PROPTEST_RNG_SEED").unwrap_or(0);
    let homes = number_from_environment("PROPTEST_CASES").unwrap_or(USUAL_HOMES);
    let mut parsed = BTreeSet::new();
    let mut succeeded = BTreeSet::new();
    for seed in first_seed..first_seed + homes {
        println!("seed {seed}");
        let mut trial = Trial::new(seed);
        for _ in 0..ROUNDS {
            for variant in variants {
                let call = generate(&mut trial.rng, "", variant);
                let Ok(action) = serde_json::from_value::<Action>(call.clone()) else { continue };
                let name = call.as_object().unwrap().keys().next().unwrap().clone();
                let caller = trial.someone().await;
                succeeded.extend(trial.perform(caller, action).await.map(|_| name.clone()));
                parsed.insert(name);
            }
            trial.read_everything().await;
        }
        trial.let_time_pass().await;
        trial.read_everything().await;
    }
    assert_eq!(parsed.len(), variants.len());
    for name in
        ["add_task", "edit_task", "add_webhook", "configure", "add_group", "remove_group", "delegate", "approve"]
    {
        assert!(succeeded.contains(name), "{name} was always refused");
    }
}
