use redshank_proto::v1::LastLoad;
use serde_json::{Value, json};

use crate::{
    api::{RedshankStatus, RestorePhase},
    fixtures::{World, server},
    job::{Task, Totals, Work, state::Outcome},
    manifest::Kind,
    progress::Reason,
};

fn from_file(topology: &str, path: &str) -> Value {
    json!({"topology": topology, "restore": {"file": {"volume": {"claimName": "dumps", "path": path}}}})
}

fn is_open(world: &World) -> bool {
    let is_ready = world.status.condition(RedshankStatus::READY).unwrap().status == "True";
    let selects_pods = world.object(Kind::Service, "cache")["spec"]["selector"].get("redshank.io/restored").is_none();
    assert_eq!(is_ready, selects_pods);
    is_ready
}

fn may_be_replaced(world: &World) -> bool {
    world.object(Kind::ConfigMap, "cache-config")["data"]["redis.conf"].as_str().unwrap().contains("admin-load yes")
}

fn end_job(world: &mut World, outcome: Outcome) {
    world.seen.restore_job.as_mut().unwrap().outcome = outcome;
}

#[test]
fn clients_are_let_in_only_once_the_data_is_loaded_and_can_no_longer_be_replaced() {
    let mut world = World::new(from_file("Sentinel", "dump.rdb"));
    assert_eq!(world.run(Reason::Restoring).last().unwrap(), "launch cache-restore");
    assert!(!is_open(&world) && may_be_replaced(&world));

    end_job(&mut world, Outcome::Succeeded(Some(Totals { keys: 7, bytes: 0 })));
    let log = world.run(Reason::UpToDate);
    assert_eq!(log, ["configure cache-0-0", "configure cache-0-1", "configure cache-0-2", "remove cache-restore"]);
    assert!(is_open(&world) && !may_be_replaced(&world));
    assert_eq!(world.status.restore.as_ref().map(|it| (it.phase, it.keys)), Some((RestorePhase::Complete, Some(7))));
}

#[test]
fn a_damaged_file_keeps_it_closed_and_is_tried_again_later_or_when_the_spec_is_corrected() {
    let mut world = World::new(from_file("Standalone", "damaged.rdb"));
    world.run(Reason::Restoring);
    let at = world.now();
    end_job(&mut world, Outcome::Failed { cause: "it is damaged".into(), at });
    assert_eq!(world.settle(Reason::RestoreFailed), "spec.restore: it is damaged. It is tried again");
    assert!(!is_open(&world) && world.log.is_empty());

    world.pass_seconds(20);
    assert_eq!(world.run(Reason::RestoreFailed), ["remove cache-restore", "launch cache-restore"]);
    world.edit(from_file("Standalone", "whole.rdb"));
    assert_eq!(world.run(Reason::Restoring), ["remove cache-restore", "launch cache-restore"]);
}

#[test]
fn a_primary_that_restarts_after_the_load_is_loaded_again() {
    let mut world = World::new(from_file("Standalone", "dump.rdb"));
    world.run(Reason::Restoring);
    end_job(&mut world, Outcome::Succeeded(None));
    world.answer().run_id = "another".into();
    assert_eq!(world.run(Reason::Restoring), ["remove cache-restore", "launch cache-restore"]);
    assert!(!is_open(&world));
}

fn token(world: &World) -> String {
    let Work::Restore { token, .. } = &world.task.as_ref().unwrap().work else { panic!() };
    token.clone()
}

#[test]
fn a_primary_that_takes_another_load_before_it_refuses_them_is_loaded_again() {
    let mut with_quorum = from_file("Sentinel", "dump.rdb");
    with_quorum["durability"] = json!("Quorum");
    for spec in [from_file("Standalone", "dump.rdb"), with_quorum] {
        for (phase, is_whole) in
            [RestorePhase::Loading, RestorePhase::Loaded].map(|it| [(it, false), (it, true)]).concat()
        {
            let mut world = World::new(spec.clone());
            world.run(Reason::Restoring);
            world.answer().last_load = Some(LastLoad { token: token(&world), is_whole: true });
            end_job(&mut world, Outcome::Succeeded(None));
            if phase == RestorePhase::Loaded {
                world.reconcile();
            }
            assert_eq!(world.status.restore_phase(), Some(phase));
            let other = if is_whole { "earlier".to_owned() } else { String::new() };
            world.answer().last_load = Some(LastLoad { token: other, is_whole });
            assert_eq!(world.run(Reason::Restoring).last().unwrap(), "launch cache-restore");
            assert!(!is_open(&world) && may_be_replaced(&world) && world.answer().quorum.is_none());

            world.answer().last_load = Some(LastLoad { token: token(&world), is_whole: true });
            end_job(&mut world, Outcome::Succeeded(None));
            world.run(Reason::UpToDate);
            assert!(is_open(&world));
        }
    }
}

