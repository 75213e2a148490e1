//! What `setup` and `doctor` say about a local server's context size.

use crate::gateway::{LocalServer, ServerContext};

/// Creel's instructions and tools take about a third of this, which leaves room for a short conversation.
const SMALLEST_USEFUL_CONTEXT: u32 = 16_384;

pub struct ContextAdvice {
    /// A clause that begins with "context".
    pub finding: String,
    /// `None` if all is well.
    pub remedy: Option<String>,
    /// Whether conversations will break or be cut silently, and not merely be short or compacted late.
    pub is_serious: bool,
}

impl ContextAdvice {
    /// `assumed` is the size that Creel's settings give.
    pub fn new(context: ServerContext, assumed: u32) -> Self {
        let ServerContext { tokens, server } = context;
        let is_small = tokens < SMALLEST_USEFUL_CONTEXT;
        let is_overestimated = assumed > tokens;

        let mut finding = format!("context holds {tokens} tokens");
        if is_overestimated {
            finding.push_str(&format!(", and Creel counts on {assumed}"));
        }
        let remedy = if is_small {
            let enlarge = server.how_to_enlarge();
            Some(format!(
                "That is too small for an agent. {enlarge}, and set `context_tokens` in creel.toml to that size."
            ))
        } else if is_overestimated {
            Some(format!("Set `context_tokens = {tokens}` in creel.toml."))
        } else {
            None
        };
        Self { finding, remedy, is_serious: is_overestimated && (is_small || server == LocalServer::Ollama) }
    }
}
