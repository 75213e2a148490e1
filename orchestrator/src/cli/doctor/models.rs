//! Checks each model that a group uses: whether it has a price, and how large a local server's context really is.

use anyhow::anyhow;

use super::Report;
use crate::{
    cli::context_advice::ContextAdvice,
    config::{GroupSettings, Groups, Home, ModelChoice, Settings},
    gateway::{Probe, is_local},
};

pub(super) async fn check(home: &Home, settings: &Settings, report: &mut Report) -> anyhow::Result<()> {
    let groups = Groups::open(home)?;
    let loaded: Vec<_> = groups.names()?.iter().filter_map(|name| groups.load(name).ok()).collect();
    let probe = Probe::new(settings)?;
    let mut checked = Vec::new();
    for group in loaded.iter().map(|group| &*group.settings) {
        for model in settings.providers.allowed_for(group) {
            let use_of_model = (model, settings.context_of(group, model));
            if checked.contains(&use_of_model) {
                continue;
            }
            checked.push(use_of_model);
            if is_local(model.provider) {
                check_context(&probe, settings, group, model, report).await;
            } else {
                check_price(settings, model, report);
            }
        }
    }
    Ok(())
}

fn check_price(settings: &Settings, model: ModelChoice<'_>, report: &mut Report) {
    if settings.prices.of(model).is_some() {
        return;
    }
    let mut remedy = format!("Give its `input` and `output` under [prices.{:?}] in creel.toml.", model.name);
    if !settings.prices.uses_built_in() {
        remedy += " If your prices are in US dollars, `currency = \"USD\"` under [budget] turns on the built-in ones.";
    }
    report.warn("price", format!("{model} has no price, so the money budget does not limit it"), remedy);
}

async fn check_context(
    probe: &Probe,
    settings: &Settings,
    group: &GroupSettings,
    model: ModelChoice<'_>,
    report: &mut Report,
) {
    let Some(context) = probe.context(model).await else { return };
    let advice = ContextAdvice::new(context, settings.context_of(group, model));
    let detail = format!("{model}: its {}", advice.finding);
    match advice.remedy {
        Some(remedy) if advice.is_serious => {
            report.add("context", Err(anyhow!(detail)), &remedy);
        }
        Some(remedy) => report.warn("context", detail, remedy),
        None => {
            report.add("context", Ok(detail), "");
        }
    }
}
