//! A user turns the quorum on or off.

use redshank_proto::v1::QuorumState;
use serde_json::json;

use super::*;
use crate::{
    api::RestorePhase,
    fixtures::server,
    job::state::Outcome,
    manifest::Kind,
    observe::{Fault, Health},
};

const ON: [&str; 3] = ["turn on cache-0-1", "turn on cache-0-2", "turn on cache-0-0"];
const OFF: [&str; 3] = ["turn off cache-0-0", "turn off cache-0-1", "turn off cache-0-2"];

fn reconcile_until(world: &mut World, holds: impl Fn(&World) -> bool) {
    for _ in 0..50 {
        if holds(world) {
            return;
        }
        world.reconcile();
    }
    panic!("it never came to that");
}

#[test]
fn a_deployment_that_names_async_is_the_same_as_one_that_does_not() {
    let mut world = World::serving(sentinel(json!({})));
    let before = format!("{:?}", (&world.seen.objects, world.secret("cache-credentials", "users.acl")));
    assert!(!before.contains("durability") && !before.contains("+quorum") && !before.contains("topologySpread"));
    assert_eq!((world.status.durability, world.status.quorums.len()), (None, 0));
    world.edit(sentinel(json!({"durability": "Async"})));
    assert_eq!(world.run(Reason::UpToDate), NOTHING);
    assert_eq!(format!("{:?}", (&world.seen.objects, world.secret("cache-credentials", "users.acl"))), before);
}

#[test]
fn a_spec_that_cannot_have_a_quorum_is_refused() {
    for (spec, reason, field) in [
        (json!({"durability": "Quorum"}), Reason::InvalidSpec, "spec.durability: "),
        (quorum(sentinel(json!({"replicas": 1}))), Reason::InvalidSpec, "spec.replicas: "),
        (cluster(3, json!({"durability": "Quorum"})), Reason::InvalidSpec, "spec.replicas: "),
        (sentinel(json!({"settings": {"durability": "quorum"}})), Reason::InvalidSetting, "spec.settings.durability: "),
        (
            quorum(sentinel(json!({"settings": {"replica-read-only": "no"}}))),
            Reason::InvalidSetting,
            "spec.settings.replica-read-only: ",
        ),
    ] {
        let message = World::new(spec).settle(reason);
        assert!(message.starts_with(field), "{message}");
    }
}

#[test]
fn a_new_deployment_never_runs_async() {
    for spec in [sentinel(json!({})), cluster(2, json!({}))] {
        let mut world = World::new(quorum(spec));
        let log = run(&mut world, Reason::UpToDate);
        assert!(!log.iter().any(|entry| entry.starts_with("turn")), "{log:?}");
        assert!(is_filed(&world) && may_vote(&world) && is_in_effect(&world));
        assert!(margins(&world).iter().all(|shard| *shard == (3, Some(1))));
    }
}

#[test]
fn it_goes_on_with_the_replicas_first_and_off_with_the_primary_first() {
    let mut world = World::serving(sentinel(json!({})));
    world.events.clear();
    world.edit(quorum(sentinel(json!({}))));
    assert_eq!(run(&mut world, Reason::UpToDate), ON);
    assert!(is_filed(&world) && may_vote(&world) && is_in_effect(&world));

    world.edit(sentinel(json!({})));
    assert_eq!(run(&mut world, Reason::UpToDate), OFF);
    assert!(!is_filed(&world) && !may_vote(&world) && !is_in_effect(&world) && world.status.quorums.is_empty());
    assert_eq!(world.events, ["QuorumOn", "UpToDate", "QuorumOff", "UpToDate"]);
}

#[test]
fn a_cluster_goes_on_and_off_with_no_outage() {
    let mut world = World::serving(cluster(2, json!({"replicas": 2})));
    world.edit(quorum(cluster(2, json!({}))));
    let log = run(&mut world, Reason::UpToDate);
    assert_eq!(log[4..], ["turn on cache-0-0", "turn on cache-1-0"]);
    assert_eq!(margins(&world), [(3, Some(1)); 2]);
    world.edit(cluster(2, json!({"replicas": 2})));
    let log = run(&mut world, Reason::UpToDate);
    assert!(log.len() == 6 && log[..3] == OFF, "{log:?}");
}

