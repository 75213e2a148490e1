//! Where things are, as seen from inside a sandbox.

pub const RUNNER: &str = "/creel/runner";
/// The runner's own, if it is not static.
pub const LIBRARIES: &str = "/creel/lib";
pub const INPUT: &str = "/creel/input";
pub const OUTPUT: &str = "/creel/output";
pub const TRANSCRIPTS: &str = "/creel/transcripts";
pub const GATEWAY: &str = "/creel/gateway";
pub const WORKSPACE: &str = "/workspace";
pub const GLOBAL: &str = "/global";
pub const SKILLS: &str = "/skills/own";
pub const GLOBAL_SKILLS: &str = "/skills/global";
pub const HOME: &str = "/home/agent";

/// The socket's name within [`GATEWAY`].
pub const GATEWAY_SOCKET: &str = "gateway.sock";
/// The loopback address that the runner forwards to the gateway.
pub const GATEWAY_ADDRESS: &str = "127.0.0.1:7421";
/// A gateway route whose reply never ends. A byte of it says that `input/` has changed, and its end that the
/// orchestrator has gone. So a runner needs no inotify instance, of which a user has only 128 by default.
pub const LIFELINE_PATH: &str = "/lifeline";
/// Names the turn that a model call belongs to.
pub const TURN_HEADER: &str = "x-creel-turn";
/// Names the provider that a model call is for. Without this header, the model's name decides.
pub const PROVIDER_HEADER: &str = "x-creel-provider";
/// The gateway's route for `web_search` through the model's provider. It takes `?query=` and `&model=`.
pub const SEARCH_PATH: &str = "/search";
/// Marks an error as the gateway's own, whose message is already fit for the chat.
pub const GATEWAY_ERROR_HEADER: &str = "x-creel-error";
/// The gateway's route for `web_fetch`, which takes `?url=`.
pub const FETCH_PATH: &str = "/fetch";
/// Where that was, after any redirects.
pub const FINAL_URL_HEADER: &str = "x-creel-url";
/// The loader's name within [`LIBRARIES`].
pub const LOADER: &str = "ld.so";

/// How to start the runner.
pub fn runner_command(dynamic: bool) -> Vec<String> {
    let loader = [format!("{LIBRARIES}/{LOADER}"), "--library-path".into(), LIBRARIES.into()];
    loader.into_iter().filter(|_| dynamic).chain([RUNNER.into()]).collect()
}
