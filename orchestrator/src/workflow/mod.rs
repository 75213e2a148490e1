//! Workflows as plain values: the file, the graph of a run, and the words for each step. Nothing here does any I/O
//! but reading the file, and nothing reads a clock.

mod brief;
mod check;
mod definition;
mod graph;
mod parsing;
mod replies;
mod step;
#[cfg(test)]
mod tests;

pub use brief::{Brief, DIFF_FILE, Job, Tuning};
pub use check::{load, names};
pub use definition::Definition;
pub use graph::{Graph, Outcome};
pub use replies::Verdict;
pub use step::{Stage, Status, Step};
