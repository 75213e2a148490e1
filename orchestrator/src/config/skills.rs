//! Skills and rule files, which the owner keeps beside `AGENTS.md`, for one group or in `global` for all.

use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use creel_protocol::{
    Rule, Skill,
    sandbox::{GLOBAL_SKILLS, SKILLS},
    text::one_line,
};
use serde::Deserialize;

use super::{Home, front_matter, read_text};
use crate::names::GroupName;

const MAX_SKILLS: usize = 100;
/// The format's own limit.
const DESCRIPTION_BYTES: usize = 1024;
const RULES_BYTES: usize = 100_000;

#[derive(Default, Deserialize)]
#[serde(default)]
struct Head {
    name: String,
    description: String,
    globs: Option<Globs>,
}

#[derive(Deserialize)]
#[serde(untagged)]
enum Globs {
    Listed(Vec<String>),
    /// With commas between them.
    Joined(String),
}

#[derive(Default)]
pub struct Library {
    pub skills: Vec<Skill>,
    /// One without globs always holds.
    pub rules: Vec<Rule>,
    /// A sentence for each file that is passed over.
    pub problems: Vec<String>,
}

impl Library {
    /// The group's own wins over a global one of the same name.
    pub fn of(home: &Home, group: &GroupName) -> Self {
        let mut library = Self::default();
        for (folder, inside) in [(home.group(group), SKILLS), (home.global(), GLOBAL_SKILLS)] {
            for path in sorted(&folder.join("skills")).filter(|path| path.is_dir()) {
                let added = library.add_skill(&path, inside);
                library.problems.extend(
                    added.err().map(|error| format!("the skill in {} is passed over: {error:#}", path.display())),
                );
            }
            for path in sorted(&folder.join("rules")).filter(|path| path.is_file()) {
                let added = library.add_rule(&path);
                library
                    .problems
                    .extend(added.err().map(|error| format!("the rule {} is passed over: {error:#}", path.display())));
            }
        }
        library
    }

    fn add_skill(&mut self, folder: &Path, inside: &str) -> anyhow::Result<()> {
        ensure!(!folder.is_symlink(), "a link leads nowhere inside a sandbox; `creel skill add` copies it");
        ensure!(self.skills.len() < MAX_SKILLS, "a group can have {MAX_SKILLS}");
        let skill = read_skill(folder)?;
        if self.skills.iter().all(|other| other.name != skill.name) {
            self.skills.push(Skill { path: format!("{inside}/{}/{}", file_name(folder), skill.path), ..skill });
        }
        Ok(())
    }

    fn add_rule(&mut self, path: &Path) -> anyhow::Result<()> {
        let (head, text): (Head, _) = front_matter::split(&read_text(path)?.unwrap_or_default())?;
        ensure!(
            self.rules.iter().map(|rule| rule.text.len()).sum::<usize>() + text.len() <= RULES_BYTES,
            "a group's rules may have 100 KB in all"
        );
        let globs = match head.globs {
            Some(Globs::Listed(globs)) => globs,
            Some(Globs::Joined(globs)) => {
                let mut braces = 0;
                let parts = globs.split(|character| {
                    braces += i32::from(character == '{') - i32::from(character == '}');
                    character == ',' && braces == 0
                });
                parts.map(str::trim).filter(|glob| !glob.is_empty()).map(Into::into).collect()
            }
            None => Vec::new(),
        };
        if self.rules.iter().all(|other| other.name != file_name(path)) {
            self.rules.push(Rule { name: file_name(path), globs, text });
        }
        Ok(())
    }
}

/// Its path is only its file's name.
pub fn read_skill(folder: &Path) -> anyhow::Result<Skill> {
    let file = sorted(folder)
        .find(|path| file_name(path).eq_ignore_ascii_case("SKILL.md") && !path.is_symlink())
        .context("it has no SKILL.md")?;
    let (head, _): (Head, _) = front_matter::split(&read_text(&file)?.unwrap_or_default())?;
    ensure!(!head.description.trim().is_empty(), "its front matter has no `description`");
    let name = Some(one_line(&head.name, 64)).filter(|name| !name.is_empty()).unwrap_or_else(|| file_name(folder));
    Ok(Skill { name, description: one_line(&head.description, DESCRIPTION_BYTES), path: file_name(&file) })
}

fn file_name(path: &Path) -> String {
    path.file_name().unwrap_or_default().to_string_lossy().into_owned()
}

fn sorted(folder: &Path) -> impl Iterator<Item = PathBuf> {
    let mut names = creel_protocol::folder::names(folder).unwrap_or_default();
    names.sort();
    names.into_iter().filter(|name| !name.starts_with('.')).map(move |name| folder.join(name))
}
