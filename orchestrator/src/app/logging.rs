//! The orchestrator's log. Every line passes the redactor on its way out.

use std::{
    fs::File,
    io::{self, Seek, Write},
    os::unix::fs::OpenOptionsExt,
    sync::Mutex,
};

use tracing_subscriber::{filter::filter_fn, prelude::*};

use crate::config::{Home, LogFormat, Redactor, Settings};

/// The log file starts over at this size.
const MAX_FILE_BYTES: u64 = 1 << 20;

pub fn log_to_stderr(settings: &Settings) {
    install(settings, |line| io::stderr().write_all(line));
}

/// For an orchestrator that runs inside `creel chat`, where the terminal is taken.
pub fn log_to_file(settings: &Settings, home: &Home) -> io::Result<()> {
    let mut file = File::options().append(true).create(true).mode(0o600).open(home.state("creel.log"))?;
    install(settings, move |line| {
        if file.stream_position()? > MAX_FILE_BYTES {
            file.set_len(0)?;
        }
        file.write_all(line)
    });
    Ok(())
}

fn install(settings: &Settings, sink: impl FnMut(&[u8]) -> io::Result<()> + Send + 'static) {
    let builder =
        tracing_subscriber::fmt().with_target(false).with_writer(Mutex::new(Redacting(settings.redactor(), sink)));
    // A library's lines may quote a chat, and what matters of them reaches a channel's status.
    let own = filter_fn(|line| line.target().starts_with("creel"));
    let _ = match settings.log_format {
        LogFormat::Text => builder.finish().with(own).try_init(),
        LogFormat::Json => builder.json().flatten_event(true).finish().with(own).try_init(),
    };
}

struct Redacting<F>(Redactor, F);

impl<F: FnMut(&[u8]) -> io::Result<()>> Write for Redacting<F> {
    /// The subscriber writes each line in one call, so no secret is split. A log that cannot be written stops nothing.
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let mut line = line.to_vec();
        self.0.in_place(&mut line);
        let _ = (self.1)(&line);
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
