//! A right that is taken away is gone at once, and nothing passes from a removed group to a later one.

use std::{
    convert::Infallible,
    fs,
    os::unix::fs::PermissionsExt,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    time::Duration,
};

use axum::{Router, body::Body};
use creel_tests::{assert_has, creel::Creel, listen, model::Model, until};
use serde_json::json;

use crate::{WAIT_FOR_GO, bash, has_started, tool};

/// `work` has the folder `notes` mounted, and a task of its own is running.
async fn with_a_mount_in_use(mount: &str) -> Creel {
    let mut creel = Creel::new(Some(&Model::obedient().await));
    let notes = creel.scratch.path().join("shared/notes");
    fs::create_dir_all(&notes).unwrap();
    fs::set_permissions(&notes, fs::Permissions::from_mode(0o777)).unwrap();
    fs::write(notes.join("secret"), "private words").unwrap();
    creel.write("creel.toml", format!("mount_roots = [{{path = '{}', writable = true}}]", notes.display()));
    creel.write("groups/work/group.toml", mount.replace("NOTES", &notes.display().to_string()));
    creel.start().await;
    assert_eq!(creel.ask("work", "/sh cat /mnt/notes/secret").await, "private words");
    creel.output(&["task", "add", "-g", "work", "--schedule", "in 2h", "--prompt", &bash(WAIT_FOR_GO)]).await;
    creel.output(&["task", "run", "1"]).await;
    has_started(&creel, "work").await;
    creel
}

#[tokio::test]
async fn a_mount_that_is_removed_during_a_task_is_gone_for_the_next_turn_and_the_task_resumes() {
    let creel = with_a_mount_in_use("mounts = ['NOTES']").await;
    creel.write("groups/work/group.toml", "\n");
    assert_has!(creel.ask("work", "/sh cat /mnt/notes/secret").await, "No such file");
    creel.hears("work", "unknown").await;
    assert_eq!(creel.read("groups/work/workspace/started"), "ran\n");
    assert!(creel.texts("work", "system").await.is_empty());
}

#[tokio::test]
async fn an_edit_by_hand_ends_a_sandbox_that_gets_no_message_even_after_a_restart() {
    let mut creel = with_a_mount_in_use("mounts = [{path = 'NOTES', writable = true}]").await;
    let first = creel.container("work").await;
    creel.kill().await;
    creel.start().await;
    assert_eq!(creel.ask("work", "/sh touch /mnt/notes/new").await, "(no output)");
    assert_eq!(creel.container("work").await, first, "an unchanged mount is no reason to replace it");

    creel.write("groups/work/group.toml", creel.read("groups/work/group.toml").replace("true", "false"));
    until("the sandbox is replaced", async || creel.container("work").await != first).await;
    assert_has!(creel.ask("work", "/sh touch /mnt/notes/other").await, "Read-only");
}

/// Counts the responses that are still being sent.
struct OpenStream(Arc<AtomicUsize>);

impl Drop for OpenStream {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Ordering::SeqCst);
    }
}

/// A server whose responses never end. Returns its port, and how many are open.
async fn endless_server() -> (u16, Arc<AtomicUsize>) {
    let open = Arc::new(AtomicUsize::new(0));
    let counted = Arc::clone(&open);
    let respond = async move || {
        counted.fetch_add(1, Ordering::SeqCst);
        Body::from_stream(futures_util::stream::unfold(OpenStream(Arc::clone(&counted)), async |stream| {
            tokio::time::sleep(Duration::from_millis(20)).await;
            Some((Ok::<_, Infallible>("more\n"), stream))
        }))
    };
    let url = listen(Router::new().fallback(respond)).await;
    (url.rsplit(':').next().unwrap().parse().unwrap(), open)
}

#[tokio::test]
async fn a_download_a_tunnel_and_a_service_call_end_with_their_right_and_others_go_on() {
    let (revoked_port, revoked) = endless_server().await;
    let (kept_port, kept) = endless_server().await;
    let (service_port, service) = endless_server().await;
    let creel = Creel::started(None, &format!("[services.feed]\nurl = 'http://127.0.0.1:{service_port}'")).await;
    let network = format!("network = ['localhost:{revoked_port}', 'localhost:{kept_port}']");
    creel.write("groups/main/group.toml", format!("{network}\nservices = ['feed']"));
    let script = format!(
        "/sh for way in '' --proxytunnel; do for port in {revoked_port} {kept_port}; do
           curl -s --noproxy '' $way http://localhost:$port/ >/dev/null &
         done; done; curl -s http://127.0.0.1:7421/services/feed/ >/dev/null & wait"
    );
    creel.send("main", &script).await;
    let open = || [&revoked, &kept, &service].map(|count| count.load(Ordering::SeqCst));
    until("all are under way", async || open() == [2, 2, 1]).await;

    creel.write("groups/main/group.toml", &network);
    until("the service's call is cut", async || open() == [2, 2, 0]).await;
    let edit = json!({"configure": {"remove": {"network": [format!("localhost:{revoked_port}")]}}});
    assert_eq!(creel.post("actions", edit).await.0, 200);
    until("the host's connections are cut", async || open() == [0, 2, 0]).await;
}

