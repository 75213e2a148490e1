//! A real Synapse, shared by all tests. Each has people and rooms of its own, and a proxy that sees what Creel sends.

use std::{
    collections::BTreeMap,
    net::{TcpListener, TcpStream},
    process::{Child, Command, Stdio},
    sync::{Arc, LazyLock},
};

use axum::{
    Json, Router,
    body::Bytes,
    http::{HeaderMap, Method, StatusCode, Uri},
    response::{IntoResponse, Response},
};
use serde_json::{Value, json};
use tokio::sync::Mutex;

use super::{BOT, EARLIER, Post, Sent, Service, TOKEN, Trouble, dropped_connection};
use crate::{PATIENCE, creel};

/// Its shell ends it when its input closes, which is when the tests end.
static SYNAPSE: LazyLock<(String, Child)> = LazyLock::new(|| {
    let (folder, address) =
        (tempfile::tempdir().unwrap().keep(), TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap());
    let free = json!({"per_second": 1000, "burst_count": 1000});
    let config = json!({
        "server_name": "creel.test", "report_stats": false, "signing_key": format!("ed25519 test {}", "A".repeat(43)),
        "listeners": [{"port": address.port(), "bind_addresses": ["127.0.0.1"], "type": "http", "resources": [{"names": ["client"]}]}],
        "database": {"name": "sqlite3", "args": {"database": ":memory:"}}, "macaroon_secret_key": "made-up",
        "trusted_key_servers": [], "federation_domain_whitelist": [], "presence": {"enabled": false}, "bcrypt_rounds": 4,
        "enable_registration": true, "enable_registration_without_verification": true,
        "rc_message": free, "rc_registration": free, "rc_room_creation": free, "rc_media_create": free,
        "rc_login": {"address": free, "account": free}, "rc_joins": {"local": free},
        "rc_invites": {"per_room": free, "per_user": free, "per_issuer": free},
    });
    std::fs::write(folder.join("config.yaml"), config.to_string()).unwrap();
    let script = r#""$0" -m synapse.app.homeserver -c config.yaml >log 2>&1 & read -r _; kill $!; wait; rm -r "$PWD""#;
    let mut shell = Command::new("/bin/sh");
    shell.args(["-c", script]).arg(creel::tool("python/bin/python")).current_dir(&folder).env("no_proxy", "*");
    let (shell, start) = (
        shell.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap(),
        std::time::Instant::now(),
    );
    while TcpStream::connect(address).is_err() {
        assert!(start.elapsed() < PATIENCE, "{:?}", std::fs::read_to_string(folder.join("log")));
        std::thread::sleep(std::time::Duration::from_millis(100));
    }
    (format!("http://{address}"), shell)
});

pub fn synapse() -> &'static str {
    &SYNAPSE.0
}

struct Hall {
    service: Service,
    http: reqwest::Client,
    tokens: BTreeMap<u64, String>,
    /// Each thread's first event.
    roots: Mutex<BTreeMap<u64, String>>,
}

pub(super) async fn start(service: &Service) -> Router<Service> {
    crate::choose_tls();
    let http = reqwest::Client::builder().no_proxy().no_gzip().tls_certs_only([]).build().unwrap();
    let (mut hall, own) =
        (Hall { service: service.clone(), http, tokens: BTreeMap::new(), roots: Mutex::default() }, fastrand::u32(..));
    for person in [7, 8, 9, 50, BOT] {
        let account =
            json!({"username": format!("p{person}.{own}"), "password": TOKEN, "auth": {"type": "m.login.dummy"}});
        let account = hall.call(0, Method::POST, "register", account).await;
        hall.tokens.insert(person, text(&account["access_token"]));
        let name = json!({"displayname": format!("Person {person}")});
        hall.call(person, Method::PUT, &format!("profile/{}/displayname", text(&account["user_id"])), name).await;
        service.change(|world| drop(world.people_ids.insert(person, text(&account["user_id"]))));
    }
    for (chat, people) in [(7, &[7][..]), (8, &[8]), (500, &[8, 9, 50]), (600, &[8, 9])] {
        let room = text(
            &hall.call(BOT, Method::POST, "createRoom", json!({"name": "Family", "preset": "public_chat"})).await["room_id"],
        );
        for person in people {
            hall.call(*person, Method::POST, &format!("join/{room}"), json!({})).await;
        }
        service.change(|world| drop(world.chat_ids.insert(chat, room)));
    }
    hall.send(8, 500, json!({"msgtype": "m.text", "body": "@Andy, this is history"})).await;
    service.change(|world| {
        world.variables = vec![("MATRIX_USER", world.people_ids[&BOT].clone()), ("MATRIX_PASSWORD", TOKEN.into())]
    });

    let hall = Arc::new(hall);
    let poster = Arc::clone(&hall);
    tokio::spawn(async move {
        for index in 0.. {
            poster.post(poster.service.post_number(index).await).await;
        }
    });
    Router::new().fallback(async move |method: Method, uri: Uri, headers: HeaderMap, body: Bytes| {
        tokio::select! {
            () = hall.service.cut() => StatusCode::BAD_GATEWAY.into_response(),
            response = hall.proxy(method, &uri, headers, body) => response,
        }
    })
}

fn text(value: &Value) -> String {
    value.as_str().unwrap_or_default().into()
}

