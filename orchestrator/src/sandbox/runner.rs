//! Keeps a copy of the runner in the home folder, named by its content.
//!
//! So a rebuild cannot change the program under a running sandbox, and an upgrade changes every sandbox's settings.

use std::{
    fs::{self, Permissions},
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::Context;
use creel_protocol::sandbox::LOADER;
use sha2::{Digest, Sha256};

use crate::config::{Home, private_dir};

#[derive(Clone)]
pub struct Runner {
    pub path: PathBuf,
    /// For a runner that was linked dynamically, as `cargo install` does: its loader and libraries, which an image may lack.
    pub libraries: Option<PathBuf>,
}

impl Runner {
    pub fn install(home: &Home, source: Option<&Path>) -> anyhow::Result<Self> {
        let source = match source {
            Some(source) => source.into(),
            None => std::env::current_exe()?.with_file_name("creel-runner"),
        };
        let program = fs::read(&source).with_context(|| {
            format!(
                "cannot read the runner at {}. Install creel-runner beside creel, or set CREEL_RUNNER",
                source.display()
            )
        })?;
        let dir = home.state("runner").join(hex::encode(&Sha256::digest(&program)[..12]));
        let (path, libraries) = (dir.join("runner"), dir.join("lib"));
        if !fs::read(&path).is_ok_and(|copy| copy == program) {
            // A sandbox that has an older copy mounted keeps it until it ends.
            let _ = fs::remove_dir_all(home.state("runner"));
            private_dir(&dir)?;
            copy_libraries(&source, &libraries).context("cannot copy the runner's libraries")?;
            fs::write(&path, program).with_context(|| format!("cannot write {}", path.display()))?;
        }
        fs::set_permissions(&path, Permissions::from_mode(0o555))?;
        Ok(Self { path, libraries: libraries.exists().then_some(libraries) })
    }
}

/// With this variable set, the loader lists a program's libraries. A static program has no loader, and prints its version.
fn copy_libraries(program: &Path, to: &Path) -> std::io::Result<()> {
    let Ok(listed) = Command::new(program).arg("--version").env("LD_TRACE_LOADED_OBJECTS", "1").output() else {
        return Ok(());
    };
    for line in String::from_utf8_lossy(&listed.stdout).lines() {
        let line = line.trim().rsplit_once(" (0x").unwrap_or_default().0;
        let (name, source) = line
            .split_once(" => ")
            .filter(|(name, _)| !name.starts_with('/'))
            .unwrap_or((LOADER, line.rsplit(" => ").next().unwrap_or_default()));
        if source.starts_with('/') {
            fs::create_dir_all(to)?;
            fs::copy(source, to.join(name))?;
            [to, &to.join(name)]
                .iter()
                .try_for_each(|path| fs::set_permissions(path, Permissions::from_mode(0o755)))?;
        }
    }
    Ok(())
}
