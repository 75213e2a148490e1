//! Moving in from NanoClaw and botctl. The sources are made here, with their programs' tables.

use std::{fs, path::PathBuf, process::Command};

use creel_tests::{assert_has, creel::Creel};
use serde_json::{Value, json};

struct Source(PathBuf);

impl Source {
    fn beside(creel: &Creel) -> Self {
        Self(creel.scratch.path().join("source"))
    }

    fn path(&self, name: &str) -> PathBuf {
        fs::create_dir_all(self.0.join(name).parent().unwrap()).unwrap();
        self.0.join(name)
    }

    fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::write(self.path(name), content).unwrap();
    }

    /// While the connection lives, its rows are only in the write-ahead log.
    fn database(&self, name: &str, sql: &str) -> rusqlite::Connection {
        let connection = rusqlite::Connection::open(self.path(name)).unwrap();
        connection.execute_batch(&format!("PRAGMA journal_mode = WAL; {sql}")).unwrap();
        connection
    }

    fn fingerprint(&self) -> Vec<u8> {
        Command::new("find").arg(&self.0).args(["-printf", "%p %s %T@\n"]).output().unwrap().stdout
    }

    /// Imports it dry, for real, and again. Returns the report of the real run.
    async fn import(&self, creel: &Creel, program: &str) -> String {
        self.path("config/any");
        let (before, config) = (self.fingerprint(), self.0.join("config"));
        let arguments = ["import", program, self.0.to_str().unwrap(), "--config", config.to_str().unwrap()];
        let had_home = creel.home.exists();
        assert_has!(creel.output(&[&arguments[..], &["--dry-run"]].concat()).await, "Would import");
        assert_eq!(creel.home.exists(), had_home);
        let report = creel.output(&arguments).await;
        let state = async || {
            [
                creel.output(&["group", "list", "--json"]).await,
                creel.output(&["task", "list"]).await,
                creel.read(".env"),
                creel.read("creel.toml"),
            ]
        };
        let first = state().await;
        let again = creel.output(&arguments).await;
        assert_eq!(
            again.matches("new tasks: 0, new messages: 0").count(),
            again.matches("the group").count(),
            "{again}"
        );
        assert_eq!((state().await, self.fingerprint()), (first, before));
        report
    }
}

async fn shown(creel: &Creel, arguments: &[&str]) -> Value {
    creel.output(&[arguments, &["--json"]].concat()).await.parse().unwrap()
}

fn tasks(listed: &Value) -> Vec<String> {
    let fields = |task: &Value| {
        ["group", "schedule", "timezone", "state", "prompt"]
            .map(|field| task[field].as_str().unwrap().to_owned())
            .join(", ")
    };
    listed.as_array().unwrap().iter().map(fields).collect()
}

