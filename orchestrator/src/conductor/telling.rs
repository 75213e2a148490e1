//! What the chat that started a run is told of it.

use creel_protocol::{mailbox::MAX_ANSWER_BYTES, text::clip};

use super::files;
use crate::{
    config::Home,
    store::{Attachment, Db, Ending, Outgoing, Role, WorkflowRun},
    workflow::Outcome,
};

fn notice(db: &Db, run: &WorkflowRun, text: &str) -> anyhow::Result<()> {
    db.send(&Outgoing::notice(&run.group, &run.chat, &format!("Run {} ({}){text}", run.id, run.name))).map(drop)
}

/// Says whether a task or a webhook started it. Such a run ends with this one, and has its own rule for failures.
fn end_origin(db: &Db, run: &WorkflowRun, ending: &Ending) -> anyhow::Result<bool> {
    run.origin.map_or(Ok(false), |origin| db.end_run_by_id(origin, (&run.group, &run.chat), ending))
}

pub fn failure(db: &Db, run: &WorkflowRun, cause: &str) -> anyhow::Result<()> {
    if end_origin(db, run, &Ending::Failure(cause.into()))? {
        Ok(())
    } else {
        notice(db, run, &format!(" failed. {cause}"))
    }
}

pub fn news(db: &Db, home: &Home, run: &WorkflowRun) -> anyhow::Result<()> {
    let WorkflowRun { id, graph, group, chat, .. } = run;
    match (run.state, graph.failure()) {
        (Outcome::Running, _) if graph.news.is_empty() => Ok(()),
        (Outcome::Running, _) => notice(db, run, &format!(": {}", graph.news.join(" "))),
        (Outcome::Cancelled, _) => {
            end_origin(db, run, &Ending::Stopped).and_then(|_| notice(db, run, " was cancelled."))
        }
        (_, Some(step)) => {
            failure(db, run, &format!("At `{}`: {}\n`/retry {id}` goes on from there.", step.name, step.remark))
        }
        (_, None) => {
            let outputs: Vec<_> =
                graph.results().map(|step| step.output.as_str()).filter(|text| !text.is_empty()).collect();
            let text = clip(&outputs.join("\n\n"), MAX_ANSWER_BYTES).into_owned();
            let own = || Outgoing { role: Role::Assistant, ..Outgoing::notice(group, chat, "") };
            end_origin(db, run, &Ending::Answer(format!("Run {id} is done. {text}")))?;
            notice(db, run, " is done.")?;
            if !text.is_empty() {
                db.send(&Outgoing { text: &text, ..own() })?;
            }
            let outputs = graph.results().flat_map(|step| {
                step.spec.outputs.iter().map(|file| files::folder(home, *id).join(step.name.to_string()).join(file))
            });
            for (bytes, path) in outputs.filter_map(|path| Some((path.metadata().ok()?.len(), path))) {
                let name = path.file_name().unwrap_or_default().to_string_lossy().into_owned();
                db.send(&Outgoing {
                    file: Some(&Attachment { name, bytes, path: path.strip_prefix(home.root())?.into() }),
                    ..own()
                })?;
            }
            Ok(())
        }
    }
}
