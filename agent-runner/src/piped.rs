//! A child program that speaks one JSON value a line.

use std::process::Stdio;

use anyhow::{Context, bail, ensure};
use serde_json::Value;
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    process::{Child, ChildStdin, ChildStdout, Command},
};

use crate::shell::Group;

const MAX_LINE_BYTES: usize = 16 << 20;

/// Dropping it ends the program and all that it started.
pub struct Piped {
    input: Option<ChildStdin>,
    output: BufReader<ChildStdout>,
    /// What has been read of the next line.
    line: Vec<u8>,
    _group: Group,
    child: Child,
}

impl Piped {
    pub fn start(command: &mut Command) -> anyhow::Result<Self> {
        let program = command.as_std().get_program().to_owned();
        let mut child = command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .process_group(0)
            .spawn()
            .with_context(|| format!("cannot start {}", program.display()))?;
        let (input, output) = child.stdin.take().zip(child.stdout.take()).context("it has no pipes")?;
        Ok(Self {
            input: Some(input),
            output: BufReader::new(output),
            line: Vec::new(),
            _group: Group::of(&child),
            child,
        })
    }

    pub fn is_alive(&mut self) -> bool {
        matches!(self.child.try_wait(), Ok(None))
    }

    pub async fn send(&mut self, message: &Value) -> anyhow::Result<()> {
        self.input
            .as_mut()
            .context("its input is closed")?
            .write_all(format!("{message}\n").as_bytes())
            .await
            .context("it has ended")
    }

    /// Sends plain text, and closes the program's input.
    pub async fn send_last(&mut self, text: &str) -> anyhow::Result<()> {
        self.input.take().context("its input is closed")?.write_all(text.as_bytes()).await.context("it has ended")
    }

    /// A line that is no JSON object is passed over. Cancelling this loses nothing.
    pub async fn receive(&mut self) -> anyhow::Result<Value> {
        loop {
            let room = MAX_LINE_BYTES.saturating_sub(self.line.len()) as u64;
            ensure!(room > 0, "it wrote a line of over 16 MiB");
            if (&mut self.output).take(room).read_until(b'\n', &mut self.line).await? == 0 {
                bail!("it has ended");
            }
            if self.line.ends_with(b"\n")
                && let Ok(message @ Value::Object(_)) = serde_json::from_slice(&std::mem::take(&mut self.line))
            {
                return Ok(message);
            }
        }
    }
}
