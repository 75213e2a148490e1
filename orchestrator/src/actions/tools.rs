//! Actions as an agent's tools. Their descriptions and schemas come from [`Action`] itself.

use std::sync::LazyLock;

use creel_protocol::ToolSpec;
use schemars::generate::SchemaSettings;
use serde_json::{Value, json};

use super::Action;
use crate::names::GroupName;

/// What is offered is a convenience. What is allowed is for `authorise` to say.
const FOR_EVERY_GROUP: &[&str] = &[
    "send_message",
    "send_file",
    "ask_user",
    "add_task",
    "edit_task",
    "list_tasks",
    "show_task",
    "pause_task",
    "resume_task",
    "run_task",
    "remove_task",
    "set_wakeup",
    "configure",
    "propose_plan",
    "memory_search",
    "delegate",
    "message_teammate",
    "run_workflow",
    "show_run",
    "cancel_run",
];
const FOR_MAIN: &[&str] = &[
    "add_lesson",
    "status",
    "usage",
    "list_chats",
    "list_groups",
    "show_group",
    "add_group",
    "pause_group",
    "resume_group",
    "remove_group",
    "add_webhook",
    "list_webhooks",
    "remove_webhook",
];

/// For an agent outside Creel, which has the owner's token.
const FOR_OUTSIDE: &str = "status usage list_groups show_group memory_search add_task edit_task list_tasks show_task \
                           pause_task resume_task run_task remove_task list_workflows run_workflow show_run cancel_run retry_run";

pub fn outside_tools() -> impl Iterator<Item = ToolSpec> {
    ALL.iter().filter(|spec| FOR_OUTSIDE.split(' ').any(|name| name == spec.name)).cloned()
}

fn schema_of<T: schemars::JsonSchema>() -> Value {
    SchemaSettings::draft07()
        .with(|settings| settings.inline_subschemas = true)
        .into_generator()
        .into_root_schema_for::<T>()
        .to_value()
}

pub fn tool_for<T: schemars::JsonSchema>(name: &str) -> ToolSpec {
    let schema = schema_of::<T>();
    ToolSpec {
        name: name.into(),
        description: schema["description"].as_str().unwrap_or_default().into(),
        schema: plain(&schema).into(),
    }
}

pub(super) static ALL: LazyLock<Vec<ToolSpec>> = LazyLock::new(|| {
    let schema = schema_of::<Action>();
    let specs = schema["oneOf"].as_array().into_iter().flatten().filter_map(|variant| {
        let (name, arguments) = variant["properties"].as_object()?.iter().next()?;
        let description = variant["description"].as_str().unwrap_or_default().replace('\n', " ");
        Some(ToolSpec { name: name.clone(), description, schema: plain(arguments).into() })
    });
    specs.collect()
});

pub fn tools_of(group: &GroupName) -> Vec<ToolSpec> {
    static OF_MAIN: LazyLock<Vec<ToolSpec>> = LazyLock::new(|| offered(true));
    static OF_OTHERS: LazyLock<Vec<ToolSpec>> = LazyLock::new(|| offered(false));
    if group.is_main() { OF_MAIN.clone() } else { OF_OTHERS.clone() }
}

fn offered(to_main: bool) -> Vec<ToolSpec> {
    let offered = |name| FOR_EVERY_GROUP.contains(&name) || (to_main && FOR_MAIN.contains(&name));
    let mut specs: Vec<_> = ALL.iter().filter(|spec| offered(spec.name.as_str())).cloned().collect();
    for spec in specs.iter_mut().filter(|spec| !to_main || spec.name == "memory_search") {
        let mut schema = json!(spec.schema);
        schema["properties"].as_object_mut().map(|arguments| arguments.shift_remove("group"));
        spec.schema = schema.into();
    }
    specs
}

pub fn parse(tool: &str, arguments: Value) -> Result<Action, String> {
    serde_json::from_value(json!({tool: arguments}))
        .map_err(|error| format!("The arguments do not fit this tool: {error}"))
}

/// Keeps the part of JSON Schema that every provider takes. An optional argument is one that is not required.
fn plain(schema: &Value) -> Value {
    let mut kept = json!({"type": schema["type"].get(0).unwrap_or(&schema["type"])});
    if let Some(choices) = schema["enum"].as_array() {
        kept["enum"] = choices.iter().filter(|choice| !choice.is_null()).cloned().collect();
    }
    if let Some(description) = schema["description"].as_str() {
        kept["description"] = description.replace('\n', " ").into();
    }
    if let Some(items) = schema.get("items") {
        kept["items"] = plain(items);
    }
    if kept["type"] == "object" {
        let properties = schema["properties"].as_object().into_iter().flatten();
        kept["properties"] =
            Value::Object(properties.map(|(name, property)| (name.clone(), plain(property))).collect());
    }
    if let Some(required) = schema.get("required") {
        kept["required"] = required.clone();
    }
    kept
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_tool_has_a_description_and_plainly_typed_arguments() {
        let tools = tools_of(&GroupName::main());
        let schema = json!({"type": "object", "properties": {"path": {"type": "string"}, "text": {"type": "string"}}, "required": ["path"]});
        assert_eq!(tools.iter().find(|tool| tool.name == "send_file").unwrap().schema, schema.into());
        for tool in tools {
            assert!(!tool.description.is_empty(), "{}", tool.name);
            assert!(
                json!(tool.schema)["properties"]
                    .as_object()
                    .unwrap()
                    .values()
                    .all(|property| property["type"].is_string()),
                "{tool:?}"
            );
        }
    }
}
