use serde_json::json;

use super::*;
use crate::{
    api::{Durability, RedshankStatus},
    fixtures::server,
    manifest::Kind,
    observe::Health,
    restores::{self, Move},
};

fn sentinel() -> Value {
    json!({"topology": "Sentinel"})
}

fn cluster(shards: u32) -> Value {
    json!({"topology": "Cluster", "shards": shards})
}

fn loads(drill: &Drill) -> bool {
    matches!(drill.running_work(), Some(Work::Restore { .. }))
}

fn progressing(drill: &Drill) -> (&str, &str) {
    let condition = drill.world.status.condition(RedshankStatus::PROGRESSING).unwrap();
    (&condition.reason, &condition.message)
}

#[test]
fn a_flush_is_undone_in_any_topology_with_no_restart_and_the_same_objects() {
    for spec in [json!({}), json!({"topology": "Sentinel", "tls": {}}), cluster(3)] {
        let mut drill = Drill::of(spec);
        let kept = |drill: &Drill| {
            let others = drill.world.seen.objects.iter().filter(|((kind, _), _)| *kind != Kind::StatefulSet);
            (Vec::from_iter(others.map(|(_, it)| it.body.clone())), drill.world.secret("cache-connection", "uri"))
        };
        let before = kept(&drill);
        assert_eq!(drill.finish(), Data::New);
        assert_eq!((kept(&drill), drill.count("restart")), (before, 0));
        let status = drill.world.restore("undo").status.clone().unwrap();
        assert_eq!((status.phase, status.keys), (Some(InPlacePhase::Complete), Some(7)));
        assert!(drill.world.seen.backups[&status.preserved_backup.unwrap()].metadata.owner_references.is_none());
        let last = drill.world.task.unwrap();
        assert!(last.work == Work::Purge && last.place.path().starts_with("shop/cache/replay-undo-"));
    }
}

#[test]
fn a_restore_is_undone_by_restoring_what_it_preserved() {
    let mut drill = Drill::of(sentinel());
    drill.finish();
    let preserved = drill.world.restore("undo").status.clone().unwrap().preserved_backup;
    drill.world.ask_for_restore("redo", json!({"backup": preserved}));
    assert_eq!(drill.finish(), Data::Old);
    assert!(matches!(drill.world.task.unwrap().work, Work::Restore { .. }), "a backup is never purged");
}

#[test]
fn a_refused_instant_changes_nothing_and_keeps_nobody_out() {
    let mut drill = Drill::of(sentinel());
    assert_eq!(drill.finish_with(|drill| drill.running_work() == Some(Work::Purge)), Data::Old);
    assert_eq!(drill.message("undo"), "The data was not changed: it is damaged");
    assert_eq!((drill.phase("undo"), drill.count("configure")), (Some(InPlacePhase::Failed), 0));
}

#[test]
fn a_job_that_refuses_is_not_tried_again_and_one_that_was_killed_is() {
    for (has_refused, attempts) in [(true, 1), (false, 3)] {
        let mut drill = Drill::of(json!({}));
        while drill.stage() != Some(RestoreStage::Finishing) {
            drill.end_job(false);
            drill.world.seen.restore_job.iter_mut().for_each(|job| job.has_refused = has_refused);
            drill.tick();
            assert!(drill.count("launch") <= attempts);
        }
        assert_eq!((drill.count("launch"), drill.phase("undo")), (attempts, Some(InPlacePhase::Failed)));
    }
}

#[test]
fn a_load_by_the_pod_of_an_earlier_job_is_noticed_for_as_long_as_a_server_takes_one() {
    for stage in [RestoreStage::Syncing, RestoreStage::Sealing] {
        for (spec, left) in [(sentinel(), Data::Partial), (cluster(2), Data::Partial), (json!({}), Data::Old)] {
            let mut drill = Drill::of(spec);
            drill.reach_load();
            let Some(Work::Restore { token, .. }) = drill.running_work() else { panic!() };
            drill.end_job(false);
            drill.reach(stage);
            drill.load("cache-0-0", &token, left);
            drill.replicate();
            assert_eq!((drill.finish(), drill.phase("undo")), (Data::New, Some(InPlacePhase::Complete)));
        }
    }
}

#[test]
fn only_the_preserved_backup_is_loaded_whatever_its_size() {
    let mut drill = Drill::of(json!({}));
    let ignores = |drill: &Drill| matches!(drill.running_work(), Some(Work::Restore { ignores_maxmemory: true, .. }));
    assert_eq!(drill.finish_with(|drill| !loads(drill) || ignores(drill)), Data::Old);
}

