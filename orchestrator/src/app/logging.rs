//! The orchestrator's log. Every line passes the redactor on its way out.

use std::{
    fs::File,
    io::{self, Seek, Write},
    os::unix::fs::OpenOptionsExt,
    sync::Mutex,
};

use crate::config::{Home, Redactor};

/// The log file starts over at this size.
const MAX_FILE_BYTES: u64 = 1 << 20;

pub fn log_to_stderr(redactor: Redactor) {
    install(redactor, |line| io::stderr().write_all(line));
}

/// For an orchestrator that runs inside `creel chat`, where the terminal is taken.
pub fn log_to_file(redactor: Redactor, home: &Home) -> io::Result<()> {
    let mut file = File::options().append(true).create(true).mode(0o600).open(home.state("creel.log"))?;
    install(redactor, move |line| {
        if file.stream_position()? > MAX_FILE_BYTES {
            file.set_len(0)?;
        }
        file.write_all(line)
    });
    Ok(())
}

fn install(redactor: Redactor, sink: impl FnMut(&[u8]) -> io::Result<()> + Send + 'static) {
    let _ = tracing_subscriber::fmt().with_target(false).with_writer(Mutex::new(Redacting(redactor, sink))).try_init();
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
