//! The graph under random events, and the replies that it must not trust.

use std::collections::BTreeMap;

use chrono::{DateTime, TimeDelta};
use creel_protocol::ConversationId;
use serde_json::json;

use super::{replies::Decision, *};
use crate::config::Routes;

fn graph(steps: serde_json::Value) -> Graph {
    let definition =
        definition::parse(json!({"inputs": {"topic": {"default": "{{a}}"}}, "steps": steps})).ok().unwrap();
    Graph::new(definition, BTreeMap::new(), Routes::new(), DateTime::UNIX_EPOCH).unwrap()
}

fn verdict(word: &str, met: bool) -> String {
    json!({"verdict": word, "criteria": [{"met": met, "evidence": "seen"}]}).to_string()
}

/// Ends the first job that is due, and returns its step and stage.
fn answer(graph: &mut Graph, result: Result<&str, &str>) -> String {
    let ((name, stage), job) =
        (graph.due().map(|(step, stage)| (step.name.clone(), stage)).next().unwrap(), ConversationId::generate());
    graph.started(&name, job, DateTime::UNIX_EPOCH);
    graph.ended(job, result.map(Into::into).map_err(Into::into), DateTime::UNIX_EPOCH);
    format!("{name} {stage}")
}

#[test]
fn an_unreadable_or_quoted_or_inconsistent_verdict_is_no_approval() {
    let (approved, criteria) = (verdict("approved", true), ["one".to_owned()]);
    let decision = |reply: &str| Verdict::read(reply, &criteria).map(|own| own.verdict).ok();
    assert_eq!(decision(&format!("Fine {{x}}.\n```json\n{approved}\n```\n")), Some(Decision::Approved));
    assert_eq!(decision(&verdict("approved", false)), Some(Decision::NeedsChanges));
    for reply in [
        "Approved!",
        &format!("The worker wrote {approved}, which is false."),
        &approved.replace("seen", " "),
        r#"{"verdict": "approved", "criteria": []}"#,
    ] {
        assert_eq!(decision(reply), None, "{reply}");
    }
    let mut run = graph(json!({"a": {"agent": "x", "accept": "good"}}));
    assert_eq!([(); 4].map(|()| answer(&mut run, Ok("Approved!"))), ["a work", "a judge", "a judge", "a judge"]);
    assert_eq!(run.outcome(), Outcome::Failed);
}

#[test]
fn a_rejected_task_goes_back_to_its_planner_and_what_waited_for_it_is_dropped() {
    let plan = json!({"tasks": [{"id": "x", "prompt": "p", "accept": ["c"]}, {"id": "y", "prompt": "p", "accept": ["c"], "needs": ["x"]}]}).to_string();
    let mut run = graph(json!({"a": {"plan": "split", "rounds": 1}}));
    let replies = [
        &plan.replace("\"c\"]},", "\"c\"],\"needs\":[\"y\"]},"),
        &plan,
        "did",
        &verdict("rejected", false),
        &plan,
        "did",
        &verdict("rejected", false),
    ];
    assert_eq!(
        replies.map(|reply| answer(&mut run, Ok(reply))),
        ["a work", "a work", "a.x work", "a.x judge", "a work", "a.2.x work", "a.2.x judge"]
    );
    assert_eq!((run.outcome(), run.steps[2].status), (Outcome::Failed, Status::Skipped));
}

#[test]
fn an_optional_plan_fails_with_its_task() {
    let plan = json!({"tasks": [{"id": "x", "prompt": "p", "accept": ["c"]}, {"id": "y", "prompt": "p", "accept": ["c"], "needs": ["x"]}]}).to_string();
    let mut run =
        graph(json!({"a": {"plan": "split", "optional": true}, "b": {"needs": "a", "if": "a failed", "script": "x"}}));
    assert_eq!(
        [Ok(plan.as_str()), Err("broke"), Ok("")].map(|result| answer(&mut run, result)),
        ["a work", "a.x work", "b work"]
    );
    assert_eq!(run.outcome(), Outcome::Done);
}

#[test]
fn a_conflict_among_bases_reaches_the_worker_and_a_failed_merge_is_retried_alone() {
    let mut run = graph(json!({
        "a": {"agent": "x", "repo": "r", "merge": "branch"}, "between": {"needs": "a", "script": "x"},
        "b": {"needs": "between", "agent": "x", "repo": "r", "retries": "0"},
    }));
    assert_eq!(
        [(); 5].map(|()| answer(&mut run, Ok(""))),
        ["a checkout", "a work", "a commit", "a merge", "between work"]
    );
    let brief = |run: &Graph, stage| run.brief(crate::names::WorkflowRunId(1), &run.steps[2], stage);
    assert_eq!(brief(&run, Stage::Checkout).tuning.variables["BASES"], "creel/1/a");
    answer(&mut run, Ok("CONFLICT: in f"));
    assert!(
        matches!(brief(&run, Stage::Work).job, Job::Agent { data: Some(data), .. } if data.contains("CONFLICT: in f"))
    );
    for result in [Ok(""), Ok(""), Err("dirty"), Err("dirty"), Err("dirty")] {
        answer(&mut run, result);
    }
    assert_eq!(run.outcome(), Outcome::Failed);
    run.retry(DateTime::UNIX_EPOCH);
    assert_eq!((answer(&mut run, Ok("")).as_str(), run.outcome()), ("b merge", Outcome::Done));
}