#[test]
fn a_request_that_cannot_be_met_says_why_and_starts_no_job() {
    let future = json!({"until": "2030-01-01T00:00:00Z"});
    let nowhere = json!({"backup": "monday", "preserveTo": {"s3": {"bucket": "b"}}});
    for (request, cause) in [
        (an_instant(), "has no spec.archive"),
        (future, "is in the future"),
        (json!({"backup": "sunday"}), "RedshankBackup sunday does not exist"),
        (nowhere, "spec.preserveTo: needs"),
    ] {
        let mut drill = Drill::serving(json!({}));
        drill.world.end_backup("monday", RedshankBackup::COMPLETE);
        drill.world.ask_for_restore("undo", request);
        assert_eq!((drill.finish(), drill.count("launch")), (Data::Old, 0));
        assert!(drill.message("undo").contains(cause), "{}", drill.message("undo"));
    }
}

#[test]
fn a_server_that_knows_no_lockout_never_gets_it_in_its_file() {
    let mut drill = Drill::of(json!({}));
    drill.reach(RestoreStage::Prepared);
    let (setting, message) = ("admin-lockout".into(), "unknown".into());
    drill.world.objections = vec![redshank_proto::v1::ConfigProblem { line: 1, setting, message }];
    let has_it = |drill: &Drill| drill.world.seen.published_config(&names()).is_some_and(config::has_lockout);
    drill.until_with(|drill| !has_it(drill), |drill| has_it(drill) || drill.stage() == Some(RestoreStage::Finishing));
    assert!(!has_it(&drill) && drill.message("undo").contains("newer spec.image"));
}

#[test]
fn nothing_is_preserved_or_loaded_while_a_server_has_not_confirmed_and_clients_do_not_wait_for_ever() {
    let mut drill = Drill::of(sentinel());
    drill.reach(RestoreStage::Closing);
    drill.world.silence(server(2), Health::Serving);
    drill.reach(RestoreStage::Finishing);
    assert_eq!((drill.phase("undo"), drill.count("preserve")), (Some(InPlacePhase::Failed), 0));
    assert!(drill.message("undo").contains("cache-0-2") && drill.is_open(&drill.world.seen.pods[&server(0)]));
}

#[test]
fn data_that_cannot_be_preserved_is_not_replaced() {
    let mut drill = Drill::of(cluster(2));
    assert_eq!(drill.finish_with(|drill| drill.stage() != Some(RestoreStage::Preserving)), Data::Old);
    assert!(drill.message("undo").contains("could not be preserved"));
}

#[test]
fn a_backup_that_is_under_way_is_waited_for() {
    let mut drill = Drill::of(json!({}));
    for stage in [RestoreStage::Prepared, RestoreStage::Preserving] {
        drill.reach(stage);
        drill.world.seen.backup_under_way = Some("nightly-backup-1".into());
        drill.until_with(|_| true, |drill| progressing(drill).1.contains("nightly-backup-1"));
        assert_eq!(drill.stage(), Some(stage));
        drill.world.seen.backup_under_way = None;
    }
    assert_eq!(drill.finish(), Data::New);
}

#[test]
fn data_that_cannot_be_loaded_gives_way_to_what_was_preserved() {
    let mut drill = Drill::of(cluster(3));
    let is_new = |drill: &Drill| loads(drill) && drill.world.task.as_ref().unwrap().place.path().contains("replay");
    assert_eq!(drill.finish_with(|drill| !is_new(drill)), Data::Old);
    assert_eq!(drill.phase("undo"), Some(InPlacePhase::Failed));
    assert!(drill.message("undo").starts_with("The data of before was put back"));
}

#[test]
fn when_nothing_can_be_loaded_it_stays_closed_until_a_person_says_otherwise() {
    let mut drill = Drill::of(cluster(2));
    drill.until_with(|drill| !loads(drill), |drill| progressing(drill).0 == "RestoreFailed");
    let id = drill.world.status.restore_run().unwrap().id();
    assert!(progressing(&drill).1.contains(&format!("abandon-restore={id}")));
    assert_eq!((drill.phase("undo"), drill.world.status.is_ready()), (Some(InPlacePhase::RollingBack), false));
    drill.world.seen.abandoned_restore = Some(id);
    drill.reach(RestoreStage::Finishing);
    assert!(drill.servers().all(|pod| drill.is_open(pod)) && drill.message("undo").contains("abandoned"));
}

#[test]
fn a_failover_to_a_replica_with_the_old_data_repeats_the_load_even_if_the_role_comes_back() {
    for comes_back in [false, true] {
        let mut drill = Drill::of(sentinel());
        drill.reach_load();
        drill.end_job(true);
        drill.world.elect(server(1));
        drill.replicate();
        if comes_back {
            drill.world.elect(server(0));
        }
        assert_eq!(drill.finish(), Data::New);
    }
}

#[test]
fn it_stays_closed_until_the_last_replica_has_the_new_data() {
    let mut drill = Drill::of(cluster(2));
    drill.reach_load();
    drill.lagging = Some("cache-1-1".into());
    drill.until_with(|_| true, |drill| progressing(drill).1 == "Waiting for pod cache-1-1 to get the new data");
    drill.lagging = None;
    assert_eq!(drill.finish(), Data::New);
}

