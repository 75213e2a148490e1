//! Telegram's Bot API.

use std::time::Duration;

use axum::{
    Json, Router,
    extract::{FromRequest, Multipart, Path, Request, State},
    http::StatusCode,
    response::{IntoResponse, Response},
    routing::{get, post},
};
use serde_json::{Value, json};

use super::{BOT, EARLIER, Post, Sent, Service, TOKEN, Trouble, dropped_connection, read_form, strings_under};

pub fn router() -> Router<Service> {
    let file = async |State(service): State<Service>, Path((bot, post)): Path<(String, String)>| {
        service.change(|world| world.downloads += 1);
        service.world.subscribe().wait_for(|world| !world.holds_downloads).await.unwrap();
        if bot == format!("bot{TOKEN}") { Ok(service.file(&post)) } else { Err(StatusCode::NOT_FOUND) }
    };
    Router::new().route("/{bot}/{method}", post(call)).route("/file/{bot}/files/{post}", get(file))
}

pub fn chat_id(chat: u64) -> i64 {
    chat.cast_signed() * if chat < 100 { 1 } else { -1 }
}

fn user(id: u64, is_bot: bool) -> Value {
    json!({"id": id, "is_bot": is_bot, "first_name": format!("Person {id}")})
}

fn update(index: usize, post: &Post) -> Value {
    let chat = match post.chat {
        ..100 => json!({"id": post.chat, "type": "private", "first_name": format!("Person {}", post.chat)}),
        _ => json!({"id": chat_id(post.chat), "type": "supergroup", "title": "Family"}),
    };
    let base = json!({"message_id": index + 1, "date": post.at.timestamp(), "chat": chat});
    let with = |fields: Value| {
        Value::Object(
            base.as_object().unwrap().clone().into_iter().chain(fields.as_object().unwrap().clone()).collect(),
        )
    };
    let mut message = with(json!({"from": user(post.from, post.from_bot)}));
    if let Some(topic) = post.thread {
        (message["message_thread_id"], message["is_topic_message"]) = (topic.into(), true.into());
        message["reply_to_message"] =
            with(json!({"from": user(BOT, true), "forum_topic_created": {"name": "Topic", "icon_color": 1}}));
    }
    if post.presses {
        let press = json!({"id": index.to_string(), "from": user(post.from, false), "message": message, "chat_instance": "1", "data": post.text});
        return json!({"update_id": index + 1, "callback_query": press});
    }
    if post.replies_to_bot {
        message["reply_to_message"] = with(json!({"from": user(BOT, true), "text": EARLIER}));
        message["message_thread_id"] = post.thread.unwrap_or(4242).into();
    }
    let (text, entities) = if post.file.is_some() { ("caption", "caption_entities") } else { ("text", "entities") };
    message[text] = format!("{}{}", if post.mentions { "@creel_bot " } else { "" }, post.text).into();
    if post.mentions {
        message[entities] = json!([{"type": "mention", "offset": 0, "length": 10}]);
    }
    if let Some((name, bytes)) = &post.file {
        let file = json!({"file_id": index.to_string(), "file_unique_id": "u", "file_name": name, "file_size": bytes.len(), "duration": 1, "width": 9, "height": 9});
        match (post.voice, name.ends_with(".png")) {
            (true, _) => message["voice"] = file,
            (_, true) => {
                message["photo"] =
                    json!([{"file_id": "thumbnail", "file_unique_id": "t", "width": 1, "height": 1}, file])
            }
            _ => message["document"] = file,
        }
    }
    post.more.as_object().into_iter().flatten().for_each(|(name, value)| message[name] = value.clone());
    json!({"update_id": index + 1, "message": message})
}

fn ok(result: Value) -> Response {
    Json(json!({"ok": true, "result": result})).into_response()
}

fn error(code: u16, description: &str, parameters: Value) -> Response {
    let body = json!({"ok": false, "error_code": code, "description": description, "parameters": parameters});
    (StatusCode::from_u16(code).unwrap(), Json(body)).into_response()
}

