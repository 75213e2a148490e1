//! What kind of engine answers, and how it sees this process's files.

use std::path::{Path, PathBuf};

use anyhow::Context;
use bollard::errors::Error;

pub struct Engine {
    pub client: bollard::Docker,
    /// Its name and version.
    pub description: String,
    pub cpus: f64,
    pub is_podman: bool,
    pub is_rootless: bool,
    /// If this process is in one of the engine's containers: each mount's path here, and its path for the engine.
    own_mounts: Option<Vec<(PathBuf, PathBuf)>>,
}

impl Engine {
    pub async fn connect(host: &str) -> Result<Self, Error> {
        let client = bollard::Docker::connect_with_host(host)?.negotiate_version().await?;
        let (info, version) = tokio::try_join!(client.info(), client.version())?;
        let is_podman = version.components.iter().flatten().any(|part| part.name.contains("Podman"));
        let mut own_mounts = None;
        for id in own_ids(&std::fs::read_to_string("/proc/self/mountinfo").unwrap_or_default()) {
            match client.inspect_container(id, None).await {
                Ok(own) => {
                    let mounts = own
                        .mounts
                        .into_iter()
                        .flatten()
                        .filter_map(|mount| Some((mount.destination?.into(), mount.source?.into())));
                    own_mounts = Some(mounts.collect());
                }
                // The container is another engine's, and this one runs inside it.
                Err(Error::DockerResponseServerError { status_code: 404, .. }) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(Self {
            description: format!(
                "{} {}",
                if is_podman { "Podman" } else { "Docker" },
                version.version.unwrap_or_default()
            ),
            cpus: info.ncpu.filter(|cpus| *cpus > 0).map_or(f64::MAX, |cpus| cpus as f64),
            is_rootless: info.security_options.iter().flatten().any(|option| option.contains("rootless")),
            is_podman,
            own_mounts,
            client,
        })
    }

    /// The engine's name for a file of ours.
    pub fn path(&self, path: &Path) -> anyhow::Result<PathBuf> {
        let Some(mounts) = &self.own_mounts else { return Ok(path.into()) };
        translate(mounts, path).with_context(|| {
            format!(
                "{} is only inside Creel's own container, where no sandbox can reach it. Put it on a volume",
                path.display()
            )
        })
    }
}

/// An engine mounts a container's `/etc/hostname` from a folder that is named by the container's id.
fn own_ids(mountinfo: &str) -> impl Iterator<Item = &str> {
    let roots = mountinfo.lines().filter_map(|line| match line.split(' ').collect::<Vec<_>>()[..] {
        [_, _, _, root, "/etc/hostname", ..] => Some(root),
        _ => None,
    });
    roots
        .flat_map(|root| root.split('/'))
        .filter(|part| part.len() == 64 && part.bytes().all(|byte| byte.is_ascii_hexdigit()))
}

fn translate(mounts: &[(PathBuf, PathBuf)], path: &Path) -> Option<PathBuf> {
    let beneath = mounts.iter().filter_map(|(here, there)| Some((there, path.strip_prefix(here).ok()?)));
    beneath
        .min_by_key(|(_, rest)| rest.components().count())
        .map(|(there, rest)| there.components().chain(rest.components()).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_is_translated_by_the_deepest_mount_of_our_own_container() {
        let (own, other) = ("a".repeat(64), "b".repeat(64));
        let mountinfo = format!(
            "1 0 8:1 /docker/volumes/{other}/_data /data rw - ext4 /dev/sda rw\n\
             2 0 8:1 /docker/containers/{own}/hostname /etc/hostname rw - ext4 /dev/sda rw"
        );
        assert_eq!(own_ids(&mountinfo).collect::<Vec<_>>(), [own]);
        let mounts =
            [("/data/state", "/volume"), ("/data", "/srv/home")].map(|(here, there)| (here.into(), there.into()));
        for (path, expected) in [
            ("/data/groups/a", Some("/srv/home/groups/a")),
            ("/data/state/run", Some("/volume/run")),
            ("/database", None),
        ] {
            assert_eq!(translate(&mounts, path.as_ref()), expected.map(PathBuf::from));
        }
    }
}
