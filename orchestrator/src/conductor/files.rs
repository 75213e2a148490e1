//! A run's folder, which no sandbox mounts. Files go there from one group's workspace, and from there to another's.

use std::{
    fs::{self, File},
    io,
    path::{Path, PathBuf},
};

use anyhow::Context;

use crate::{
    config::{Home, private_dir},
    confined::{Entry, Folder},
    disk,
    names::WorkflowRunId,
    store::WorkflowRun,
    workflow::{Brief, DIFF_FILE, Job, Stage, Status, Step},
};

const FILE_BYTES: u64 = 50 << 20;

pub fn folder(home: &Home, run: WorkflowRunId) -> PathBuf {
    home.state("workflows").join(run.to_string())
}

pub fn hand(home: &Home, run: &WorkflowRun, stage: Stage, brief: &Brief) -> anyhow::Result<()> {
    if matches!(brief.job, Job::Ask { .. }) {
        return Ok(());
    }
    home.make_folder_for(&brief.group, &home.workspace(&brief.group))?;
    let own = Folder::open(&home.workspace(&brief.group))?.made(brief.folder.as_ref())?;
    // A judge gets the work in question. Of other steps, only what is finished is handed on.
    let finished = |step: &&Step| step.status == Status::Done || step.status == Status::Due(stage);
    for step in brief.handed.iter().filter_map(|name| run.graph.step(name)).filter(finished) {
        let Ok(kept) = Folder::open(&folder(home, run.id).join(step.name.to_string())) else { continue };
        let to = Path::new("in").join(step.name.to_string());
        kept.walk(&mut |path, entry| {
            if let (Entry::File(file, _), Some(name), Some(parent)) = (entry, path.file_name(), path.parent()) {
                own.made(&to.join(parent))?.put(name.as_ref(), file)?;
            }
            Ok(true)
        })?;
    }
    Ok(())
}

pub fn collect(home: &Home, run: &WorkflowRun, step: &Step) -> anyhow::Result<()> {
    let (stage, wanted) = match step.status {
        Status::Running { stage: stage @ Stage::Work, .. } => (stage, step.spec.outputs.clone()),
        Status::Running { stage: stage @ Stage::Commit, .. } => (stage, vec![DIFF_FILE.into()]),
        _ => return Ok(()),
    };
    let Brief { group, folder: own, .. } = run.graph.brief(run.id, step, stage);
    for name in wanted {
        let found = Folder::open(&home.workspace(&group))
            .and_then(|workspace| workspace.reader(&Path::new(&own).join(&name), FILE_BYTES));
        let mut source = found.with_context(|| format!("It did not leave /workspace/{own}/{name}"))?;
        let path = folder(home, run.id).join(step.name.to_string()).join(&name);
        private_dir(path.parent().unwrap_or(&path))?;
        disk::require_free_space(&folder(home, run.id), 0).with_context(|| format!("{name} cannot be kept"))?;
        let kept =
            File::create(&path).and_then(|mut file| io::copy(&mut source, &mut file).and_then(|_| file.sync_data()));
        kept.with_context(|| format!("{name} cannot be kept"))?;
    }
    Ok(())
}

pub fn tidy_workspaces(home: &Home, run: &WorkflowRun) {
    for group in run.graph.steps.iter().flat_map(|step| step.spec.groups()) {
        let runs = Folder::open(&home.workspace(&group)).and_then(|workspace| workspace.folder("runs".as_ref()));
        let _ = runs.and_then(|runs| runs.remove_all(run.id.to_string().as_ref()));
    }
}

pub fn remove_all(home: &Home, run: &WorkflowRun) {
    tidy_workspaces(home, run);
    let _ = fs::remove_dir_all(folder(home, run.id));
}