impl Hall {
    async fn call(&self, person: u64, method: Method, path: &str, body: Value) -> Value {
        let request = self.http.request(method, format!("{}/_matrix/client/v3/{path}", synapse())).json(&body);
        let (status, answer) =
            creel::answer(self.tokens.get(&person).iter().fold(request, |request, token| request.bearer_auth(token)))
                .await;
        assert_eq!(status, 200, "{path}: {answer}");
        answer
    }

    async fn send(&self, person: u64, chat: u64, content: Value) -> String {
        let path =
            format!("rooms/{}/send/m.room.message/{}", self.service.world.borrow().chat_ids[&chat], fastrand::u64(..));
        text(&self.call(person, Method::PUT, &path, content).await["event_id"])
    }

    async fn post(&self, post: Post) {
        let earlier = async || self.send(BOT, post.chat, json!({"msgtype": "m.text", "body": EARLIER})).await;
        let mut content =
            json!({"msgtype": if post.from_bot { "m.notice" } else { "m.text" }, "body": post.text, "m.mentions": {}});
        if post.mentions {
            content["body"] = format!("Person {BOT}: {}", post.text).into();
            content["m.mentions"] = json!({"user_ids": [self.service.world.borrow().people_ids[&BOT]]});
        }
        if post.replies_to_bot {
            content["m.relates_to"] = json!({"m.in_reply_to": {"event_id": earlier().await}});
        }
        if let Some(thread) = post.thread {
            let mut roots = self.roots.lock().await;
            let root = match roots.get(&thread) {
                Some(root) => root.clone(),
                None => earlier().await,
            };
            content["m.relates_to"] = json!({"rel_type": "m.thread", "event_id": root, "is_falling_back": true, "m.in_reply_to": {"event_id": root}});
            roots.insert(thread, root);
        }
        if let Some((name, bytes)) = post.file.clone() {
            content["info"] = json!({"size": bytes.len()});
            let upload =
                self.http.post(format!("{}/_matrix/media/v3/upload", synapse())).bearer_auth(&self.tokens[&post.from]);
            content["url"] = creel::answer(upload.body(bytes)).await.1["content_uri"].take();
            content["msgtype"] = "m.file".into();
            content[if post.text.is_empty() { "body" } else { "filename" }] = name.into();
            content[if post.voice { "org.matrix.msc3245.voice" } else { "unused" }] = json!({});
        }
        self.send(post.from, post.chat, content).await;
    }

    async fn proxy(&self, method: Method, uri: &Uri, headers: HeaderMap, body: Bytes) -> Response {
        let path = uri.path().replace("%21", "!").replace("%3A", ":");
        let chat =
            self.service.world.borrow().chat_ids.iter().find(|(_, room)| path.contains(*room)).map(|(chat, _)| *chat);
        let content: Value = serde_json::from_slice(&body).unwrap_or_default();
        chat.filter(|_| content["typing"] == true).into_iter().for_each(|chat| self.service.show_typing(chat, None));
        let chat = chat.filter(|_| path.contains("/send/"));
        let refusal = match self.service.world.borrow().troubles.front() {
            Some(Trouble::RateLimit { seconds }) => {
                Some((429, json!({"errcode": "M_LIMIT_EXCEEDED", "error": "Wait", "retry_after_ms": seconds * 1000})))
            }
            Some(Trouble::Forbidden) => Some((403, json!({"errcode": "M_FORBIDDEN", "error": "Muted"}))),
            _ => None,
        };
        if let Some((chat, (status, error))) = chat.zip(refusal) {
            self.service.accept(Sent { chat, ..Sent::default() });
            return (StatusCode::from_u16(status).unwrap(), Json(error)).into_response();
        }
        let mut request = self.http.request(method, format!("{}{uri}", synapse())).body(body);
        for name in ["authorization", "content-type"].into_iter().filter(|name| headers.contains_key(*name)) {
            request = request.header(name, &headers[name]);
        }
        let answer = request.send().await.unwrap();
        let (status, answer) = (answer.status(), answer.bytes().await.unwrap());
        if let Some(chat) = chat.filter(|_| status.is_success()) {
            let key = text(&serde_json::from_slice::<Value>(&answer).unwrap()["event_id"]);
            if self.service.accept(Sent { chat, key, ..self.read(&content).await }) == Trouble::DropsTheConnection {
                return dropped_connection();
            }
        }
        (status, answer).into_response()
    }

    async fn read(&self, content: &Value) -> Sent {
        let thread = self
            .roots
            .lock()
            .await
            .iter()
            .find(|(_, root)| content["m.relates_to"]["event_id"] == **root)
            .map(|(thread, _)| *thread);
        let mut file = None;
        if let Some(media) = content["url"].as_str() {
            let download = self.http.get(format!(
                "{}/_matrix/client/v1/media/download/{}",
                synapse(),
                media.replace("mxc://", "")
            ));
            file = Some((
                text(&content["body"]),
                download.bearer_auth(&self.tokens[&BOT]).send().await.unwrap().bytes().await.unwrap().into(),
            ));
        }
        let shown = if content["m.mentions"] == json!({}) { text(&content["formatted_body"]) } else { "PINGED".into() };
        // What a person would copy, where there is no button to press.
        let buttons =
            shown.split("<code>").filter_map(|code| code.split_once("</code>")).map(|(code, _)| code.to_owned());
        Sent {
            thread,
            file,
            buttons: buttons.filter(|code| code.starts_with('/')).collect(),
            text: shown,
            ..Sent::default()
        }
    }
}
