//! The groups on disk. Each use looks at the files afresh, so an edit by hand needs no restart.

use std::{
    collections::{BTreeMap, HashMap},
    fs,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    sync::{Arc, Mutex, PoisonError},
};

use anyhow::{Context, anyhow};

use super::{
    GroupEdit, GroupSettings, Home, Settings, broken_group::while_broken, private_dir, read_text, toml_file,
    write_private,
};
use crate::{
    names::{ChatId, GroupName, nearest},
    refusal::{Kind, refuse},
};

const GROUP_TOML: &str = include_str!("../../embedded/groups/main/group.toml");
const MAIN_INSTRUCTIONS: &str = include_str!("../../embedded/groups/main/AGENTS.md");
const GLOBAL_INSTRUCTIONS: &str = include_str!("../../embedded/groups/global/AGENTS.md");
pub const INSTRUCTIONS_BYTES: usize = 100_000;
/// Up to this many bound chats, each message has every group's file read.
const FEW_CHATS: usize = 100;
const SAVING_TIME: std::time::Duration = std::time::Duration::from_secs(2);

#[derive(Clone)]
pub struct Group {
    /// While the file is broken, these are what is sound of it, without any network, service, mount or link.
    pub settings: Arc<GroupSettings>,
    /// What is wrong with the file as it is now.
    pub problem: Option<String>,
    name: GroupName,
    home: Home,
}

impl Group {
    /// Everything that the owner wrote for this group and that is not in force.
    pub fn problems(&self, all: &Settings) -> Vec<String> {
        let broken = self.problem.iter().map(|problem| {
            format!("{problem} (until that is mended, the group has no network, services, mounts or links)")
        });
        let unknown = self.settings.services.iter().filter(|name| !all.services.contains_key(name));
        let unknown = unknown.map(|name| format!("creel.toml has no [services.{name}]; add it, and restart Creel"));
        broken
            .chain(all.mount_rules.grant_all(&self.settings.mounts).1)
            .chain(unknown)
            .chain(all.providers.problems_of(&self.settings))
            .chain(super::Library::of(&self.home, &self.name).problems)
            .collect()
    }
}

/// A file's text, with what it means.
struct Parsed {
    text: String,
    settings: Arc<GroupSettings>,
    stamp: Option<Stamp>,
}

/// A file with the same stamp has the same text.
#[derive(Clone, Copy, PartialEq)]
struct Stamp {
    file: (u64, u64),
    changed: (i64, i64),
}

impl Stamp {
    /// A file that has just changed has none, since a second change could fall in the same tick of its clock.
    fn of(path: &Path) -> Option<Self> {
        let file = fs::metadata(path).ok()?;
        let age = u64::try_from(chrono::Utc::now().timestamp() - file.ctime()).ok()?;
        (age > SAVING_TIME.as_secs())
            .then(|| Self { file: (file.dev(), file.ino()), changed: (file.ctime(), file.ctime_nsec()) })
    }
}

#[derive(Clone)]
pub struct Groups {
    home: Home,
    /// Each group's last good file.
    good: Arc<Mutex<HashMap<GroupName, Parsed>>>,
    /// The text that Creel itself last wrote to each group's file, which it does in one step.
    written: Arc<Mutex<HashMap<GroupName, String>>>,
    /// Where to look first for a chat's group.
    known_owners: Arc<Mutex<BTreeMap<ChatId, GroupName>>>,
}

impl Groups {
    /// Makes `global` and `main` if they are missing.
    pub fn open(home: &Home) -> anyhow::Result<Self> {
        let groups =
            Self { home: home.clone(), good: Arc::default(), written: Arc::default(), known_owners: Arc::default() };
        if !home.global().exists() {
            create_folder(&home.global(), &[("AGENTS.md", GLOBAL_INSTRUCTIONS)])?;
        }
        if !groups.exists(&GroupName::main()) {
            create_folder(
                &home.group(&GroupName::main()),
                &[("AGENTS.md", MAIN_INSTRUCTIONS), ("group.toml", GROUP_TOML)],
            )?;
        }
        Ok(groups)
    }