#[tokio::test]
async fn a_group_whose_file_is_broken_answers_with_nothing_in_reach_and_says_so() {
    let (port, open) = endless_server().await;
    let creel = with_a_mount_in_use(&format!("mounts = ['NOTES']\nnetwork = ['localhost:{port}']\n")).await;
    let sound = creel.read("groups/work/group.toml");
    let probe = format!("/sh ls /mnt/notes; curl -sS -m 5 --noproxy '' http://localhost:{port}/");
    for (told, mistake) in [sound.replace("network", "netwrok"), format!("{sound}plan = 'off'")].iter().enumerate() {
        creel.write("groups/work/group.toml", mistake);
        assert_has!(creel.ask("work", &probe).await, "No such file", "outside this group's network rule");
        assert_eq!(creel.ask("work", "hello").await.rsplit(' ').next(), Some("hello"));
        for (group, words) in [("work", "settings file has a mistake"), ("main", "has no network, services, mounts")] {
            let notices = creel.texts(group, "system").await;
            assert_eq!(notices.iter().filter(|notice| notice.contains(words)).count(), told + 1, "{notices:?}");
        }
    }
    assert_eq!(open.load(Ordering::SeqCst), 0);
    creel.write("groups/work/group.toml", sound);
    assert_eq!(creel.ask("work", "/sh ls /mnt/notes").await, "secret");
}

#[tokio::test]
async fn nothing_that_was_granted_to_a_removed_group_passes_to_a_later_one() {
    let mut creel = Creel::new(Some(&Model::obedient().await));
    creel.write("groups/guest/group.toml", "");
    creel.write("groups/work/group.toml", "# mine\nlinks = ['Guest', 'main']\n");
    let flow = "callers: [guest]\nsteps:\n  one: {script: echo ran}\n";
    creel.write("workflows/flow.yaml", flow);
    creel.write(
        "workflows/wait.yaml",
        "steps:\n  one: {ask: Well?, choices: [go]}\n  two: {needs: [one], group: guest, script: 'true'}\n",
    );
    creel.start().await;
    creel.ask("guest", "/sh echo old > ~/note").await;
    creel.ask("main", "/run wait").await;
    let widen = tool("configure", json!({"group": "guest", "add": {"network": ["nas.lan"]}}));
    creel.replies("main", creel.send("main", &widen).await).await;

    creel.write("groups/third/group.toml", "links = ['guest']\nnetwork = none\n");
    assert_has!(creel.run(&["group", "remove", "guest"], "").await.stderr, "may link to `guest`", "Mend that first");
    creel.write("groups/third/group.toml", "\n");
    creel.output(&["group", "remove", "guest"]).await;
    creel.add_group("guest").await;
    assert_has!(creel.ask("main", "/approve 1").await, "not waiting");
    assert_has!(creel.ask("main", "/runs 1").await, "cancelled");
    assert_has!(creel.ask("guest", "/sh cat ~/note").await, "No such file");
    assert!(!creel.read("groups/work/group.toml").contains("Guest"));
    assert_has!(creel.read("groups/work/group.toml"), "# mine", "'main'");
    assert_has!(creel.ask("main", "/run flow").await, "was written for a group `guest` that has been removed");
    creel.write("workflows/flow.yaml", flow);
    assert_has!(creel.ask("main", "/run flow").await, "Run 2");
}

#[tokio::test]
async fn a_group_whose_folder_was_deleted_by_hand_leaves_nothing_to_its_namesake() {
    let creel = Creel::started(None, "").await;
    creel.add_group("guest").await;
    creel.ask("guest", "/sh echo old > ~/note").await;
    creel.output(&["task", "add", "-g", "guest", "--schedule", "in 2h", "--script", "true"]).await;
    fs::remove_dir_all(creel.home.join("groups/guest")).unwrap();
    until("its sandbox is gone", async || creel.container("guest").await.is_none()).await;
    assert!(!creel.home.join("groups/guest").exists());

    creel.add_group("guest").await;
    assert!(creel.messages("guest").await.is_empty());
    assert_eq!(creel.ask("guest", "/tasks").await, "No tasks.");
    assert_has!(creel.ask("guest", "/sh cat ~/note").await, "No such file");
}