async fn call(
    State(service): State<Service>,
    Path((bot, method)): Path<(String, String)>,
    request: Request,
) -> Response {
    let (id, key) = bot.trim_start_matches("bot").split_once(':').unwrap_or_default();
    if !TOKEN.ends_with(key) {
        return error(401, "Unauthorized", Value::Null);
    }
    let (params, file) = match method.as_str() {
        "sendDocument" | "sendPhoto" => read_form(Multipart::from_request(request, &()).await.unwrap()).await,
        _ => (Json::<Value>::from_request(request, &()).await.map(|json| json.0).unwrap_or_default(), None),
    };
    let (chat, thread) =
        (params["chat_id"].as_i64().unwrap_or_default().unsigned_abs(), params["message_thread_id"].as_u64());
    if thread.is_some_and(|thread| service.world.borrow().posts.iter().all(|post| post.thread != Some(thread))) {
        return error(400, "Bad Request: message thread not found", Value::Null);
    }
    match method.as_str() {
        "getMe" => ok(
            json!({"id": BOT, "is_bot": true, "first_name": "Andy", "username": "creel_bot", "can_read_all_group_messages": false}),
        ),
        "getUpdates" => updates(&service, &params).await,
        "getFile" => ok(
            json!({"file_id": "f", "file_unique_id": "u", "file_path": format!("files/{}", params["file_id"].as_str().unwrap())}),
        ),
        "answerCallbackQuery" => ok(true.into()),
        "setMyCommands" | "setMyName" => {
            service.change(|world| world.profile.push(format!("{id} {params}")));
            ok(true.into())
        }
        "sendChatAction" => {
            service.show_typing(chat, thread);
            ok(true.into())
        }
        "sendMessage" | "sendDocument" | "sendPhoto" => {
            let (text, buttons) =
                (params["text"].as_str().unwrap_or_default(), strings_under(&params["reply_markup"], "callback_data"));
            let shown = if params["parse_mode"] == "HTML" { shown(text) } else { Some(text.into()) };
            match shown.map(|shown| shown.trim().encode_utf16().count()) {
                None => error(400, "Bad Request: can't parse entities", Value::Null),
                Some(0) if file.as_ref().is_none_or(|file| file.1.is_empty()) => {
                    error(400, "Bad Request: message text is empty", Value::Null)
                }
                Some(4097..) => error(400, "Bad Request: message is too long", Value::Null),
                _ if buttons.iter().any(|data| data.len() > 64) => {
                    error(400, "Bad Request: BUTTON_DATA_INVALID", Value::Null)
                }
                _ => answer(service.accept(Sent { chat, thread, text: text.into(), file, buttons, key: id.into() })),
            }
        }
        _ => error(404, "Not Found", Value::Null),
    }
}

fn answer(trouble: Trouble) -> Response {
    match trouble {
        Trouble::None => ok(json!({"message_id": 1, "date": 0, "chat": {"id": 1, "type": "private"}})),
        Trouble::RateLimit { seconds } => error(429, "Too Many Requests", json!({"retry_after": seconds})),
        Trouble::BadMarkup => error(400, "Bad Request: can't parse entities", Value::Null),
        Trouble::DropsTheConnection => dropped_connection(),
        Trouble::Forbidden => error(403, "Forbidden: bot was kicked from the supergroup chat", Value::Null),
        Trouble::MovedTo(chat) => error(
            400,
            "Bad Request: group chat was upgraded to a supergroup chat",
            json!({"migrate_to_chat_id": chat_id(chat)}),
        ),
    }
}

/// An update is kept until a later offset is asked for.
async fn updates(service: &Service, params: &Value) -> Response {
    if service.world.borrow().misconfigured {
        return error(409, "Conflict: terminated by other getUpdates request", Value::Null);
    }
    let offset = params["offset"].as_u64().unwrap_or(1) as usize;
    service.change(|world| world.acknowledged.extend(0..offset - 1));
    let (first, epoch) = (service.world.borrow().acknowledged.len(), service.world.borrow().epoch);
    let wait = Duration::from_secs(params["timeout"].as_u64().unwrap_or(0));
    if let Ok(None) = tokio::time::timeout(wait, service.next_post(first, epoch)).await {
        return dropped_connection();
    }
    ok(service
        .world
        .borrow()
        .posts
        .iter()
        .enumerate()
        .skip(first)
        .take(100)
        .map(|(index, post)| update(index, post))
        .collect())
}

/// The text without its tags, or `None` if a tag is unknown or unbalanced.
fn shown(html: &str) -> Option<String> {
    let (mut pieces, mut open) = (html.split('<'), Vec::new());
    let mut text = pieces.next()?.to_owned();
    for piece in pieces {
        let (tag, after) = piece.split_once('>')?;
        match tag.strip_prefix('/') {
            Some(name) => open.pop().filter(|last| *last == name).map(drop)?,
            None => open.push(
                tag.split(' ')
                    .next()
                    .filter(|name| ["a", "b", "i", "s", "u", "code", "pre", "blockquote"].contains(name))?,
            ),
        }
        text += after;
    }
    open.is_empty().then(|| text.replace("&lt;", "<").replace("&gt;", ">").replace("&amp;", "&"))
}