    pub fn home(&self) -> &Home {
        &self.home
    }

    pub fn exists(&self, name: &GroupName) -> bool {
        self.home.group(name).is_dir()
    }

    pub fn require(&self, name: &GroupName) -> anyhow::Result<()> {
        if self.exists(name) {
            return Ok(());
        }
        let names = self.names()?;
        let closest = nearest(name.as_str(), names.iter().map(GroupName::as_str)).unwrap_or("main");
        refuse!(NotFound, "There is no group `{name}`. Did you mean `{closest}`? `creel group add {name}` makes it.")
    }

    pub fn names(&self) -> anyhow::Result<Vec<GroupName>> {
        let mut names = Vec::new();
        for entry in fs::read_dir(self.home.groups()).context("cannot list the groups")? {
            let entry = entry.context("cannot list the groups")?;
            let Ok(name) = entry.file_name().to_string_lossy().parse::<GroupName>() else { continue };
            // The listing says this for nothing. Only a link, or a name in other letters, needs a look of its own.
            let plain = entry.file_name() == name.as_str() && entry.file_type().is_ok_and(|kind| kind.is_dir());
            if plain || self.exists(&name) {
                names.push(name);
            }
        }
        names.sort();
        names.dedup();
        Ok(names)
    }

    /// A sentence for each folder that looks like a group and is passed over for its name.
    pub fn misnamed(&self) -> anyhow::Result<Vec<String>> {
        let folders = creel_protocol::folder::names(&self.home.groups())?.into_iter();
        let folders = folders.filter(|folder| folder != "global" && !folder.starts_with('.'));
        let problems = folders.filter_map(|folder| match folder.parse::<GroupName>() {
            Ok(name) if name.as_str() == folder => None,
            _ if !self.home.groups().join(&folder).is_dir() => None,
            Ok(name) => Some(format!("the folder groups/{folder} is passed over; rename it to {name}")),
            Err(problem) => Some(format!("a folder in groups/ is passed over: {problem}")),
        });
        Ok(problems.collect())
    }

    /// Fails only if the group is missing.
    pub fn load(&self, name: &GroupName) -> anyhow::Result<Group> {
        self.require(name)?;
        self.read(name)
    }

    fn read(&self, name: &GroupName) -> anyhow::Result<Group> {
        let group = |settings, problem| Group { settings, problem, name: name.clone(), home: self.home.clone() };
        let (path, mut good) = (self.home.group_file(name), self.good.lock().unwrap_or_else(PoisonError::into_inner));
        let stamp = Stamp::of(&path);
        if let Some(known) = good.get(name).filter(|known| stamp.is_some() && known.stamp == stamp) {
            return Ok(group(Arc::clone(&known.settings), None));
        }
        let backup = self.home.group_state(name).join("last-good.toml");
        let current = read_text(&path).and_then(|text| match (text, good.get_mut(name)) {
            (Some(text), Some(known)) if text == known.text => {
                known.stamp = stamp;
                Ok(Arc::clone(&known.settings))
            }
            // An editor empties a file before it writes it, and the defaults may allow more than either version.
            (Some(text), Some(known)) if text.is_empty() && just_changed(&path) => Ok(Arc::clone(&known.settings)),
            (Some(text), _) => {
                let settings: Arc<GroupSettings> = Arc::new(toml_file::parse(&path, &text)?);
                if let Err(error) = self.keep_copy(name, &backup, &text) {
                    tracing::warn!("{error:#}");
                }
                good.insert(name.clone(), Parsed { text, settings: Arc::clone(&settings), stamp });
                Ok(settings)
            }
            // The defaults may allow more than the lost file did.
            (None, _) if backup.exists() => Err(anyhow!("{} is missing; put it back, even empty", path.display())),
            (None, _) => Ok(Arc::default()),
        });
        let problem = match current {
            Ok(settings) => return Ok(group(settings, None)),
            Err(error) => format!("{error:#}"),
        };
        let last_good = good.get(name).map(|known| known.text.clone()).or_else(|| read_text(&backup).ok().flatten());
        let broken = read_text(&path).ok().flatten().unwrap_or_default();
        Ok(group(Arc::new(while_broken(&last_good.unwrap_or_default(), &broken)), Some(problem)))
    }

