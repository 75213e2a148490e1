//! Extra mounts: host folders that a group may see, and the rules that they must pass.

use std::{
    fmt,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, bail, ensure};
use serde::{Deserialize, Deserializer, Serialize, de};

use super::values::expand_tilde;

/// Folders and files that hold credentials. A mount may not be one, lie in one, or have one directly inside it.
const CREDENTIALS: &[&str] = &[
    ".ssh",
    ".gnupg",
    ".gpg",
    ".aws",
    ".azure",
    ".gcloud",
    ".kube",
    ".docker",
    ".password-store",
    ".netrc",
    ".pypirc",
    ".git-credentials",
    ".pgpass",
    ".vault-token",
    ".creel",
    "id_rsa",
    "id_ed25519",
];
/// The same, where programs keep them in the user's home folder among other things.
const IN_USER_HOME: &[&str] = &[
    ".config",
    ".local/share/keyrings",
    ".mozilla",
    ".npmrc",
    ".cargo/credentials.toml",
    ".claude",
    ".claude.json",
    ".codex",
];
/// Where the host's own secrets, devices and sockets are.
const SYSTEM: &[&str] =
    &["/proc", "/sys", "/dev", "/etc", "/run", "/var/run", "/boot", "/var/lib/docker", "/var/lib/containerd"];

/// An entry of `mounts` or of `mount_roots`: a path, or a table.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, remote = "Self")]
pub struct Mount {
    pub path: PathBuf,
    /// Its name under `/mnt`. The default is the path's last part.
    pub name: Option<String>,
    #[serde(default)]
    pub writable: bool,
}

impl Mount {
    pub fn access(&self) -> &'static str {
        if self.writable { "writable" } else { "read-only" }
    }
}

impl schemars::JsonSchema for Mount {
    fn schema_name() -> std::borrow::Cow<'static, str> {
        "Mount".into()
    }

    fn json_schema(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
        let properties = serde_json::json!({"path": {"type": "string"}, "name": {"type": "string"}, "writable": {"type": "boolean"}});
        schemars::json_schema!({"type": "object", "properties": properties, "required": ["path"]})
    }
}

impl Serialize for Mount {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        Self::serialize(self, serializer)
    }
}

impl<'de> Deserialize<'de> for Mount {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Visitor;

        impl<'de> de::Visitor<'de> for Visitor {
            type Value = Mount;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a path, or a table such as { path = \"~/notes\", writable = true }")
            }

            fn visit_str<E: de::Error>(self, path: &str) -> Result<Mount, E> {
                Ok(Mount { path: path.into(), name: None, writable: false })
            }

            fn visit_map<A: de::MapAccess<'de>>(self, table: A) -> Result<Mount, A::Error> {
                Mount::deserialize(de::value::MapAccessDeserializer::new(table))
            }
        }

        deserializer.deserialize_any(Visitor)
    }
}

/// A mount that has passed the rules.
#[derive(Clone, Debug, PartialEq)]
pub struct Granted {
    /// With every link resolved.
    pub source: PathBuf,
    pub target: String,
    pub writable: bool,
    /// The device and inode that were checked. The runner refuses to start if Docker has mounted anything else.
    pub identity: (u64, u64),
}

pub struct MountRules {
    pub roots: Vec<Mount>,
    pub user_home: Option<PathBuf>,
    /// Creel's home folder and Docker's socket.
    pub own: Vec<PathBuf>,
}

impl MountRules {
    /// The mounts that pass, and a sentence for each that does not.
    pub fn grant_all(&self, mounts: &[Mount]) -> (Vec<Granted>, Vec<String>) {
        let (mut granted, mut refused) = (Vec::<Granted>::new(), Vec::new());
        for mount in mounts {
            match self.grant(mount) {
                Ok(new) if granted.iter().all(|other| other.target != new.target) => granted.push(new),
                Ok(new) => refused.push(format!(
                    "{} is not mounted: {} is taken; give it a `name`",
                    mount.path.display(),
                    new.target
                )),
                Err(error) => refused.push(format!("{} is not mounted: {error:#}", mount.path.display())),
            }
        }
        (granted, refused)
    }

