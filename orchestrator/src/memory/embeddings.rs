//! Ranking by meaning, through an OpenAI-compatible `/embeddings`.

use std::time::{Duration, Instant};

use anyhow::ensure;
use serde::Deserialize;
use serde_json::json;

use crate::{
    config::{Endpoint, Settings},
    gateway,
    store::{Index, Ranking},
};

const BATCH: usize = 64;
/// One search embeds new passages for about this long. The rest are found by their words until a later one does.
const CATCH_UP: Duration = Duration::from_secs(10);
const TIMEOUT: Duration = Duration::from_secs(20);

/// Empty if no endpoint is set.
pub async fn rank(settings: &Settings, index: &Index, query: &str, limit: usize) -> anyhow::Result<Ranking> {
    let Some(endpoint) = &settings.embeddings else { return Ok(Vec::new()) };
    let (http, start) = (gateway::http_client(settings)?, Instant::now());
    let wanted = embed(&http, endpoint, &[creel_protocol::text::head(query, 2000)]).await?.concat();
    while start.elapsed() < CATCH_UP {
        let (ids, texts): (Vec<_>, Vec<_>) = index.without_vector(&endpoint.model, BATCH)?.into_iter().unzip();
        if ids.is_empty() {
            break;
        }
        let vectors = embed(&http, endpoint, &texts.iter().map(String::as_str).collect::<Vec<_>>()).await?;
        index.atomically(|| {
            ids.iter().zip(&vectors).try_for_each(|(id, vector)| index.set_vector(*id, &endpoint.model, vector))
        })?;
    }
    index.by_vector(&endpoint.model, &wanted, limit)
}

/// Each vector has the length 1.
async fn embed(http: &reqwest::Client, endpoint: &Endpoint, texts: &[&str]) -> anyhow::Result<Vec<Vec<f32>>> {
    #[derive(Deserialize)]
    struct Embedded {
        data: Vec<Item>,
    }
    #[derive(Deserialize)]
    struct Item {
        #[serde(default)]
        index: usize,
        embedding: Vec<f32>,
    }
    let sent = endpoint
        .post(http, "/embeddings")
        .json(&json!({"model": endpoint.model, "input": texts}))
        .timeout(TIMEOUT)
        .send()
        .await;
    let Embedded { mut data } =
        async { sent?.error_for_status()?.json().await }.await.map_err(reqwest::Error::without_url)?;
    ensure!(data.len() == texts.len(), "it gave {} vectors for {} texts", data.len(), texts.len());
    data.sort_by_key(|item| item.index);
    let scaled = data.into_iter().map(|Item { embedding, .. }| {
        let length = embedding.iter().map(|number| number * number).sum::<f32>().sqrt().max(f32::MIN_POSITIVE);
        embedding.iter().map(|number| number / length).collect()
    });
    Ok(scaled.collect())
}
