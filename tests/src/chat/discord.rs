//! Discord's REST API and gateway. Thread `t` of chat `c` is the channel `c * 1000 + t`.

use std::collections::HashMap;

use axum::{
    Json, Router,
    extract::{
        FromRequest, Multipart, Path, Query, Request, State, WebSocketUpgrade,
        ws::{CloseFrame, Message, WebSocket},
    },
    http::StatusCode,
    middleware::{self, Next},
    response::{IntoResponse, Response},
    routing::{get, post},
};
use serde_json::{Value, json};

use super::{BOT, EARLIER, Post, Sent, Service, TOKEN, Trouble, dropped_connection, read_form, strings_under};

const MESSAGE_CONTENT: u64 = 1 << 15;

pub fn router() -> Router<Service> {
    let authorise = async |request: Request, next: Next| {
        let [token, agent] = ["authorization", "user-agent"]
            .map(|name| request.headers().get(name).map_or("", |value| value.to_str().unwrap()).to_owned());
        match (token == format!("Bot {TOKEN}"), agent.starts_with("DiscordBot (")) {
            (false, _) => error(401, 0, "401: Unauthorized"),
            (_, false) => StatusCode::FORBIDDEN.into_response(),
            _ => next.run(request).await,
        }
    };
    let typing = async |State(service): State<Service>, Path(id): Path<u64>| {
        service.show_typing(place(id).0, place(id).1);
        StatusCode::NO_CONTENT
    };
    Router::new()
        .route("/gateway/bot", get(async |State(service): State<Service>| Json(json!({"url": socket_url(&service)}))))
        .route("/channels/{id}", get(async |Path(id): Path<u64>| Json(channel(id))))
        .route("/channels/{id}/messages", get(history).post(send))
        .route("/users/@me", get(async || Json(user(BOT, true))))
        .route("/channels/{id}/typing", post(typing))
        .route("/interactions/{id}/{token}/callback", post(async || StatusCode::NO_CONTENT))
        .route_layer(middleware::from_fn(authorise))
        .route(
            "/files/{post}",
            get(async |State(service): State<Service>, Path(post): Path<String>| service.file(&post)),
        )
        .route(
            "/",
            get(async |State(service): State<Service>, upgrade: WebSocketUpgrade| {
                upgrade.on_upgrade(async |socket| gateway(service, socket).await.unwrap_or_default())
            }),
        )
}

fn socket_url(service: &Service) -> String {
    service.url().replace("http", "ws")
}

fn place(id: u64) -> (u64, Option<u64>) {
    if id < 100_000 { (id, None) } else { (id / 1000, Some(id % 1000)) }
}

fn channel_of(post: &Post) -> u64 {
    post.thread.map_or(post.chat, |thread| post.chat * 1000 + thread)
}

fn channel(id: u64) -> Value {
    match place(id) {
        (chat, Some(_)) => json!({"id": id.to_string(), "type": 11, "name": "Thread", "parent_id": chat.to_string()}),
        (..100, None) => json!({"id": id.to_string(), "type": 1}),
        _ => json!({"id": id.to_string(), "type": 0, "name": "Family", "parent_id": "999"}),
    }
}

fn user(id: u64, bot: bool) -> Value {
    json!({"id": id.to_string(), "username": format!("user{id}"), "global_name": format!("Person {id}"), "bot": bot})
}

fn snowflake(index: usize, post: &Post) -> u64 {
    ((post.at.timestamp_millis().cast_unsigned() - 1_420_070_400_000) << 22) + index as u64
}

fn message(service: &Service, index: usize, post: &Post) -> Value {
    let files = post.file.iter().map(|(name, bytes)| json!({"filename": name, "size": bytes.len(), "url": format!("{}/files/{index}", service.url())}));
    json!({
        "id": snowflake(index, post).to_string(),
        "channel_id": channel_of(post).to_string(),
        "type": if post.replies_to_bot { 19 } else { 0 },
        "author": user(post.from, post.from_bot),
        "content": format!("{}{}", if post.mentions { "<@99> " } else { "" }, post.text),
        "mentions": Vec::from_iter(post.mentions.then(|| user(BOT, true))),
        "attachments": files.collect::<Value>(),
        "flags": u64::from(post.voice) << 13,
        "referenced_message": post.replies_to_bot.then(|| json!({"id": "1", "author": user(BOT, true), "content": EARLIER})),
    })
}

fn error(status: u16, code: u32, message: &str) -> Response {
    (StatusCode::from_u16(status).unwrap(), Json(json!({"code": code, "message": message}))).into_response()
}

/// The oldest messages after the id, newest first.
async fn history(
    State(service): State<Service>,
    Path(id): Path<u64>,
    Query(query): Query<HashMap<String, u64>>,
) -> Json<Vec<Value>> {
    let world = service.world.borrow();
    let posts =
        world.posts.iter().enumerate().filter(|(index, post)| {
            channel_of(post) == id && !post.presses && snowflake(*index, post) > query["after"]
        });
    let mut page: Vec<_> =
        posts.take(query["limit"].min(100) as usize).map(|(index, post)| message(&service, index, post)).collect();
    page.reverse();
    Json(page)
}

