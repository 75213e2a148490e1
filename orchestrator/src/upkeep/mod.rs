//! Looking after the home folder: retention, backups and restores.

pub mod backup;
pub mod restore;
pub mod retention;

use serde::{Deserialize, Serialize};

/// The first file of an archive, and the only one that is no part of the home folder.
const MANIFEST: &str = "creel-backup.json";
/// The last file, so that a restore that was cut short has no database.
const DATABASE: &str = "state/creel.db";

/// This is a stored format.
#[derive(Serialize, Deserialize)]
struct Manifest {
    version: String,
    /// The newest format of the database that the writer knew.
    format: usize,
    with_secrets: bool,
}