#[test]
fn the_file_changes_after_the_replicas_can_vote_and_before_the_primary_has_the_setting() {
    let mut world = World::serving(sentinel(json!({})));
    world.says(server(2)).users_digest = crate::manifest::text_digest(world.secret("cache-credentials", "users.acl"));
    world.edit(quorum(sentinel(json!({}))));
    assert_eq!(run(&mut world, Reason::WaitingForQuorum), [ON[0], ON[1], "prompt cache-0-2"]);
    assert!(may_vote(&world) && !is_filed(&world));
    assert_eq!(world.status.durability, Some(Durability::Async));

    world.says(server(2)).users_digest.clear();
    reconcile_until(&mut world, is_filed);
    assert!(world.says(server(0)).quorum.is_none());
    assert_eq!(run(&mut world, Reason::UpToDate), ON[2..]);
}

#[test]
fn a_primary_that_loses_a_replica_at_the_last_moment_goes_on_serving() {
    let mut world = World::serving(sentinel(json!({})));
    world.edit(quorum(sentinel(json!({}))));
    reconcile_until(&mut world, is_filed);
    world.silence(server(2), Health::Starting);
    assert_eq!(run(&mut world, Reason::WaitingForPod), ON[..2]);
    assert!(readiness(&world) == "Serving" && !is_in_effect(&world));
    world.start(server(2), Health::Serving);
    assert_eq!(run(&mut world, Reason::UpToDate), ON[2..]);
}

#[test]
fn a_replica_that_takes_over_half_way_is_not_left_waiting_for_a_quorum() {
    let mut world = World::serving(sentinel(json!({})));
    world.edit(quorum(sentinel(json!({}))));
    reconcile_until(&mut world, |world| world.log.contains(&ON[1].to_owned()));
    world.silence(server(0), Health::Starting);
    world.elect(server(1));
    assert_eq!(run(&mut world, Reason::WaitingForPod), [ON[0], ON[1], "turn off cache-0-1"]);
    assert_eq!(readiness(&world), "Serving");
}

#[test]
fn servers_that_may_not_know_the_setting_get_their_new_image_first() {
    let mut world = World::serving(sentinel(json!({})));
    world.edit(quorum(sentinel(json!({"image": "redshank:2"}))));
    world.settle(Reason::TryingImage);
    world.tend_pods();
    world.settle(Reason::WaitingForPod);
    assert!(!is_filed(&world) && !may_vote(&world));
    let log = run(&mut world, Reason::UpToDate);
    assert_eq!(log[6..], ["restart cache-sentinel-0", "turn on cache-0-0", "turn on cache-0-2", "turn on cache-0-1"]);
}

#[test]
fn the_replicas_come_before_the_quorum_and_go_after_it() {
    let mut world = World::serving(sentinel(json!({"replicas": 0})));
    world.edit(quorum(sentinel(json!({}))));
    assert_eq!(run(&mut world, Reason::UpToDate), [&["scale cache-0 to 3"][..], &ON].concat());
    world.edit(sentinel(json!({"replicas": 0})));
    assert_eq!(run(&mut world, Reason::UpToDate), [&OFF[..], &["scale cache-0 to 1"]].concat());
}

#[test]
fn replicas_that_go_in_the_same_edit_never_become_members() {
    let mut world = World::serving(sentinel(json!({"replicas": 4})));
    world.edit(quorum(sentinel(json!({}))));
    assert_eq!(run(&mut world, Reason::UpToDate), [&["scale cache-0 to 3"][..], &ON].concat());
}

#[test]
fn a_standalone_server_gets_its_company_and_its_quorum_with_no_restart() {
    let mut world = World::serving(json!({}));
    world.edit(quorum(sentinel(json!({}))));
    let log = run(&mut world, Reason::UpToDate);
    assert!(log.ends_with(&ON.map(String::from)) && !log.iter().any(|entry| entry.starts_with("restart")), "{log:?}");
}

