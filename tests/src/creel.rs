//! A real `creel` with a home folder of its own and an empty environment.

use std::{
    collections::BTreeMap,
    fs,
    path::{Path, PathBuf},
    process::{ExitStatus, Stdio},
    time::Instant,
};

use reqwest::{Method, RequestBuilder};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};
use tokio::{
    io::AsyncWriteExt,
    process::{Child, Command},
};

use crate::{
    PATIENCE, docker, eventually,
    model::{Api, KEY, Model},
};

pub const TOKEN: &str = "made-up-api-token";

/// Where `make build` leaves the release programs.
pub fn dist() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).with_file_name("target").join("dist")
}

/// What `scripts/test-tools.sh` has installed.
pub fn tool(path: &str) -> PathBuf {
    let path = dist().with_file_name("tools").join(path);
    assert!(path.exists(), "{} is missing. `make test` installs it", path.display());
    path
}

pub struct Creel {
    pub program: PathBuf,
    pub home: PathBuf,
    pub env: BTreeMap<String, String>,
    pub url: String,
    pub http: reqwest::Client,
    child: Option<Child>,
    /// Holds the home folder and the log.
    pub scratch: tempfile::TempDir,
}

pub struct Ran {
    pub success: bool,
    pub stdout: String,
    pub stderr: String,
}

impl Creel {
    /// Not yet started. It uses the debug build beside the test, which has fail points.
    pub fn new(model: Option<&Model>) -> Self {
        crate::choose_tls();
        let scratch = tempfile::Builder::new().prefix("creel-test-").tempdir().unwrap();
        let mut creel = Self {
            program: std::env::current_exe().unwrap().parent().unwrap().with_file_name("creel"),
            // Longer than a socket's path may be, and with a space in it.
            home: scratch.path().join(format!("home {}", "x".repeat(100))),
            env: BTreeMap::new(),
            url: String::new(),
            http: reqwest::Client::builder().no_proxy().tls_certs_only([]).build().unwrap(),
            child: None,
            scratch,
        };
        creel.set("CREEL_LISTEN", "127.0.0.1:0").set("CREEL_API_TOKEN", TOKEN).set("TZ", "UTC");
        creel.set("CREEL_RUNNER", dist().join("creel-runner").display());
        creel.env.extend(std::env::var("DOCKER_HOST").map(|host| ("DOCKER_HOST".into(), host)));
        if let Some(model) = model {
            creel.use_model(model);
        }
        creel
    }

    pub async fn started(model: Option<&Model>, settings: &str) -> Self {
        let mut creel = Self::new(model);
        creel.write("creel.toml", settings);
        creel.start().await;
        creel
    }

    pub fn set(&mut self, name: &str, value: impl ToString) -> &mut Self {
        self.env.insert(name.into(), value.to_string());
        self
    }

    pub fn use_model(&mut self, model: &Model) {
        self.env.retain(|name, _| !name.starts_with("ANTHROPIC_") && !name.starts_with("OPENAI_"));
        match model.api {
            Api::Anthropic => self.set("ANTHROPIC_API_KEY", KEY).set("ANTHROPIC_BASE_URL", &model.url),
            Api::OpenAi => self.set("OPENAI_API_KEY", KEY).set("OPENAI_BASE_URL", format!("{}/v1", model.url)),
        };
    }

    pub fn write(&self, path: &str, content: impl AsRef<[u8]>) {
        fs::create_dir_all(self.home.join(path).parent().unwrap()).unwrap();
        fs::write(self.home.join(path), content).unwrap();
    }

