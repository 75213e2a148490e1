//! What a model costs and how large its context is: the owner's `[prices]`, and else the built-in table.

use std::collections::BTreeMap;

use serde::Deserialize;

use super::{KnownProvider, ModelChoice};
use crate::config::Money;

/// `scripts/update_prices.py` writes this, and its header describes the columns.
const TABLE: &str = include_str!("prices.tsv");

/// Models that only their maker runs, by the start of their name. Behind any proxy they still cost about the maker's
/// price. An open model on an unknown server may cost anything, or nothing.
const CLOSED_MODELS: [(&str, &str); 8] = [
    ("claude", "api.anthropic.com"),
    ("gpt-", "api.openai.com"),
    ("chatgpt", "api.openai.com"),
    ("o1", "api.openai.com"),
    ("o3", "api.openai.com"),
    ("o4", "api.openai.com"),
    ("gemini", "generativelanguage.googleapis.com"),
    ("grok", "api.x.ai"),
];
/// The usual price of a thousand web searches, for a model whose line has none.
const USUAL_SEARCH_PRICE: Money = Money(10_000_000);

/// What a million tokens of one model cost. A cache price that is left out is the input price.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Price {
    pub input: Money,
    pub output: Money,
    pub cache_read: Option<Money>,
    pub cache_write: Option<Money>,
    /// What a thousand of the provider's web searches cost.
    pub search: Option<Money>,
}

/// A model's prices, which may depend on the size of the request.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Tariff {
    usual: Price,
    /// The input size above which a request costs more, and its price then.
    long: Option<(u64, Price)>,
}

impl Tariff {
    pub fn for_input(&self, tokens: u64) -> Price {
        self.long.filter(|(threshold, _)| tokens > *threshold).map_or(self.usual, |(_, price)| price)
    }
}

impl From<Price> for Tariff {
    fn from(usual: Price) -> Self {
        Self { usual, long: None }
    }
}

pub struct Prices {
    /// By `MODEL` or `MODEL@PROVIDER`, in lower case.
    own: BTreeMap<String, Price>,
    in_dollars: bool,
}

impl Prices {
    /// The built-in prices are in US dollars, and must never be added to amounts in another currency. So they apply if
    /// the owner says that the currency is dollars, or has set no price that could be in another.
    pub fn new(own: BTreeMap<String, Price>, currency: Option<&str>) -> Self {
        let is_free = |price: &Price| {
            let optional = [price.cache_read, price.cache_write, price.search].into_iter().flatten();
            optional.chain([price.input, price.output]).all(|amount| amount == Money(0))
        };
        let in_dollars = match currency {
            Some(currency) => ["usd", "$", "us$"].contains(&currency.to_lowercase().as_str()),
            None => own.values().all(is_free),
        };
        Self { own, in_dollars }
    }

    pub fn uses_built_in(&self) -> bool {
        self.in_dollars
    }

    /// Whether the model has no price only because the built-in ones are off.
    pub fn withholds(&self, model: ModelChoice<'_>) -> bool {
        self.of(model).is_none() && Row::find(model).is_some()
    }

    pub fn of(&self, model: ModelChoice<'_>) -> Option<Tariff> {
        let name = model.name.to_lowercase();
        let built_in = Row::find(model).filter(|_| self.in_dollars).and_then(|row| row.tariff());
        let Some(own) = self.own.get(&format!("{name}@{}", model.provider.name)).or(self.own.get(&name)) else {
            return built_in;
        };
        let search = own.search.or(built_in.and_then(|tariff| tariff.usual.search));
        Some(Price { search, ..*own }.into())
    }
}

impl ModelChoice<'_> {
    /// The size of the model's context, if the built-in table has it.
    pub fn known_context(self) -> Option<u32> {
        Row::find(self)?.column(1)?.parse().ok()
    }
}

