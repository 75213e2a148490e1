//! `web_fetch` and `web_search`. The gateway makes the connections, and what comes back is parsed here, in the sandbox.

use anyhow::{Context, anyhow, bail, ensure};
use bytes::Bytes;
use creel_protocol::{
    AgentJob, Model, Search, SearchEngine, ToolSpec, TurnId,
    sandbox::{FETCH_PATH, FINAL_URL_HEADER, PROVIDER_HEADER, SEARCH_PATH, TURN_HEADER},
    text::one_line,
};
use hyper::{HeaderMap, Request, header::CONTENT_TYPE};
use serde::Deserialize;
use serde_json::json;

use crate::gateway;

const RESULTS: usize = 8;
const NOT_CONTENT: [&str; 11] =
    ["script", "style", "noscript", "template", "svg", "nav", "footer", "iframe", "select", "button", "img"];

#[derive(Deserialize)]
pub struct Fetch {
    url: String,
}

#[derive(Deserialize)]
pub struct Query {
    query: String,
}

/// What carries out `web_search`.
pub enum Searcher {
    Service(Search),
    /// The search tool of this model's provider.
    Provider(Model),
}

impl Searcher {
    /// A search service that the owner granted wins over the provider's tool.
    pub fn of(job: &AgentJob) -> Option<Self> {
        let service = job.kit.search.clone().map(Self::Service);
        service.or_else(|| job.kit.provider_search.then(|| Self::Provider(job.model.clone())))
    }
}

pub fn specs() -> [ToolSpec; 2] {
    let fetch = super::spec("web_fetch", "Read a web page as Markdown.", &["url"], json!({"url": {"type": "string"}}));
    let search = super::spec("web_search", "Search the web.", &["query"], json!({"query": {"type": "string"}}));
    [fetch, search]
}

fn encoded(text: &str) -> String {
    form_urlencoded::byte_serialize(text.as_bytes()).collect()
}

async fn get(path: String) -> anyhow::Result<(HeaderMap, Bytes)> {
    gateway::exchange(Request::get(path).header("accept", "application/json").body(Default::default())?).await
}

pub async fn fetch(Fetch { url }: Fetch) -> anyhow::Result<String> {
    let (headers, body) = get(format!("{FETCH_PATH}?url={}", encoded(url.trim()))).await?;
    let header = |name: &str| headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default().to_owned();
    let (kind, url) = (header(CONTENT_TYPE.as_str()).to_lowercase(), header(FINAL_URL_HEADER));
    // The converter recurses as deep as the page nests.
    let converter = std::thread::Builder::new().stack_size(256 << 20);
    let converted = tokio::task::spawn_blocking(move || {
        converter.spawn(move || readable(&kind, &body))?.join().map_err(|_| anyhow!("The page could not be read."))?
    });
    Ok(format!("{url}\n\n{}", converted.await??))
}

fn readable(content_type: &str, body: &[u8]) -> anyhow::Result<String> {
    let start = String::from_utf8_lossy(&body[..body.len().min(2048)]).to_lowercase();
    let label = [content_type, &start]
        .into_iter()
        .find_map(|text| text.split_once("charset="))
        .map(|(_, rest)| rest.trim_start_matches(['"', '\'']));
    let label = label.and_then(|label| {
        label.split(|character: char| !character.is_ascii_alphanumeric() && !"-_".contains(character)).next()
    });
    let text = label
        .and_then(|label| encoding_rs::Encoding::for_label(label.as_bytes()))
        .unwrap_or(encoding_rs::UTF_8)
        .decode(body)
        .0;
    ensure!(
        !text.contains('\0') && !start.starts_with("%pdf"),
        "This is a file ({content_type}), not a page. Download it with curl."
    );
    if !(content_type.contains("html") || content_type.is_empty() && start.contains("<html")) {
        return Ok(text.into_owned());
    }
    Ok(htmd::HtmlToMarkdown::builder().skip_tags(NOT_CONTENT.into()).build().convert(&text)?)
}

pub async fn search(searcher: Option<&Searcher>, Query { query }: Query, turn: TurnId) -> anyhow::Result<String> {
    match searcher {
        Some(Searcher::Service(service)) => search_with_service(service, &query).await,
        Some(Searcher::Provider(model)) => search_with_provider(model, &query, turn).await.context("The search failed"),
        None => bail!("No search service is set."),
    }
}

/// The gateway makes the call, holds it to the budget, and answers with the findings as text.
async fn search_with_provider(model: &Model, query: &str, turn: TurnId) -> anyhow::Result<String> {
    let path = format!("{SEARCH_PATH}?model={}&query={}", encoded(&model.name), encoded(query));
    let mut request = Request::get(path).header(TURN_HEADER, turn.to_string());
    if let Some(provider) = &model.provider {
        request = request.header(PROVIDER_HEADER, provider);
    }
    let (_, findings) = gateway::exchange(request.body(Default::default())?).await?;
    Ok(String::from_utf8_lossy(&findings).into_owned())
}

async fn search_with_service(Search { service, engine }: &Search, query: &str) -> anyhow::Result<String> {
    #[derive(Default, Deserialize)]
    #[serde(default)]
    struct Results {
        results: Vec<Hit>,
        web: Option<Box<Results>>,
    }
    #[derive(Deserialize)]
    struct Hit {
        url: String,
        title: Option<String>,
        #[serde(alias = "description")]
        content: Option<String>,
    }
    let path = match engine {
        SearchEngine::Searxng => "search?format=json",
        SearchEngine::Brave => "res/v1/web/search?text_decorations=false",
    };
    let hint = || {
        if *engine == SearchEngine::Searxng {
            "The search failed (SearXNG needs `json` under search.formats)"
        } else {
            "The search failed"
        }
    };
    let (_, body) = get(format!("/services/{service}/{path}&q={}", encoded(query))).await.with_context(hint)?;
    let found: Results = serde_json::from_slice(&body).with_context(hint)?;
    let hits = found.web.map_or(found.results, |web| web.results).into_iter().take(RESULTS);
    let lines: Vec<_> = hits
        .map(|hit| {
            format!(
                "{}\n{}\n{}",
                hit.title.unwrap_or_default(),
                hit.url,
                one_line(&hit.content.unwrap_or_default(), 500)
            )
        })
        .collect();
    Ok(if lines.is_empty() { "No results.".into() } else { lines.join("\n\n") })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_page_is_read_in_its_own_charset_without_its_scripts_and_menus() {
        let page = b"<html><meta charset='windows-1252'><nav>menu</nav><script>x()</script><h1>Caf\xe9</h1><a href=/a>link</a>";
        assert_eq!(readable("text/html", page).unwrap(), "# Café\n\n[link](/a)");
        assert_eq!(readable("application/json", b"{\"a\": \"<b>\"}").unwrap(), "{\"a\": \"<b>\"}");
        assert!(readable("application/pdf", b"%PDF-1.7").is_err());
    }
}
