//! Ways to install and run Creel: compose, Podman, a dynamic runner, and images that it builds itself.

use std::{
    fs,
    os::unix::fs::{MetadataExt, chown},
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
};

use creel_tests::{
    assert_has,
    creel::{Creel, TOKEN, dist},
    docker,
    model::{KEY, Model},
    until,
};
use serde_json::Value;
use tokio::net::{TcpListener, TcpStream};

use crate::{WAIT_FOR_GO, bash, has_started};

fn repository() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap().into()
}

/// The fakes share the test's one thread, so a command must not block it.
async fn run(command: Command) -> String {
    let shown = format!("{command:?}");
    let output = tokio::process::Command::from(command).stdin(Stdio::null()).output().await.unwrap();
    assert!(
        output.status.success(),
        "{shown}: {}{}",
        String::from_utf8_lossy(&output.stdout),
        String::from_utf8_lossy(&output.stderr)
    );
    String::from_utf8(output.stdout).unwrap()
}

fn command(program: impl AsRef<std::ffi::OsStr>, arguments: &[&str]) -> Command {
    let mut command = Command::new(program);
    command.args(arguments);
    command
}

/// The repository's compose file, as a project of the test's own.
struct Stack {
    folder: PathBuf,
    name: String,
}

impl Stack {
    fn compose(&self, arguments: &[&str]) -> Command {
        let plugin = Command::new("docker").args(["compose", "version"]).output().unwrap().status.success();
        let mut compose = if plugin { command("docker", &["compose"]) } else { command("docker-compose", &[]) };
        compose.args(arguments).current_dir(&self.folder).env("COMPOSE_PROJECT_NAME", &self.name);
        compose.env("CREEL_ORCHESTRATOR_IMAGE", &self.name).env("CREEL_PORT", "0");
        compose
    }

    /// Returns the API's URL, once it answers.
    async fn up(&self, creel: &Creel, more: &[&str]) -> String {
        run(self.compose(&[&["up", "--detach", "--no-build"], more].concat())).await;
        let url = format!("http://{}", run(self.compose(&["port", "creel", "7420"])).await.trim());
        until("the API answers", async || creel.http.get(format!("{url}/healthz")).send().await.is_ok()).await;
        url
    }
}

impl Drop for Stack {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let _ = self.compose(&["logs", "--tail", "30"]).status();
        }
        let _ = self.compose(&["down", "--volumes"]).output();
        let _ = command("docker", &["rmi", &self.name]).output();
    }
}