#[tokio::test]
async fn nanoclaw_v1_moves_in_with_every_kind_of_task_and_no_wider_allowlist() {
    let mut creel = Creel::new(None);
    let source = Source::beside(&creel);
    let (shared, secret) = (source.path("shared/notes/x"), source.path("shared/taxes/x"));
    let mounts = json!({"additionalMounts": [{"hostPath": shared.parent(), "readonly": false}, {"hostPath": secret.parent()}, {"hostPath": "/usr"},
        {"hostPath": source.path("shared/id_rsa_old")}, {"hostPath": source.path("shared/up"), "containerPath": "../x"}]});
    let _open = source.database("store/messages.db", &format!(
        r"CREATE TABLE registered_groups (jid, name, folder, trigger_pattern, added_at, container_config, requires_trigger, is_main, a_forks_own);
        INSERT INTO registered_groups VALUES ('tg:7', 'Me', 'telegram_main', '@Kim', '', NULL, 1, 1, 0), ('tg:-5', 'Family', 'Family', '^@Kim\b', '', '{mounts}', 1, 0, 0),
            ('1@g.us', 'Club', 'club', '@Kim', '', NULL, 0, 0, 0), ('dc:9', 'Bad', '../x', '', '', NULL, 1, 0, 0);
        CREATE TABLE scheduled_tasks (id, group_folder, chat_jid, prompt, schedule_type, schedule_value, next_run, status);
        INSERT INTO scheduled_tasks VALUES ('t1', 'Family', 'tg:-5', 'read /workspace/group/a', 'cron', '0 9 * * 1-5', NULL, 'active'),
            ('t2', 'Family', 'tg:-5', 'poll', 'interval', '5400000', '2099-01-01T00:10:00.000Z', 'paused'),
            ('t3', 'club', '1@g.us', 'once', 'once', '2099-01-01T09:00:00', '2099-01-01T00:00:00.000Z', 'active'),
            ('t4', 'club', '1@g.us', 'past', 'once', '2020-01-01T09:00:00', NULL, 'active'),
            ('t5', 'club', '1@g.us', 'done', 'once', '', NULL, 'completed'), ('t6', 'club', '1@g.us', 'odd', 'cron', '0 9 L * *', NULL, 'active');
        CREATE TABLE messages (id, chat_jid, sender, sender_name, content, timestamp, is_from_me);
        INSERT INTO messages VALUES ('2', '1@g.us', 'me', 'Me', 'Kim: hello', '2025-01-01T10:00:01.000Z', 1), ('1', '1@g.us', 'a', 'A', '@Kim hi', '2025-01-01T10:00:00.000Z', 0);"
    ));
    source.write(".env", "\u{feff}ASSISTANT_NAME=\"Kim\"\r\nTZ=Asia/Tokyo\r\nONECLI_API_KEY=made-up-secret\r\n");
    source.write("config/mount-allowlist.json", json!({"allowedRoots": [{"path": source.path("shared"), "allowReadWrite": true}], "blockedPatterns": ["tax"], "nonMainReadOnly": true}).to_string());
    source.write(
        "config/sender-allowlist.json",
        json!({"default": {"allow": "*", "mode": "trigger"}, "chats": {"tg:-5": {"allow": ["8"], "mode": "drop"}}})
            .to_string(),
    );
    for (name, content) in [
        ("club/CLAUDE.md", "club memory"),
        ("club/conversations/a.md", "kept"),
        ("club/logs/a.log", ""),
        ("stray/a.md", ""),
        ("global/CLAUDE.md", "for all"),
    ] {
        source.write(&format!("groups/{name}"), content);
    }
    std::os::unix::fs::symlink("../../.env", source.path("groups/club/planted")).unwrap();
    source.write("groups/Family/CLAUDE.md", b"caf\xe9");
    creel.write("groups/main/group.toml", "chats = ['telegram:-777']\nrequires_trigger = true");
    let misnamed = ["import", "nanoclaw", source.0.to_str().unwrap(), "--config", "/no/such/folder"];
    assert_has!(creel.run(&misnamed, "").await.stderr, "is no folder");

    let report = source.import(&creel, "nanoclaw").await;
    assert_has!(
        report,
        "ONECLI_API_KEY",
        "the chat 1@g.us",
        "planted\": it is a link",
        "the mount /usr",
        "taxes",
        "id_rsa_old",
        "groups/club/logs",
        "groups/stray, which belongs to no group",
        "\"../x\"",
        "task t4 is paused",
        "t5",
        "task t6"
    );
    assert!(!report.contains("made-up-secret") && !creel.home.join("groups/club/workspace/logs").exists());
    assert_eq!(
        tasks(&shown(&creel, &["task", "list"]).await),
        [
            "family, 0 9 * * 1-5, Asia/Tokyo, active, read /workspace/a",
            "family, every 1h 30m, Asia/Tokyo, paused, poll",
            "club, 2099-01-01T09:00:00+09:00, Asia/Tokyo, active, once",
            "club, 2020-01-01T09:00:00+09:00, Asia/Tokyo, paused, past"
        ]
    );
    let family = shown(&creel, &["group", "show", "family"]).await;
    let settings = &family["settings"];
    assert_eq!(
        json!([settings["chats"], settings["trigger"], settings["senders"], family["problems"]]),
        json!([["telegram:-5"], "@Kim", ["telegram:8"], []])
    );
    assert_eq!(settings["mounts"], json!([{"path": shared.parent(), "name": null, "writable": false}]));
    let main = &shown(&creel, &["group", "show", "main"]).await["settings"];
    assert_eq!(json!([main["chats"], main["requires_trigger"]]), json!([["telegram:-777", "telegram:7"], true]));
    assert_eq!(fs::read(creel.home.join("groups/family/workspace/MEMORY.md")).unwrap(), b"caf\xe9");

    creel.start().await;
    assert_eq!(
        (creel.texts("club", "user").await, creel.texts("club", "assistant").await),
        (vec!["@Kim hi".into()], vec!["Kim: hello".into()])
    );
    assert_eq!(
        creel.ask("club", "/sh cat MEMORY.md /global/MEMORY.md conversations/a.md; ls").await,
        "club memoryfor allkeptMEMORY.md\nconversations"
    );
}

