//! How much of the disk a group takes up, and how much is left for the database.
//!
//! Nothing here needs root or a file system with quotas, so the limit is measured and not exact: a fast writer passes
//! it before it is noticed. Every function reads files, and belongs on a thread that may block.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::{
    config::{DiskSize, Home, read_text, write_private},
    confined::Folder,
    names::GroupName,
    refusal::refuse,
};

/// The reserve is this much, or a twentieth of a smaller disk.
const MOST_RESERVE: u64 = 1 << 30;
/// A measurement is written down when it differs from the last one by this much.
const WORTH_RECORDING: u64 = 1 << 20;

/// A group's size when it was last measured. This is a stored format.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Usage {
    pub bytes: u64,
    /// Its size when it was first measured, if that was over the limit and it has not been under it since.
    pub inherited: Option<u64>,
}

impl Usage {
    /// The size past which the group is stopped. One that was larger than the limit before there was a limit may grow
    /// by a tenth of it, so that it is not locked out.
    pub fn ceiling(self, limit: u64) -> u64 {
        self.inherited.map_or(limit, |inherited| limit.max(inherited.saturating_add(limit / 10)))
    }

    pub fn is_exceeded(self, limit: u64) -> bool {
        self.bytes > self.ceiling(limit)
    }

    /// Each turn that is stopped leaves what it wrote, so members' turns could grow a group without end.
    pub fn is_far_exceeded(self, limit: u64) -> bool {
        self.bytes > self.ceiling(limit).saturating_add(limit)
    }

    /// A sentence for a group that is larger than the limit.
    pub fn problem(self, limit: u64) -> Option<String> {
        if self.bytes <= limit {
            return None;
        }
        let consequence = if self.is_far_exceeded(limit) {
            "Until it is smaller, only the owner's messages are answered".to_owned()
        } else if self.is_exceeded(limit) {
            "Until it is smaller, its tasks do not run, and its sandbox is stopped whenever it grows".to_owned()
        } else {
            format!("It was that large before, so it goes on working up to {}", DiskSize(self.ceiling(limit)))
        };
        Some(format!(
            "The group's files take up about {}, and the limit is {}. {consequence}. The agent can delete files, and \
             the owner can raise `disk` under [sandbox] in creel.toml.",
            DiskSize(self.bytes),
            DiskSize(limit)
        ))
    }
}

/// The room on one file system.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Space {
    pub free: u64,
    /// What sandboxes must leave free.
    pub reserve: u64,
}

impl Space {
    /// A file system that cannot be asked counts as endless.
    pub fn at(path: &Path) -> Self {
        match rustix::fs::statvfs(path) {
            Ok(status) if status.f_blocks > 0 => Self {
                free: status.f_bavail.saturating_mul(status.f_frsize),
                reserve: MOST_RESERVE.min(status.f_blocks.saturating_mul(status.f_frsize) / 20),
            },
            _ => Self { free: u64::MAX, reserve: 0 },
        }
    }

    /// The file systems of the groups' folders and of the database. They are the same one, except under compose.
    pub fn of_home(home: &Home) -> [Self; 2] {
        [Self::at(&home.groups()), Self::at(&home.state(""))]
    }

    pub fn is_low(self) -> bool {
        self.free < self.reserve
    }
}

pub fn last_usage(home: &Home, group: &GroupName) -> Option<Usage> {
    serde_json::from_str(&read_text(&record_path(home, group)).ok()??).ok()
}

/// Walks everything that the group's sandbox can write, apart from its mounts.
pub fn measure(home: &Home, group: &GroupName, limit: u64) -> Usage {
    let mut folders = vec![
        home.workspace(group),
        home.agent_home(group),
        home.transcripts(group),
        home.set_aside(group),
        home.group_run(group),
    ];
    folders.extend(group.is_main().then(|| home.global_workspace()));
    let bytes = folders.iter().map(|folder| size_of(folder)).sum();

    let last = last_usage(home, group);
    let inherited = last.map_or(Some(bytes), |last| last.inherited).filter(|_| bytes > limit);
    let usage = Usage { bytes, inherited };
    let is_news = last.is_none_or(|last| {
        last.bytes.abs_diff(bytes) >= WORTH_RECORDING
            || last.inherited != inherited
            || last.is_exceeded(limit) != usage.is_exceeded(limit)
    });
    if is_news {
        record(home, group, usage);
    }
    usage
}

