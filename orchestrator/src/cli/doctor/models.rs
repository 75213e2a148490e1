//! Checks each model that a group uses: whether it answers and has a price, and how large a local server's context really is.

use anyhow::{Context, anyhow};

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
            // The default model has been tried already, through a sandbox.
            if settings.providers.default_model() != Some(model) {
                let answer = probe.try_model(model).await.map(|()| format!("{model} answers"));
                report.add(
                    "model",
                    answer.context(model.to_string()),
                    "Mend its name in group.toml, or its provider's key or URL.",
                );
            }
            if is_local(model.provider) {
                check_context(&probe, settings, group, model, report).await;
            } else {
                check_price(settings, model, report);
            }
        }
    }
    for (kind, route) in &settings.routes {
        if let Some(Err(missing)) = route.provider.as_ref().map(|provider| settings.providers.require(provider)) {
            report.add("route", Err(missing.into()), &format!("Mend [routes.{kind}] in creel.toml."));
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