#[test]
fn a_roll_in_the_edit_that_turns_it_off_keeps_the_majority_meanwhile() {
    let mut world = three_members();
    world.edit(sentinel(json!({"resources": {"limits": {"memory": "1Gi"}}})));
    let log = run(&mut world, Reason::UpToDate);
    assert_eq!(log[..4], ["restart cache-0-2", "turn on cache-0-2", "restart cache-0-1", "turn on cache-0-1"]);
    assert!(!log.contains(&"outage".to_owned()) && world.status.quorums.is_empty(), "{log:?}");
}

#[test]
fn a_primary_with_no_majority_is_not_turned_off_as_it_may_lack_writes() {
    let mut world = three_members();
    world.quorum(server(0)).set_state(QuorumState::Waiting);
    world.edit(sentinel(json!({"replicas": 1})));
    world.settle(Reason::WaitingForQuorum);
    assert!(is_filed(&world) && is_in_effect(&world) && world.log.is_empty());
    world.agree();
    assert_eq!(run(&mut world, Reason::UpToDate), [&OFF[..], &["scale cache-0 to 2"]].concat());
}

#[test]
fn a_quorum_that_could_never_be_founded_can_be_given_up() {
    let mut world = World::new(quorum(sentinel(json!({}))));
    world.settle(Reason::WaitingForSentinels);
    world.start(server(2), Health::Failing(Fault::Unschedulable("no room".into())));
    world.run(Reason::PodFailing);
    assert_eq!(readiness(&world), "NoQuorum");
    world.edit(sentinel(json!({"replicas": 1})));
    world.run(Reason::UpToDate);
    assert_eq!(readiness(&world), "Serving");
}

#[test]
fn shards_that_leave_in_the_edit_that_turns_it_off_move_their_slots_first() {
    let mut world = World::serving(quorum(cluster(3, json!({}))));
    world.edit(cluster(2, json!({})));
    let log = run(&mut world, Reason::UpToDate);
    let position = |start| log.iter().position(|entry| entry.starts_with(start)).unwrap();
    assert!(position("remove cache-2") < position("turn off") && position("turn off") < position("scale"), "{log:?}");
}

#[test]
fn a_file_that_is_deleted_comes_back_with_the_quorum() {
    let mut world = three_members();
    world.seen.objects.remove(&(Kind::ConfigMap, names().config()));
    assert_eq!(run(&mut world, Reason::UpToDate), NOTHING);
    assert!(is_filed(&world));
}

fn restore_phase(world: &World) -> Option<RestorePhase> {
    world.status.restore_phase()
}

#[test]
fn a_restore_loads_without_the_quorum_and_opens_with_it() {
    let file = json!({"volume": {"claimName": "dumps", "path": "dump.rdb"}});
    let mut world = World::new(quorum(sentinel(json!({"restore": {"file": file}}))));
    assert_eq!(world.run(Reason::Restoring).last().unwrap(), "launch cache-restore");
    assert!(!is_filed(&world) && world.seen.pods.values().all(|pod| pod.quorum().is_none()));

    world.seen.restore_job.as_mut().unwrap().outcome = Outcome::Succeeded(None);
    reconcile_until(&mut world, |world| restore_phase(world) == Some(RestorePhase::Complete));
    assert!(is_in_effect(&world) && margins(&world) == [(3, Some(1))]);
    world.run(Reason::UpToDate);
}

#[test]
fn a_live_copy_stays_closed_after_its_cut_over_until_it_has_its_quorum() {
    let live = json!({"address": "old:6379", "cutOver": "StopWrites"});
    let mut world = World::new(quorum(sentinel(json!({"restore": {"live": live}}))));
    assert_eq!(world.run(Reason::Restoring), ["follow old"]);
    world.answer().live_copy.as_mut().unwrap().linked = true;
    world.settle(Reason::WaitingForSentinels);
    assert_eq!((restore_phase(&world), readiness(&world)), (Some(RestorePhase::Loaded), "Restoring"));
    let log = run(&mut world, Reason::UpToDate);
    assert!(log.ends_with(&ON.map(String::from)) && !log.iter().any(|entry| entry.starts_with("restart")), "{log:?}");
    assert_eq!(readiness(&world), "Serving");
}