/// One line of [`TABLE`].
#[derive(Clone, Copy)]
struct Row(&'static str);

impl Row {
    fn find(model: ModelChoice<'_>) -> Option<Self> {
        let name = model.name.to_lowercase();
        let name = name.trim_start_matches("models/");
        if model.provider.name.as_str() == "ollama" {
            return None;
        }
        let own_section = section(model.provider.host()).or_else(|| {
            let known = KnownProvider::named(model.provider.name.as_str()).filter(|known| !known.is_generic())?;
            section(url::Url::parse(known.url).ok()?.host_str()?)
        });
        own_section.and_then(|section| Self::find_in(section, name)).or_else(|| {
            let plain_name = name.rsplit('/').next().filter(|plain| !plain.starts_with("gpt-oss"))?;
            let (_, maker) = CLOSED_MODELS.iter().find(|(start, _)| plain_name.starts_with(start))?;
            Self::find_in(section(maker)?, plain_name)
        })
    }

    fn find_in(section: &'static str, name: &str) -> Option<Self> {
        let find = |name: &str| section.lines().map(Self).find(|row| row.names(name));
        let without_variant = || name.rsplit_once(':').filter(|(_, variant)| *variant != "free");
        find(name).or_else(|| find(without_date(name)?)).or_else(|| find(without_variant()?.0))
    }

    fn names(self, name: &str) -> bool {
        self.column(0).unwrap_or_default().split(' ').any(|pattern| {
            match (pattern.strip_prefix('*'), pattern.strip_suffix('*')) {
                (Some(_), Some(_)) => name.contains(pattern.trim_matches('*')),
                (Some(end), None) => name.ends_with(end),
                (None, Some(start)) => name.starts_with(start),
                (None, None) => name == pattern,
            }
        })
    }

    fn column(self, index: usize) -> Option<&'static str> {
        self.0.split('\t').nth(index)
    }

    fn tariff(self) -> Option<Tariff> {
        let amount = |index| Money::try_from(self.column(index)?.parse::<f64>().ok()?).ok();
        let price_from = |first: usize| {
            Some(Price {
                input: amount(first)?,
                output: amount(first + 1)?,
                cache_read: amount(first + 2),
                cache_write: amount(first + 3),
                search: amount(6).or(Some(USUAL_SEARCH_PRICE)),
            })
        };
        let threshold = self.column(7).and_then(|tokens| tokens.parse().ok());
        Some(Tariff { usual: price_from(2)?, long: threshold.zip(price_from(8)) })
    }
}

/// The lines for the provider at this host.
fn section(host: &str) -> Option<&'static str> {
    let heading = format!("\n[{host}]\n");
    let start = memchr::memmem::find(TABLE.as_bytes(), heading.as_bytes())? + heading.len();
    let rest = TABLE.get(start..)?;
    rest.get(..memchr::memmem::find(rest.as_bytes(), b"\n[").unwrap_or(rest.len()))
}

/// A name such as `gpt-5.5-2026-04-23` or `claude-opus-5-20260101`, less its date.
fn without_date(name: &str) -> Option<&str> {
    let (start, date) = name.rsplit_once("-20")?;
    let is_date = matches!(date.len(), 6 | 8) && date.chars().all(|next| next.is_ascii_digit() || next == '-');
    is_date.then_some(start)
}

#[cfg(test)]
mod tests {
    use creel_protocol::Protocol;

    use super::*;
    use crate::config::{CATALOG, Provider};

    fn provider(name: &str, url: &str) -> Provider {
        let base_url = url.parse().unwrap();
        Provider { name: name.parse().unwrap(), protocol: Protocol::Chat, base_url, credential: None, model: None }
    }

    #[test]
    fn every_line_of_the_table_is_whole_and_every_default_model_has_one() {
        for line in TABLE.lines().filter(|line| !line.is_empty() && !line.starts_with(['#', '['])) {
            assert!(Row(line).tariff().is_some(), "{line}");
        }
        for known in CATALOG {
            let Some(name) = known.model else { continue };
            let model = ModelChoice { provider: &provider(known.name, known.url), name };
            assert!(Row::find(model).is_some(), "{name}");
        }
    }

    #[test]
    fn on_an_unknown_server_only_a_closed_model_has_a_built_in_price() {
        let prices = Prices::new(BTreeMap::new(), None);
        for (provider_name, name, expected) in [
            ("anthropic", "claude-sonnet-5-5", true),
            ("anthropic", "Claude-Sonnet-5-5-20260928", true),
            ("proxy", "openai/gpt-5.5", true),
            ("deepseek", "deepseek-flash", true),
            ("openrouter", "anthropic/claude-sonnet-5.5:nitro", true),
            ("openai", "deepseek-flash", false),
            ("openai", "gpt-oss-120b", false),
            ("ollama", "claude-sonnet-5-5", false),
        ] {
            let model = ModelChoice { provider: &provider(provider_name, "http://localhost:1"), name };
            assert_eq!(prices.of(model).is_some(), expected, "{name}@{provider_name}");
        }
    }

    #[test]
    fn built_in_dollars_are_never_mixed_with_prices_in_an_unnamed_currency() {
        let openai = provider("openai", "https://api.openai.com/v1");
        let own = |amount| BTreeMap::from([("gpt-4o".into(), Price { input: Money(amount), ..Price::default() })]);
        for (amount, currency, has_built_in) in
            [(7, None, false), (7, Some("usd"), true), (0, None, true), (0, Some("EUR"), false)]
        {
            let prices = Prices::new(own(amount), currency);
            let price_of = |name| prices.of(ModelChoice { provider: &openai, name });
            assert_eq!(price_of("gpt-4o").unwrap().usual.input, Money(amount));
            assert_eq!(price_of("gpt-5.5").is_some(), has_built_in);
        }
    }

    #[test]
    fn a_long_request_has_its_own_price() {
        let tariff = Row("m\t9\t1\t2\t\t\t\t1000\t3\t4").tariff().unwrap();
        let outputs = [1000, 1001].map(|tokens| tariff.for_input(tokens).output);
        assert_eq!(outputs, [Money(2_000_000), Money(4_000_000)]);
    }
}
