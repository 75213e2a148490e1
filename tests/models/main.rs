//! Creel's main job against a real llama.cpp server, over each API that it serves. `make test-models` runs this.
//!
//! The model is too small to act as an agent. So a tap between Creel and the server offers it a tool only when a test
//! wants a call, and then requires one. All else is as Creel sent it.
#![allow(clippy::unwrap_used, reason = "all of this is test code, and a panic is its way to fail")]

use std::{
    process::Stdio,
    sync::{Arc, Mutex},
};

use axum::{
    Router,
    body::Body,
    extract::{Request, State},
    response::Response,
};
use creel_tests::{
    assert_has,
    creel::{Creel, tool},
    listen, until,
};
use serde_json::{Value, json};
use tokio::process::{Child, Command};

const CONTEXT_TOKENS: &str = "1536";
const ASK_FOR_A_CALL: &str = "Run the command.";
const COMMAND: &str = "touch called";

struct Server {
    url: String,
    http: reqwest::Client,
    _process: Child,
}

impl Server {
    async fn start(http: &reqwest::Client) -> Self {
        let port = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port().to_string();
        let mut command = Command::new(tool("models/llama-server"));
        command.env_clear().arg("--model").arg(tool("models/smol.gguf"));
        command.args(["--host", "127.0.0.1", "--port", &port, "--ctx-size", CONTEXT_TOKENS]);
        command.args(["--threads", "2", "--parallel", "1", "--temp", "0", "--offline", "--metrics"]);
        command.args(["--chat-template-file", concat!(env!("CARGO_MANIFEST_DIR"), "/models/tools.jinja")]);
        let process = command.stdout(Stdio::null()).stderr(Stdio::null()).kill_on_drop(true).spawn().unwrap();

        let url = format!("http://127.0.0.1:{port}");
        let is_healthy =
            async || http.get(format!("{url}/health")).send().await.is_ok_and(|reply| reply.status() == 200);
        until("llama.cpp has loaded the model", is_healthy).await;
        Self { url, http: http.clone(), _process: process }
    }

    /// One of the server's own counters.
    async fn count(&self, name: &str) -> u64 {
        let metrics = self.http.get(format!("{}/metrics", self.url)).send().await.unwrap().text().await.unwrap();
        let value = metrics.lines().find_map(|line| line.strip_prefix(&format!("llamacpp:{name} ")));
        value.unwrap().parse::<f64>().unwrap() as u64
    }
}

#[derive(Clone)]
struct Tap {
    upstream: String,
    http: reqwest::Client,
    /// The path and the status of each model call.
    calls: Arc<Mutex<Vec<(String, u16)>>>,
}

impl Tap {
    fn count(&self, status: u16) -> usize {
        self.calls.lock().unwrap().iter().filter(|(_, own)| *own == status).count()
    }
}

async fn pass_on(State(tap): State<Tap>, request: Request) -> Response {
    let (head, body) = request.into_parts();
    let mut request = tap.http.request(head.method, format!("{}{}", tap.upstream, head.uri));
    let call = serde_json::from_slice::<Value>(&axum::body::to_bytes(body, usize::MAX).await.unwrap()).ok();
    let is_model_call = call.is_some();
    if let Some(mut call) = call {
        limit_tools(&mut call, head.uri.path());
        request = request.json(&call);
    }
    let reply = request.send().await.unwrap();
    if is_model_call {
        tap.calls.lock().unwrap().push((head.uri.path().into(), reply.status().as_u16()));
    }
    let response = Response::builder().status(reply.status()).header("content-type", &reply.headers()["content-type"]);
    response.body(Body::from_stream(reply.bytes_stream())).unwrap()
}

/// Keeps `bash` alone, with one possible command, if the last message asks for a call. Else it keeps no tool.
fn limit_tools(call: &mut Value, path: &str) {
    let tools = call.as_object_mut().unwrap().remove("tools").unwrap_or_default();
    let last_message = call.get("input").unwrap_or(&call["messages"]).as_array().unwrap().last().unwrap();
    if tools.is_null() || !last_message.to_string().contains(ASK_FOR_A_CALL) {
        return;
    }
    let is_bash = |tool: &&Value| tool.get("function").unwrap_or(tool)["name"] == "bash";
    let mut bash = tools.as_array().unwrap().iter().find(is_bash).unwrap().clone();
    let (schema, choice) = match path {
        "/v1/messages" => ("/input_schema", json!({"type": "any"})),
        "/v1/responses" => ("/parameters", json!("required")),
        _ => ("/function/parameters", json!("required")),
    };
    bash.pointer_mut(schema).unwrap()["properties"] = json!({"command": {"type": "string", "enum": [COMMAND]}});
    call["tools"] = json!([bash]);
    call["tool_choice"] = choice;
}

/// Sends a message, and fails unless the model itself answers it.
async fn is_answered(creel: &Creel, text: &str) {
    let answer = creel.ask("main", text).await;
    assert_eq!(creel.texts("main", "assistant").await.last(), Some(&answer));
}

async fn run_the_main_job(api: &str, path: &str) {
    let mut creel = Creel::new(None);
    let server = Server::start(&creel.http).await;
    let tap = Tap { upstream: server.url.clone(), http: creel.http.clone(), calls: Arc::default() };
    let url = listen(Router::new().fallback(pass_on).with_state(tap.clone())).await;
    let provider = format!("[providers.llama]\napi = '{api}'\nurl = '{url}'\nmodel = 'smol.gguf'");
    creel.write("creel.toml", format!("max_output_tokens = 64\n{provider}"));
    creel.start().await;

    is_answered(&creel, "What is the capital of France?").await;

    is_answered(&creel, ASK_FOR_A_CALL).await;
    assert!(creel.home.join("groups/main/workspace/called").exists());
    assert_eq!((tap.count(200), tap.count(400)), (3, 0));

    // Creel has not been told how small the context is, so only the server's error can lead to the compaction.
    for subject in ["otter", "heron"] {
        is_answered(
            &creel,
            &format!("{}Which animal is this about?", format!("The {subject} swims home. ").repeat(90)),
        )
        .await;
    }
    assert!(tap.count(400) > 0, "the context never overflowed");
    assert_has!(creel.output(&["logs"]).await, "compacted");
    assert!(tap.calls.lock().unwrap().iter().all(|(own, _)| own == path));

    let database = rusqlite::Connection::open(creel.home.join("state/creel.db")).unwrap();
    let sum = |column: &str| {
        let sql = format!("SELECT sum({column}) FROM usage WHERE state = 'metered'");
        database.query_row(&sql, [], |row| row.get::<_, u64>(0)).unwrap()
    };
    assert_eq!(sum("1") as usize, tap.count(200));
    assert_eq!(sum("input"), server.count("prompt_tokens_total").await);
    assert_eq!(sum("output"), server.count("tokens_predicted_total").await);
    assert!(sum("cache_read") > 0);

    assert_has!(creel.run(&["doctor"], "").await.stdout, "context holds 1536 tokens", "--ctx-size");
}

#[tokio::test]
async fn over_chat_completions() {
    run_the_main_job("chat", "/v1/chat/completions").await;
}

#[tokio::test]
async fn over_messages() {
    run_the_main_job("anthropic", "/v1/messages").await;
}

#[tokio::test]
async fn over_responses() {
    run_the_main_job("responses", "/v1/responses").await;
}
