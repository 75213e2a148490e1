//! Which tools a group's agent is given for a turn.

use anyhow::{bail, ensure};
use creel_protocol::{CHANGING_TOOLS, Engine, Kit, READING_TOOLS, Rule, Search, ToolSpec, WEB_TOOLS};

use super::Parts;
use crate::{
    config::{GroupSettings, ModelChoice},
    gateway,
    names::nearest,
    store::OpenTurn,
};

/// An error is a notice for the chat: a setting that is meant to restrict must never be passed over.
pub fn equip(
    parts: &Parts,
    group: &GroupSettings,
    model: ModelChoice<'_>,
    turn: &OpenTurn,
    rules: Vec<Rule>,
) -> anyhow::Result<(Kit, Vec<ToolSpec>)> {
    let mut host_tools = (parts.tools_of)(&turn.conversation.group);
    let files_and_shell = [CHANGING_TOOLS, READING_TOOLS].concat();
    let known = || {
        files_and_shell.iter().copied().chain(WEB_TOOLS).chain(host_tools.iter().map(|tool| tool.spec.name.as_str()))
    };
    let of_a_server = |name: &str| {
        let server = name.strip_prefix("mcp__").and_then(|rest| rest.split("__").next());
        group.mcp.keys().any(|own| server == Some(&own.to_string()))
    };
    if let Some(wrong) = group.disabled_tools.iter().find(|name| !of_a_server(name) && !known().any(|own| own == *name))
    {
        bail!(
            "`disabled_tools` in group.toml names `{wrong}`, which is no tool. Did you mean `{}`?",
            nearest(wrong, known()).unwrap_or_default()
        );
    }
    let restricts_its_own =
        group.plan || group.disabled_tools.iter().any(|name| files_and_shell.contains(&name.as_str()));
    ensure!(
        group.engine == Engine::Native || !restricts_its_own,
        "Only the native engine can keep to `plan`, or do without a file or shell tool. Change group.toml."
    );

    let read_only = group.plan && !turn.has_approved_plan;
    host_tools.retain(|tool| if read_only { tool.suits_planning } else { tool.spec.name != "propose_plan" });
    let host_tools = host_tools.into_iter().map(|tool| tool.spec).collect();
    let services = parts.settings.services.iter().filter(|(name, _)| group.services.contains(name));
    let search = services
        .into_iter()
        .find_map(|(name, service)| Some(Search { service: name.to_string(), engine: service.search? }));
    let mcp = group.mcp.iter().map(|(name, server)| (name.to_string(), server.0.clone())).collect();
    let provider_search = gateway::can_search(group, model);
    Ok((Kit { disabled: group.disabled_tools.clone(), read_only, search, provider_search, rules, mcp }, host_tools))
}
