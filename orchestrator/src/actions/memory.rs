//! Searching a group's memory, and adding to it.

use creel_protocol::text::one_line;

use super::{Action, Actions, Caller, Reply, authorise};
use crate::{config::private_dir, confined::Folder, memory, names::GroupName, refusal::refuse};

const LESSON_BYTES: usize = 2000;

impl Actions {
    /// A search reads files and may call out, so it cannot run inside the store's transaction as other actions do.
    /// `None` for any other action, and for a refusal, which takes the usual path and is recorded there.
    pub(super) async fn search_memory(&self, caller: &Caller, action: &Action) -> anyhow::Result<Option<Reply>> {
        let Action::MemorySearch { query, group } = action else { return Ok(None) };
        let group = group.as_ref().unwrap_or(&caller.group);
        if authorise(caller, action, group).is_err() || !self.groups.exists(group) {
            return Ok(None);
        }
        let found = memory::search(
            self.settings.clone(),
            self.groups.home().clone(),
            self.store.clone(),
            group.clone(),
            query.clone(),
        );
        Ok(Some(Reply::Found(found.await?)))
    }

    pub(super) fn add_lesson(&self, group: &GroupName, text: &str) -> anyhow::Result<Reply> {
        if text.trim().is_empty() || text.len() > LESSON_BYTES {
            refuse!(Invalid, "A lesson has 1 to {LESSON_BYTES} bytes.");
        }
        let workspace = self.groups.home().workspace(group);
        private_dir(&workspace)?;
        if let Err(error) = Folder::open(&workspace)?
            .append("MEMORY.md".as_ref(), format!("\n- {}\n", one_line(text, LESSON_BYTES)).as_bytes())
        {
            refuse!(Conflict, "The MEMORY.md of `{group}` cannot be written: {error}.");
        }
        Ok(Reply::done(format!("Added to the memory of `{group}`.")))
    }
}
