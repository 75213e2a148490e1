//! Listing a folder.

use std::{fs, io, path::Path};

/// Every name in a folder that the caller trusts.
pub fn names(dir: &Path) -> io::Result<Vec<String>> {
    fs::read_dir(dir)?.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned())).collect()
}
