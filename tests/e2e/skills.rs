//! Skills and rule files.

use std::{fs, process::Command};

use creel_tests::{assert_has, creel::Creel, model::Model};
use serde_json::json;

use crate::tool;

#[tokio::test]
async fn a_skill_is_named_in_the_prompt_and_read_on_demand_by_its_group_alone() {
    let model = Model::obedient().await;
    let creel = Creel::started(Some(&model), "").await;
    creel.add_group("family").await;
    let (repository, folder) = (creel.scratch.path().join("repository"), creel.scratch.path().join("tides"));
    for (path, text) in [
        (repository.join("skills/pdf"), "---\nname: pdf\ndescription: >\n  Fills in\n  forms.\n---\nThe long body."),
        (folder.clone(), "\u{feff}---\r\nName: tides\r\nDescription: Knows the tides.\r\n---\r\nHigh at noon."),
    ] {
        fs::create_dir_all(&path).and_then(|()| fs::write(path.join("SKILL.md"), text)).unwrap();
    }
    std::os::unix::fs::symlink(creel.home.join("creel.toml"), folder.join("planted")).unwrap();
    let commit = "git init -q && git add . && git -c user.name=test -c user.email=test@example.com commit -qm skills";
    assert!(Command::new("sh").args(["-c", commit]).current_dir(&repository).status().unwrap().success());
    let url = format!("file://{}", repository.display());
    assert_eq!(creel.output(&["skill", "add", &url]).await, "Added pdf: Fills in forms.\n");
    assert_has!(creel.run(&["skill", "add", &url], "").await.stderr, "exists already");
    creel.output(&["skill", "add", folder.to_str().unwrap(), "--group", "family"]).await;
    assert_eq!(creel.output(&["skill", "list", "--group", "family"]).await, "tides: Knows the tides.\n");

    assert_has!(
        creel.ask("family", &tool("read", json!({"path": "/skills/global/pdf/SKILL.md"}))).await,
        "The long body."
    );
    let first = &model.seen()[0];
    assert_has!(first.system, "pdf (/skills/global/pdf/SKILL.md): Fills in forms.", "Knows the tides.");
    assert!(!first.raw.contains("The long body."));
    assert_has!(creel.ask("family", "/sh ls /skills/own/tides; touch /skills/own/x").await, "SKILL.md\n", "Read-only");
    assert!(!creel.home.join("groups/family/skills/tides/planted").exists());

    creel.output(&["skill", "remove", "PDF"]).await;
    creel.ask("main", "hello").await;
    assert!(!model.seen().last().unwrap().system.contains("# Skills"));
    creel.write("groups/main/skills/broken/SKILL.md", "No front matter.");
    assert_has!(creel.output(&["group", "show", "main"]).await, "no `description`");
}

#[tokio::test]
async fn a_rule_loads_once_when_a_file_that_it_matches_is_touched() {
    let model = Model::obedient().await;
    let creel = Creel::started(Some(&model), "").await;
    creel.write("groups/global/rules/rust.md", "---\nglobs: \"/workspace/src/**/*.{rs,c}, *.toml\"\n---\nNo unwrap.");
    creel.write("groups/main/rules/always.md", "Be brief.");
    let write = async |path: &str| creel.ask("main", &tool("write", json!({"path": path, "content": "x"}))).await;
    assert!(!write("a.rs").await.contains("No unwrap."));
    assert_has!(write("/workspace/project/src/a/b.rs").await, "No unwrap.");
    assert!(!write("Cargo.toml").await.contains("No unwrap."));
    assert!(model.seen()[0].system.contains("Be brief.") && !model.seen()[0].system.contains("No unwrap."));
}
