//! NanoClaw's allowlists of mounts and senders. An import never allows more than they did.

use std::{
    collections::HashMap,
    path::{Path, PathBuf},
};

use serde::{Deserialize, de::DeserializeOwned};

use super::Reader;
use crate::{
    config::{Mount, expand_tilde, read_text},
    import::Group,
    names::{ChatId, SenderId},
};

/// NanoClaw refuses these in any part of a path, whatever its allowlist says.
const ALWAYS_BLOCKED: &str = ".aws .azure credentials .docker .env .gcloud .gnupg .gpg id_ed25519 id_rsa .kube .netrc \
                              .npmrc private_key .pypirc .secret .ssh";

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct MountAllowlist {
    allowed_roots: Vec<Root>,
    blocked_patterns: Vec<String>,
    pub non_main_read_only: bool,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Root {
    path: PathBuf,
    #[serde(default)]
    allow_read_write: bool,
}

#[derive(Clone, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ExtraMount {
    host_path: PathBuf,
    container_path: Option<String>,
    readonly: Option<bool>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct SenderAllowlist {
    default: Option<Rule>,
    chats: HashMap<String, Rule>,
}

#[derive(Deserialize)]
struct Rule {
    allow: Allowed,
    mode: Option<String>,
}

#[derive(Deserialize)]
#[serde(untagged)]
enum Allowed {
    Listed(Vec<String>),
    /// `*`
    Word(String),
}

impl Reader<'_> {
    /// `None` if it is there and cannot be read.
    fn allowlist<T: DeserializeOwned + Default>(&mut self, name: &str, otherwise: &str) -> Option<T> {
        let path = self.config.join(name);
        if !path.exists() {
            self.leave(format!(
                "{}, which was not found. If NanoClaw has one, name its folder with --config.",
                path.display()
            ));
        }
        let parsed = read_text(&path)
            .and_then(|text| Ok(text.map(|text| serde_json::from_str(&text)).transpose()?.unwrap_or_default()));
        parsed
            .map_err(|error| self.leave(format!("{}, which cannot be read ({error:#}). {otherwise}", path.display())))
            .ok()
    }

    pub fn mount_roots(&mut self) {
        self.mounts = self.allowlist("mount-allowlist.json", "No mount is allowed.").unwrap_or_default();
        // There the first root that matches wins, and here any does.
        let all = &self.mounts.allowed_roots;
        let overlap = |one: &Root, other: &Root| real(&one.path).starts_with(real(&other.path));
        let roots = all.iter().enumerate().map(|(place, root)| Mount {
            path: root.path.clone(),
            name: None,
            writable: all[..=place]
                .iter()
                .all(|other| other.allow_read_write || !(overlap(root, other) || overlap(other, root))),
        });
        self.plan.mount_roots = roots.collect();
        if !self.mounts.blocked_patterns.is_empty() {
            self.leave(format!(
                "The blocked patterns {:?}. They were applied to the imported mounts only.",
                self.mounts.blocked_patterns
            ));
        }
    }

    pub fn add_mounts(&mut self, group: &mut Group, mounts: Vec<ExtraMount>) {
        for ExtraMount { host_path, container_path, readonly } in mounts {
            let (path, rules) = (real(&host_path), &self.mounts);
            let blocked = rules
                .blocked_patterns
                .iter()
                .map(String::as_str)
                .chain(ALWAYS_BLOCKED.split(' '))
                .any(|pattern| path.to_string_lossy().contains(pattern))
                || container_path
                    .as_ref()
                    .is_some_and(|name| name.starts_with('/') || name.contains("..") || name.contains(':'));
            let Some(root) =
                rules.allowed_roots.iter().find(|root| path.starts_with(real(&root.path))).filter(|_| !blocked)
            else {
                self.leave(format!(
                    "{}: the mount {}, which its allowlist does not allow.",
                    group.name,
                    host_path.display()
                ));
                continue;
            };
            let writable =
                readonly == Some(false) && root.allow_read_write && (group.name.is_main() || !rules.non_main_read_only);
            let name = container_path.as_ref().map(|name| name.trim_matches('/').replace('/', "-"));
            if let Some((old, new)) = container_path.zip(name.as_ref()).filter(|(old, new)| old != *new) {
                self.leave(format!(
                    "{}: the mount's name {old}. It is at /mnt/{new}: edit any task that uses it.",
                    group.name
                ));
            }
            group.settings.add.mounts.push(Mount { path: host_path, name, writable });
        }
    }

    pub fn sender_allowlist(&mut self) -> SenderAllowlist {
        let nobody = || SenderAllowlist {
            default: Some(Rule { allow: Allowed::Listed(Vec::new()), mode: None }),
            chats: HashMap::new(),
        };
        self.allowlist("sender-allowlist.json", "Only the owner is heard until you edit `senders`.")
            .unwrap_or_else(nobody)
    }

    pub fn add_senders(&mut self, group: &mut Group, list: &SenderAllowlist, jid: &str, chat: Option<&ChatId>) {
        let Some(rule) = list.chats.get(jid).or(list.default.as_ref()) else { return };
        let listed = match &rule.allow {
            Allowed::Word(word) if word == "*" => return,
            Allowed::Word(one) => std::slice::from_ref(one),
            Allowed::Listed(listed) => listed,
        };
        let channel = chat.map_or("whatsapp", ChatId::channel);
        only_these(
            group,
            listed
                .iter()
                .filter_map(|id| super::chat(id).map_or(format!("{channel}:{id}"), |id| id.to_string()).parse().ok()),
        );
        if rule.mode.as_deref() == Some("trigger") {
            self.leave(format!(
                "{}: the mode `trigger`. Messages of senders who are not listed are dropped, not kept as context.",
                group.name
            ));
        }
    }
}

fn real(path: &Path) -> PathBuf {
    expand_tilde(path).map_or_else(|_| path.into(), |path| path.canonicalize().unwrap_or(path))
}

/// The owner is always heard, and stands in the list so that it is never empty, which an edit would take for no change.
pub fn only_these(group: &mut Group, senders: impl Iterator<Item = SenderId>) {
    let own = &mut group.settings.add.senders;
    own.extend(senders);
    own.extend("local:owner".parse().ok().filter(|_| own.is_empty()));
    own.sort();
    own.dedup();
}
