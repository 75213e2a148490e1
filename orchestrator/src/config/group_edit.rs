//! A change to a group's settings, and how it is written into `group.toml` without disturbing the rest.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use toml_edit::{Array, DocumentMut, InlineTable, Item, TableLike, Value};

use super::{GroupSettings, HostRule, Money, Mount, values::expand_tilde};
use crate::names::{ChatId, GroupName, Package, SenderId, ServiceName};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct GroupEdit {
    pub group: Option<GroupName>,
    pub add: Entries,
    pub remove: Entries,
    /// Here and in `image`, "default" clears it
    pub model: Option<String>,
    pub image: Option<String>,
    pub trigger: Option<String>,
    pub requires_trigger: Option<bool>,
    pub budget_tokens: Option<u64>,
    #[schemars(with = "Option<f64>")]
    pub budget_money: Option<Money>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Entries {
    pub chats: Vec<ChatId>,
    pub senders: Vec<SenderId>,
    pub network: Vec<HostRule>,
    pub services: Vec<ServiceName>,
    pub mounts: Vec<Mount>,
    pub packages: Vec<Package>,
}

impl GroupEdit {
    /// Whether it could let the group reach, hear or spend more. Another model may have no price, and so no limit.
    pub fn widens(&self) -> bool {
        *self != Self { group: self.group.clone(), remove: self.remove.clone(), ..Self::default() }
    }

    /// A line for each change. Free text is quoted, so that none can pose as another line.
    pub fn describe(&self) -> Vec<String> {
        let Self { group: _, add, remove, model, image, trigger, requires_trigger, budget_tokens, budget_money } = self;
        let mut lines = Vec::new();
        for (verb, Entries { chats, senders, network, services, mounts, packages }) in
            [("remove", remove), ("add", add)]
        {
            lines.extend(chats.iter().map(|chat| format!("{verb} the chat {chat}")));
            lines.extend(senders.iter().map(|sender| {
                format!("{verb} the allowed sender {sender} (with any listed, no other member is heard)")
            }));
            lines.extend(network.iter().map(|rule| format!("{verb} the network rule {rule}")));
            lines.extend(services.iter().map(|service| format!("{verb} the service {service}")));
            lines.extend(packages.iter().map(|package| format!("{verb} the Debian package {package}")));
            lines.extend(mounts.iter().map(|mount| {
                let name = mount.name.iter().map(|name| format!(", named {name:?}")).collect::<String>();
                format!("{verb} the mount {:?}, {}{name}", mount.path, mount.access())
            }));
        }
        for (name, text) in [("model", model), ("image", image), ("trigger", trigger)] {
            lines.extend(text.iter().map(|text| format!("set {name} to {text:?}")));
        }
        lines.extend(requires_trigger.map(|value| format!("set requires_trigger to {value}")));
        lines.extend(budget_tokens.map(|tokens| format!("set the daily budget of tokens to {tokens}")));
        lines.extend(budget_money.map(|money| format!("set the daily budget of money to {money}")));
        lines
    }

    /// This edit without the removals that `settings` show to have been made already.
    pub fn still_to_do(&self, settings: &GroupSettings) -> Self {
        fn listed<T: Entry + Clone>(entries: &[T], list: &[T]) -> Vec<T> {
            entries.iter().filter(|entry| list.iter().any(|own| own.is(entry))).cloned().collect()
        }
        let remove = Entries {
            chats: listed(&self.remove.chats, &settings.chats),
            senders: listed(&self.remove.senders, settings.senders.as_deref().unwrap_or_default()),
            network: listed(&self.remove.network, &settings.network.0),
            services: listed(&self.remove.services, &settings.services),
            mounts: listed(&self.remove.mounts, &settings.mounts),
            packages: listed(&self.remove.packages, &settings.packages),
        };
        Self { remove, ..self.clone() }
    }

    /// `old` is what `document` says. An error names what cannot be removed.
    pub(super) fn apply(&self, old: &GroupSettings, document: &mut DocumentMut) -> Result<(), String> {
        let (Self { add, remove, .. }, table) = (self, document.as_table_mut());
        edit_list(table, "chats", &old.chats, (&add.chats, &remove.chats))?;
        edit_list(table, "senders", old.senders.as_deref().unwrap_or_default(), (&add.senders, &remove.senders))?;
        edit_list(table, "network", &old.network.0, (&add.network, &remove.network))?;
        edit_list(table, "services", &old.services, (&add.services, &remove.services))?;
        edit_list(table, "packages", &old.packages, (&add.packages, &remove.packages))?;
        edit_list(table, "mounts", &old.mounts, (&add.mounts, &remove.mounts))?;
        for (key, text) in [("model", &self.model), ("image", &self.image), ("trigger", &self.trigger)] {
            match text.as_deref().map(str::trim) {
                Some("" | "default") => drop(table.remove(&spelling(table, key))),
                Some(text) => set(table, key, text.into()),
                None => {}
            }
        }
        self.requires_trigger.into_iter().for_each(|value| set(table, "requires_trigger", value.into()));
        let tokens = self.budget_tokens.map(|tokens| ("tokens", i64::try_from(tokens).unwrap_or(i64::MAX).into()));
        for (key, value) in tokens.into_iter().chain(self.budget_money.map(|money| ("money", f64::from(money).into())))
        {
            let budget = table.entry(&spelling(table, "budget")).or_insert_with(toml_edit::table);
            set(budget.as_table_like_mut().ok_or("`budget` is not a table")?, key, value);
        }
        Ok(())
    }
}

trait Entry: PartialEq {
    fn value(&self) -> Value;

    fn is(&self, other: &Self) -> bool {
        self == other
    }
}

impl<T: std::fmt::Display + PartialEq> Entry for T {
    fn value(&self) -> Value {
        self.to_string().into()
    }
}

impl Entry for Mount {
    fn value(&self) -> Value {
        let mut table = InlineTable::from_iter([("path", self.path.to_string_lossy().as_ref())]);
        table.extend(self.name.as_deref().map(|name| ("name", name)));
        table.extend(self.writable.then_some(("writable", true)));
        table.into()
    }

    fn is(&self, other: &Self) -> bool {
        expand_tilde(&self.path).ok() == expand_tilde(&other.path).ok()
    }
}

fn edit_list<T: Entry>(
    table: &mut dyn TableLike,
    key: &str,
    old: &[T],
    (add, remove): (&[T], &[T]),
) -> Result<(), String> {
    if let Some(absent) = remove.iter().find(|entry| !old.iter().any(|own| own.is(entry))) {
        return Err(format!("`{key}` does not list {}", absent.value()));
    }
    if add.is_empty() && remove.is_empty() {
        return Ok(());
    }
    // The file's own list is edited where there is one, since it may hold comments.
    let written = table.get(&spelling(table, key)).and_then(Item::as_array).cloned();
    let mut list: Array = written.unwrap_or_else(|| old.iter().map(Entry::value).collect());
    let mut stays = old.iter().map(|own| !remove.iter().chain(add).any(|entry| own.is(entry)));
    list.retain(|_| stays.next().unwrap_or(true));
    add.iter().for_each(|entry| list.push(entry.value()));
    set(table, key, list.into());
    Ok(())
}

/// For `creel.toml`, whose `mount_roots` have the form of a group's `mounts`.
pub fn add_mounts(document: &mut DocumentMut, key: &str, mounts: &[Mount]) {
    let table = document.as_table_mut();
    let mut list = table.get(&spelling(table, key)).and_then(Item::as_array).cloned().unwrap_or_default();
    mounts.iter().for_each(|mount| list.push(mount.value()));
    set(table, key, list.into());
}

/// The key as the file has it.
pub(super) fn spelling(table: &dyn TableLike, key: &str) -> String {
    table.iter().map(|(own, _)| own).find(|own| own.trim().eq_ignore_ascii_case(key)).unwrap_or(key).into()
}

fn set(table: &mut dyn TableLike, key: &str, mut value: Value) {
    let item = table.entry(&spelling(table, key)).or_insert(Item::None);
    if let Some(old) = item.as_value() {
        *value.decor_mut() = old.decor().clone();
    }
    *item = value.into();
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn edited(text: &str, edit: serde_json::Value) -> Result<String, String> {
        let (old, mut document) = (crate::config::toml_file::parse("x".as_ref(), text).unwrap(), text.parse().unwrap());
        serde_json::from_value::<GroupEdit>(edit).unwrap().apply(&old, &mut document).map(|()| document.to_string())
    }

    #[test]
    fn an_edit_keeps_comments_spelling_and_what_was_allowed_by_default() {
        let text = "# mine\nChats = [\n  'a:1', # home\n  'a:2',\n]\nMODEL = 'x' # cheap\n[Budget]\nmoney = 1\n";
        let edit = json!({"add": {"network": ["nas.lan"]}, "model": "y\"\n", "budget_tokens": 5});
        assert_eq!(
            edited(text, edit).unwrap(),
            "# mine\nChats = [\n  'a:1', # home\n  'a:2',\n]\nMODEL = 'y\"' # cheap\nnetwork = [\"public\", \"nas.lan\"]\n\
             [Budget]\nmoney = 1\ntokens = 5\n"
        );
        assert_eq!(edited("", json!({"remove": {"network": ["public"]}})).unwrap(), "network = []\n");
        assert_eq!(
            edited("network = 'none'", json!({"add": {"network": ["a.example"]}})).unwrap(),
            "network = [\"a.example\"]\n"
        );
        assert_eq!(edited(text, json!({"remove": {"chats": ["a:3"]}})).unwrap_err(), "`chats` does not list \"a:3\"");
    }
}