    fn keep_copy(&self, name: &GroupName, backup: &Path, text: &str) -> anyhow::Result<()> {
        if read_text(backup)?.as_deref() == Some(text) {
            return Ok(());
        }
        self.home.make_folder_for(name, &self.home.group_state(name))?;
        write_private(backup, text)
    }

    /// Forgets the last good settings of a group that has been removed.
    pub(super) fn forget(&self, name: &GroupName) {
        self.good.lock().unwrap_or_else(PoisonError::into_inner).remove(name);
    }

    /// Each bound chat's group. A chat that several groups list belongs to none of them.
    pub fn bindings(&self) -> anyhow::Result<BTreeMap<ChatId, GroupName>> {
        let mut owners = BTreeMap::<ChatId, Option<GroupName>>::new();
        for name in self.names()? {
            for chat in self.read(&name).iter().flat_map(|group| &group.settings.chats) {
                let owner = owners.entry(chat.clone()).or_insert_with(|| Some(name.clone()));
                owner.take_if(|owner| *owner != name);
            }
        }
        Ok(owners.into_iter().filter_map(|(chat, owner)| Some((chat, owner?))).collect())
    }

    /// Among many chats, one stays with the group that it was last found in for as long as that group lists it.
    pub fn owner_of(&self, chat: &ChatId) -> anyhow::Result<Option<GroupName>> {
        let (chat, lock) = (chat.whole(), || self.known_owners.lock().unwrap_or_else(PoisonError::into_inner));
        let known = lock().get(&chat).cloned();
        if known.as_ref().is_some_and(|name| self.load(name).is_ok_and(|group| group.settings.chats.contains(&chat))) {
            return Ok(known);
        }
        let owners = self.bindings()?;
        let owner = owners.get(&chat).cloned();
        *lock() = if owners.len() > FEW_CHATS { owners } else { BTreeMap::new() };
        Ok(owner)
    }

    /// `wanted` if it is the group's, and else the group's first chat, and else its local one.
    pub fn chat_for(&self, name: &GroupName, wanted: Option<&ChatId>) -> ChatId {
        let (settings, local) = (self.load(name).map(|group| group.settings).unwrap_or_default(), ChatId::local(name));
        let wanted = wanted.filter(|chat| **chat == local || settings.chats.contains(&chat.whole()));
        wanted.or(settings.chats.first()).cloned().unwrap_or(local)
    }

    /// The text that `group.toml` would have after an edit.
    pub fn edited(&self, name: &GroupName, edit: &GroupEdit) -> anyhow::Result<String> {
        let path = self.home.group_file(name);
        let broken = |problem: String| Kind::Conflict.because(format!("{problem}. Mend that first."));
        if let Some(problem) = self.load(name)?.problem {
            return Err(broken(problem).into());
        }
        let text = read_text(&path)?.unwrap_or_default();
        let (old, mut document) =
            (toml_file::parse(&path, &text).map_err(|error| broken(error.to_string()))?, text.parse()?);
        edit.apply(&old, &mut document).map_err(|problem| Kind::Invalid.because(format!("In `{name}`, {problem}.")))?;
        // An empty file would be taken for one that is being saved.
        Ok(Some(document.to_string()).filter(|text| !text.is_empty()).unwrap_or_else(|| "\n".into()))
    }

    /// What a text would mean as a `group.toml`.
    pub fn parse(text: &str) -> anyhow::Result<GroupSettings> {
        toml_file::parse("group.toml".as_ref(), text)
    }