#[tokio::test]
async fn under_compose_a_turn_outlives_its_orchestrator_and_the_owner_can_edit_the_home_folder() {
    let (model, mut creel) = (Model::obedient().await, Creel::new(None));
    let stack = Stack { folder: creel.scratch.path().into(), name: format!("creel-test-{}", fastrand::u32(..)) };
    creel.home = stack.folder.join("home");
    fs::copy(repository().join("compose/docker-compose.yml"), stack.folder.join("docker-compose.yml")).unwrap();
    let programs = [creel.program.clone(), dist().join("creel-runner")].map(|path| path.display().to_string());
    run(command(repository().join("images/from-host.sh"), &[&stack.name, &programs[0], &programs[1]])).await;

    // A container cannot reach the host's loopback, so the test also listens on the host's side of Docker's bridge.
    let bridge =
        run(command("docker", &["network", "inspect", "bridge", "--format", "{{(index .IPAM.Config 0).Subnet}}"]))
            .await;
    let subnet: std::net::Ipv4Addr = bridge.split('/').next().unwrap().parse().unwrap();
    let listener = TcpListener::bind((std::net::Ipv4Addr::from_bits(subnet.to_bits() | 1), 0)).await.unwrap();
    let (port, fake) = (listener.local_addr().unwrap().port(), model.url.replace("http://", ""));
    tokio::spawn(async move {
        while let Ok((mut near, _)) = listener.accept().await {
            let mut far = TcpStream::connect(&fake).await.unwrap();
            tokio::spawn(async move { tokio::io::copy_bidirectional(&mut near, &mut far).await });
        }
    });
    creel.write(
        ".env",
        format!(
            "CREEL_API_TOKEN={TOKEN}\nANTHROPIC_API_KEY={KEY}\nANTHROPIC_BASE_URL=http://host.docker.internal:{port}"
        ),
    );
    let owner = Some(rustix::process::geteuid().as_raw()).filter(|uid| *uid != 0).unwrap_or(1001);
    chown(&creel.home, Some(owner), None).unwrap();

    creel.url = stack.up(&creel, &[]).await;
    assert!(creel.url.starts_with("http://127.0.0.1:"));
    assert_eq!(run(stack.compose(&["exec", "-T", "creel", "creel", "send", "--wait", "hello"])).await, "echo: hello\n");
    let seq = creel.send("main", &bash(WAIT_FOR_GO)).await;
    has_started(&creel, "main").await;
    let sandbox = creel.container("main").await;
    creel.url = stack.up(&creel, &["--force-recreate"]).await;
    creel.write("groups/main/workspace/go", "");
    assert_eq!(creel.replies("main", seq).await, ["went"]);
    assert_eq!((creel.container("main").await, creel.read("groups/main/workspace/started")), (sandbox, "ran\n".into()));

    creel.add_group("brief").await;
    creel.ask("brief", "hello").await;
    run(stack.compose(&["exec", "-T", "creel", "creel", "group", "remove", "brief"])).await;
    run(stack.compose(&["exec", "-T", "creel", "creel", "backup", "saved.tar.gz"])).await;
    for path in ["groups/main/group.toml", "groups/main/workspace/started", "saved.tar.gz"] {
        assert_eq!(creel.home.join(path).metadata().unwrap().uid(), owner, "{path}");
    }
    assert!(!creel.home.join("state/creel.db").exists());

    run(stack.compose(&["down"])).await;
    assert!(docker::containers_of(&creel.home).await.is_empty());
    creel.url = stack.up(&creel, &[]).await;
    assert_eq!(creel.texts("main", "assistant").await, ["echo: hello", "went"]);
}

/// A Podman service with a store of its own.
struct Podman(Child, PathBuf);

impl Podman {
    fn command(folder: &Path, arguments: &[&str]) -> Command {
        let mut podman =
            command("podman", &["--cgroup-manager", "cgroupfs", "--storage-driver", "vfs", "--events-backend", "file"]);
        podman
            .arg("--root")
            .arg(folder.join("root"))
            .arg("--runroot")
            .arg(folder.join("run"))
            .arg("--tmpdir")
            .arg(folder.join("tmp"))
            .args(arguments);
        podman
    }
}

impl Drop for Podman {
    fn drop(&mut self) {
        let _ = Self::command(&self.1, &["rm", "--all", "--force", "--time", "0"]).output();
        let _ = (self.0.kill(), self.0.wait());
    }
}

/// An image of a shell and its libraries, as a tar file.
async fn bare_image(folder: &Path) -> String {
    let (file, pack) = (
        folder.join("bare.tar").display().to_string(),
        "tar -chf - /bin/sh $(ldd /bin/sh | grep -o '/[^ ]*') 2>/dev/null",
    );
    run(command("sh", &["-c", "docker run --rm --network none creel-agent sh -c \"$1\" > \"$2\"", "sh", pack, &file]))
        .await;
    file
}

#[tokio::test]
async fn podman_runs_a_sandbox_with_a_dynamic_runner_in_an_image_that_lacks_its_libraries() {
    let mut creel = Creel::new(Some(&Model::obedient().await));
    let folder = creel.scratch.path().to_owned();
    let host = format!("unix://{}/podman.sock", folder.display());
    run(Podman::command(&folder, &["import", &bare_image(&folder).await, "localhost/bare"])).await;
    let _podman =
        Podman(Podman::command(&folder, &["system", "service", "--time", "0", &host]).spawn().unwrap(), folder.clone());
    until("it listens", async || folder.join("podman.sock").exists()).await;

    let dynamic = creel.program.with_file_name("creel-runner");
    creel
        .set("DOCKER_HOST", host)
        .set("CREEL_IMAGE", "localhost/bare")
        .set("CREEL_RUNNER", dynamic.display())
        .start()
        .await;
    let answer = creel
        .ask(
            "main",
            &bash("echo kept > file; echo /creel/lib/*; while read -r line; do echo $line; done < /proc/self/status"),
        )
        .await;
    assert_has!(answer, "/creel/lib/libgcc_s", "CapEff: 0000000000000000", "NoNewPrivs: 1");
    assert_eq!((creel.read("groups/main/workspace/file").as_str(), creel.container("main").await), ("kept\n", None));
    creel.stop().await;
    assert_has!(creel.output(&["logs"]).await, "exited with code 0");
}

