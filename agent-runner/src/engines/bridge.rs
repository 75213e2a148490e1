//! Creel's tools as an MCP server. `creel-runner mcp SOCKET` only joins its standard streams to the runner's socket.

use std::{io, path::PathBuf};

use creel_protocol::{CallNumber, ConversationId, sandbox};
use futures_util::{StreamExt, stream::FuturesUnordered};
use serde_json::{Value, json};
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader},
    net::{UnixListener, UnixStream},
    sync::mpsc,
    task::JoinSet,
};

use crate::{
    tools::{self, Toolbox},
    transcript::Call,
};

/// The whole of `creel-runner mcp`.
pub fn relay(socket: &str) -> io::Result<()> {
    let mut runner = std::os::unix::net::UnixStream::connect(socket)?;
    let mut outward = runner.try_clone()?;
    std::thread::spawn(move || {
        io::copy(&mut io::stdin(), &mut outward).and_then(|_| outward.shutdown(std::net::Shutdown::Write))
    });
    io::copy(&mut runner, &mut io::stdout()).map(drop)
}

const SOCKET: &str = "socket";

/// It outlives a turn, as its engine may. A request that comes between turns waits for the next.
pub struct Bridge {
    /// Holds the socket, and any file that the engine is handed. It goes with the bridge, since `/tmp` is memory.
    pub folder: PathBuf,
    requests: mpsc::Receiver<(Value, mpsc::Sender<Value>)>,
    _listening: JoinSet<()>,
}

impl Bridge {
    pub fn open(conversation: ConversationId) -> io::Result<Self> {
        let folder = PathBuf::from(format!("/tmp/.creel-{conversation}"));
        let _ = std::fs::remove_dir_all(&folder);
        std::fs::create_dir(&folder)?;
        let (listener, (sender, requests), mut listening) =
            (UnixListener::bind(folder.join(SOCKET))?, mpsc::channel(32), JoinSet::new());
        listening.spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((stream, _)) = listener.accept().await {
                connections.spawn(connection(stream, sender.clone()));
            }
        });
        Ok(Self { folder, requests, _listening: listening })
    }

    /// The program that an engine is to start, and its arguments.
    pub fn command(&self) -> (String, Vec<String>) {
        let mut arguments = sandbox::runner_command(std::path::Path::new(sandbox::LIBRARIES).exists());
        arguments.extend(["mcp".into(), self.folder.join(SOCKET).display().to_string()]);
        (arguments.remove(0), arguments)
    }

    /// Answers requests, side by side, until it is dropped.
    pub async fn serve<T>(&mut self, toolbox: &Toolbox<'_>, first_call: u32) -> T {
        let (mut running, mut numbers) = (FuturesUnordered::new(), (first_call + 1..).map(CallNumber));
        loop {
            tokio::select! {
                Some((request, reply)) = self.requests.recv() => {
                    let number = numbers.next().unwrap_or(CallNumber(0));
                    running.push(async move { reply.send(answer(&request, toolbox, number).await).await });
                }
                Some(_) = running.next() => {}
                else => return std::future::pending().await,
            }
        }
    }
}

impl Drop for Bridge {
    fn drop(&mut self) {
        let _ = std::fs::remove_dir_all(&self.folder);
    }
}

async fn connection(stream: UnixStream, requests: mpsc::Sender<(Value, mpsc::Sender<Value>)>) -> anyhow::Result<()> {
    let ((input, mut output), (reply, mut replies)) = (stream.into_split(), mpsc::channel::<Value>(32));
    let mut lines = BufReader::new(input).lines();
    loop {
        tokio::select! {
            line = lines.next_line() => match line?.map(|line| serde_json::from_str::<Value>(&line)) {
                Some(Ok(request)) if request.get("id").is_some() => requests.send((request, reply.clone())).await?,
                Some(_) => {}
                None => return Ok(()),
            },
            Some(answer) = replies.recv() => output.write_all(format!("{answer}\n").as_bytes()).await?,
        }
    }
}

async fn answer(request: &Value, toolbox: &Toolbox<'_>, number: CallNumber) -> Value {
    let (id, params) = (&request["id"], &request["params"]);
    let result = match request["method"].as_str().unwrap_or_default() {
        "initialize" => {
            json!({"protocolVersion": crate::mcp::VERSION, "capabilities": {"tools": {}}, "serverInfo": {"name": "creel", "version": env!("CARGO_PKG_VERSION")}})
        }
        "ping" => json!({}),
        "tools/list" => {
            json!({"tools": Value::from_iter(toolbox.specs().iter().map(|spec| json!({"name": spec.name, "description": spec.description, "inputSchema": spec.schema})))})
        }
        "tools/call" => {
            let arguments = Some(params.get("arguments").cloned().unwrap_or(json!({})));
            let result = toolbox
                .run(
                    &Call { id: String::new(), name: params["name"].as_str().unwrap_or_default().into(), arguments },
                    number,
                    tools::result_limit(1),
                )
                .await;
            let text = format!(
                "{}{}",
                result.text,
                if result.ends_turn { " End your turn now, with only <internal></internal>." } else { "" }
            );
            let image =
                result.image.map(|image| json!({"type": "image", "mimeType": image.media_type, "data": image.base64}));
            json!({"content": Value::from_iter([json!({"type": "text", "text": text})].into_iter().chain(image)), "isError": result.is_error})
        }
        _ => return json!({"jsonrpc": "2.0", "id": id, "error": {"code": -32601, "message": "Method not found"}}),
    };
    json!({"jsonrpc": "2.0", "id": id, "result": result})
}
