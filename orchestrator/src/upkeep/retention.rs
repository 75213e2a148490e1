//! Deletes what is older than `[retention]` allows: at the start, and four times a day.

use std::{
    collections::HashSet,
    fs,
    path::{Path, PathBuf},
    time::Duration,
};

use chrono::{DateTime, Utc};
use creel_protocol::sandbox::WORKSPACE;

use crate::{
    config::{ATTACHMENTS, Groups, Home, Retention},
    confined::{Entry, Folder},
    memory,
    names::GroupName,
    sandbox,
    store::{Db, Store},
};

const INTERVAL: Duration = Duration::from_secs(6 * 3600);

pub async fn run(retention: Retention, store: Store, groups: Groups) {
    loop {
        if let Err(error) = sweep(retention, &store, &groups, Utc::now()).await {
            tracing::warn!("old data was not deleted: {error:#}");
        }
        tokio::time::sleep(INTERVAL).await;
    }
}

async fn sweep(retention: Retention, store: &Store, groups: &Groups, now: DateTime<Utc>) -> anyhow::Result<()> {
    let drain = async |before, forget: fn(&Db, DateTime<Utc>) -> anyhow::Result<bool>| {
        let Some(before) = before else { return anyhow::Ok(()) };
        while store.run_unsynced(move |db| forget(db, before)).await? {}
        Ok(())
    };
    let [messages, attachments, runs, logs] =
        [retention.messages, retention.attachments, retention.runs, retention.logs].map(|keep| keep.cutoff(now));
    drain(messages, |db, before| db.forget_messages(false, before)).await?;
    drain(runs, |db, before| db.forget_messages(true, before)).await?;
    drain(runs, Db::forget_runs).await?;
    drain(logs, Db::forget_records).await?;
    for (of_runs, before) in [(false, messages), (true, runs)] {
        while let Some(before) = before {
            let over = store.run_unsynced(move |db| db.forget_conversations(of_runs, before)).await?;
            if over.is_empty() {
                break;
            }
            over.iter().for_each(|(group, id)| {
                group.parse().iter().for_each(|group| sandbox::discard_transcript(groups.home(), group, *id))
            });
        }
    }
    let over =
        store.run_unsynced(move |db| runs.map_or(Ok(Vec::new()), |before| db.forget_workflow_runs(before))).await?;
    let first_kept = store.run(move |db| messages.map(|before| db.first_message_since(before)).transpose()).await?;
    let (needed, groups) = (needed_files(store, groups.home()).await?, groups.clone());
    tokio::task::spawn_blocking(move || {
        over.iter().for_each(|run| crate::conductor::remove_all(groups.home(), run));
        groups.names()?.iter().try_for_each(|group| {
            attachments.into_iter().for_each(|before| forget_files(groups.home(), group, before, &needed));
            first_kept.into_iter().try_for_each(|first| memory::forget_messages(groups.home(), group, first))?;
            logs.map_or(Ok(()), |before| sandbox::forget_log(groups.home(), group, before))
        })
    })
    .await?
}

/// Those of unsent replies and of unanswered messages.
async fn needed_files(store: &Store, home: &Home) -> anyhow::Result<HashSet<PathBuf>> {
    let (unsent, unanswered) = store.run(|db| Ok((db.unsent_files()?, db.unanswered_enclosures()?))).await?;
    let received = unanswered.iter().flat_map(|(group, enclosures)| {
        let inside =
            enclosures.files.iter().filter_map(|file| Path::new(file.path.as_ref()?).strip_prefix(WORKSPACE).ok());
        inside.map(move |path| home.workspace(group).join(path))
    });
    Ok(unsent.into_iter().map(|file| home.root().join(file.path)).chain(received).collect())
}

/// Files that came in, and the copies of those that went out.
fn forget_files(home: &Home, group: &GroupName, before: DateTime<Utc>, needed: &HashSet<PathBuf>) {
    let received = Folder::open(&home.workspace(group)).and_then(|workspace| workspace.folder(ATTACHMENTS.as_ref()));
    let sent = home.sent(group);
    for (folder, place) in [(received, &home.workspace(group).join(ATTACHMENTS)), (Folder::open(&sent), &sent)] {
        let Ok(folder) = folder else { continue };
        let _ = folder.walk(&mut |path, entry| {
            if let Entry::File(_, metadata) = entry
                && DateTime::<Utc>::from(metadata.modified()?) < before
                && !needed.contains(&place.join(path))
            {
                let _ = folder.remove(path.as_os_str());
                // Each sent file has a folder of its own.
                let _ =
                    path.parent().filter(|own| !own.as_os_str().is_empty()).map(|own| fs::remove_dir(sent.join(own)));
            }
            Ok(true)
        });
    }
}