    pub fn edit(&self, name: &GroupName, edit: &GroupEdit) -> anyhow::Result<()> {
        self.save(name, &self.edited(name, edit)?)
    }

    /// Replaces the group's `group.toml`.
    pub fn save(&self, name: &GroupName, text: &str) -> anyhow::Result<()> {
        self.written.lock().unwrap_or_else(PoisonError::into_inner).insert(name.clone(), text.into());
        write_private(&self.home.group_file(name), text)
    }

    /// Whether an editor changed or removed the group's file a moment ago, and so may not have finished.
    pub fn may_be_half_saved(&self, name: &GroupName) -> bool {
        let path = self.home.group_file(name);
        if !path.exists() {
            return just_changed(&self.home.group(name));
        }
        let is_our_own = || {
            let text = read_text(&path).ok().flatten();
            text.is_some() && self.written.lock().unwrap_or_else(PoisonError::into_inner).get(name) == text.as_ref()
        };
        just_changed(&path) && !is_our_own()
    }

    /// The owner's instructions for every group, and for this one.
    pub fn instructions(&self, name: &GroupName) -> anyhow::Result<[String; 2]> {
        let read = |folder: PathBuf| {
            let path = folder.join("AGENTS.md");
            let text = read_text(&path)?.unwrap_or_default();
            anyhow::ensure!(
                text.len() <= INSTRUCTIONS_BYTES,
                "{} is over the limit of 100 KB; shorten it",
                path.display()
            );
            Ok(text)
        };
        Ok([read(self.home.global())?, read(self.home.group(name))?])
    }

    pub fn create(&self, name: &GroupName) -> anyhow::Result<()> {
        self.create_with(name, &GroupEdit::default())
    }

    /// The group appears with the edit applied, or not at all.
    pub fn create_with(&self, name: &GroupName, edit: &GroupEdit) -> anyhow::Result<()> {
        let mut document = GROUP_TOML.parse()?;
        edit.apply(&GroupSettings::default(), &mut document).map_err(|problem| Kind::Invalid.because(problem))?;
        create_folder(&self.home.group(name), &[("AGENTS.md", ""), ("group.toml", &document.to_string())])
    }

    /// A name like `title` that no group has.
    pub fn free_name(&self, title: &str) -> anyhow::Result<GroupName> {
        let stem = GroupName::like(title).map_or("chat".into(), |name| name.to_string());
        let names = [stem.clone()].into_iter().chain((2..100_000).map(|number| format!("{stem}-{number}")));
        names.filter_map(|name| name.parse().ok()).find(|name| !self.exists(name)).context("no name is free")
    }
}

fn just_changed(path: &Path) -> bool {
    let changed = path.metadata().and_then(|metadata| metadata.modified());
    changed.is_ok_and(|changed| changed.elapsed().is_ok_and(|age| age < SAVING_TIME))
}