    pub fn grant(&self, mount: &Mount) -> anyhow::Result<Granted> {
        // An agent reads this too, and must not learn what lies outside the roots.
        const OUTSIDE: &str = "it cannot be opened, or is beneath none of the `mount_roots` in creel.toml";
        let path = expand_tilde(&mount.path)?;
        ensure!(path.is_absolute(), "the path must start with / or ~");
        let source = path.canonicalize().ok().context(OUTSIDE)?;
        let metadata = source.symlink_metadata()?;
        ensure!(
            source.to_str().is_some() && (metadata.is_dir() || metadata.is_file()),
            "it is not a plain folder or file"
        );
        let mut roots =
            self.roots.iter().filter(|root| resolve(&root.path).is_ok_and(|root| source.starts_with(root))).peekable();
        ensure!(roots.peek().is_some(), OUTSIDE);
        ensure!(
            !mount.writable || roots.any(|root| root.writable),
            "its entry in `mount_roots` lacks `writable = true`"
        );
        if let Some(forbidden) = self.forbidden(&source) {
            bail!("it would expose {}, which no sandbox may see", forbidden.display());
        }
        if let Some(link) = path
            .ancestors()
            .find(|link| link.is_symlink() && link.parent().is_some_and(|folder| self.agents_may_write(folder)))
        {
            bail!("{} is a link in a writable root, where an agent could have put it; name its target", link.display());
        }
        let name = mount.name.as_deref().or_else(|| mount.path.file_name()?.to_str()).unwrap_or_default();
        let plain = !name.is_empty()
            && name.len() <= 64
            && !name.starts_with('.')
            && !name.contains(|c: char| c == '/' || c.is_control());
        ensure!(plain, "give it a `name` that is one plain folder name");
        Ok(Granted {
            target: format!("/mnt/{name}"),
            writable: mount.writable,
            identity: (metadata.dev(), metadata.ino()),
            source,
        })
    }

    fn agents_may_write(&self, folder: &Path) -> bool {
        let mut writable = self.roots.iter().filter(|root| root.writable).flat_map(|root| resolve(&root.path));
        folder.canonicalize().is_ok_and(|folder| writable.any(|root| folder.starts_with(root)))
    }

    fn forbidden(&self, source: &Path) -> Option<PathBuf> {
        let is_credential = |path: &&Path| {
            path.file_name().is_some_and(|name| CREDENTIALS.iter().any(|known| name.eq_ignore_ascii_case(known)))
        };
        let around = source.ancestors().find(is_credential).map(Path::to_owned);
        let inside = || CREDENTIALS.iter().map(|name| source.join(name)).find(|path| path.symlink_metadata().is_ok());
        let in_user_home =
            self.user_home.iter().flat_map(|home| CREDENTIALS.iter().chain(IN_USER_HOME).map(|name| home.join(name)));
        let places = in_user_home.chain(SYSTEM.iter().map(PathBuf::from)).chain(self.own.iter().cloned());
        // Any of these may be a link, as dotfiles often are.
        let mut places = places.map(|place| place.canonicalize().unwrap_or(place));
        around.or_else(inside).or_else(|| places.find(|place| place.starts_with(source) || source.starts_with(place)))
    }
}

fn resolve(path: &Path) -> anyhow::Result<PathBuf> {
    let path = expand_tilde(path)?;
    ensure!(path.is_absolute(), "the path must start with / or ~");
    path.canonicalize().context("it cannot be opened")
}

#[cfg(test)]
mod tests {
    use std::{fs, os::unix::fs::symlink};

    use super::*;

    #[test]
    fn a_mount_must_lie_beneath_a_root_and_expose_nothing_forbidden() {
        let dir = tempfile::tempdir().unwrap();
        let at = |path: &str| dir.path().canonicalize().unwrap().join(path);
        for folder in [
            "me/notes",
            "me/code/app",
            "me/code-old",
            "me/dotfiles/keys",
            "me/.config/gh",
            "me/a/.aws/b",
            "me/srv/creel/groups",
            "me/d",
            "outside",
        ] {
            fs::create_dir_all(at(folder)).unwrap();
        }
        symlink(at("outside"), at("me/out")).unwrap();
        symlink(at("me/dotfiles/keys"), at("me/.ssh")).unwrap();
        let mount = |path: &str, writable| Mount { path: at(path), name: None, writable };
        let rules = MountRules {
            roots: vec![mount("me", false), mount("me/code", true)],
            user_home: Some(at("me")),
            own: vec![at("me/srv/creel"), at("me/d/docker.sock")],
        };

        assert_eq!(rules.grant(&mount("me/notes", false)).unwrap().target, "/mnt/notes");
        assert!(rules.grant(&mount("me/code/app", true)).unwrap().writable);
        for (path, writable, cause) in [
            ("me/notes", true, "`writable = true`"),
            ("me/code-old", true, "`writable = true`"),
            ("me/missing", false, "cannot be opened"),
            ("outside", false, "mount_roots"),
            ("me/out", false, "mount_roots"),
            ("me/notes/../../outside", false, "mount_roots"),
            ("me", false, "no sandbox may see"),
            ("me/.ssh", false, "no sandbox may see"),
            ("me/dotfiles", false, "no sandbox may see"),
            ("me/.config/gh", false, "no sandbox may see"),
            ("me/a", false, "no sandbox may see"),
            ("me/a/.aws/b", false, "no sandbox may see"),
            ("me/srv", false, "no sandbox may see"),
            ("me/srv/creel/groups", false, "no sandbox may see"),
            ("me/d", false, "no sandbox may see"),
        ] {
            let error = format!("{:#}", rules.grant(&mount(path, writable)).unwrap_err());
            assert!(error.contains(cause), "{path}: {error}");
        }
        assert!(rules.grant(&Mount { name: Some("../creel".into()), ..mount("me/notes", false) }).is_err());
        assert!(MountRules { roots: Vec::new(), ..rules }.grant(&mount("me/notes", false)).is_err());
    }
}
