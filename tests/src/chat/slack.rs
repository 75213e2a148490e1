//! Slack's Web API and Socket Mode. Thread `t` starts at the message `t.000000`, which is the bot's if `t` is 1.

use std::collections::HashMap;

use axum::{
    Json, Router,
    body::Bytes,
    extract::{
        Path, Query, State, WebSocketUpgrade,
        ws::{Message, WebSocket},
    },
    http::{HeaderMap, StatusCode},
    response::{IntoResponse, Response},
    routing::{any, get, post},
};
use serde_json::{Value, json};

use super::{BOT, EARLIER, Post, Sent, Service, TOKEN, Trouble, dropped_connection, strings_under};

pub const APP_TOKEN: &str = "xapp-made-up-app-token-1";

pub fn router() -> Router<Service> {
    let file = async |State(service): State<Service>, Path(post): Path<String>, headers: HeaderMap| {
        if bearer(&headers) == TOKEN { Ok(service.file(&post)) } else { Err(StatusCode::FOUND) }
    };
    // An upload waits as a file in chat 0, which nobody sees, until it is shared.
    let upload = async |State(service): State<Service>, Path(name): Path<String>, bytes: Bytes| {
        service.change(|world| world.sent.push(Sent { file: Some((name, bytes.into())), ..Sent::default() }));
        "OK"
    };
    Router::new()
        .route("/{method}", any(call))
        .route("/files/{post}", get(file))
        .route("/upload/{name}", post(upload))
        .route(
            "/link/",
            get(async |State(service): State<Service>, upgrade: WebSocketUpgrade| {
                upgrade.on_upgrade(async |socket| link(service, socket).await.unwrap_or_default())
            }),
        )
}

pub fn channel_id(chat: u64) -> String {
    format!("{}{chat}", if chat < 100 { 'D' } else { 'C' })
}

fn bearer(headers: &HeaderMap) -> &str {
    headers.get("authorization").map_or("", |header| header.to_str().unwrap().trim_start_matches("Bearer "))
}

fn thread_of(post: &Post) -> Option<u64> {
    post.thread.or(post.replies_to_bot.then_some(1))
}

fn ts(index: usize, post: &Post) -> String {
    format!("{}.{:06}", post.at.timestamp(), index + 1)
}

fn message(service: &Service, index: usize, post: &Post) -> Value {
    let files = post.file.iter().map(|(name, bytes)| {
        json!({"name": name, "size": bytes.len(), "mode": "hosted", "subtype": post.voice.then_some("slack_audio"), "url_private": format!("{}/files/{index}", service.url())})
    });
    let text = post.text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
    json!({
        "type": "message",
        "subtype": post.file.as_ref().map(|_| "file_share"),
        "ts": ts(index, post),
        "thread_ts": thread_of(post).map(|thread| format!("{thread}.000000")),
        "parent_user_id": thread_of(post).map(|thread| format!("U{}", if thread == 1 { BOT } else { 3 })),
        "user": format!("U{}", post.from),
        "bot_id": post.from_bot.then_some("B1"),
        "text": format!("{}{text}", if post.mentions { "<@U99> " } else { "" }),
        "files": files.collect::<Value>(),
    })
}

fn ok(mut fields: Value) -> Response {
    fields["ok"] = true.into();
    Json(fields).into_response()
}

/// Slack refuses with the status 200.
fn error(code: &str) -> Response {
    Json(json!({"ok": false, "error": code, "needed": "channels:history"})).into_response()
}

