//! Searching a group's memory, and adding to it.

use creel_protocol::text::one_line;

use super::{Actions, Reply};
use crate::{confined::Folder, memory, names::GroupName, refusal::refuse};

const MEMORY_FILE: &str = "MEMORY.md";
const LESSON_BYTES: usize = 2000;
/// The most of the file that is searched for a lesson which a crash may have left there.
const SEARCHED_BYTES: u64 = 1 << 20;

impl Actions {
    pub(super) async fn search_memory(&self, group: GroupName, query: String) -> anyhow::Result<Reply> {
        let home = self.groups.home().clone();
        memory::search(self.settings.clone(), home, self.store.clone(), group, query).await.map(Reply::Found)
    }

    pub(super) fn add_lesson(&self, group: &GroupName, text: &str, is_repeat: bool) -> anyhow::Result<Reply> {
        if text.trim().is_empty() || text.len() > LESSON_BYTES {
            refuse!(Invalid, "A lesson has 1 to {LESSON_BYTES} bytes.");
        }
        let home = self.groups.home();
        home.make_folder_for(group, &home.workspace(group))?;
        let workspace = Folder::open(&home.workspace(group))?;
        let line = format!("\n- {}\n", one_line(text, LESSON_BYTES));
        let is_there_already = is_repeat && {
            let memory = workspace.read(MEMORY_FILE.as_ref(), SEARCHED_BYTES).unwrap_or_default();
            String::from_utf8_lossy(&memory).contains(&line)
        };
        if !is_there_already && let Err(error) = workspace.append(MEMORY_FILE.as_ref(), line.as_bytes()) {
            refuse!(Conflict, "The MEMORY.md of `{group}` cannot be written: {error}.");
        }
        Ok(Reply::done(format!("Added to the memory of `{group}`.")))
    }
}
