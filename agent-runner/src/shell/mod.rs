//! Runs a shell command in a process group of its own, under a time limit and with bounded output.

mod capture;

use std::{io, os::unix::process::ExitStatusExt, path::Path, process::Stdio, time::Duration};

use anyhow::Context;
use capture::Capture;
pub use capture::cap;
use creel_protocol::{Exit, ScriptJob};
use rustix::process::{Pid, Signal, kill_process_group};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::unix::pipe,
    process::Command,
};

/// A pipe holds this much at most, so after an exit no more can be the command's own.
const PIPE_BYTES: usize = 1 << 20;

#[derive(Clone, Copy, PartialEq)]
pub enum Streams {
    /// Both in `stdout`, in the order written.
    Merged,
    Apart,
}

pub struct Ran {
    pub exit: Exit,
    pub stdout: String,
    pub stderr: String,
}

/// A timeout, or dropping the future, ends the whole process group. After a normal exit, background jobs live on.
pub async fn run(job: &ScriptJob, streams: Streams, limit: usize) -> anyhow::Result<Ran> {
    let ScriptJob { command, stdin, variables, timeout_seconds } = job;
    let (start, timeout) = (std::time::Instant::now(), Duration::from_secs(*timeout_seconds));
    let (out_reader, out_writer) = io::pipe()?;
    let (err_reader, err_writer) = io::pipe()?;
    let err_writer = if streams == Streams::Merged { out_writer.try_clone()? } else { err_writer };
    let shell = ["/bin/bash", "/usr/bin/bash", "/usr/local/bin/bash"].into_iter().find(|path| Path::new(path).exists());
    let mut child = Command::new(shell.unwrap_or("sh"))
        .args(["-c", command])
        .envs(variables)
        .stdin(Stdio::piped())
        .stdout(out_writer)
        .stderr(err_writer)
        .process_group(0)
        .spawn()
        .context("cannot start a shell (the image needs bash or sh, and a command may have at most 128 KB)")?;
    let mut group = Group::of(&child);
    if let Some(id) = child.id() {
        // When memory runs out, the kernel should pick the command and spare the runner.
        let _ = std::fs::write(format!("/proc/{id}/oom_score_adj"), "1000");
    }
    if let Some(mut pipe) = child.stdin.take().filter(|_| !stdin.is_empty()) {
        let stdin = stdin.to_owned();
        tokio::spawn(async move { pipe.write_all(stdin.as_bytes()).await });
    }

    let (mut stdout, mut stderr) = (Stream::new(out_reader, limit)?, Stream::new(err_reader, limit)?);
    let reading = async {
        tokio::join!(stdout.read_to_end(), stderr.read_to_end());
        std::future::pending().await
    };
    let exit = tokio::select! {
        status = child.wait() => {
            group.0 = None;
            let status = status?;
            status.code().map_or_else(|| Exit::Signal(status.signal().unwrap_or_default()), Exit::Code)
        }
        () = tokio::time::sleep(timeout) => Exit::TimedOut { seconds: timeout.as_secs() },
        never = reading => never,
    };
    drop(group);
    let mut ran = Ran { exit, stdout: stdout.finish(), stderr: stderr.finish() };
    let errors = if streams == Streams::Merged { &mut ran.stdout } else { &mut ran.stderr };
    for reason in crate::gateway::refusals_since(start) {
        *errors = format!("{}\n[The gateway refused a connection: {reason}]", errors.trim_end()).trim_start().into();
    }
    Ok(ran)
}

/// Kills a process group when dropped.
pub struct Group(Option<Pid>);

impl Group {
    pub fn of(leader: &tokio::process::Child) -> Self {
        Self(leader.id().and_then(|id| Pid::from_raw(id.cast_signed())))
    }
}

impl Drop for Group {
    fn drop(&mut self) {
        // A child may have begun a group of its own, as each of Claude Code's commands does.
        for pid in self.0.map(with_descendants).unwrap_or_default() {
            let _ = kill_process_group(pid, Signal::KILL);
        }
    }
}

