//! Random model calls, written as text so that they can hold what a JSON library would not write.

use proptest::{prelude::*, sample::select, test_runner::RngSeed};

use super::*;

const KEYS: &[&str] = &[
    "model",
    "messages",
    "input",
    "tools",
    r"tool\u0073",
    "type",
    "content",
    "source",
    "url",
    "image_url",
    "execution",
    "stream",
    "stream_options",
    "store",
    "n",
    r"plugin\u0073",
    "max_tokens",
    "max_completion_tokens",
    "max_output_tokens",
    "$serde_json::private::RawValue",
];
const SCALARS: &[&str] = &[
    "null",
    "true",
    "false",
    "0",
    "1",
    "-1",
    "1.0",
    "1e999",
    "4294967296",
    "18446744073709551616",
    r#""m""#,
    r#""function""#,
    r#""namespace""#,
    r#""web_search""#,
    r#""image""#,
    r#""url""#,
    r#""https://a.example/x""#,
    r#""\ud800""#,
    r#""\u0000é\"""#,
    r#""[{\"type\":\"web_search\"}]""#,
];

fn object_of(value: impl Strategy<Value = String>) -> impl Strategy<Value = String> {
    let member = (select(KEYS), value).prop_map(|(key, value)| format!("\"{key}\": {value}"));
    proptest::collection::vec(member, 0..5).prop_map(|members| format!("{{{}}}", members.join(",")))
}

fn json_text() -> impl Strategy<Value = String> {
    let nested = (100..300_usize).prop_map(|depth| format!("{}{}", "[".repeat(depth), "]".repeat(depth)));
    let leaf = prop_oneof![50 => select(SCALARS).prop_map(String::from), 1 => nested];
    leaf.prop_recursive(5, 40, 4, |inner| {
        let list = proptest::collection::vec(inner.clone(), 0..4).prop_map(|items| format!("[{}]", items.join(", ")));
        prop_oneof![list, object_of(inner)]
    })
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 2000, ..ProptestConfig::default() })]

    #[test]
    fn fuzz_any_body_is_refused_or_sent_on_capped_and_as_it_was_checked(
        body in object_of(json_text()),
        damage in proptest::option::weighted(0.1, any::<(prop::sample::Index, u8)>()),
        protocol in select(&[Protocol::Messages, Protocol::Chat, Protocol::Responses][..]),
    ) {
        let mut body = body.into_bytes();
        if let Some((place, byte)) = damage {
            *place.get_mut(&mut body) = byte;
        }
        let Ok(call) = ModelRequest::parse(protocol, &body, 100, &Passed::default()) else { return Ok(()) };
        let sent = call.body(7, ChatForm::usual_for(call.model()));

        let fields: HashMap<String, &RawValue> = serde_json::from_slice(&sent).unwrap();
        prop_assert!(REFUSED_FIELDS.iter().all(|field| !fields.contains_key(*field)));
        let again = ModelRequest::parse(protocol, &sent, 100, &Passed::default());
        prop_assert_eq!(again.ok().map(|again| again.most().output), Some(7));
    }
}
