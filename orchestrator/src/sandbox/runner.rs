//! Keeps a copy of the runner in the home folder, named by its content.
//!
//! So a rebuild cannot change the program under a running sandbox, and an upgrade changes every sandbox's settings.

use std::{
    fs::{self, Permissions},
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
};

use anyhow::Context;
use sha2::{Digest, Sha256};

use crate::config::{Home, private_dir};

#[derive(Clone)]
pub struct Runner {
    pub path: PathBuf,
}

impl Runner {
    pub fn install(home: &Home, source: Option<&Path>) -> anyhow::Result<Self> {
        let source = match source {
            Some(source) => source.into(),
            None => std::env::current_exe()?.with_file_name("creel-runner"),
        };
        let program = fs::read(&source).with_context(|| {
            format!(
                "cannot read the runner at {}. `make build` puts it beside creel; CREEL_RUNNER names another",
                source.display()
            )
        })?;
        let dir = home.state("runner");
        let path = dir.join(hex::encode(&Sha256::digest(&program)[..12]));
        if !fs::read(&path).is_ok_and(|copy| copy == program) {
            // A sandbox that has an older copy mounted keeps it until it ends.
            let _ = fs::remove_dir_all(&dir);
            private_dir(&dir)?;
            fs::write(&path, program).with_context(|| format!("cannot write {}", path.display()))?;
        }
        fs::set_permissions(&path, Permissions::from_mode(0o555))?;
        Ok(Self { path })
    }
}