async fn send(State(service): State<Service>, Path(id): Path<u64>, request: Request) -> Response {
    let (body, file) = match request.headers()["content-type"] == "application/json" {
        true => (Json::<Value>::from_request(request, &()).await.unwrap().0, None),
        false => {
            let (fields, file) = read_form(Multipart::from_request(request, &()).await.unwrap()).await;
            (fields["payload_json"].clone(), file)
        }
    };
    let (text, nonce) = (body["content"].as_str().unwrap_or_default(), body["nonce"].as_str().unwrap_or_default());
    let crowded =
        body["components"].as_array().into_iter().flatten().any(|row| row["components"].as_array().unwrap().len() > 5);
    if text.chars().count() > 2000 || nonce.len() > 25 || crowded || (text.trim().is_empty() && file.is_none()) {
        return error(400, 50035, "Invalid Form Body");
    }
    let pings = text.contains("@everyone") && body["allowed_mentions"]["parse"] != json!([]);
    let (text, key) =
        (if pings { "PINGED" } else { text }.into(), if body["enforce_nonce"] == true { nonce } else { "" }.into());
    match service.accept(Sent {
        chat: place(id).0,
        thread: place(id).1,
        text,
        file,
        buttons: strings_under(&body, "custom_id"),
        key,
    }) {
        Trouble::RateLimit { seconds } => (
            StatusCode::TOO_MANY_REQUESTS,
            Json(json!({"message": "You are being rate limited.", "retry_after": seconds as f64, "global": false})),
        )
            .into_response(),
        Trouble::DropsTheConnection => dropped_connection(),
        Trouble::Forbidden => error(403, 50013, "Missing Permissions"),
        _ => Json(json!({"id": "1"})).into_response(),
    }
}

/// A fresh login gets only later posts. A resume gets those after its sequence number, which is a post's index plus 2.
async fn gateway(service: Service, mut socket: WebSocket) -> Option<()> {
    let text = |value: Value| Message::text(value.to_string());
    let dispatch =
        |kind: &str, sequence: usize, data: Value| text(json!({"t": kind, "s": sequence, "op": 0, "d": data}));
    let (epoch, mut next) = (service.world.borrow().epoch, None);
    socket.send(text(json!({"op": 10, "d": {"heartbeat_interval": 41_250}}))).await.ok()?;
    loop {
        let frame: Value = tokio::select! {
            frame = socket.recv() => frame?.ok()?.to_text().ok()?.parse().ok()?,
            post = service.next_post(next.unwrap_or(usize::MAX), epoch) => {
                let (post, index) = (post?, next?);
                let press = json!({"id": snowflake(index, &post).to_string(), "type": 3, "token": "t", "channel_id": channel_of(&post).to_string(),
                    "member": {"user": user(post.from, false)}, "data": {"custom_id": post.text}});
                let (kind, data) = if post.presses { ("INTERACTION_CREATE", press) } else { ("MESSAGE_CREATE", message(&service, index, &post)) };
                socket.send(dispatch(kind, index + 2, data)).await.ok()?;
                next = Some(index + 1);
                continue;
            }
        };
        let (data, op) = (&frame["d"], frame["op"].as_u64()?);
        service.change(|world| {
            (world.logins, world.resumes) = (world.logins + u32::from(op == 2), world.resumes + u32::from(op == 6))
        });
        let (posts, misconfigured, refuses_resumes) = {
            let world = service.world.borrow();
            (world.posts.clone(), world.misconfigured, world.refuses_resumes)
        };
        let close = |code| Message::Close(Some(CloseFrame { code, reason: "".into() }));
        let answers = match op {
            1 => vec![text(json!({"op": 11}))],
            _ if !data["token"].as_str()?.ends_with(TOKEN) => vec![close(4004)],
            2 if misconfigured && data["intents"].as_u64()? & MESSAGE_CONTENT != 0 => vec![close(4014)],
            2 => {
                next = Some(posts.len());
                let threads = posts.iter().enumerate().rev().filter(|(_, post)| post.thread.is_some()).map(|(index, post)| {
                    json!({"id": channel_of(post).to_string(), "type": 11, "parent_id": post.chat.to_string(), "last_message_id": snowflake(index, post).to_string()})
                });
                let ready = json!({"session_id": "s", "guilds": [{"id": "1", "unavailable": true}], "resume_gateway_url": socket_url(&service), "user": user(BOT, true)});
                vec![
                    dispatch("READY", posts.len() + 1, ready),
                    dispatch("GUILD_CREATE", posts.len() + 1, json!({"threads": threads.collect::<Value>()})),
                ]
            }
            6 if refuses_resumes => vec![close(4000)],
            6 => {
                next = Some(data["seq"].as_u64()? as usize - 1);
                vec![dispatch("RESUMED", next? + 1, Value::Null)]
            }
            _ => vec![close(4001)],
        };
        for answer in answers {
            socket.send(answer).await.ok()?;
        }
    }
}
