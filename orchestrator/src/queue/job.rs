//! Describes a turn as the store has it in the runner's terms.

use anyhow::ensure;
use chrono_tz::Tz;
use creel_protocol::{
    AgentJob, Api, Briefing, ChatMessage, Enclosures, Engine, Errand, Job, Model, ScriptJob, Turn,
    sandbox::GATEWAY_ADDRESS, text::clip,
};

use super::{Parts, kit};
use crate::{
    config::{DiskSize, GroupSettings, Library, ModelChoice, Settings},
    disk,
    names::GroupName,
    store::{InputKind, OpenTurn, TurnInput},
    workflow,
};

/// The most of a payload that the model reads. A script gets all of it.
const DATA_BYTES: usize = 64 << 10;

/// An error is a notice for the chat.
pub fn describe(parts: &Parts, turn: &OpenTurn) -> anyhow::Result<Turn> {
    let job = match &turn.inputs[..] {
        [TurnInput { kind: InputKind::Shell, text, .. }] => {
            let command = text.trim().split_once(char::is_whitespace).unwrap_or_default().1;
            Job::Script(script(parts, command, ""))
        }
        [TurnInput { kind: InputKind::Script, text, enclosures, .. }] => {
            let variables = turn.tuning.clone().unwrap_or_default().variables;
            Job::Script(ScriptJob { variables, ..script(parts, text, enclosures.data.as_deref().unwrap_or_default()) })
        }
        _ => Job::Agent(Box::new(agent_job(parts, turn)?)),
    };
    Ok(Turn { id: turn.id, conversation: turn.conversation.id, job })
}

/// A script is stopped a little before the turn's deadline, which would take the sandbox and the output with it.
fn script(parts: &Parts, command: &str, stdin: &str) -> ScriptJob {
    let timeout_seconds = (parts.settings.turn_timeout.as_secs() * 9 / 10).max(1);
    ScriptJob { command: command.into(), stdin: stdin.into(), timeout_seconds, ..ScriptJob::default() }
}

fn agent_job(parts: &Parts, turn: &OpenTurn) -> anyhow::Result<AgentJob> {
    let (settings, name) = (&parts.settings, &turn.conversation.group);
    let group = parts.groups.load(name)?.settings;
    let tuning = turn.tuning.clone().unwrap_or_default();
    let engine = tuning.engine.unwrap_or(group.engine);
    let own_model = turn.teammate.as_ref().and_then(|mate| mate.model.as_deref()).or(tuning.model.as_deref());
    let model = match own_model {
        Some(written) => settings.providers.choose(&group, written)?,
        None => settings.providers.model_of(&group)?,
    };
    check_engine(engine, model)?;
    // A fallback that cannot be called is reported among the group's problems, and must not stop the main model.
    let fallback = settings.providers.fallback_of(&group).ok().flatten().filter(|fallback| *fallback != model);
    let [global_instructions, mut group_instructions] = parts.groups.instructions(name)?;
    let Library { skills, mut rules, .. } = Library::of(parts.groups.home(), name);
    group_instructions
        .extend(rules.extract_if(.., |rule| rule.globs.is_empty()).map(|rule| format!("\n\n{}", rule.text)));
    let (kit, mut host_tools) = kit::equip(parts, &group, model, turn, rules)?;
    let (mut facts, workflows) = (facts(settings, name, &group), workflows(parts, name));
    host_tools.retain(|spec| {
        !workflows.is_empty() || !["run_workflow", "show_run", "cancel_run"].contains(&spec.name.as_str())
    });
    facts.extend(workflows);
    let disk_limit = settings.resources.disk_bytes();
    if disk::last_usage(parts.groups.home(), name).is_some_and(|usage| usage.is_exceeded(disk_limit)) {
        facts.push(format!(
            "Your workspace and home are over their limit of {}. Delete files before you write any.",
            DiskSize(disk_limit)
        ));
    }
    facts.extend(
        kit.read_only
            .then(|| "You can only read until the chat approves a plan. For anything more, call propose_plan.".into()),
    );
    let role = turn.teammate.as_ref().map(|mate| {
        format!("You work as \"{}\" for another agent, your lead. The text that ends your turn goes to it, and not to the chat.\n{}", mate.name, mate.instructions)
    });
    Ok(AgentJob {
        engine,
        errand: match turn.inputs[..] {
            [TurnInput { kind: InputKind::Compact, .. }] => Errand::Compact,
            [TurnInput { kind: InputKind::Close, .. }] => Errand::Close,
            _ => Errand::Answer,
        },
        model: Model {
            fallback: fallback
                .filter(|fallback| fallback.provider.name == model.provider.name)
                .map(|fallback| fallback.name.into()),
            ..describe_model(settings, &group, model)
        },
        fallback: fallback.map(|fallback| describe_model(settings, &group, fallback)),
        max_steps: settings.max_steps,
        briefing: Briefing {
            assistant_name: settings.assistant_name.clone(),
            group: name.to_string(),
            facts,
            global_instructions,
            group_instructions,
            skills,
            role,
        },
        kit,
        host_tools,
        fork_of: turn.conversation.fork_of,
        today: chrono::Utc::now().with_timezone(&settings.zone).date_naive().to_string(),
        messages: chat_messages(&turn.inputs, settings.zone),
    })
}