    /// Empty if there is no such file.
    pub fn read(&self, path: &str) -> String {
        fs::read_to_string(self.home.join(path)).unwrap_or_default()
    }

    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(&self.program);
        command
            .args(arguments)
            .env_clear()
            .env("CREEL_HOME", &self.home)
            .envs(&self.env)
            .stdin(Stdio::null())
            .kill_on_drop(true);
        command
    }

    pub async fn run(&self, arguments: &[&str], input: impl AsRef<[u8]>) -> Ran {
        let mut child = self
            .command(arguments)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        let _ = child.stdin.take().unwrap().write_all(input.as_ref()).await;
        let output = tokio::time::timeout(PATIENCE, child.wait_with_output()).await.unwrap().unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        Ran { success: output.status.success(), stdout: text(output.stdout), stderr: text(output.stderr) }
    }

    /// What a command that must succeed prints.
    pub async fn output(&self, arguments: &[&str]) -> String {
        let ran = self.run(arguments, "").await;
        assert!(ran.success, "creel {arguments:?} failed: {}{}", ran.stdout, ran.stderr);
        ran.stdout
    }

    pub async fn start(&mut self) {
        assert!(self.start_with(&mut self.command(&["serve"])).await, "creel did not start");
    }

    /// Says whether it came to listen, and did not end first.
    pub async fn start_with(&mut self, serve: &mut Command) -> bool {
        let log = fs::File::options().append(true).create(true).open(self.scratch.path().join("log")).unwrap();
        let mut child = serve.stderr(log).spawn().unwrap();
        let pid = child.id().unwrap();
        let address = eventually("creel listens", async || {
            let holder: Value = serde_json::from_str(&self.read("state/orchestrator.lock")).unwrap_or_default();
            let address = holder["address"].as_str().filter(|_| holder["pid"] == pid).map(str::to_owned);
            address.map(Some).or_else(|| child.try_wait().unwrap().map(|_| None))
        });
        let address = address.await;
        self.url = format!("http://{}", address.as_deref().unwrap_or_default());
        self.child = Some(child);
        address.is_some()
    }

    pub fn pid(&self) -> u32 {
        self.child.as_ref().unwrap().id().unwrap()
    }

    pub fn has_ended(&mut self) -> bool {
        self.child.as_mut().unwrap().try_wait().unwrap().is_some()
    }

    pub async fn signal(&mut self, signal: Signal) -> ExitStatus {
        if !self.has_ended() {
            kill_process(Pid::from_raw(self.pid().cast_signed()).unwrap(), signal).unwrap();
        }
        tokio::time::timeout(PATIENCE, self.child.take().unwrap().wait()).await.unwrap().unwrap()
    }

    pub async fn kill(&mut self) {
        self.signal(Signal::KILL).await;
    }

    pub async fn stop(&mut self) {
        assert!(self.signal(Signal::TERM).await.success());
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.scratch.path().join("log")).unwrap_or_default()
    }

    pub fn request(&self, method: Method, path: &str) -> RequestBuilder {
        self.http.request(method, format!("{}/api/v1/{path}", self.url)).bearer_auth(TOKEN).timeout(PATIENCE)
    }

    pub async fn get(&self, path: &str) -> Value {
        let (status, body) = answer(self.request(Method::GET, path)).await;
        assert_eq!(status, 200, "{path}: {body}");
        body
    }

    pub async fn post(&self, path: &str, body: Value) -> (u16, Value) {
        answer(self.request(Method::POST, path).json(&body)).await
    }

    pub async fn add_group(&self, name: &str) {
        assert_eq!(self.post("groups", json!({"name": name})).await.0, 201);
    }

    pub async fn send(&self, group: &str, text: &str) -> i64 {
        let (status, body) = self.post(&format!("groups/{group}/messages"), json!({"text": text})).await;
        assert_eq!(status, 202, "{body}");
        body["seq"].as_i64().unwrap()
    }

    /// The texts of a message's replies, once it is settled.
    pub async fn replies(&self, group: &str, seq: i64) -> Vec<String> {
        let start = Instant::now();
        loop {
            let trail = self.get(&format!("groups/{group}/messages/{seq}?wait=10&after={}", i64::MAX)).await;
            if trail["state"] != "waiting" && trail["state"] != "running" {
                return trail["replies"].as_array().unwrap().iter().map(text).collect();
            }
            assert!(start.elapsed() < PATIENCE, "message {seq} of {group} was never settled: {trail}");
        }
    }

    /// Sends a message that must get exactly one reply.
    pub async fn ask(&self, group: &str, text: &str) -> String {
        let mut replies = self.replies(group, self.send(group, text).await).await;
        assert_eq!(replies.len(), 1, "{replies:?}");
        replies.remove(0)
    }

    /// Starts the group's sandbox, and gives Creel the minutes that it may need to build the image.
    pub async fn warm_up(&self, group: &str) {
        let (seq, start) = (self.send(group, "/sh echo warm").await, Instant::now());
        let path = format!("groups/{group}/messages/{seq}?wait=10&after={}", i64::MAX);
        while matches!(self.get(&path).await["state"].as_str(), Some("waiting" | "running")) {
            assert!(start.elapsed() < PATIENCE * 10, "{:?}", self.texts(group, "system").await);
        }
    }

    pub async fn messages(&self, group: &str) -> Vec<Value> {
        let mut all: Vec<Value> = Vec::new();
        loop {
            let after = all.last().map_or(0, |last| last["seq"].as_i64().unwrap());
            match self.get(&format!("groups/{group}/messages?after={after}")).await["messages"].as_array().unwrap() {
                page if page.is_empty() => return all,
                page => all.extend(page.iter().cloned()),
            }
        }
    }

    pub async fn texts(&self, group: &str, role: &str) -> Vec<String> {
        self.messages(group).await.iter().filter(|message| message["role"] == role).map(text).collect()
    }

    /// Waits for a message from Creel or the agent that holds `part`.
    pub async fn hears(&self, group: &str, part: &str) -> String {
        eventually(&format!("{group} hears {part:?}"), async || {
            self.messages(group)
                .await
                .iter()
                .filter(|message| message["role"] != "user")
                .map(text)
                .find(|text| text.contains(part))
        })
        .await
    }

    /// The id of the group's container.
    pub async fn container(&self, group: &str) -> Option<String> {
        docker::containers_of(&self.home)
            .await
            .into_iter()
            .find(|container| docker::label(container, "creel.group") == group)?
            .id
    }

    pub async fn installation(&self) -> String {
        self.get("status").await["installation"].as_str().unwrap().into()
    }
}

pub async fn answer(request: RequestBuilder) -> (u16, Value) {
    let response = request.send().await.unwrap();
    (response.status().as_u16(), response.json().await.unwrap())
}

fn text(message: &Value) -> String {
    message["text"].as_str().unwrap().into()
}

impl Drop for Creel {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let log = self.log();
            eprintln!(
                "creel's log ends:\n{}",
                log.lines().skip(log.lines().count().saturating_sub(40)).collect::<Vec<_>>().join("\n")
            );
        }
        let (child, scratch, home) = (self.child.take(), self.scratch.path(), self.home.as_path());
        let clear_away = async move || {
            if let Some(mut child) = child {
                let _ = child.start_kill();
                crate::until("creel ends", async || child.try_wait().unwrap().is_some()).await;
            }
            for container in [docker::containers_of(scratch).await, docker::containers_of(home).await].concat() {
                docker::remove(&container.id.unwrap()).await;
            }
        };
        // The test's own runtime cannot be entered again from here.
        let runtime = || tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let _ = std::thread::scope(|scope| scope.spawn(|| runtime().block_on(clear_away())).join());
    }
}
