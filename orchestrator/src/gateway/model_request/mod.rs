//! A model call as the sandbox wrote it, checked and brought into a form whose cost can be bounded.

use std::{
    borrow::Cow,
    collections::HashMap,
    hash::{DefaultHasher, Hash, Hasher},
};

use creel_protocol::Protocol;
use hyper::StatusCode;
use serde::{Serialize, Serializer, ser::SerializeMap};
use serde_json::{Map, Value, json, value::RawValue};

use super::{
    Denial,
    model_parts::{BYTES_PER_TOKEN, Check, Passed, check, not_json, refusal, weight},
    provider_call::ChatForm,
};
use crate::store::Tokens;

/// The fields that hold most of a call, and are checked item by item.
const LISTS: [&str; 3] = ["tools", "messages", "input"];
/// A parsed value takes far more memory than its text, so the body's size alone is no bound.
const MAX_VALUES: usize = 300_000;
/// These multiply the reply, or have the provider reach the web or run code, outside the group's rules and budget.
const REFUSED_FIELDS: [&str; 11] = [
    "background",
    "conversation",
    "previous_response_id",
    "prompt",
    "mcp_servers",
    "container",
    "web_search_options",
    "plugins",
    "models",
    "best_of",
    "n_predict",
];

pub struct ModelRequest<'a> {
    protocol: Protocol,
    /// Each of `lists` is empty here.
    fields: Map<String, Value>,
    lists: HashMap<String, Vec<Cow<'a, RawValue>>>,
    most: Tokens,
}

impl<'a> ModelRequest<'a> {
    pub fn parse(protocol: Protocol, body: &'a [u8], default_output: u32, passed: &Passed) -> Result<Self, Denial> {
        if body.len() > MAX_VALUES && separators(body) > MAX_VALUES {
            return Err(Denial::new(
                StatusCode::PAYLOAD_TOO_LARGE,
                "This conversation has too many parts. Send /new to start another.",
            ));
        }
        let mut raw = Vec::from_iter(serde_json::from_slice::<HashMap<String, &RawValue>>(body).map_err(not_json)?);
        // Back into the order of the body, whose start is then the same from call to call.
        raw.sort_by_key(|(_, value)| value.get().as_ptr());
        let (mut fields, mut lists, mut parts) = (Map::new(), HashMap::new(), Check::after(passed));
        for (name, value) in raw {
            if LISTS.contains(&name.as_str()) && value.get().starts_with('[') {
                let items = serde_json::from_str::<Vec<&RawValue>>(value.get()).map_err(not_json)?.into_iter();
                lists.insert(name.clone(), items.map(|item| parts.part(&name, item)).collect::<Result<_, _>>()?);
                fields.insert(name, json!([]));
            } else {
                let value = creel_protocol::json::parse(value.get()).map_err(not_json)?;
                check(&name, &value)?;
                fields.insert(name, value);
            }
        }
        let refused = (REFUSED_FIELDS.into_iter().find(|field| fields.contains_key(*field)))
            .or(fields.get("n").is_some_and(|replies| replies != 1).then_some("n"));
        if let Some(refused) = refused {
            return Err(refusal(refused));
        }

        let asked = ["max_tokens", "max_completion_tokens", "max_output_tokens"]
            .map(|field| fields.shift_remove(field).and_then(|cap| cap.as_u64()));
        let output = asked.into_iter().flatten().filter(|cap| *cap > 0).min().map_or(default_output, saturate);
        let input = saturate(((parts.finish() + fields.values().map(weight).sum::<usize>()) / BYTES_PER_TOKEN) as u64);
        Ok(Self { protocol, fields, lists, most: Tokens { input, output, ..Tokens::default() } })
    }

    pub fn model(&self) -> &str {
        self.fields.get("model").and_then(Value::as_str).unwrap_or_default()
    }

    /// The output that it asks for, and an estimate of its input.
    pub fn most(&self) -> Tokens {
        self.most
    }

