//! Carries out a plan. Each part is noted as it is done, so a second run adds only what is new and undoes no later edit.

use std::{io, path::Path};

use anyhow::Context;
use toml_edit::DocumentMut;

use super::{Files, Group, Plan};
use crate::{
    config::{Env, GroupEdit, Groups, Home, Mount, private_dir, read_text, save_to_dotenv, write_private},
    confined::{Entry, Folder},
    names::{ChatId, GroupName},
    store::{Db, NewMessage, Store, Task},
};

/// Returns what was done, a line each, and adds what was not to the plan.
pub async fn apply(home: &Home, plan: &mut Plan) -> anyhow::Result<Vec<String>> {
    let (groups, store) = (Groups::open(home)?, Store::open(&home.database())?);
    let mut done = Vec::new();
    for group in std::mem::take(&mut plan.groups) {
        // The name is on disk before the folder is, so that a run that is cut short goes on in the same group.
        let (known, key, wanted) = (groups.clone(), format!("{}/group/{}", plan.source, group.key), group.name.clone());
        let name = store.run(move |db| choose_name(db, &known, &key, wanted)).await?;
        let (known, source, context) = (groups.clone(), plan.source.clone(), format!("cannot import {}", group.key));
        let imported = store.run(move |db| {
            let mut importer = Importer { db, groups: &known, source, left: Vec::new() };
            Ok((importer.group(&Group { name, ..group })?, importer.left))
        });
        let (line, left) = imported.await.context(context)?;
        done.push(line);
        plan.left.extend(left);
    }

    let (global, roots, variables) = (plan.global.clone(), plan.mount_roots.clone(), plan.variables.clone());
    let (lines, source) = (plan.settings_lines(), plan.source.clone());
    let shared = store.run(move |db| {
        let mut importer = Importer { db, groups: &groups, source, left: Vec::new() };
        let first = importer.is_first("settings")?;
        if first {
            global.iter().try_for_each(|files| importer.copy(files, &groups.home().global_workspace()))?;
            importer.variables(variables)?;
            add_mount_roots(groups.home(), &roots)?;
        }
        Ok((first, importer.left))
    });
    let (first, left) = shared.await?;
    done.extend(lines.into_iter().filter(|_| first));
    plan.left.extend(left);
    Ok(done)
}

/// Only `main` joins the group of its name. Any other that exists is somebody's own trust boundary.
fn choose_name(db: &Db, groups: &Groups, key: &str, wanted: GroupName) -> anyhow::Result<GroupName> {
    if let Some(name) = db.imported(key)? {
        return name.parse().map_err(anyhow::Error::msg);
    }
    let name = if wanted.is_main() { wanted } else { groups.free_name(wanted.as_str())? };
    db.note_import(key, name.as_str()).map(|()| name)
}

struct Importer<'a> {
    db: &'a Db,
    groups: &'a Groups,
    source: String,
    left: Vec<String>,
}

