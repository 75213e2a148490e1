//! Creel's orchestrator. `docs/architecture.md` is the map.

mod actions;
mod api;
mod app;
mod board;
mod chats;
mod cli;
mod conductor;
mod config;
mod confined;
mod disk;
mod fail_point;
mod gateway;
mod import;
mod incidents;
mod mailbox;
mod memory;
mod names;
mod queue;
mod quota;
mod refusal;
mod sandbox;
mod schedule;
mod scheduler;
mod store;
mod upkeep;
mod wake;
mod web;
mod workflow;

pub use cli::main;