#[test]
fn keys_on_a_kept_volume_are_never_replaced() {
    let mut world = World::serving(json!({}));
    world.answer().keys = Some(1);
    world.edit(from_file("Standalone", "dump.rdb"));
    assert!(!world.run(Reason::RestoreFailed).iter().any(|it| it.starts_with("launch")));
    world.edit(json!({}));
    world.run(Reason::UpToDate);
    assert!(is_open(&world) && !may_be_replaced(&world));
}

#[test]
fn a_backup_that_does_not_exist_starts_no_job() {
    let mut world = World::new(json!({"restore": {"backup": "monday"}}));
    assert_eq!(world.run(Reason::RestoreFailed), [""; 0]);
    assert!(!is_open(&world));
}

#[test]
fn a_live_copy_is_one_server_until_the_cut_over_and_then_gets_its_company() {
    let spec = |cut_over: Value| json!({"topology": "Sentinel", "restore": {"live": {"address": "old:6379", "cutOver": cut_over}}});
    let mut world = World::new(spec(json!(null)));
    assert_eq!(world.run(Reason::Restoring), ["follow old"]);
    let copy = world.answer().live_copy.as_mut().unwrap();
    (copy.linked, copy.lag_bytes) = (true, Some(5000));
    world.run(Reason::Copying);
    assert_eq!((world.seen.pods.len(), world.status.restore.as_ref().unwrap().lag_bytes), (1, Some(4096)));
    assert!(!is_open(&world));

    // It has restarted, and must not take over with what it had on disk.
    world.answer().live_copy = None;
    world.edit(spec(json!("StopWrites")));
    assert_eq!(world.run(Reason::Restoring), ["follow old"]);
    world.answer().live_copy.as_mut().unwrap().linked = true;
    let log = world.run(Reason::UpToDate);
    assert!(log[0] == "cut over by StopWrites" && !log.iter().any(|it| it.starts_with("restart")), "{log:?}");
    assert!(is_open(&world) && world.seen.pods.contains_key(&server(2)));
}

#[test]
fn several_files_must_be_in_one_store_and_go_to_one_job() {
    let files = |claim| {
        let file = |claim, path| json!({"volume": {"claimName": claim, "path": path}});
        json!({"restore": {"files": [file("dumps", "a.rdb"), file(claim, "/old/b.rdb")]}})
    };
    let mut world = World::new(files("other"));
    world.run(Reason::InvalidSpec);
    assert!(world.settle(Reason::InvalidSpec).starts_with("spec.restore.files[1]"));
    world.edit(files("dumps"));
    world.run(Reason::Restoring);
    let Task { place, work: Work::Restore { is_file: true, more, .. }, .. } = world.task.unwrap() else { panic!() };
    assert_eq!((place.path(), more), ("a.rdb", vec!["old/b.rdb".to_owned()]));
}

#[test]
fn an_instant_is_read_from_the_archive_of_another_deployment() {
    let until = "2027-01-05T09:30:00.25Z";
    let mut world = World::new(json!({"restore": {"archive": {"redshank": "orders", "until": until}}}));
    assert_eq!(world.run(Reason::RestoreFailed), [""; 0]);
    let status = json!({"archive": {"location": {"volume": {"claimName": "backups", "path": "archive-1"}}}});
    world.seen.archived = Some(serde_json::from_value(status).unwrap());
    world.run(Reason::Restoring);
    let Task { place, work: Work::RestoreInstant { until: asked, .. }, .. } = world.task.unwrap() else { panic!() };
    assert_eq!((place.path(), asked.to_string().as_str()), ("archive-1", until));
}