#[cfg(test)]
mod tests {
    use chrono::TimeDelta;
    use creel_protocol::{Enclosed, Enclosures, Seq};

    use super::*;
    use crate::{
        names::ChatId,
        store::{Attachment, Ending, Note, Outgoing},
    };

    #[tokio::test]
    async fn only_what_is_old_and_settled_goes() {
        let dir = tempfile::tempdir().unwrap();
        let (home, main) = (Home::open(dir.path()).unwrap(), GroupName::main());
        let (groups, store) = (Groups::open(&home).unwrap(), Store::open(&home.state("db")).unwrap());
        let filled = store.run(|db| {
            let (main, local) = (GroupName::main(), ChatId::local(&GroupName::main()));
            let old = db.chat_conversation(&main, &local)?;
            db.add_note(&old, &Note::prompt("answered"))?;
            db.end_turn(db.open_turn(old.id)?.unwrap().id, &Ending::Answer("answer".into()), &[])?;
            db.retire_conversation(&main, &local)?;
            let files = vec![Enclosed { path: Some("/workspace/attachments/d".into()), note: String::new() }];
            let unanswered =
                Note { enclosures: Enclosures { files, ..Enclosures::default() }, ..Note::prompt("unanswered") };
            db.add_note(&db.chat_conversation(&main, &local)?, &unanswered)?;
            let file = Some(&Attachment { name: "c".into(), bytes: 0, path: "state/groups/main/sent/unsent/c".into() });
            db.send(&Outgoing { file, ..Outgoing::notice(&main, &"telegram:1".parse().unwrap(), "unsent") })
                .map(|_| old.id)
        });
        let state = home.group_state(&main);
        let files = [
            state.join(format!("transcripts/{}.jsonl", filled.await.unwrap())),
            state.join("sent/key/a"),
            home.workspace(&main).join("attachments/b"),
            home.workspace(&main).join("notes"),
            state.join("sent/unsent/c"),
            home.workspace(&main).join("attachments/d"),
        ];
        for file in &files {
            fs::create_dir_all(file.parent().unwrap()).and_then(|()| fs::write(file, "")).unwrap();
        }
        fs::write(state.join("runner.log"), "2001-01-01T00:00:00Z old\n2999-01-01T00:00:00Z new\n").unwrap();

        let after = async |settings: &str, days| {
            sweep(toml::from_str(settings).unwrap(), &store, &groups, Utc::now() + TimeDelta::days(days))
                .await
                .unwrap();
            let counts = store.run(|db| {
                let main = GroupName::main();
                Ok((db.messages_after(&main, Seq(0), 9)?.len(), db.backlog(&main)?, db.unsent()?.len()))
            });
            (counts.await.unwrap(), files.each_ref().map(|file| file.exists()))
        };
        let week = "messages = '7d'\nattachments = '1 week'";
        let settings = crate::config::Settings::with_environment(&home, []).unwrap().into();
        assert!(
            !memory::search(settings, home.clone(), store.clone(), main.clone(), "answer".into())
                .await
                .unwrap()
                .hits
                .is_empty()
        );
        let is_indexed =
            || memchr::memmem::find(&fs::read(state.join(memory::INDEX_FILE)).unwrap(), b"answer").is_some();
        assert_eq!(after(week, 6).await, ((1, 1, 1), [true; 6]));
        assert_eq!((after("", 1000).await, is_indexed()), (((1, 1, 1), [true; 6]), true));
        assert_eq!((after(week, 8).await, is_indexed()), (((0, 1, 1), [false, false, false, true, true, true]), false));
        assert_eq!(sandbox::kept_log(&home, &main).unwrap(), "2999-01-01T00:00:00Z new\n");
        assert!(toml::from_str::<Retention>("messages = '6m'").is_err());
    }
}
