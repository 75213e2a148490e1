//! `creel backup`, `restore`, `import` and `image build`. They work on files and on Docker, not through the orchestrator.

use std::{io::Write, path::Path};

use anyhow::anyhow;

use super::{arguments::Import, print, printable};
use crate::{
    app::Lock,
    config::{Groups, Home, Settings},
    import,
    sandbox::{Image, Images},
    upkeep,
};

pub fn backup(home: &Home, file: Option<&Path>, with_secrets: bool) -> anyhow::Result<()> {
    let dated = chrono::Utc::now().format("creel-%Y%m%d-%H%M%S.tar.gz").to_string();
    let file = file.map_or(dated.clone().into(), |file| if file.is_dir() { file.join(dated) } else { file.into() });
    for left_out in upkeep::backup::write(home, &file, with_secrets)? {
        eprintln!("creel: left out {}", printable(&left_out));
    }
    let secrets = if with_secrets {
        "It holds your keys and tokens."
    } else {
        "It holds no .env, API token or webhook secret; --with-secrets adds them."
    };
    print(&format!("Wrote {}. {secrets}", file.display()));
    Ok(())
}

pub async fn restore(home: &Home, file: &Path) -> anyhow::Result<()> {
    let _lock = while_stopped(home).await?;
    let next = match upkeep::restore::restore(home, file)? {
        true => "",
        false => " It held no secrets: put your keys in .env, and run `creel webhook rotate` for each webhook.",
    };
    print(&format!("Restored into {}.{next}", home.root().display()));
    Ok(())
}

pub async fn import(Import { from, dir, dry_run, config }: &Import) -> anyhow::Result<()> {
    let mut plan = import::read(*from, dir, config.as_deref())?;
    let done = match dry_run {
        true => plan.groups.iter().map(ToString::to_string).chain(plan.settings_lines()).collect(),
        false => {
            let home = Home::from_environment()?;
            let _lock = while_stopped(&home).await?;
            import::apply(&home, &mut plan).await?
        }
    };
    print(&format!("{}\n- {}", if *dry_run { "Would import:" } else { "Imported:" }, done.join("\n- ")));
    if !plan.left.is_empty() {
        print(&format!("\nNot carried over:\n- {}", plan.left.join("\n- ")));
    }
    Ok(())
}

pub async fn build_images(home: &Home, settings: &Settings, fresh: bool) -> anyhow::Result<()> {
    let groups = Groups::open(home)?;
    let loaded = groups.names()?.into_iter().flat_map(|name| groups.load(&name));
    let images: Vec<_> = loaded.map(|group| Image::of(settings, &group.settings)).collect();
    Images::new(settings)
        .build_all(&images, fresh, &|text| drop(write!(std::io::stderr(), "{}", printable(text))))
        .await?;
    print("Built. A sandbox gets its new image the next time it starts.");
    Ok(())
}

async fn while_stopped(home: &Home) -> anyhow::Result<Lock> {
    Lock::acquire(home).await?.map_err(|holder| {
        anyhow!("Creel is running for {}, as process {}. Stop it first", home.root().display(), holder.pid)
    })
}