/// Counts a file that Creel is about to put in the group's workspace, or refuses it.
pub fn claim_room(home: &Home, group: &GroupName, limit: u64, bytes: u64) -> anyhow::Result<()> {
    require_free_space(&home.groups(), bytes)?;
    let with_file = |usage: Usage| Usage { bytes: usage.bytes + bytes, ..usage };
    let estimate = last_usage(home, group).map(with_file).filter(|usage| !usage.is_exceeded(limit));
    // Files may have been deleted since the last measurement, so a refusal takes a new one.
    let usage = estimate.unwrap_or_else(|| with_file(measure(home, group, limit)));
    if usage.is_exceeded(limit) {
        refuse!(TooLarge, "the group's files are at their limit of {}", DiskSize(limit));
    }
    record(home, group, usage);
    Ok(())
}

/// Refuses to write `bytes` beneath `path` if that would eat into the reserve.
pub fn require_free_space(path: &Path, bytes: u64) -> anyhow::Result<()> {
    let space = Space::at(path);
    if space.free.saturating_sub(bytes) < space.reserve {
        refuse!(TooLarge, "the disk is nearly full");
    }
    Ok(())
}

pub fn size_of(folder: &Path) -> u64 {
    Folder::open(folder).map_or(0, |folder| folder.size())
}

fn record(home: &Home, group: &GroupName, usage: Usage) {
    let write = || {
        home.make_folder_for(group, &home.group_state(group))?;
        write_private(&record_path(home, group), &serde_json::to_string(&usage)?)
    };
    if let Err(error) = write() {
        tracing::debug!(%group, "its size was not recorded: {error:#}");
    }
}

fn record_path(home: &Home, group: &GroupName) -> PathBuf {
    home.group_state(group).join("disk-usage.json")
}

#[cfg(test)]
mod tests {
    use std::{fs, os::unix::fs::symlink};

    use super::*;
    use crate::config::Groups;

    const MIB: u64 = 1 << 20;
    const LIMIT: u64 = 20 * MIB;

    fn write(home: &Home, name: &str, mebibytes: usize) {
        fs::write(home.workspace(&GroupName::main()).join(name), vec![1; mebibytes << 20]).unwrap();
    }

    fn open_home(dir: &Path) -> Home {
        let home = Home::open(dir).unwrap();
        Groups::open(&home).unwrap();
        home
    }

    #[test]
    fn a_group_that_was_larger_before_has_room_until_it_has_been_under_the_limit() {
        let dir = tempfile::tempdir().unwrap();
        let home = open_home(dir.path());
        let is_exceeded = || measure(&home, &GroupName::main(), LIMIT).is_exceeded(LIMIT);
        write(&home, "old", 30);
        assert!(!is_exceeded());
        write(&home, "new", 1);
        assert!(!is_exceeded());
        write(&home, "new", 3);
        assert!(is_exceeded());
        write(&home, "old", 1);
        assert!(!is_exceeded());
        write(&home, "old", 25);
        assert!(is_exceeded());
    }

    #[test]
    fn links_and_holes_take_up_no_room() {
        let dir = tempfile::tempdir().unwrap();
        let home = open_home(dir.path());
        let workspace = home.workspace(&GroupName::main());
        write(&home, "file", 2);
        fs::write(dir.path().join("outside"), vec![1; 4 << 20]).unwrap();
        fs::hard_link(workspace.join("file"), workspace.join("same")).unwrap();
        symlink(dir.path(), workspace.join("link")).unwrap();
        fs::File::create(workspace.join("sparse")).unwrap().set_len(100 * MIB).unwrap();
        assert_eq!(measure(&home, &GroupName::main(), LIMIT).bytes / MIB, 2);
    }

    #[test]
    fn files_that_arrive_are_counted_without_a_sandbox() {
        let dir = tempfile::tempdir().unwrap();
        let home = open_home(dir.path());
        let main = GroupName::main();
        for name in ["a", "b"] {
            claim_room(&home, &main, LIMIT, 8 * MIB).unwrap();
            write(&home, name, 8);
        }
        assert!(claim_room(&home, &main, LIMIT, 8 * MIB).is_err());
        write(&home, "a", 0);
        claim_room(&home, &main, LIMIT, 8 * MIB).unwrap();
    }
}
