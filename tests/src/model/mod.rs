//! A fake of both vendors' model APIs. It refuses what the real ones refuse, and records what it is asked.

mod anthropic;
mod openai;
mod responses;
mod vendors;

use std::{
    convert::Infallible,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering},
    },
    time::Instant,
};

use axum::{
    Json, Router,
    body::Body,
    extract::State,
    http::{HeaderMap, StatusCode, Uri},
    response::{IntoResponse, Response},
    routing::{get, post},
};
use futures_util::{StreamExt, stream};
use serde_json::{Value, json};
use tokio::sync::watch;

pub use self::{responses::ENCRYPTED_REASONING, vendors::Vendor};

/// Made up. It doubles as the canary that must never be seen in a sandbox or a log.
pub const KEY: &str = "sk-canary-7f3a9c1e5b";
/// What every reply reports.
pub const INPUT_TOKENS: u64 = 100;
pub const OUTPUT_TOKENS: u64 = 20;
/// The page that the provider's search tool finds.
pub const FOUND_URL: &str = "https://otters.example/float";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Api {
    Anthropic,
    OpenAi,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Part {
    /// The text of one chat message.
    Said(String),
    Replied,
    Result(String),
    Image,
}

/// A valid request.
#[derive(Clone, Debug)]
pub struct Seen {
    pub at: Instant,
    pub raw: String,
    pub body: Value,
    pub system: String,
    pub history: Vec<Part>,
}

impl Seen {
    fn fresh(&self) -> &[Part] {
        self.history.rsplit(|part| *part == Part::Replied).next().unwrap()
    }

    /// The chat messages since the model last spoke.
    pub fn said(&self) -> Vec<&str> {
        self.fresh()
            .iter()
            .filter_map(|part| if let Part::Said(text) = part { Some(text.as_str()) } else { None })
            .collect()
    }

    pub fn last_said(&self) -> &str {
        self.history
            .iter()
            .rev()
            .find_map(|part| if let Part::Said(text) = part { Some(text.as_str()) } else { None })
            .unwrap()
    }

    pub fn tools(&self) -> Vec<&str> {
        items(&self.body["tools"])
            .iter()
            .filter_map(|tool| tool.get("function").unwrap_or(tool)["name"].as_str())
            .collect()
    }

    /// Whether this asks for a summary of a conversation.
    pub fn sums_up(&self) -> bool {
        self.system.starts_with("You sum up")
    }

    /// The results of the model's last calls.
    pub fn results(&self) -> Vec<&str> {
        self.fresh()
            .iter()
            .filter_map(|part| if let Part::Result(text) = part { Some(text.as_str()) } else { None })
            .collect()
    }
}

/// Holds replies back until a test opens it.
#[derive(Clone, Default)]
pub struct Gate(watch::Sender<bool>);

impl Gate {
    pub fn open(&self) {
        self.0.send_replace(true);
    }

    async fn passed(&self) {
        self.0.subscribe().wait_for(|open| *open).await.unwrap();
    }
}

/// Why a reply ends.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Stop {
    #[default]
    Finished,
    Refusal,
    Pause,
    OutputLimit,
    ContextFull,
}

#[derive(Clone, Default)]
pub struct Reply {
    pub stop: Stop,
    pub text: String,
    pub calls: Vec<(String, Value)>,
    /// A status, a message and a `Retry-After`, in place of a stream.
    pub error: Option<(u16, String, Option<u32>)>,
    /// The stream stops after its text until this opens.
    pub gate: Option<Gate>,
    /// The stream ends in the middle of the thinking.
    pub cut: bool,
}

impl Reply {
    pub fn text(text: impl Into<String>) -> Self {
        Self { text: text.into(), ..Self::default() }
    }

    pub fn call(name: &str, arguments: Value) -> Self {
        Self { calls: vec![(name.into(), arguments)], ..Self::default() }
    }

    pub fn error(status: u16, message: &str, retry_after: Option<u32>) -> Self {
        Self { error: Some((status, message.into(), retry_after)), ..Self::default() }
    }

    pub fn ending(self, stop: Stop) -> Self {
        Self { stop, ..self }
    }

    pub fn held(self, gate: &Gate) -> Self {
        Self { gate: Some(gate.clone()), ..self }
    }
}

/// The message that makes [`obey`] call these tools.
pub fn order(calls: &[(&str, Value)]) -> String {
    format!("call {}", json!(calls))
}

