//! The route behind `web_search`, for a provider that has a search tool of its own.
//!
//! A sandbox may not put such a tool in its own model calls, where neither the network rule nor the budget could bound
//! it. So the gateway makes one separate call, with a fixed number of searches, and answers with the findings as text.

use std::sync::Arc;

use axum::{body::Body, response::Response};
use creel_protocol::{ApiError, Protocol, text::one_line};
use hyper::{Request, StatusCode};
use serde_json::{Value, json};

use super::{
    Connection, Denial, Right, Session,
    budget::{Reservation, Usage},
    meter::Meter,
    model,
    provider_call::{ProviderReply, own_headers, read_at_most},
};
use crate::{
    config::{GroupSettings, HostRule, ModelChoice},
    store::Tokens,
};

const MOST_SEARCHES: u32 = 3;
const MOST_SOURCES: usize = 10;
const QUERY_BYTES: usize = 2000;
const MAX_REPLY_BYTES: usize = 8 << 20;
/// The pages that a search finds count as input. This much is reserved, and the reply corrects it.
const EXPECTED_INPUT_TOKENS: u32 = 30_000;
const OUTPUT_TOKENS: u32 = 4096;
const INSTRUCTIONS: &str =
    "Search the web for the following, and report briefly what you find, with dates and sources.";

/// The providers' search tools.
#[derive(Clone, Copy)]
enum SearchTool {
    Anthropic,
    /// xAI has the same tool.
    OpenAi,
    OpenRouter,
}

impl SearchTool {
    fn of(model: ModelChoice<'_>) -> Option<Self> {
        let name = model.name.to_lowercase();
        let provider = model.provider;
        let is_openai = matches!(name.as_bytes(), [b'g', b'p', b't', b'-', b'4'..=b'9', ..] | [b'o', b'3'..=b'9', ..]);
        if provider.protocol == Protocol::Messages {
            name.starts_with("claude").then_some(Self::Anthropic)
        } else if provider.name.as_str() == "openrouter" || provider.host() == "openrouter.ai" {
            Some(Self::OpenRouter)
        } else {
            (is_openai || name.starts_with("grok")).then_some(Self::OpenAi)
        }
    }

    fn protocol(self) -> Protocol {
        match self {
            Self::Anthropic => Protocol::Messages,
            Self::OpenAi => Protocol::Responses,
            Self::OpenRouter => Protocol::Chat,
        }
    }

    fn request(self, model: &str, query: &str, output_tokens: u32) -> Value {
        let messages = json!([{"role": "user", "content": format!("{INSTRUCTIONS}\n\n{query}")}]);
        match self {
            Self::Anthropic => json!({
                "model": model,
                "max_tokens": output_tokens,
                "messages": messages,
                "tools": [{"type": "web_search_20250305", "name": "web_search", "max_uses": MOST_SEARCHES}],
            }),
            Self::OpenAi => json!({
                "model": model,
                "max_output_tokens": output_tokens,
                "store": false,
                "input": messages,
                "tools": [{"type": "web_search"}],
                "max_tool_calls": MOST_SEARCHES,
            }),
            Self::OpenRouter => json!({
                "model": model,
                "max_tokens": output_tokens,
                "messages": messages,
                "tools": [{"type": "openrouter:web_search", "parameters": {"max_uses": MOST_SEARCHES}}],
            }),
        }
    }

    fn findings(self, reply: &Value) -> Findings {
        let mut findings = Findings::default();
        let usage = &reply["usage"];
        match self {
            Self::Anthropic => {
                for block in items(&reply["content"]) {
                    findings.text += block["text"].as_str().unwrap_or_default();
                    findings.add_sources(items(&block["citations"]));
                }
                // The pages that were found and not cited come after those that were.
                findings.add_sources(items(&reply["content"]).flat_map(|block| items(&block["content"])));
                findings.searches = usage["server_tool_use"]["web_search_requests"].as_u64();
            }
            Self::OpenAi => {
                let output = || items(&reply["output"]);
                for part in output().filter(|item| item["type"] == "message").flat_map(|item| items(&item["content"])) {
                    findings.text += part["text"].as_str().unwrap_or_default();
                    findings.add_sources(items(&part["annotations"]));
                }
                findings.searches = Some(output().filter(|item| item["type"] == "web_search_call").count() as u64);
            }
            Self::OpenRouter => {
                let message = &reply["choices"][0]["message"];
                findings.text += message["content"].as_str().unwrap_or_default();
                findings.add_sources(items(&message["annotations"]).map(|annotation| &annotation["url_citation"]));
                let counts = usage.get("server_tool_use_details").unwrap_or(&usage["server_tool_use"]);
                findings.searches = counts["web_search_requests"].as_u64();
            }
        }
        findings
    }
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

#[derive(Default)]
struct Findings {
    text: String,
    sources: Vec<Source>,
    /// How many searches the provider charges for, if it says.
    searches: Option<u64>,
}

struct Source {
    title: String,
    url: String,
}

impl Findings {
    fn add_sources<'a>(&mut self, citations: impl Iterator<Item = &'a Value>) {
        for citation in citations {
            let Some(url) = citation["url"].as_str() else { continue };
            if self.sources.len() < MOST_SOURCES && self.sources.iter().all(|source| source.url != url) {
                let title = one_line(citation["title"].as_str().unwrap_or_default(), 200);
                self.sources.push(Source { title, url: url.into() });
            }
        }
    }

