//! `web_fetch`, `web_search` and the browser. Every address here is a listener that the test has opened.

use std::{
    collections::HashMap,
    sync::atomic::{AtomicBool, Ordering::SeqCst},
};

use axum::{
    Json, Router,
    extract::Query,
    http::HeaderMap,
    response::{Html, Redirect},
    routing::get,
};
use creel_tests::{
    assert_has,
    creel::Creel,
    listen,
    model::{Api, FOUND_URL, Model, Reply, Seen, obey},
};
use serde_json::json;

use crate::tool;

#[tokio::test]
async fn a_page_comes_as_markdown_under_the_network_rule_on_redirects_too() {
    static REACHED: AtomicBool = AtomicBool::new(false);
    let forbidden = listen(Router::new().fallback(async || REACHED.store(true, SeqCst))).await;
    let site = Router::new()
        .route("/page", get(async || Html("<nav>menu</nav><h1>Otters</h1><p>They <b>float</b>.</p>")))
        .route("/moved", get(async || Redirect::to("page")))
        .route("/loop", get(async || Redirect::to("/loop")))
        .route("/away", get(async move || Redirect::to(&forbidden)));
    let (site, creel) = (listen(site).await, Creel::started(Some(&Model::obedient().await), "").await);
    let fetch = async |path: &str| creel.ask("main", &tool("web_fetch", json!({"url": format!("{site}{path}")}))).await;
    assert_has!(fetch("/page").await, "not a public address");
    creel.write("groups/main/group.toml", format!("network = ['{}']", site.replace("http://", "")));
    assert_eq!(fetch("/moved").await, format!("{site}/page\n\n# Otters\n\nThey **float**."));
    assert_has!(fetch("/away").await, "`network` in groups/main/group.toml");
    assert_has!(fetch("/loop").await, "redirects more than");
    assert_has!(fetch("/missing").await, "404");
    assert!(!REACHED.load(SeqCst));
}

#[tokio::test]
async fn a_granted_search_service_is_used_before_the_providers_tool_and_its_key_stays_outside() {
    type Asked = Query<HashMap<String, String>>;
    let searxng = async |Query(asked): Asked| {
        assert_eq!(asked["format"], "json");
        Json(json!({"results": [{"url": "https://a.example", "title": asked["q"], "content": "from SearXNG"}]}))
    };
    let brave = async |headers: HeaderMap, Query(asked): Asked| {
        assert_eq!(headers["x-subscription-token"], "made-up-search-key");
        Json(
            json!({"web": {"results": [{"url": "https://b.example", "title": asked["q"], "description": "from Brave"}]}}),
        )
    };
    let url = listen(Router::new().route("/search", get(searxng)).route("/res/v1/web/search", get(brave))).await;
    let model = Model::obedient().await;
    let mut creel = Creel::new(Some(&model));
    creel.write("creel.toml", format!(
        "[services.own]\nurl = '{url}'\nsearch = 'searxng'\n[services.brave]\nurl = '{url}'\nsearch = 'brave'\nsecret = 'BRAVE_KEY'"
    ));
    creel.set("BRAVE_KEY", "made-up-search-key").start().await;
    let search = tool("web_search", json!({"query": "a&b=ö #"}));
    creel.write("groups/main/group.toml", "model = 'glm'");
    assert_has!(creel.ask("main", &search).await, "no tool named web_search");
    for (service, rest) in [("own", "a.example\nfrom SearXNG"), ("brave", "b.example\nfrom Brave")] {
        creel.write("groups/main/group.toml", format!("services = ['{service}']"));
        assert_eq!(creel.ask("main", &search).await, format!("a&b=ö #\nhttps://{rest}"));
    }
}

#[tokio::test]
async fn the_providers_own_search_is_priced_and_budgeted_and_needs_the_public_network() {
    let brain = |seen: &Seen| if seen.body["stream"] == true { obey(seen) } else { Reply::text("They float.") };
    let search = tool("web_search", json!({"query": "otters & ö"}));
    for (api, name) in [(Api::Anthropic, "claude-sonnet-5-5"), (Api::OpenAi, "gpt-5.5")] {
        let model = Model::start(api, brain).await;
        let free_tokens = format!("[budget]\ncurrency = 'USD'\n[prices.'{name}']\ninput = 0\noutput = 0");
        let creel = Creel::started(Some(&model), &free_tokens).await;
        assert_eq!(creel.ask("main", &search).await, format!("They float.\n\nSources:\n\nOtters\n{FOUND_URL}"));
        assert_has!(model.seen()[1].raw, "otters & ö");
        assert_eq!(creel.get("status").await["today"]["money"], 0.02, "two searches at a cent each");

        creel.write("groups/main/group.toml", "[budget]\nmoney = 0.04");
        assert_has!(creel.ask("main", &search).await, "daily budget of money");

        creel.write("groups/main/group.toml", "network = ['pypi.org']");
        assert_has!(creel.ask("main", &search).await, "no tool named web_search");
        let by_hand = format!("/sh curl -s '127.0.0.1:7421/search?model={name}&query=x'");
        assert_has!(creel.ask("main", &by_hand).await, "cannot search");
        assert_eq!(model.seen().iter().filter(|seen| seen.body["stream"] != true).count(), 1);
    }
}

#[tokio::test]
async fn the_browser_skills_own_script_runs_a_pages_javascript() {
    let mut creel = Creel::new(None);
    creel.write("groups/main/group.toml", "image = 'creel-browser'\nnetwork = 'none'");
    creel.output(&["skill", "add", "browser"]).await;
    let skill = creel.output(&["skill", "show", "browser"]).await;
    let start = skill.split("```").nth(1).unwrap().trim_start_matches("python");
    let rest = "browser.get('file:///workspace/a.html')\nprint(browser.find_element(By.TAG_NAME, 'body').text)\n\
                assert browser.save_screenshot('/tmp/page.png')\nbrowser.quit()";
    creel.write("groups/main/workspace/drive.py", format!("{start}{rest}"));
    creel.write("groups/main/workspace/a.html", "<body><script>document.write(6 * 7)</script>");
    creel.start().await;
    creel.warm_up("main").await;
    assert_eq!(creel.ask("main", "/sh python3 drive.py").await.lines().next(), Some("42"));
}