impl Importer<'_> {
    fn is_first(&self, what: &str) -> anyhow::Result<bool> {
        let key = format!("{}/{what}", self.source);
        let first = self.db.imported(&key)?.is_none();
        self.db.note_import(&key, "").map(|()| first)
    }

    fn group(&mut self, group: &Group) -> anyhow::Result<String> {
        let (name, first) = (&group.name, self.is_first(&format!("files/{}", group.key))?);
        if first {
            self.fill(group)?;
        } else if !self.groups.exists(name) {
            return Ok(format!("nothing for {name}, which was imported and then removed"));
        }
        let (mut tasks, mut messages) = (0, 0);
        for task in &group.tasks {
            if self.is_first(&format!("task/{}/{}", group.key, task.key))? {
                self.db
                    .save_task(&Task { paused: task.paused, ..self.db.add_task(name, &task.plan, task.next_at)? })?;
                tasks += 1;
            }
        }
        let local = ChatId::local(name);
        for old in &group.history {
            let (chat, id) = (old.chat.as_ref().unwrap_or(&local), format!("imported/{}", old.key));
            let message =
                NewMessage { group: name, chat, sender: &old.sender, text: &old.text, external_id: Some(&id) };
            messages += usize::from(self.db.add_old_message(&message, old.role, old.at)?);
        }
        Ok(format!(
            "the group {name}{}, with new tasks: {tasks}, new messages: {messages}",
            if first { "" } else { " again (its files and settings stay as they are)" }
        ))
    }

    fn fill(&mut self, group: &Group) -> anyhow::Result<()> {
        let (name, home, bound) = (&group.name, self.groups.home(), self.groups.bindings()?);
        if !self.groups.exists(name) {
            self.groups.create(name)?;
        }
        let mut settings: GroupEdit = group.settings.clone();
        settings.add.chats.retain(|chat| {
            let other = bound.get(chat).filter(|other| *other != name);
            self.left.extend(other.map(|other| format!("{name}: the chat {chat}, which belongs to `{other}`.")));
            other.is_none()
        });
        if bound.values().any(|other| other == name) {
            (settings.trigger, settings.requires_trigger) = (None, None);
            self.left.push(format!("{name}: its trigger, since `{name}` has chats already and keeps its own."));
        }
        self.groups.edit(name, &settings)?;
        let instructions = home.group(name).join("AGENTS.md");
        let old = read_text(&instructions)?.unwrap_or_default();
        if !old.contains(group.instructions.trim()) {
            write_private(&instructions, format!("{old}\n{}\n", group.instructions.trim()).trim_start())?;
        }
        group.workspace.iter().try_for_each(|files| self.copy(files, &home.workspace(name)))?;
        group.skills.iter().try_for_each(|files| self.copy(files, &home.group(name).join("skills")))
    }

    fn copy(&mut self, files: &Files, to: &Path) -> anyhow::Result<()> {
        private_dir(to)?;
        let (from, to) =
            (Folder::open(&files.folder).with_context(|| files.folder.display().to_string())?, Folder::open(to)?);
        let walked = from.walk(&mut |path, entry| {
            let copied = match entry {
                _ if files.except.iter().any(|name| path == Path::new(name)) => return Ok(false),
                Entry::File(file, _) if files.memory.is_some_and(|name| path == Path::new(name)) => {
                    add_memory(&to, file)
                }
                Entry::File(file, metadata) => to.create(path, &metadata, file),
                Entry::Folder => to.create_folder(path),
                Entry::Link(_) => Err(io::Error::other("it is a link")),
                Entry::Unreadable(error) => Err(error),
            };
            match copied {
                Err(error) if error.kind() == io::ErrorKind::StorageFull => return Err(error),
                Err(error) => self.left.push(format!("{:?}: {error}.", files.folder.join(path))),
                Ok(()) => {}
            }
            Ok(true)
        });
        walked.with_context(|| format!("cannot copy {}", files.folder.display()))
    }

    fn variables(&mut self, mut variables: Vec<(&'static str, String)>) -> anyhow::Result<()> {
        let path = self.groups.home().dotenv_file();
        let own = Env::load(&path, &[], [])?;
        variables.retain(|(name, value)| {
            let set = own.get::<String>(name).ok().flatten();
            self.left
                .extend(set.as_ref().filter(|set| *set != value).map(|_| format!("{name}, which .env sets already.")));
            set.is_none()
        });
        if variables.is_empty() { Ok(()) } else { save_to_dotenv(&path, &variables) }
    }
}

fn add_memory(workspace: &Folder, file: impl io::Read) -> io::Result<()> {
    const MEMORY: &str = "MEMORY.md";
    let mut bytes = Vec::new();
    io::Read::read_to_end(&mut file.take(16 << 20), &mut bytes)?;
    // A file in an unknown encoding keeps its bytes.
    let bytes = creel_protocol::text::decode(&bytes).map_or(bytes, String::into_bytes);
    match workspace.read(MEMORY.as_ref(), 16 << 20) {
        Ok(old) if memchr::memmem::find(&old, &bytes).is_some() => Ok(()),
        Ok(_) => workspace.append(MEMORY.as_ref(), &[b"\n", &bytes[..]].concat()),
        Err(_) => workspace.append(MEMORY.as_ref(), &bytes),
    }
}

fn add_mount_roots(home: &Home, roots: &[Mount]) -> anyhow::Result<()> {
    if roots.is_empty() {
        return Ok(());
    }
    let path = home.settings_file();
    let mut document: DocumentMut =
        read_text(&path)?.unwrap_or_default().parse().with_context(|| path.display().to_string())?;
    crate::config::add_mounts(&mut document, "mount_roots", roots);
    write_private(&path, &document.to_string())
}