    /// Without a count from the provider, sources show that it searched once.
    fn charged_searches(&self) -> u32 {
        self.searches.map_or(u32::from(!self.sources.is_empty()), |count| count.try_into().unwrap_or(u32::MAX))
    }

    fn into_text(self) -> String {
        if self.sources.is_empty() {
            return format!("The search found no page to cite.\n\n{}", self.text.trim());
        }
        let sources = self.sources.iter().map(|source| format!("\n\n{}\n{}", source.title, source.url));
        format!("{}\n\nSources:{}", self.text.trim(), sources.collect::<String>())
    }
}

/// Whether the group may search the web through this model's provider. A query can carry anything to any site, so
/// this takes a network rule that allows the whole public web.
pub fn can_search(group: &GroupSettings, model: ModelChoice<'_>) -> bool {
    let is_turned_off = group.disabled_tools.iter().any(|tool| tool == "web_search");
    group.network.0.contains(&HostRule::Public) && !is_turned_off && SearchTool::of(model).is_some()
}

pub(super) async fn get(session: &Arc<Session>, request: Request<Body>) -> Result<Response, Denial> {
    let _place = session.calls.acquire().await.map_err(anyhow::Error::new)?;
    let shared = &session.shared;
    let providers = &shared.settings.providers;
    let group = shared.groups.load(&session.group)?.settings;
    let (head, _) = request.into_parts();
    let parameter = |name: &str| {
        let mut pairs = url::form_urlencoded::parse(head.uri.query().unwrap_or_default().as_bytes());
        pairs.find(|(own, _)| own == name).map(|(_, value)| value.into_owned()).unwrap_or_default()
    };

    let query = parameter("query");
    if query.trim().is_empty() || query.len() > QUERY_BYTES {
        return Err(Denial::new(StatusCode::BAD_REQUEST, format!("Give a query of 1 to {QUERY_BYTES} bytes.")));
    }
    let mut candidates = model::candidates(providers, &group, &head.headers).into_iter();
    let model = candidates.find(|model| model.name == parameter("model"));
    let model = model.ok_or_else(|| model::not_allowed(providers, &group))?;
    let tool = SearchTool::of(model).filter(|_| can_search(&group, model)).ok_or_else(|| {
        Denial::forbidden(
            "This group cannot search through its provider. That takes `network = \"public\"` in group.toml.",
        )
    })?;
    Connection::of(&head.extensions)?.begin_using(session, Right::ProviderSearch)?;

    let tokens = Tokens { input: EXPECTED_INPUT_TOKENS, output: OUTPUT_TOKENS, ..Tokens::default() };
    let most = Usage { tokens, searches: MOST_SEARCHES };
    let reservation = Reservation::take(session, &group, model::turn_of(&head.headers), model, most).await?;
    let body = tool.request(model.name, &query, reservation.output_tokens());
    let call = shared.upstream.post_to(model.provider, tool.protocol(), &own_headers(model.provider));
    let reply = match call.body(body.to_string()).send().await {
        Ok(reply) => ProviderReply::read(reply).await,
        Err(error) => return Err(model::unreachable(model.provider, reservation, error).await),
    };
    let reply = match reply {
        ProviderReply::Accepted(reply) => reply,
        ProviderReply::Refused { status, mut body, .. } => {
            reservation.cancel().await;
            shared.redactor.in_place(&mut body);
            let said = ApiError::from_body(&body).quoted();
            let notice = format!("{} did not search (HTTP {}).{said}", model.provider.name, status.as_u16());
            return Err(Denial::new(StatusCode::BAD_GATEWAY, notice));
        }
    };

    let mut meter = Meter::new(tool.protocol().api(), reply.headers());
    let body = read_at_most(reply, MAX_REPLY_BYTES).await;
    meter.push(&body);
    let Ok(reply) = serde_json::from_slice::<Value>(&body) else {
        return Err(Denial::new(StatusCode::BAD_GATEWAY, "The provider's findings could not be read."));
    };
    let findings = tool.findings(&reply);
    reservation.settle_with_searches(meter.finish(true), findings.charged_searches()).await;
    Ok(Response::new(shared.redactor.text(&findings.into_text()).into()))
}