#[tokio::test]
async fn packages_are_built_into_an_image_on_first_need_and_a_wrong_one_is_named() {
    let creel = Creel::started(None, "").await;
    // A base of the test's own makes the derived image its own too.
    let base = format!("creel-test-{}", creel.installation().await);
    run(command("docker", &["tag", "creel-agent", &base])).await;
    creel.write("groups/main/group.toml", format!("image = '{base}'\npackages = ['no-such-package-1']"));
    let seq = creel.send("main", "/sh hello").await;
    assert_has!(creel.hears("main", "could not be built").await, "Unable to locate package no-such-package-1");
    creel.write("groups/main/group.toml", format!("image = '{base}'\npackages = ['Hello']"));
    let replies = creel.replies("main", seq).await;

    let image = docker::containers_of(&creel.home).await.remove(0).image.unwrap();
    drop(creel);
    run(command("docker", &["rmi", &image, &base])).await;
    assert!(
        matches!(&replies[..], [building, _, answer] if building.contains("being built") && answer == "Hello, world!"),
        "{replies:?}"
    );
}

#[tokio::test]
async fn doctor_passes_a_sound_installation_and_gives_a_remedy_for_each_fault() {
    let mut creel = Creel::new(Some(&Model::obedient().await));
    for kind in [creel_tests::chat::Kind::Telegram, creel_tests::chat::Kind::Discord, creel_tests::chat::Kind::Slack] {
        creel_tests::chat::Service::start(kind).await.configure(&mut creel);
    }
    creel.output(&["group", "list"]).await;
    assert_has!(
        creel.output(&["doctor"]).await,
        "ok    sandbox",
        "ok    limits",
        "ok    model",
        "ok    telegram",
        "ok    discord",
        "ok    slack",
        "ok    database: whole"
    );
    assert!(docker::containers_of(&creel.home).await.is_empty());

    let failing = async |creel: &Creel| {
        let ran = creel.run(&["doctor", "--json"], "").await;
        let report: Value = ran.stdout.parse().unwrap();
        let failed = report["checks"]
            .as_array()
            .unwrap()
            .iter()
            .filter(|check| check["ok"] == false && check["remedy"].is_string());
        assert!(!ran.success && report["ok"] == false && !ran.stdout.contains("wrong-key"));
        failed.map(|check| check["name"].as_str().unwrap().to_owned()).collect::<Vec<_>>()
    };
    creel.set("ANTHROPIC_API_KEY", "sk-the-wrong-key").set("DISCORD_BOT_TOKEN", "the-wrong-key-2");
    creel.write(".env", "");
    fs::set_permissions(creel.home.join(".env"), std::os::unix::fs::PermissionsExt::from_mode(0o644)).unwrap();
    creel.write("state/creel.db", "not a database, but long enough to be read as one".repeat(20));
    assert_eq!(failing(&creel).await, ["model", "discord", "file modes", "database"]);
    creel.set("CREEL_IMAGE", "creel-test-missing");
    assert_eq!(failing(&creel).await[0], "image");
    let nowhere = format!("unix://{}/none.sock", creel.scratch.path().display());
    creel.set("DOCKER_HOST", nowhere);
    assert_eq!(failing(&creel).await[0], "docker");
    creel.write("creel.toml", "lisen = 1");
    assert_eq!(failing(&creel).await[0], "settings");
}

#[tokio::test]
async fn the_package_holds_every_embedded_file_and_completions_need_no_home() {
    let mut list = command(env!("CARGO"), &["package", "--list", "--allow-dirty", "--offline", "--package", "creel"]);
    list.current_dir(repository());
    assert_has!(
        run(list).await,
        "embedded/agent.Dockerfile",
        "embedded/bootstrap-base.sh",
        "embedded/groups/main/AGENTS.md",
        "001-messages.sql"
    );
    let creel = Creel::new(None);
    assert_has!(creel.output(&["completions", "bash"]).await, "webhook");
    assert!(!creel.home.exists());
}
