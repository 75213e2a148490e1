//! The images that Creel can build by itself: its own agent image, and any image with more Debian packages.

use std::{collections::HashMap, process::Stdio, sync::Arc, time::Duration};

use anyhow::{Context, anyhow, bail, ensure};
use bollard::query_parameters::{BuildImageOptions, CreateImageOptions};
use creel_protocol::text::{one_line, tail};
use futures_util::{StreamExt, TryStreamExt};
use serde::Serialize;
use sha2::{Digest, Sha256};
use tokio::{sync::Mutex, time::Instant};

use super::docker::{Docker, explain};
use crate::{
    config::{AGENT_IMAGE, GroupSettings, Settings},
    names::Package,
};

const AGENT_DOCKERFILE: &str = include_str!("../../embedded/agent.Dockerfile");
/// The images that are made on top of the agent image.
const VARIANTS: [(&str, &str); 3] = [
    ("creel-browser", include_str!("../../embedded/browser.Dockerfile")),
    ("creel-claude-code", include_str!("../../embedded/claude-code.Dockerfile")),
    ("creel-codex", include_str!("../../embedded/codex.Dockerfile")),
];
const BOOTSTRAP: &str = include_str!("../../embedded/bootstrap-base.sh");
const BASE: &str = "debian:bookworm-slim";
/// Stands in for it where no registry answers.
const LOCAL_BASE: &str = "creel-base";
const BUILD_TIMEOUT: Duration = Duration::from_secs(30 * 60);
/// A build that has failed is not tried again by itself for this long.
const REST: Duration = Duration::from_secs(300);

pub type Progress<'a> = &'a (dyn Fn(&str) + Sync);

/// What a group's sandbox starts from.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Image {
    base: String,
    packages: Vec<Package>,
}

impl Image {
    pub fn of(settings: &Settings, group: &GroupSettings) -> Self {
        let mut packages = group.packages.clone();
        packages.sort();
        packages.dedup();
        Self { base: settings.image_of(group).into(), packages }
    }

    /// Groups that ask for the same share one image.
    pub fn name(&self) -> String {
        match self.packages.is_empty() {
            true => self.base.clone(),
            false => format!(
                "creel-packages:{}",
                hex::encode(&Sha256::digest(format!("{} {}", self.base, self.list()))[..8])
            ),
        }
    }

    pub fn is_buildable(&self) -> bool {
        self.base_is_ours() || !self.packages.is_empty()
    }

    fn base_is_ours(&self) -> bool {
        self.base.trim_end_matches(":latest") == AGENT_IMAGE || self.variant().is_some()
    }

    fn variant(&self) -> Option<&'static str> {
        VARIANTS
            .iter()
            .find(|(name, _)| *name == self.base.trim_end_matches(":latest"))
            .map(|(_, dockerfile)| *dockerfile)
    }

    fn list(&self) -> String {
        self.packages.iter().map(ToString::to_string).collect::<Vec<_>>().join(" ")
    }
}

/// The engine lacks this image.
#[derive(Debug, thiserror::Error)]
#[error("Docker has no image `{}`. {}", .0.name(), if .0.is_buildable() { "`creel image build` makes it" } else { "Pull or build it" })]
pub struct NoImage(pub Image);

#[derive(Clone)]
pub struct Images {
    docker: Docker,
    /// Held during a build, so that there is one at a time. It holds the latest failures.
    building: Arc<Mutex<HashMap<String, (Instant, String)>>>,
}

impl Images {
    pub fn new(settings: &Settings) -> Self {
        Self { docker: Docker::new(settings.docker_host.clone(), String::new()), building: Arc::default() }
    }

    /// The engine's name and version.
    pub async fn engine(&self) -> anyhow::Result<String> {
        Ok(self.docker.engine().await.map_err(explain)?.description.clone())
    }

    pub async fn exists(&self, name: &str) -> anyhow::Result<bool> {
        match self.client().await?.inspect_image(name).await {
            Err(bollard::errors::Error::DockerResponseServerError { status_code: 404, .. }) => Ok(false),
            inspected => inspected.map(|_| true).map_err(explain),
        }
    }

    /// Builds what is missing of it.
    pub async fn provide(&self, image: &Image) -> anyhow::Result<()> {
        let (mut failures, name) = (self.building.lock().await, image.name());
        failures.retain(|_, (at, _)| at.elapsed() < REST);
        if let Some((_, cause)) = failures.get(&name) {
            bail!(cause.clone());
        }
        let built = async {
            if image.base_is_ours() && !self.exists(AGENT_IMAGE).await? {
                self.build_agent(false, &|_| {}).await?;
            }
            if let Some(dockerfile) = image.variant()
                && !self.exists(&image.base).await?
            {
                self.build(&image.base, dockerfile, AGENT_IMAGE, false, &|_| {}).await?;
            }
            if self.exists(&name).await? { Ok(()) } else { self.build_packages(image, false, &|_| {}).await }
        };
        let built = tokio::time::timeout(BUILD_TIMEOUT, built)
            .await
            .unwrap_or_else(|_| Err(anyhow!("its image took over 30 minutes to build")));
        built.inspect_err(|error| drop(failures.insert(name, (Instant::now(), format!("{error:#}")))))
    }