async fn call(
    State(service): State<Service>,
    Path(method): Path<String>,
    Query(query): Query<HashMap<String, String>>,
    headers: HeaderMap,
    body: Bytes,
) -> Response {
    if bearer(&headers) != if method == "apps.connections.open" { APP_TOKEN } else { TOKEN } {
        return error("invalid_auth");
    }
    let params = serde_json::from_slice(&body).unwrap_or_else(|_| json!(query));
    let string = |name: &str| params[name].as_str().unwrap_or_default();
    let number = |name: &str| {
        string(name).trim_start_matches(char::is_alphabetic).split('.').next().unwrap().parse::<u64>().ok()
    };
    let (chat, thread) = (number("channel").or(number("channel_id")).unwrap_or_default(), number("thread_ts"));
    match method.as_str() {
        "auth.test" => ok(json!({"user_id": "U99", "user": "andy"})),
        "apps.connections.open" => {
            ok(json!({"url": format!("{}/link/?ticket=1", service.url().replace("http", "ws"))}))
        }
        "users.info" => ok(
            json!({"user": {"id": string("user"), "name": "someone", "real_name": format!("Person {}", number("user").unwrap())}}),
        ),
        "conversations.info" => ok(json!({"channel": {"id": string("channel"), "name": "Family"}})),
        "conversations.history" if service.world.borrow().misconfigured => error("missing_scope"),
        "conversations.history" | "conversations.replies" => {
            let world = service.world.borrow();
            let posts = world.posts.iter().enumerate().filter(|(index, post)| {
                post.chat == chat
                    && thread_of(post) == number("ts")
                    && !post.presses
                    && ts(*index, post).as_str() > string("oldest")
            });
            let start = number("ts").map(|thread| json!({"type": "message", "ts": string("ts"), "user": format!("U{}", if thread == 1 { BOT } else { 3 }), "text": EARLIER}));
            // The messages that threads start at are older than any post.
            let replies =
                world.posts.iter().enumerate().rev().filter(|(_, post)| {
                    post.chat == chat && method.ends_with("history") && string("oldest").is_empty()
                });
            let starts = replies.filter_map(|(index, post)| Some(json!({"type": "message", "ts": format!("{}.000000", thread_of(post)?), "latest_reply": ts(index, post)})));
            ok(
                json!({"messages": start.into_iter().chain(starts).chain(posts.rev().map(|(index, post)| message(&service, index, post))).collect::<Value>()}),
            )
        }
        "reactions.add" => {
            let marked = service
                .world
                .borrow()
                .posts
                .iter()
                .enumerate()
                .find(|(index, post)| ts(*index, post) == string("timestamp"))
                .map(|(_, post)| thread_of(post));
            marked.map_or_else(
                || error("message_not_found"),
                |thread| {
                    service.show_typing(chat, thread);
                    ok(json!({}))
                },
            )
        }
        "reactions.remove" => ok(json!({})),
        "chat.postMessage" => {
            let (text, section) = (string("text"), &params["blocks"][0]["text"]);
            let pings = text.contains("<!")
                || (text.contains("@channel") && section.is_object() && section["verbatim"] != true);
            match (text.trim().is_empty(), section["text"].as_str().is_some_and(|text| text.chars().count() > 3000)) {
                (true, _) => error("no_text"),
                (_, true) => error("invalid_blocks"),
                _ => {
                    let text = if pings { "PINGED".into() } else { text.chars().take(4000).collect() };
                    answer(service.accept(Sent {
                        chat,
                        thread,
                        text,
                        buttons: strings_under(&params["blocks"], "value"),
                        ..Sent::default()
                    }))
                }
            }
        }
        "files.getUploadURLExternal" => ok(
            json!({"file_id": string("filename"), "upload_url": format!("{}/upload/{}", service.url(), string("filename"))}),
        ),
        "files.completeUploadExternal" => match service
            .sent_to(0)
            .into_iter()
            .rfind(|upload| params["files"][0]["id"] == upload.file.as_ref().unwrap().0)
        {
            Some(upload) => answer(service.accept(Sent { chat, thread, ..upload })),
            None => error("file_not_found"),
        },
        _ => error("unknown_method"),
    }
}

fn answer(trouble: Trouble) -> Response {
    match trouble {
        Trouble::RateLimit { seconds } => {
            (StatusCode::TOO_MANY_REQUESTS, [("retry-after", seconds.to_string())], error("ratelimited"))
                .into_response()
        }
        Trouble::BadMarkup => error("invalid_blocks"),
        Trouble::DropsTheConnection => dropped_connection(),
        Trouble::Forbidden => error("not_in_channel"),
        Trouble::None | Trouble::MovedTo(_) => ok(json!({"ts": "1.000001"})),
    }
}

/// Each connection gets the posts that were never acknowledged, marked as retries.
async fn link(service: Service, mut socket: WebSocket) -> Option<()> {
    let (epoch, earlier, mut next) = (service.world.borrow().epoch, service.world.borrow().posts.len(), 0);
    socket.send(Message::text(json!({"type": "hello"}).to_string())).await.ok()?;
    loop {
        tokio::select! {
            frame = socket.recv() => {
                let frame: Value = frame?.ok()?.to_text().ok()?.parse().ok()?;
                service.change(|world| world.acknowledged.extend(frame["envelope_id"].as_str().map(|id| id.parse::<usize>().unwrap())));
            }
            post = service.next_post(next, epoch) => {
                let (post, index) = (post?, next);
                next += 1;
                let mut event = message(&service, index, &post);
                event["channel"] = channel_id(post.chat).into();
                let actions = json!([{"value": post.text, "action_ts": ts(index, &post)}]);
                let (kind, payload) = match post.presses {
                    true => ("interactive", json!({"type": "block_actions", "user": {"id": event["user"]}, "channel": {"id": event["channel"]}, "message": event, "actions": actions})),
                    false => ("events_api", json!({"type": "event_callback", "event": event})),
                };
                let envelope = json!({"type": kind, "envelope_id": index.to_string(), "retry_attempt": u8::from(index < earlier), "payload": payload});
                if !service.world.borrow().acknowledged.contains(&index) {
                    socket.send(Message::text(envelope.to_string())).await.ok()?;
                }
            }
        }
    }
}
