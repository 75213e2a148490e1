//! Actions as an agent's tools. Their descriptions and schemas come from [`Action`] itself.

use std::sync::LazyLock;

use creel_protocol::ToolSpec;
use schemars::generate::SchemaSettings;
use serde_json::{Value, json};

use super::{
    Action,
    policy::{Agents, Policy},
};
use crate::{names::GroupName, queue::HostTool};

/// For an agent outside Creel, which has the owner's token.
pub fn outside_tools() -> impl Iterator<Item = ToolSpec> {
    with_policies().filter(|(_, policy)| policy.offered.outside).map(|(spec, _)| spec.clone())
}

/// Each tool with its policy. Who is offered a tool does not depend on its arguments, so an example stands for them.
fn with_policies() -> impl Iterator<Item = (&'static ToolSpec, Policy<'static>)> {
    static EXAMPLES: LazyLock<Vec<Option<Action>>> =
        LazyLock::new(|| ALL.iter().map(|spec| parse(&spec.name, example(&json!(spec.schema))).ok()).collect());
    ALL.iter().zip(EXAMPLES.iter()).filter_map(|(spec, example)| Some((spec, example.as_ref()?.policy())))
}

/// The least that fits a schema. Its text can be read as any of the names that a tool requires.
fn example(schema: &Value) -> Value {
    if let Some(choice) = schema["enum"].get(0) {
        return choice.clone();
    }
    match schema["type"].as_str() {
        Some("object") => {
            let required = schema["required"].as_array().into_iter().flatten().filter_map(Value::as_str);
            let text_for =
                |name: &str| if name == "sender" { json!("channel:id") } else { example(&schema["properties"][name]) };
            Value::Object(required.map(|name| (name.to_owned(), text_for(name))).collect())
        }
        Some("integer") => json!(1),
        _ => json!("example"),
    }
}

pub(super) fn schema_of<T: schemars::JsonSchema>() -> Value {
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

pub fn tools_of(group: &GroupName) -> Vec<HostTool> {
    static OF_MAIN: LazyLock<Vec<HostTool>> = LazyLock::new(|| offered(true));
    static OF_OTHERS: LazyLock<Vec<HostTool>> = LazyLock::new(|| offered(false));
    if group.is_main() { OF_MAIN.clone() } else { OF_OTHERS.clone() }
}

fn offered(to_main: bool) -> Vec<HostTool> {
    let is_offered = |policy: &Policy<'_>| match policy.offered.agents {
        Agents::All => true,
        Agents::Main => to_main,
        Agents::None => false,
    };
    let tools = with_policies().filter(|(_, policy)| is_offered(policy)).map(|(spec, policy)| {
        let mut schema = json!(spec.schema);
        if !to_main || spec.name == "memory_search" {
            schema["properties"].as_object_mut().map(|arguments| arguments.shift_remove("group"));
        }
        HostTool { spec: ToolSpec { schema: schema.into(), ..spec.clone() }, suits_planning: policy.suits_planning() }
    });
    tools.collect()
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
    fn every_action_has_an_example_and_each_kind_of_agent_its_tools() {
        assert_eq!(with_policies().count(), ALL.len());
        let names = |group: &str| {
            let tools = tools_of(&group.parse().unwrap());
            tools.into_iter().map(|tool| tool.spec.name).collect::<Vec<_>>()
        };
        assert_eq!(
            names("family").join(" "),
            "send_message send_file ask_user propose_plan memory_search delegate message_teammate add_task edit_task \
             list_tasks show_task pause_task resume_task run_task remove_task set_wakeup run_workflow show_run \
             cancel_run configure"
        );
        assert_eq!(
            names("main").into_iter().filter(|name| !names("family").contains(name)).collect::<Vec<_>>().join(" "),
            "add_lesson status usage add_webhook list_webhooks remove_webhook list_chats list_groups show_group \
             add_group pause_group resume_group remove_group"
        );
        assert_eq!(
            outside_tools().map(|spec| spec.name).collect::<Vec<_>>().join(" "),
            "memory_search status usage add_task edit_task list_tasks show_task pause_task resume_task run_task \
             remove_task run_workflow show_run cancel_run retry_run list_workflows list_groups show_group"
        );
    }

    #[test]
    fn every_tool_has_a_description_and_plainly_typed_arguments() {
        let tools: Vec<_> = tools_of(&GroupName::main()).into_iter().map(|tool| tool.spec).collect();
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
