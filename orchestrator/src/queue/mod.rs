//! Decides which conversation runs when, and sees it done.
//!
//! [`machine`] decides and does no I/O. [`driver`] gives it events and the time. A [`worker`] for each group carries
//! out its commands.

mod driver;
mod ending;
mod job;
mod kit;
mod machine;
#[cfg(test)]
mod simulation;
#[cfg(test)]
mod tests;
mod worker;

pub use driver::run;
pub use worker::{AgentRequest, HostTool, Parts};