fn with_descendants(root: Pid) -> Vec<Pid> {
    let parents = std::fs::read_dir("/proc").into_iter().flatten().flatten().filter_map(|process| {
        let pid = Pid::from_raw(process.file_name().to_str()?.parse().ok()?)?;
        let status = std::fs::read_to_string(process.path().join("stat")).ok()?;
        Some((pid, Pid::from_raw(status.rsplit(')').next()?.split_whitespace().nth(1)?.parse().ok()?)?))
    });
    let (mut others, mut family, mut next) = (parents.collect::<Vec<_>>(), vec![root], 0);
    while let Some(member) = family.get(next).copied() {
        family.extend(others.extract_if(.., |(_, parent)| *parent == member).map(|(child, _)| child));
        next += 1;
    }
    family
}

struct Stream {
    pipe: pipe::Receiver,
    capture: Capture,
    buffer: Vec<u8>,
}

impl Stream {
    fn new(reader: io::PipeReader, limit: usize) -> io::Result<Self> {
        let pipe = pipe::Receiver::from_owned_fd(reader.into())?;
        Ok(Self { pipe, capture: Capture::new(limit), buffer: vec![0; 16 << 10] })
    }

    async fn read_to_end(&mut self) {
        while let Ok(count @ 1..) = self.pipe.read(&mut self.buffer).await {
            self.capture.push(&self.buffer[..count]);
        }
    }

    /// Takes what the pipe holds now, without waiting for a background job to close it.
    fn finish(mut self) -> String {
        let mut drained = 0;
        while drained < PIPE_BYTES
            && let Ok(count @ 1..) = rustix::io::read(&self.pipe, &mut self.buffer[..])
        {
            self.capture.push(&self.buffer[..count]);
            drained += count;
        }
        // A background job that wrote to a closed pipe would die of it.
        tokio::spawn(async move { tokio::io::copy(&mut self.pipe, &mut tokio::io::sink()).await });
        self.capture.finish()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn job(command: &str, timeout_seconds: u64) -> ScriptJob {
        ScriptJob { command: command.into(), timeout_seconds, ..ScriptJob::default() }
    }

    #[tokio::test]
    async fn streams_keep_their_order_or_stay_apart() {
        let command = "cat; echo two >&2; echo three; exit 3";
        let merged =
            run(&ScriptJob { stdin: "one\n".into(), ..job(command, 60) }, Streams::Merged, 1000).await.unwrap();
        assert_eq!((merged.exit, merged.stdout.as_str()), (Exit::Code(3), "one\ntwo\nthree\n"));
        let apart = run(&job(command, 60), Streams::Apart, 1000).await.unwrap();
        assert_eq!((apart.stdout.as_str(), apart.stderr.as_str()), ("three\n", "two\n"));
    }

    #[tokio::test]
    async fn a_timeout_ends_the_children_too() {
        let ran = run(&job("sleep 600 & echo $!; wait", 1), Streams::Merged, 1000).await.unwrap();
        assert_eq!(ran.exit, Exit::TimedOut { seconds: 1 });
        let stat = format!("/proc/{}/stat", ran.stdout.trim().parse::<u32>().unwrap());
        let gone = async {
            while std::fs::read_to_string(&stat).is_ok_and(|stat| !stat.contains(") Z ")) {
                tokio::task::yield_now().await;
            }
        };
        tokio::time::timeout(Duration::from_secs(10), gone).await.unwrap();
    }

    #[tokio::test]
    async fn a_background_job_does_not_hold_up_the_result() {
        let ran = run(&job("sleep 600 & echo $!", 60), Streams::Merged, 1000).await.unwrap();
        assert_eq!(ran.exit, Exit::Code(0));
        let pid = Pid::from_raw(ran.stdout.trim().parse().unwrap()).unwrap();
        rustix::process::kill_process(pid, Signal::KILL).unwrap();
    }
}
