//! `creel skill`. A skill is a folder, so these commands only copy and delete folders.

use std::{
    fs::{self, Permissions},
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, ensure};
use clap::{Args, Subcommand};
use creel_protocol::Skill;

use super::print;
use crate::{
    config::{Groups, Home, read_skill, read_text},
    confined::{Entry, Folder},
    names::GroupName,
};

const BROWSER: &str = include_str!("../../embedded/browser-skill.md");
/// How deep a repository is searched for skills.
const DEPTH: usize = 3;

#[derive(Args)]
pub struct Skills {
    #[command(subcommand)]
    verb: Verb,
    /// Without it, the skills that every group has
    #[arg(short, long, global = true)]
    group: Option<GroupName>,
}

#[derive(Subcommand)]
enum Verb {
    /// Copy a skill, or each skill beneath a folder or in a git repository. `browser` is built in
    Add {
        #[arg(value_name = "PATH|GIT-URL")]
        source: String,
    },
    /// List the skills
    List,
    /// Print a skill's SKILL.md
    Show { name: String },
    /// Delete a skill
    Remove { name: String },
}

pub fn run(home: &Home, Skills { verb, group }: &Skills, json: bool) -> anyhow::Result<()> {
    let groups = Groups::open(home)?;
    group.iter().try_for_each(|group| groups.require(group))?;
    let shelf = group.as_ref().map_or(home.global(), |group| home.group(group)).join("skills");
    let own = find(&shelf, 1);
    let named = |name: &str| {
        own.iter()
            .find(|(_, skill)| skill.name.eq_ignore_ascii_case(name))
            .with_context(|| format!("there is no skill {name:?} in {}", shelf.display()))
    };
    match verb {
        Verb::Add { source } => add(source, &shelf)?,
        Verb::List if json => {
            print(&serde_json::to_string_pretty(&Vec::from_iter(own.iter().map(|(_, skill)| skill)))?)
        }
        Verb::List if own.is_empty() => print("No skills."),
        Verb::List => own.iter().for_each(|(_, skill)| print(&format!("{}: {}", skill.name, skill.description))),
        Verb::Show { name } => {
            print(&named(name).and_then(|(folder, skill)| read_text(&folder.join(&skill.path)))?.unwrap_or_default())
        }
        Verb::Remove { name } => {
            fs::remove_dir_all(&named(name)?.0)?;
            print(&format!("Removed {name}."));
        }
    }
    Ok(())
}

fn find(folder: &Path, depth: usize) -> Vec<(PathBuf, Skill)> {
    if let Ok(skill) = read_skill(folder) {
        return vec![(folder.into(), skill)];
    }
    let mut children: Vec<_> = fs::read_dir(folder)
        .into_iter()
        .flatten()
        .flatten()
        .filter(|child| depth > 0 && child.file_type().is_ok_and(|kind| kind.is_dir()))
        .map(|child| child.path())
        .collect();
    children.sort();
    children.iter().flat_map(|child| find(child, depth - 1)).collect()
}

fn add(source: &str, shelf: &Path) -> anyhow::Result<()> {
    let scratch = tempfile::tempdir()?;
    let folder = match Path::new(source) {
        path if path.is_dir() => path.canonicalize()?,
        path if path.is_file() => path.canonicalize()?.parent().context("it is in no folder")?.into(),
        _ if source == "browser" => {
            fs::write(scratch.path().join("SKILL.md"), BROWSER).map(|()| scratch.path().into())?
        }
        _ => {
            ensure!(source.contains(':'), "{source} is neither a folder nor a git URL");
            let clone = scratch.path().join(
                source
                    .trim_end_matches('/')
                    .trim_end_matches(".git")
                    .rsplit(['/', ':'])
                    .next()
                    .and_then(GroupName::like)
                    .map_or("skill".into(), |name| name.to_string()),
            );
            let cloned = Command::new("git")
                .args(["-c", "protocol.ext.allow=never", "clone", "--quiet", "--depth", "1", "--", source])
                .arg(&clone)
                .status();
            ensure!(
                cloned
                    .context("cannot run git. Install it, or clone the repository yourself and name its folder")?
                    .success(),
                "git could not clone it"
            );
            clone
        }
    };
    let found = find(&folder, DEPTH);
    if found.is_empty() {
        read_skill(&folder).with_context(|| format!("{source} holds no skill"))?;
    }
    // This is not recursive, so a group that was removed during the clone does not come back.
    if !shelf.is_dir() {
        fs::create_dir(shelf).with_context(|| format!("cannot make {}", shelf.display()))?;
    }
    for (from, skill) in found {
        let to = shelf.join(
            GroupName::like(&skill.name).with_context(|| format!("{:?} cannot name a folder", skill.name))?.as_str(),
        );
        ensure!(!to.exists(), "the skill {} exists already. Remove it first", skill.name);
        copy(&from, &to).inspect_err(|_| drop(fs::remove_dir_all(&to)))?;
        print(&format!("Added {}: {}", skill.name, skill.description));
    }
    Ok(())
}

/// A link could lead to any of the owner's files, so none is copied. The sandbox may be another user, and must read it all.
fn copy(from: &Path, to: &Path) -> std::io::Result<()> {
    let open = |path: &Path, mode| fs::set_permissions(path, Permissions::from_mode(mode));
    fs::create_dir(to).and_then(|()| open(to, 0o755))?;
    Folder::open(from)?.walk(&mut |path, entry| {
        match entry {
            _ if path.ends_with(".git") => return Ok(false),
            Entry::Folder => fs::create_dir(to.join(path)).and_then(|()| open(&to.join(path), 0o755))?,
            Entry::File(mut file, metadata) => {
                std::io::copy(&mut file, &mut fs::File::create_new(to.join(path))?)?;
                open(&to.join(path), metadata.permissions().mode() & 0o111 | 0o644)?;
            }
            Entry::Link(_) => eprintln!("creel: left out the link {path:?}"),
            Entry::Unreadable(error) => return Err(error),
        }
        Ok(true)
    })
}