    pub fn protocol(&self) -> Protocol {
        self.protocol
    }

    fn streams(&self) -> bool {
        self.fields.get("stream").is_some_and(|stream| stream != false)
    }

    /// Whether the caller left out `stream_options`, as the runner does once a server has rejected its usual request.
    pub fn streams_without_options(&self) -> bool {
        self.streams() && !self.fields.contains_key("stream_options")
    }

    fn messages(&self) -> impl Iterator<Item = &str> {
        ["messages", "input"].into_iter().filter_map(|list| self.lists.get(list)).flatten().map(|item| item.get())
    }

    pub fn has_images(&self) -> bool {
        self.messages().any(|message| message.contains(r#""image_url":"#) || message.contains(r#""type":"image""#))
    }

    /// The same for all calls of one conversation, until it is compacted.
    pub fn fingerprint_of_start(&self) -> u64 {
        let mut hasher = DefaultHasher::new();
        self.model().hash(&mut hasher);
        self.messages().find(|message| message.contains(r#""role":"user""#)).hash(&mut hasher);
        hasher.finish()
    }

    /// The body is written anew, so the API reads exactly what was checked.
    pub fn body(&self, output_tokens: u32, form: ChatForm) -> Vec<u8> {
        let mut fields = self.fields.clone();
        let cap = match self.protocol {
            Protocol::Messages => "max_tokens",
            Protocol::Chat => form.cap.as_str(),
            Protocol::Responses => "max_output_tokens",
        };
        fields.shift_insert(0, cap.into(), output_tokens.into());
        match self.protocol {
            Protocol::Chat if self.streams() && form.asks_for_usage(self) => {
                fields.insert("stream_options".into(), json!({"include_usage": true}));
            }
            Protocol::Chat => {
                fields.shift_remove("stream_options");
            }
            // Left out, this would have the provider keep the conversation.
            Protocol::Responses => {
                fields.insert("store".into(), false.into());
            }
            Protocol::Messages => {}
        }
        serde_json::to_vec(&Body { fields, lists: &self.lists }).unwrap_or_default()
    }
}

/// A call's fields, with its lists back in their places.
struct Body<'a> {
    fields: Map<String, Value>,
    lists: &'a HashMap<String, Vec<Cow<'a, RawValue>>>,
}

impl Serialize for Body<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(Some(self.fields.len()))?;
        for (name, value) in &self.fields {
            match self.lists.get(name) {
                Some(items) => map.serialize_entry(name, items)?,
                None => map.serialize_entry(name, value)?,
            }
        }
        map.end()
    }
}

/// Counts the commas and opening brackets outside strings, which is about the number of values.
fn separators(json: &[u8]) -> usize {
    let (mut bytes, mut in_string, mut count) = (json.iter(), false, 0);
    while let Some(byte) = bytes.next() {
        match byte {
            b'\\' => drop(bytes.next()),
            b'"' => in_string = !in_string,
            b',' | b'[' | b'{' if !in_string => count += 1,
            _ => {}
        }
    }
    count
}

fn saturate(number: u64) -> u32 {
    number.try_into().unwrap_or(u32::MAX)
}

#[cfg(test)]
mod fuzz;

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(model: &str, mut call: Value) -> Result<ModelRequest<'static>, Denial> {
        call.as_object_mut().unwrap().entry("model").or_insert(model.into());
        ModelRequest::parse(Protocol::Chat, call.to_string().leak().as_bytes(), 100, &Passed::default())
    }

    #[test]
    fn a_part_that_passed_before_is_sent_weighed_and_judged_as_a_new_one_is() {
        let sent = |passed: &Passed, fields: &str| {
            let body = format!(r#"{{"model":"m",{fields}}}"#);
            let call = ModelRequest::parse(Protocol::Messages, body.as_bytes(), 100, passed).ok()?;
            Some((call.most().input, String::from_utf8(call.body(7, ChatForm::usual_for("m"))).unwrap()))
        };
        let (passed, search) = (Passed::default(), r#"{"type":"web_search"}"#);
        let twice = r#"{"type":"web_search", "type":"custom"}"#;
        let hidden = json!({"$serde_json::private::RawValue": format!(r#"[{{"tools":[{search}]}}]"#)});
        for (fields, expected) in [
            (format!(r#""messages": [ {search} ],"a":1"#), Some(format!(r#""messages":[{search}],"a":1"#))),
            (format!(r#""tools":[{search}]"#), None),
            (format!(r#""tools":{search}"#), None),
            (format!(r#""input":{hidden}"#), None),
            (format!(r#""messages":[{hidden}]"#), None),
            (format!(r#""input":[{{"tools":[{search}]}}]"#), None),
            (format!(r#""tools":[],"t\u006fols":[{search}]"#), None),
            (format!(r#""tools":[{search}],"tools":[]"#), Some(r#""tools":[]"#.into())),
            (format!(r#""tools":[{twice}]"#), Some(r#""tools":[{"type":"custom"}]"#.into())),
        ] {
            let fresh = sent(&Passed::default(), &fields);
            assert_eq!([sent(&passed, &fields), sent(&passed, &fields)], [fresh.clone(), fresh.clone()]);
            let expected = expected.map(|fields| format!(r#"{{"max_tokens":7,"model":"m",{fields}}}"#));
            assert_eq!(fresh.map(|(_, body)| body), expected, "{fields}");
        }
    }

    #[test]
    fn a_call_that_would_escape_the_budget_or_the_network_rule_is_refused() {
        let content = |block: Value| json!({"messages": [{"role": "user", "content": [block]}]});
        let linked = json!({"type": "image", "source": {"type": "url", "url": "https://example.com"}});
        for call in [
            json!({"n": 8}),
            json!({"mcp_servers": []}),
            json!({"tools": [{"type": "web_fetch_20250910"}]}),
            content(json!({"type": "tool_result", "content": [linked]})),
            content(json!({"type": "image_url", "image_url": {"url": "https://example.com"}})),
        ] {
            assert_eq!(parse("m", call.clone()).err().unwrap().status, StatusCode::FORBIDDEN, "{call}");
        }
        assert!(
            parse("m", content(json!({"type": "tool_use", "input": {"image_url": "https://example.com"}}))).is_ok()
        );
    }

    #[test]
    fn the_output_is_capped_under_the_name_that_the_model_knows_and_usage_is_asked_for() {
        for (model, cap) in
            [("gpt-5.5", "max_completion_tokens"), ("o3", "max_completion_tokens"), ("gpt-oss", "max_tokens")]
        {
            let call = parse(model, json!({"max_tokens": 900, "max_completion_tokens": 50, "stream": true})).unwrap();
            assert_eq!(call.most().output, 50);
            let expected = json!({cap: 7, "model": model, "stream": true, "stream_options": {"include_usage": true}});
            assert_eq!(serde_json::from_slice::<Value>(&call.body(7, ChatForm::usual_for(model))).unwrap(), expected);
        }
    }

    #[test]
    fn a_body_of_countless_tiny_values_is_refused_before_it_is_parsed() {
        assert_eq!(
            parse("m", json!({"messages": vec![0; MAX_VALUES]})).err().unwrap().status,
            StatusCode::PAYLOAD_TOO_LARGE
        );
        assert!(parse("m", json!({"system": "\",".repeat(MAX_VALUES * 2)})).is_ok());
    }

    #[test]
    fn an_image_weighs_as_an_image_and_not_as_its_bytes() {
        let image = json!({"type": "image_url", "image_url": {"url": format!("data:{}", "A".repeat(3_000_000))}});
        let text = json!({"type": "text", "text": "A".repeat(30_000)});
        let input = parse("m", json!({"messages": [{"content": [image, text]}]})).unwrap().most().input;
        assert!((15_000..15_100).contains(&input), "{input}");
    }
}