fn describe_model(settings: &Settings, group: &GroupSettings, model: ModelChoice<'_>) -> Model {
    Model {
        api: model.provider.api(),
        protocol: Some(model.provider.protocol),
        provider: Some(model.provider.name.to_string()),
        name: model.name.into(),
        fallback: None,
        effort: group.effort.map(|effort| effort.to_string()),
        max_output_tokens: settings.max_output_tokens,
        context_tokens: settings.context_of(group, model),
    }
}

/// Each vendor's engine speaks only its own API.
fn check_engine(engine: Engine, model: ModelChoice<'_>) -> anyhow::Result<()> {
    let fits = match engine {
        Engine::Native => true,
        Engine::ClaudeCode => model.provider.api() == Api::Anthropic,
        Engine::Codex => model.provider.api() == Api::OpenAi,
    };
    let provider = &model.provider.name;
    ensure!(
        fits,
        "This group's engine cannot speak the API of {provider}. Choose another model, or the native engine."
    );
    Ok(())
}

/// A sentence for each that the group's agent may start.
fn workflows(parts: &Parts, group: &GroupName) -> Vec<String> {
    let described = workflow::names(parts.groups.home()).into_iter().filter_map(|name| {
        let own =
            workflow::load(&parts.settings, &parts.groups, &name).ok().filter(|own| own.may_be_started_by(group))?;
        let inputs: Vec<_> = own.inputs.keys().map(ToString::to_string).collect();
        Some(format!("You can run the workflow {name}({}). {}", inputs.join(", "), own.description))
    });
    described.collect()
}

fn facts(settings: &Settings, name: &GroupName, group: &GroupSettings) -> Vec<String> {
    let writer = if name.is_main() { "Only you can write it" } else { "You cannot write it" };
    let mut facts = vec![
        format!("/global is shared with every group. {writer}."),
        format!("The owner's time zone is {}.", settings.zone),
        format!(
            "Your only network is an HTTP(S) proxy, already set for curl, git and pip. It allows these hosts: {}.",
            group.network
        ),
    ];
    facts.extend(group.links.iter().map(|other| format!("You can delegate to the linked group {other}.")));
    facts.extend(
        (!group.models.is_empty()).then(|| format!("A teammate can use these models: {}.", group.models.join(", "))),
    );
    for mount in settings.mount_rules.grant_all(&group.mounts).0 {
        facts.push(format!(
            "{} is mounted from the host, {}.",
            mount.target,
            if mount.writable { "writable" } else { "read-only" }
        ));
    }
    for (name, service) in settings.services.iter().filter(|(name, _)| group.services.contains(name)) {
        let address = format!("http://{GATEWAY_ADDRESS}/services/{name}");
        facts.push(format!(
            "{address} leads to {}, with credentials added for you. {}",
            service.url, service.description
        ));
    }
    facts
}

pub fn chat_messages(inputs: &[TurnInput], zone: Tz) -> Vec<ChatMessage> {
    let messages = inputs.iter().map(|input| ChatMessage {
        seq: input.seq,
        source: input.source,
        sender: input.sender.clone(),
        time: input.at.with_timezone(&zone).format("%a %Y-%m-%d %H:%M:%S %Z").to_string(),
        text: input.text.clone(),
        overheard: input.kind == InputKind::Context,
        enclosures: Enclosures {
            data: input.enclosures.data.as_ref().map(|data| clip(data, DATA_BYTES).into_owned()),
            ..input.enclosures.clone()
        },
    });
    messages.collect()
}