#[tokio::test]
async fn nanoclaw_v2_moves_in_with_the_tasks_of_its_sessions_and_joins_no_existing_group() {
    let creel = Creel::new(None);
    let source = Source::beside(&creel);
    creel.output(&["group", "add", "work"]).await;
    let _central = source.database("data/v2.db", r#"
        CREATE TABLE agent_groups (id, name, folder); INSERT INTO agent_groups VALUES ('a1', 'Work', 'work'), ('a2', 'Spare', 'main');
        CREATE TABLE messaging_groups (id, channel_type, platform_id, is_group, unknown_sender_policy, denied_at);
        INSERT INTO messaging_groups VALUES ('m1', 'discord', 'discord:1:22', 1, 'strict', NULL), ('m2', 'telegram', 'telegram:3', 0, 'public', '2026-01-01');
        CREATE TABLE messaging_group_agents (messaging_group_id, agent_group_id, priority, engage_mode, engage_pattern);
        INSERT INTO messaging_group_agents VALUES ('m1', 'a2', 0, NULL, NULL), ('m1', 'a1', 5, 'pattern', '.'), ('m2', 'a1', 0, 'mention', NULL);
        CREATE TABLE user_roles (user_id, role, agent_group_id); INSERT INTO user_roles VALUES ('discord:7', 'owner', NULL);
        CREATE TABLE agent_group_members (user_id, agent_group_id); INSERT INTO agent_group_members VALUES ('discord:8', 'a1'), ('discord:9', 'a2');
        CREATE TABLE sessions (id, agent_group_id, messaging_group_id); INSERT INTO sessions VALUES ('s1', 'a1', 'm1');
        CREATE TABLE container_configs (agent_group_id, model, packages_apt, mcp_servers);
        INSERT INTO container_configs VALUES ('a1', 'opus', '["ffmpeg", "a; b"]', '{"notes": {"env": {"KEY": "made-up-secret"}}}');"#);
    let _inbound = source.database("data/v2-sessions/a1/s1/inbound.db", r#"
        CREATE TABLE messages_in (id, seq, kind, timestamp, status, process_after, recurrence, series_id, content);
        INSERT INTO messages_in VALUES ('1', 1, 'task', '', 'completed', NULL, '0 8 * * *', 'daily', '{"prompt": "old"}'),
            ('2', 2, 'task', '', 'paused', NULL, '0 9 * * *', 'daily', '{"prompt": "new", "script": "true"}'),
            ('3', 3, 'task', '', 'pending', '2099-01-01 00:00:00', NULL, NULL, '{"prompt": "once"}'),
            ('4', 4, 'task', '', 'pending', '2020-01-01 00:00:00', NULL, NULL, '{"prompt": "has run"}'),
            ('5', 5, 'task', '', 'cancelled', NULL, '0 7 * * *', 'gone', '{"prompt": "cancelled"}'),
            ('6', 6, 'chat-sdk', '2026-01-01 10:00:00', 'completed', NULL, NULL, NULL, '{"text": "hi", "senderName": "A"}');"#);
    let _outbound = source.database("data/v2-sessions/a1/s1/outbound.db", r#"
        CREATE TABLE processing_ack (message_id, status); INSERT INTO processing_ack VALUES ('4', 'completed');
        CREATE TABLE messages_out (id, seq, timestamp, kind, content); INSERT INTO messages_out VALUES ('o1', 7, '2026-01-01T10:00:01Z', 'chat', '{"text": "hello"}');"#);
    source.write(".env", "TZ=UTC");
    for (name, content) in
        [("CLAUDE.md", "generated"), ("CLAUDE.local.md", "memory"), ("instructions.prepend.md", "persona")]
    {
        source.write(&format!("groups/work/{name}"), content);
    }

    let report = source.import(&creel, "NanoClaw").await;
    assert_has!(
        report,
        "work-2, with new tasks: 2, new messages: 2",
        "the MCP server notes",
        "the model \"opus\"",
        "\"a; b\"",
        "main-imported: the chat discord:1:22"
    );
    assert!(!report.contains("made-up-secret") && !creel.home.join("groups/work-2/workspace/CLAUDE.md").exists());
    assert_eq!(
        tasks(&shown(&creel, &["task", "list"]).await),
        ["work-2, 2099-01-01T00:00:00+00:00, UTC, active, once", "work-2, 0 9 * * *, UTC, paused, new"]
    );
    let settings = &shown(&creel, &["group", "show", "work-2"]).await["settings"];
    assert_eq!(
        json!([settings["chats"], settings["requires_trigger"], settings["senders"], settings["packages"]]),
        json!([["discord:22"], false, ["discord:7", "discord:8"], ["ffmpeg"]])
    );
    assert_eq!(
        [creel.read("groups/work-2/workspace/MEMORY.md"), creel.read("groups/work-2/AGENTS.md")],
        ["memory", "persona\n"]
    );
}

#[tokio::test]
async fn each_botctl_bot_becomes_a_group_with_a_paused_task_however_its_file_was_saved() {
    let creel = Creel::new(None);
    let source = Source::beside(&creel);
    let bot = "\u{feff}---\r\nName: News Watcher\r\ninterval_seconds: 300\r\nmax_turns: 20\r\nskills_dir: ./skills\r\nenv:\r\n  TOKEN: made-up-secret\r\n---  \r\nWatch.\r\n\r\n---\r\nReport.";
    source.write("bots/news/BOT.md", bot.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    source.write("bots/news/skills/read/SKILL.md", "skill");
    source.write("bots/main/BOT.md", "No front matter.");
    source.write("bots/broken/BOT.md", "---\nenv:\n  TOKEN: made-up-secret\ninterval_seconds: soon\n---");

    let report = source.import(&creel, "botctl").await;
    assert_has!(report, "the variable TOKEN", "max_turns = 20", "The bot broken: its front matter is wrong");
    assert!(!report.contains("made-up-secret"));
    assert_has!(
        creel.output(&["task", "list"]).await,
        "(bot-main): `every 1h`, paused",
        "(news-watcher): `every 5m`, paused"
    );
    assert_eq!(
        [creel.read("groups/news-watcher/AGENTS.md"), creel.read("groups/news-watcher/skills/read/SKILL.md")],
        ["Watch.\n\n---\nReport.\n", "skill"]
    );
    let other = Source(creel.scratch.path().join("other"));
    other.write("bots/news/BOT.md", "Another bot.");
    other.write("bots/news/script.py", "");
    assert_has!(other.import(&creel, "botctl").await, "the group news, with new tasks: 1", "\"script.py\", beside");
    assert_has!(
        creel.run(&["import", "nanoclaw", source.0.to_str().unwrap()], "").await.stderr,
        "neither data/v2.db nor store/messages.db"
    );
}