/// The folder appears whole or not at all.
fn create_folder(folder: &Path, files: &[(&str, &str)]) -> anyhow::Result<()> {
    let draft = folder.with_file_name(format!(".{}", uuid::Uuid::new_v4().simple()));
    let made = private_dir(&draft.join("workspace"))
        .and_then(|()| files.iter().try_for_each(|(name, text)| write_private(&draft.join(name), text)))
        .and_then(|()| fs::rename(&draft, folder).with_context(|| format!("cannot make {}", folder.display())));
    made.inspect_err(|_| drop(fs::remove_dir_all(&draft)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn among_many_chats_one_that_is_moved_or_unbound_by_hand_is_seen_at_once() {
        let dir = tempfile::tempdir().unwrap();
        let (home, main, other) = (Home::open(dir.path()).unwrap(), GroupName::main(), "other".parse().unwrap());
        let groups = Groups::open(&home).unwrap();
        groups.create(&other).unwrap();
        let bind = |group: &GroupName, chats: std::ops::Range<usize>| {
            let chats: Vec<_> = chats.map(|number| format!("telegram:{number}")).collect();
            fs::write(home.group_file(group), format!("chats = {chats:?}")).unwrap();
        };
        let owner = || groups.owner_of(&"telegram:1".parse().unwrap()).unwrap();
        bind(&main, 1..2 * FEW_CHATS);
        assert_eq!([owner(), owner()], [Some(main.clone()), Some(main.clone())]);
        bind(&main, 2..2 * FEW_CHATS);
        bind(&other, 1..2);
        assert_eq!(owner(), Some(other.clone()));
        bind(&other, 0..0);
        assert_eq!(owner(), None);
    }

    #[test]
    fn the_last_good_settings_outlast_a_broken_edit_a_lost_file_and_a_restart() {
        let dir = tempfile::tempdir().unwrap();
        let (home, main) = (Home::open(dir.path()).unwrap(), GroupName::main());
        let groups = Groups::open(&home).unwrap();
        fs::write(home.group_file(&main), "imgae = 'x'").unwrap();
        assert!(groups.load(&main).unwrap().problem.is_some());
        fs::write(home.group_file(&main), "image = 'good'").unwrap();
        assert_eq!(groups.load(&main).unwrap().problem, None);
        fs::write(home.group_file(&main), "").unwrap();
        assert_eq!(groups.load(&main).unwrap().settings.image.as_deref(), Some("good"), "it is being saved");

        let check = |problem: &str| {
            for group in [groups.load(&main).unwrap(), Groups::open(&home).unwrap().load(&main).unwrap()] {
                assert_eq!(group.settings.image.as_deref(), Some("good"));
                assert!(group.problem.unwrap().contains(problem));
            }
        };
        fs::write(home.group_file(&main), "\nimgae = 'x'").unwrap();
        check("group.toml:2: unknown setting `imgae`; did you mean `image`?");
        fs::remove_file(home.group_file(&main)).unwrap();
        check("is missing");
    }

    #[test]
    fn a_broken_file_grants_nothing_outside_the_sandbox() {
        let good = "chats = ['a:1']\nservices = ['mail']\nmounts = ['/srv']\nlinks = ['other']\n";
        for mistake in ["network = 'off'", "netwrok = 'none'", "network = none", "[network"] {
            for was_good_before in [true, false] {
                let dir = tempfile::tempdir().unwrap();
                let home = Home::open(dir.path()).unwrap();
                let groups = Groups::open(&home).unwrap();
                let main = GroupName::main();
                if was_good_before {
                    fs::write(home.group_file(&main), good).unwrap();
                    groups.load(&main).unwrap();
                }
                fs::write(home.group_file(&main), format!("{good}{mistake}\n")).unwrap();

                let expected = GroupSettings {
                    chats: vec!["a:1".parse().unwrap()],
                    network: crate::config::Network(Vec::new()),
                    ..GroupSettings::default()
                };
                assert_eq!(*groups.load(&main).unwrap().settings, expected, "{mistake}");
            }
        }
    }

    #[test]
    fn an_edit_of_an_old_file_is_seen_though_it_keeps_its_size_and_time() {
        let (dir, main) = (tempfile::tempdir().unwrap(), GroupName::main());
        let home = Home::open(dir.path()).unwrap();
        let (groups, path) = (Groups::open(&home).unwrap(), home.group_file(&main));
        let save = |image: &str| {
            fs::write(&path, format!("image = '{image}'")).unwrap();
            fs::File::open(&path).unwrap().set_modified(std::time::UNIX_EPOCH).unwrap();
        };
        for image in ["a", "b"] {
            save(image);
            while Stamp::of(&path).is_none() {
                std::thread::sleep(SAVING_TIME / 20);
            }
            assert_eq!(groups.load(&main).unwrap().settings.image.as_deref(), Some(image));
        }
        for image in ["c", "d"] {
            save(image);
            assert_eq!(groups.load(&main).unwrap().settings.image.as_deref(), Some(image));
        }
    }
}