/// Makes the calls that the last message orders, and answers with their results. Echoes other messages.
pub fn obey(seen: &Seen) -> Reply {
    let said: Vec<&str> =
        seen.said().into_iter().map(|text| text.split_once("</quote>\n").map_or(text, |(_, own)| own)).collect();
    let results = seen.results();
    match said.last().and_then(|last| last.strip_prefix("call ")) {
        Some(calls) => Reply { calls: serde_json::from_str(calls).unwrap(), ..Reply::text("Working on it.") },
        None if results.is_empty() => Reply::text(format!("echo: {}", said.join(" | "))),
        None => Reply::text([results, said].concat().join("\n---\n")),
    }
}

type Brain = dyn Fn(&Seen) -> Reply + Send + Sync;

#[derive(Clone)]
pub struct Model {
    pub api: Api,
    pub url: String,
    brain: Arc<Brain>,
    seen: Arc<Mutex<Vec<Seen>>>,
    /// Whether to keep every request. A long run does not.
    records: bool,
    vendor: Vendor,
    /// The names that it lists. With none, it has no such route.
    listed: Arc<Mutex<Vec<String>>>,
    /// Why it turned down each request that broke a rule.
    rejections: Arc<Mutex<Vec<String>>>,
    /// Whether its last reply was paused, so that the next request may end with that reply.
    paused: Arc<AtomicBool>,
}

impl Model {
    fn new(api: Api, brain: impl Fn(&Seen) -> Reply + Send + Sync + 'static) -> Self {
        Self {
            api,
            url: String::new(),
            brain: Arc::new(brain),
            seen: Arc::default(),
            records: true,
            vendor: Vendor::Plain,
            listed: Arc::default(),
            rejections: Arc::default(),
            paused: Arc::default(),
        }
    }

    pub async fn start(api: Api, brain: impl Fn(&Seen) -> Reply + Send + Sync + 'static) -> Self {
        Self::new(api, brain).listen().await
    }

    pub async fn of(vendor: Vendor, brain: impl Fn(&Seen) -> Reply + Send + Sync + 'static) -> Self {
        Self { vendor, ..Self::new(vendor.api(), brain) }.listen().await
    }

    pub async fn obedient() -> Self {
        Self::start(Api::Anthropic, obey).await
    }

    pub async fn forgetful(brain: impl Fn(&Seen) -> Reply + Send + Sync + 'static) -> Self {
        Self { records: false, ..Self::new(Api::Anthropic, brain) }.listen().await
    }

    pub fn listing(self, names: &[&str]) -> Self {
        self.listed.lock().unwrap().extend(names.iter().map(|name| name.to_string()));
        self
    }

    /// For the benchmark, whose cores it shares: it checks nothing, and echoes the last message.
    pub async fn instant() -> Self {
        let echo = async |raw: String| {
            let last = raw.rsplit_once("</message>").and_then(|(rest, _)| rest.rsplit_once("\\\">"));
            let (first, rest) = anthropic::events(
                &Reply::text(format!("echo: {}", last.unwrap_or_default().1)),
                0,
                anthropic::SIGNATURE,
            );
            ([("content-type", "text/event-stream")], [first, rest].concat().concat())
        };
        let url = crate::listen(Router::new().route("/v1/messages", post(echo))).await;
        Self { url, records: false, ..Self::new(Api::Anthropic, obey) }
    }

    async fn listen(self) -> Self {
        let routes = match self.api {
            Api::Anthropic => Router::new().route("/v1/messages", post(answer)),
            Api::OpenAi => {
                Router::new().route("/v1/chat/completions", post(answer)).route(responses::PATH, post(answer))
            }
        };
        let routes = routes.route("/v1/models", get(list_models)).route("/api/ps", get(loaded_models));
        Self { url: crate::listen(routes.with_state(self.clone())).await, ..self }
    }

    pub fn seen(&self) -> Vec<Seen> {
        self.seen.lock().unwrap().clone()
    }

    pub fn rejections(&self) -> Vec<String> {
        self.rejections.lock().unwrap().clone()
    }

    /// The error for a request that does not carry the key.
    fn refuse_key(&self, headers: &HeaderMap) -> Option<Response> {
        let header = |name| headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default();
        let key = match self.api {
            Api::Anthropic if header("authorization").is_empty() => header("x-api-key"),
            _ => header("authorization").strip_prefix("Bearer ").unwrap_or_default(),
        };
        (key != KEY).then(|| error(401, &format!("Incorrect API key provided: {key}"), None))
    }

    pub async fn asked(&self, times: usize) {
        crate::until("the model is asked", async || self.seen.lock().unwrap().len() >= times).await;
    }
}

/// A stream's events: those up to the end of the text, and the rest.
type Events = (Vec<String>, Vec<String>);

