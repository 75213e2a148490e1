//! Named steps at which a test can kill the orchestrator. Without the `fail-points` feature they are empty.

/// With `FAIL_POINT=name` in the environment, the process dies here as if by `kill -9`. With `PANIC_POINT=name`, it
/// panics here.
#[cfg(feature = "fail-points")]
pub fn reach(name: &str) {
    use rustix::process::{Signal, getpid, kill_process};

    assert!(!std::env::var("PANIC_POINT").is_ok_and(|armed| armed == name), "reached {name}");
    if std::env::var("FAIL_POINT").is_ok_and(|armed| armed == name) {
        let _ = kill_process(getpid(), Signal::KILL);
        loop {
            std::thread::park();
        }
    }
}

#[cfg(not(feature = "fail-points"))]
pub fn reach(_name: &str) {}
