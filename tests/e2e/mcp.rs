//! MCP servers as an agent's tools.

use std::process::Stdio;

use creel_tests::{
    assert_has,
    creel::{self, Creel},
    model::Model,
};
use serde_json::json;
use tokio::io::{AsyncBufReadExt, BufReader};

use crate::tool;

const SERVER: &str = include_str!("mcp_server.py");

#[tokio::test]
async fn a_stdio_server_runs_in_the_sandbox_and_a_dead_one_costs_only_its_tools() {
    let (model, sdk) = (Model::obedient().await, creel::tool("sandbox"));
    let creel = Creel::started(Some(&model), &format!("mount_roots = [{sdk:?}]")).await;
    creel.write("groups/main/workspace/server.py", SERVER);
    creel.write("groups/main/group.toml", format!(
        "mounts = [{sdk:?}]\n[mcp.dead]\ncommand = 'false'\n\
         [mcp.sums]\ncommand = 'python3'\nargs = ['server.py']\nenv = {{ PYTHONPATH = '/mnt/sandbox', UNIT = 'Apples' }}"
    ));
    let add = tool("mcp__sums__add", json!({"a": 40, "b": 2}));
    assert_eq!(creel.ask("main", &add).await, "42 Apples");
    assert_has!(model.seen()[0].raw, "Adds two numbers.", "The MCP server dead does not work");
    assert_has!(creel.ask("main", &tool("mcp__sums__add", json!({"a": "x"}))).await, "validation error");
    assert_has!(creel.ask("main", &tool("mcp__sums__crash", json!({}))).await, "outcome is unknown");
    assert_eq!(creel.ask("main", &add).await, "42 Apples");
}

#[tokio::test]
async fn an_http_server_is_reached_through_the_gateway_which_holds_its_token() {
    let mut python = tokio::process::Command::new(creel::tool("python/bin/python"));
    python.args(["-c", SERVER, "made-up-mcp-token"]).env_clear().stdout(Stdio::piped()).stderr(Stdio::null());
    let mut server = python.kill_on_drop(true).spawn().unwrap();
    let port = BufReader::new(server.stdout.take().unwrap()).lines().next_line().await.unwrap().unwrap();
    let mut creel = Creel::new(Some(&Model::obedient().await));
    creel.write("creel.toml", format!("[services.sums]\nurl = 'http://127.0.0.1:{port}/mcp'\nsecret = 'SUMS_TOKEN'"));
    creel.write("groups/main/group.toml", "services = ['sums']\n[mcp.far]\nservice = 'sums'");
    creel.set("SUMS_TOKEN", "made-up-mcp-token").start().await;
    let add = tool("mcp__far__add", json!({"a": 1, "b": 2}));
    assert_eq!(creel.ask("main", &add).await, "3");
    let settings = creel.read("groups/main/group.toml");
    creel.write("groups/main/group.toml", format!("disabled_tools = ['mcp__far']\n{settings}"));
    assert_has!(creel.ask("main", &add).await, "no tool named");
    creel.write("groups/main/group.toml", settings);
    server.kill().await.unwrap();
    assert_has!(creel.ask("main", &add).await, "The MCP server failed");
}