async fn list_models(State(model): State<Model>, headers: HeaderMap) -> Response {
    let listed: Vec<Value> = model.listed.lock().unwrap().iter().map(|name| json!({"id": name})).collect();
    if listed.is_empty() {
        return StatusCode::NOT_FOUND.into_response();
    }
    model.refuse_key(&headers).unwrap_or_else(|| Json(json!({"data": listed})).into_response())
}

/// Ollama's own route.
async fn loaded_models(State(model): State<Model>) -> Response {
    let Vendor::Ollama { context } = model.vendor else { return StatusCode::NOT_FOUND.into_response() };
    let listed = model.listed.lock().unwrap();
    let loaded: Vec<Value> = listed.iter().map(|name| json!({"name": name, "context_length": context})).collect();
    Json(json!({"models": loaded})).into_response()
}

async fn answer(State(model): State<Model>, uri: Uri, headers: HeaderMap, raw: String) -> Response {
    if let Some(refusal) = model.refuse_key(&headers) {
        return refusal;
    }
    let body: Value = serde_json::from_str(&raw).unwrap_or_default();
    let checked = match model.api {
        Api::Anthropic if !headers.contains_key("anthropic-version") => {
            Err("anthropic-version: header is required".into())
        }
        Api::Anthropic => anthropic::check(&body, model.vendor, model.paused.load(Ordering::SeqCst)),
        Api::OpenAi if uri.path() == responses::PATH => responses::check(&body),
        Api::OpenAi => model.vendor.check(&body).and_then(|()| openai::check(&body)),
    };
    let seen = match checked {
        Ok((system, history)) => Seen { at: Instant::now(), raw, body, system, history },
        Err(fault) => {
            model.rejections.lock().unwrap().push(fault.clone());
            return error(400, &fault, None);
        }
    };
    let reply = (model.brain)(&seen);
    model.paused.store(reply.stop == Stop::Pause, Ordering::SeqCst);
    let (first, rest) = match model.api {
        Api::Anthropic => {
            let signature = anthropic::signature(&seen.body, items(&seen.body["messages"]).len(), model.vendor);
            anthropic::events(&reply, seen.history.len(), &signature)
        }
        Api::OpenAi if uri.path() == responses::PATH => responses::events(&reply, &seen),
        Api::OpenAi => openai::events(&reply, &seen, model.vendor),
    };
    let searches = seen.body["tools"][0]["type"].as_str().is_some_and(|kind| kind.starts_with("web_search"));
    if model.records {
        model.seen.lock().unwrap().push(seen);
    }
    match model.api {
        Api::Anthropic if searches => return Json(anthropic::search_result(&reply)).into_response(),
        Api::OpenAi if searches => return Json(responses::search_result(&reply)).into_response(),
        _ => {}
    }
    let passed = async move |gate: Option<Gate>| {
        if let Some(gate) = gate {
            gate.passed().await;
        }
    };
    if let Some((status, message, retry_after)) = reply.error {
        passed(reply.gate).await;
        return error(status, &message, retry_after);
    }
    let (first, rest) = if reply.cut { (first[..3].concat(), String::new()) } else { (first.concat(), rest.concat()) };
    let rest = stream::once(passed(reply.gate)).map(move |()| rest.clone());
    let events = stream::iter([first]).chain(rest).map(Ok::<_, Infallible>);
    ([("content-type", "text/event-stream")], Body::from_stream(events)).into_response()
}

fn error(status: u16, message: &str, retry_after: Option<u32>) -> Response {
    let body = Json(json!({"type": "error", "error": {"type": "error", "message": message}}));
    let mut response = (StatusCode::from_u16(status).unwrap(), body).into_response();
    response.headers_mut().extend(retry_after.map(|seconds| (axum::http::header::RETRY_AFTER, seconds.into())));
    response
}

fn require(holds: bool, fault: &str) -> Result<(), String> {
    if holds { Ok(()) } else { Err(fault.into()) }
}

fn items(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

/// A string, or the text parts of a list.
fn text_of(content: &Value) -> String {
    content
        .as_str()
        .map_or_else(|| items(content).iter().filter_map(|part| part["text"].as_str()).collect(), Into::into)
}

fn chat_messages(text: &str) -> Vec<Part> {
    let bodies = text
        .split("<message ")
        .skip(1)
        .filter_map(|tagged| Some(tagged.split_once('>')?.1.split_once("</message>")?.0));
    bodies.map(|body| Part::Said(body.replace("&lt;", "<").replace("&gt;", ">").replace("&amp;", "&"))).collect()
}

/// Cuts text small enough to split any tag. A long text is cut less finely.
fn pieces(text: &str) -> Vec<String> {
    let characters: Vec<char> = text.chars().collect();
    characters.chunks(7.max(characters.len() / 40)).map(String::from_iter).collect()
}