#[test]
fn a_quorum_is_off_only_while_clients_are_out() {
    for mut spec in [json!({"topology": "Sentinel"}), json!({"topology": "Cluster", "shards": 2, "replicas": 2})] {
        spec["durability"] = json!("Quorum");
        let mut drill = Drill::of(spec);
        drill.reach_load();
        assert!(drill.servers().all(|pod| pod.quorum().is_none()));
        drill.reach(RestoreStage::Opening);
        assert!(drill.servers().all(|pod| pod.quorum().is_some_and(|it| it.counts) && !drill.is_open(pod)));
        assert_eq!((drill.finish(), drill.world.status.durability), (Data::New, Some(Durability::Quorum)));
    }
}

#[test]
fn changes_of_the_spec_wait_for_the_opening_and_labels_do_not() {
    let mut drill = Drill::of(cluster(3));
    drill.reach_load();
    drill.world.log.clear();
    drill
        .world
        .edit(archived(json!({"topology": "Cluster", "shards": 4, "image": "redshank:2", "settings": {"hz": 20}})));
    drill.world.promote(server(1));
    drill.tick();
    assert_eq!(drill.world.member(server(1)).role_label(), Some("primary"));
    drill.reach(RestoreStage::Opening);
    assert_eq!((drill.count("restart"), drill.count("move"), drill.world.seen.shards(&names()).len()), (0, 0, 3));
    assert_eq!(drill.finish(), Data::New);
    assert!(drill.count("restart") >= 6 && drill.count("move") > 0);
}

#[test]
fn a_restore_goes_between_two_slot_moves() {
    let mut drill = Drill::serving(archived(cluster(3)));
    drill.world.edit(archived(json!({"topology": "Cluster", "shards": 2, "rebalance": {"slotsPerMove": 512}})));
    drill.world.ask_for_restore("undo", an_instant());
    drill.reach(RestoreStage::Opening);
    assert!(drill.world.status.slots_to_move.is_some() && drill.world.seen.shards(&names()).len() == 3);
    assert_eq!(drill.held(), Some(Data::New));
}

#[test]
fn deleting_the_request_cancels_it_until_the_load_and_not_after() {
    use RestoreStage::*;
    for stage in [Preparing, Prepared, Closing, Preserving, Loading, Syncing, Sealing, Opening] {
        let mut drill = Drill::of(cluster(2));
        drill.reach(stage);
        drill.world.seen.restores.clear();
        let is_early = matches!(stage, Preparing | Prepared | Closing | Preserving);
        assert_eq!(drill.finish(), if is_early { Data::Old } else { Data::New }, "{stage:?}");
    }
}

#[test]
fn two_requests_go_one_after_the_other() {
    let mut drill = Drill::of(json!({}));
    drill.world.ask_for_restore("again", an_instant());
    drill.reach(RestoreStage::Loading);
    assert_eq!(drill.message("again"), "Waiting for restore undo to end");
    drill.finish();
    assert_eq!(Vec::from_iter(drill.preserved.values().copied()), [Data::New, Data::Old]);
}

#[test]
fn a_finished_request_is_not_run_again_when_it_is_copied_or_applied_anew() {
    let mut drill = Drill::of(json!({}));
    drill.finish();
    drill.world.log.clear();
    let status = drill.world.restore("undo").status.take();
    drill.finish();
    assert_eq!(drill.world.restore("undo").status, status);

    drill.world.seen.restores.clear();
    drill.world.status = RedshankStatus::default();
    drill.world.ask_for_restore("undo", an_instant());
    drill.finish();
    assert!(drill.message("undo").contains("is not run again") && drill.count("launch") == 0);
}

#[test]
fn a_deployment_that_is_made_again_on_its_volumes_finishes_the_load_before_it_opens() {
    let spec = json!({"storage": {"size": "1Gi"}});
    let mut drill = Drill::of(spec.clone());
    let (size, metadata) = (json!({"storage": "1Gi"}), json!({"name": "data-cache-0-0"}));
    let claim = json!({"metadata": metadata, "spec": {"resources": {"requests": size}}, "status": {"capacity": size}});
    drill.world.seen.claims.push(serde_json::from_value(claim).unwrap());
    drill.reach_load();
    drill.end_job(false);
    let claims = std::mem::take(&mut drill.world.seen.claims);
    drill.world = World::new(archived(spec));
    drill.world.seen.claims = claims;
    assert_eq!(drill.finish(), Data::New);
}

#[test]
fn a_request_for_a_deployment_that_does_not_exist_fails_after_a_minute() {
    let mut world = World::new(json!({}));
    world.ask_for_restore("undo", an_instant());
    for (seconds, phase) in [(0, InPlacePhase::Pending), (60, InPlacePhase::Failed)] {
        world.pass_seconds(seconds);
        let now = world.now();
        let Move::Report(status) = restores::plan(world.restore("undo"), None, now) else { panic!("it has ended") };
        assert_eq!(status.phase, Some(phase));
    }
}