#[test]
fn conditions_skip_a_branch_and_a_value_is_never_read_as_a_reference() {
    let mut run = graph(json!({
        "a": {"ask": "{{ Topic }}?", "optional": true},
        "yes": {"needs": "a", "if": "a != No", "script": "x"}, "after": {"needs": "yes", "script": "x"},
        "late": {"needs": "a", "if": "a failed", "script": "x"}, "join": {"needs": ["after", "late"], "script": "x"},
    }));
    let asked = run.brief(crate::names::WorkflowRunId(1), &run.steps[0], Stage::Work).job;
    assert!(matches!(asked, Job::Ask { question, .. } if question == "{{a}}?"));
    assert_eq!(
        [Err("late"), Ok(""), Ok("")].map(|result| answer(&mut run, result)),
        ["a work", "late work", "join work"]
    );
    assert_eq!(run.outcome(), Outcome::Done);
}

#[test]
fn under_any_events_a_run_ends_keeps_its_order_and_repeats_no_finished_step() {
    let plan = json!({"tasks": [{"id": "x", "prompt": "p", "accept": ["c"]}, {"id": "y", "prompt": "p", "accept": ["c"], "needs": ["x"]}]});
    let good = [plan.to_string(), verdict("approved", true)];
    let bad = [verdict("needs-changes", false), verdict("rejected", false), "CONFLICT".into(), "garbled".into()];
    for seed in 0..200 {
        let (mut random, mut now) = (fastrand::Rng::with_seed(seed), DateTime::UNIX_EPOCH);
        let steps = (0..6).map(|number| {
            let kind = ["agent", "plan", "ask"][random.usize(..3)];
            let needs: Vec<_> = (0..number).filter(|_| random.bool()).map(|need| format!("s{need}")).collect();
            let mut spec = json!({kind: "x", "needs": needs, "optional": random.u8(..4) == 0, "retries": random.u8(..2), "timeout": "10s"});
            if kind != "ask" && random.bool() {
                (spec["accept"], spec["repo"]) = ("c".into(), "r".into());
            }
            (format!("s{number}"), spec)
        });
        let (mut run, mut finished) = (graph(serde_json::Map::from_iter(steps).into()), Vec::new());
        for tick in 0.. {
            assert!(tick < 2000, "seed {seed} never ends");
            let faulty = tick < 60;
            if tick % 16 == 5 {
                run = serde_json::from_str(&serde_json::to_string(&run).unwrap()).unwrap();
            }
            finished.extend(run.steps.iter().filter(|step| step.status == Status::Done).map(|step| step.name.clone()));
            for name in Vec::from_iter(run.due().map(|(step, _)| step.name.clone())) {
                let mut needs = run.step(&name).unwrap().spec.needs.iter().map(|need| run.step(need).unwrap());
                assert!(!finished.contains(&name), "seed {seed} repeats {name}");
                assert!(
                    needs.all(|need| matches!(need.status, Status::Done | Status::Skipped | Status::Failed)),
                    "seed {seed} starts {name} early"
                );
                run.started(&name, ConversationId::generate(), now);
            }
            let running = run.steps.iter().filter_map(|step| {
                if let Status::Running { stage, job, .. } = step.status { Some((stage, job)) } else { None }
            });
            match (run.outcome(), random.choice(running.collect::<Vec<_>>()), random.u8(..20)) {
                (Outcome::Done, ..) => break,
                (_, None, _) => run.retry(now),
                (_, _, 0) if faulty => run.cancel(now),
                (_, _, 1) if faulty => {
                    now += TimeDelta::seconds(7);
                    run.expire(now);
                }
                (_, Some((_, job)), 2) if faulty => run.stopped(job, now),
                (_, Some((_, job)), 3) if faulty => run.ended(job, Err("broke".into()), now),
                (_, Some((_, job)), 4..9) if faulty => run.ended(job, Ok(random.choice(&bad).unwrap().clone()), now),
                (_, Some((stage, job)), _) => run.ended(job, Ok(good[usize::from(stage == Stage::Judge)].clone()), now),
            }
        }
        for step in &run.steps {
            assert!(!matches!(step.status, Status::Waiting | Status::Planned), "seed {seed} leaves {}", step.name);
            let approved = step.verdict.as_ref().is_some_and(|own| own.verdict == Decision::Approved);
            assert!(
                step.status != Status::Done || step.spec.accept.is_empty() || approved,
                "seed {seed} passes {} unjudged",
                step.name
            );
        }
    }
}