    /// Builds the agent image, and then what Creel can build of these. `fresh` fetches every package again.
    pub async fn build_all(&self, images: &[Image], fresh: bool, progress: Progress<'_>) -> anyhow::Result<()> {
        self.build_agent(fresh, progress).await?;
        for (index, image) in images.iter().enumerate() {
            if let Some(dockerfile) =
                image.variant().filter(|_| images[..index].iter().all(|other| other.base != image.base))
            {
                self.build(&image.base, dockerfile, AGENT_IMAGE, fresh, progress).await?;
            }
            if !image.packages.is_empty() && !images[..index].contains(image) {
                self.build_packages(image, fresh, progress).await?;
            }
        }
        Ok(())
    }

    async fn build_agent(&self, fresh: bool, progress: Progress<'_>) -> anyhow::Result<()> {
        let pull = async || {
            progress(&format!("Pulling {BASE}\n"));
            let options = CreateImageOptions { from_image: Some(BASE.into()), ..Default::default() };
            anyhow::Ok(
                self.client()
                    .await?
                    .create_image(Some(options), None, None)
                    .try_for_each(async |_| Ok(()))
                    .await
                    .is_ok(),
            )
        };
        let base = match (self.exists(BASE).await?, self.exists(LOCAL_BASE).await?) {
            (true, _) => BASE,
            (_, true) => LOCAL_BASE,
            _ if pull().await? => BASE,
            _ => self.bootstrap(progress).await.map(|()| LOCAL_BASE)?,
        };
        self.build(AGENT_IMAGE, AGENT_DOCKERFILE, base, fresh, progress).await
    }

    async fn bootstrap(&self, progress: Progress<'_>) -> anyhow::Result<()> {
        progress(
            "No registry answers. Bootstrapping the base image from Debian's packages instead (about a minute).\n",
        );
        let remedy = format!(
            "no registry answers for {BASE}. Load that image, or install mmdebstrap and the docker command so that Creel can make one"
        );
        let mut script = tokio::process::Command::new("bash");
        script
            .args(["-c", BOOTSTRAP, "bootstrap", LOCAL_BASE])
            .env("DOCKER_HOST", &self.docker.host)
            .stdin(Stdio::null())
            .kill_on_drop(true);
        let ran = script.output().await.context(remedy.clone())?;
        ensure!(ran.status.success(), "{remedy} ({})", one_line(tail(&String::from_utf8_lossy(&ran.stderr), 300), 300));
        Ok(())
    }

    async fn build_packages(&self, image: &Image, fresh: bool, progress: Progress<'_>) -> anyhow::Result<()> {
        ensure!(self.exists(&image.base).await?, NoImage(Image { base: image.base.clone(), packages: Vec::new() }));
        let dockerfile = format!(
            "ARG BASE\nFROM ${{BASE}}\nUSER root\n\
             RUN apt-get update && DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends {} \
             && rm -rf /var/lib/apt/lists/*\n",
            image.list()
        );
        self.build(&image.name(), &dockerfile, &image.base, fresh, progress).await
    }

    async fn build(
        &self,
        name: &str,
        dockerfile: &str,
        base: &str,
        nocache: bool,
        progress: Progress<'_>,
    ) -> anyhow::Result<()> {
        let (mut context, mut header) = (tar::Builder::new(Vec::new()), tar::Header::new_gnu());
        let authorities = ["/etc/ssl/certs/ca-certificates.crt", "/etc/pki/tls/certs/ca-bundle.crt"]
            .iter()
            .find_map(|path| std::fs::read(path).ok());
        for (name, content) in
            [("Dockerfile", dockerfile.as_bytes()), ("host-ca.crt", &authorities.unwrap_or_default())]
        {
            header.set_size(content.len() as u64);
            header.set_mode(0o644);
            context.append_data(&mut header, name, content)?;
        }
        let buildargs = Some(HashMap::from([("BASE".into(), base.into())]));
        let options = BuildImageOptions {
            dockerfile: "Dockerfile".into(),
            t: Some(name.into()),
            buildargs,
            nocache,
            rm: true,
            forcerm: true,
            ..Default::default()
        };
        let mut steps =
            self.client().await?.build_image(options, None, Some(bollard::body_full(context.into_inner()?.into())));
        // A line may come in several pieces.
        let mut output = String::new();
        while let Some(step) = steps.next().await {
            let text = step.map_err(|error| match output.lines().rfind(|line| line.starts_with("E: ")) {
                None => anyhow!("the image {name} could not be built ({error})"),
                Some(words) => anyhow!(
                    "the image {name} could not be built ({}). Check `packages`; `creel image build` shows more",
                    one_line(words, 300)
                ),
            })?;
            let text = console::strip_ansi_codes(&text.stream.unwrap_or_default()).into_owned();
            output = tail(&(output + text.as_str()), 4000).into();
            progress(&text);
        }
        Ok(())
    }

    async fn client(&self) -> anyhow::Result<&bollard::Docker> {
        Ok(&self.docker.engine().await.map_err(explain)?.client)
    }
}
