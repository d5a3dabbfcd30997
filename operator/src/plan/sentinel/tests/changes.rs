//! A user changes the spec, or asks for a switchover.

use serde_json::json;

use super::{is_ready, labels, spec, with_disk};
use crate::{
    fixtures::{World, names, sentinel, server},
    manifest::Kind,
    observe::{Fault, Health},
    plan::Step,
    progress::Reason,
};

const SERVERS_ROLL: [&str; 4] =
    ["restart cache-0-2", "restart cache-0-1", "switch over from cache-0-0", "restart cache-0-0"];
const SENTINELS_ROLL: [&str; 3] = ["restart cache-sentinel-2", "restart cache-sentinel-1", "restart cache-sentinel-0"];

#[test]
fn a_new_image_goes_to_the_replicas_then_the_primary_then_the_sentinels() {
    let mut world = World::serving(spec(json!({})));
    world.edit(spec(json!({"image": "redshank:2"})));
    assert_eq!(world.run(Reason::UpToDate), [&SERVERS_ROLL[..], &SENTINELS_ROLL].concat());
}

#[test]
fn a_roll_takes_no_second_copy_until_the_first_has_synced() {
    let mut world = World::serving(spec(json!({})));
    world.edit(spec(json!({"resources": {"limits": {"memory": "1Gi"}}})));
    world.settle(Reason::WaitingForPod);
    world.tend_pods();
    assert_eq!(world.settle(Reason::WaitingForSync), "Waiting for pod cache-0-2 to sync with cache-0-0");
    world.agree();
    world.replication(server(0)).replicas[1].online = false;
    world.settle(Reason::WaitingForSync);
    assert_eq!(world.log, ["restart cache-0-2"]);
}

#[test]
fn a_roll_stops_at_a_pod_that_fails_and_taking_it_back_replaces_only_that_pod() {
    let mut world = World::serving(spec(json!({})));
    world.edit(spec(json!({"resources": {"requests": {"cpu": 999}}})));
    world.settle(Reason::WaitingForPod);
    world.start(server(2), Health::Failing(Fault::Unschedulable("no room".into())));
    assert_eq!(world.run(Reason::PodFailing), ["restart cache-0-2"]);
    assert!(is_ready(&world));
    world.edit(spec(json!({})));
    assert_eq!(world.run(Reason::UpToDate), ["restart cache-0-2"]);
}

#[test]
fn a_roll_spares_the_replicas_while_the_primary_or_a_sentinel_is_in_doubt() {
    for seat in [server(0), sentinel(1)] {
        let mut world = World::serving(spec(json!({})));
        world.edit(spec(json!({"resources": {"limits": {"memory": "1Gi"}}})));
        world.silence(seat, Health::Serving);
        world.settle(Reason::ServerUnreachable);
        assert!(world.log.is_empty());
    }
}

#[test]
fn a_sentinel_is_restarted_only_when_the_last_has_learnt_of_the_primary() {
    let mut world = World::serving(spec(json!({})));
    world.edit(spec(json!({"sentinel": {"resources": {"limits": {"memory": "64Mi"}}}})));
    world.settle(Reason::WaitingForPod);
    world.tend_pods();
    world.settle(Reason::WaitingForSentinels);
    assert_eq!(world.log, SENTINELS_ROLL[..1]);
    assert_eq!(world.run(Reason::UpToDate), SENTINELS_ROLL);
}

#[test]
fn a_primary_with_no_replica_saves_and_is_appointed_again() {
    let mut world = World::serving(with_disk(json!({"replicas": 0})));
    world.edit(with_disk(json!({"replicas": 0, "settings": {"databases": 4}})));
    assert!((0..5).any(|_| matches!(world.reconcile(), Step::Restart { save_first: true, .. })));
    assert_eq!(world.run(Reason::UpToDate), ["restart cache-0-0", "appoint cache-0-0"]);
}

#[test]
fn settings_and_timing_are_applied_live_unless_one_needs_a_restart() {
    let mut world = World::serving(spec(json!({})));
    world.edit(spec(json!({"settings": {"hz": 20}, "sentinel": {"downAfterMilliseconds": 1000}})));
    let log = world.run(Reason::UpToDate);
    assert!(log.len() == 6 && log.iter().all(|line| line.starts_with("configure ")), "{log:?}");
    world.edit(spec(json!({"settings": {"databases": 4}, "sentinel": {"downAfterMilliseconds": 1000}})));
    assert_eq!(world.run(Reason::UpToDate), SERVERS_ROLL);
}

#[test]
fn scaling_in_moves_the_primary_out_of_the_way_first() {
    let mut world = World::serving(spec(json!({})));
    world.elect(server(2));
    world.edit(spec(json!({"replicas": 1})));
    assert_eq!(world.run(Reason::UpToDate), ["switch over from cache-0-2", "scale cache-0 to 2"]);
    assert_eq!(world.status.members.len(), 5);
}

#[test]
fn scaling_in_waits_for_the_copies_that_stay_and_not_for_those_that_go() {
    let mut world = World::serving(spec(json!({"replicas": 3})));
    world.start(server(1), Health::Starting);
    world.start(server(3), Health::Starting);
    world.edit(spec(json!({"replicas": 1})));
    assert!(world.run(Reason::WaitingForPod).is_empty());
    world.start(server(1), Health::Serving);
    assert_eq!(world.run(Reason::UpToDate), ["scale cache-0 to 2"]);
}

#[test]
fn sentinels_come_and_go_one_at_a_time_and_a_higher_quorum_waits_for_them() {
    let mut world = World::serving(spec(json!({})));
    world.edit(spec(json!({"sentinel": {"count": 7}})));
    world.settle(Reason::WaitingForPod);
    world.start(sentinel(3), Health::Failing(Fault::Unschedulable("no room".into())));
    assert_eq!(world.run(Reason::PodFailing), ["scale cache-sentinel to 4"]);

    world.start(sentinel(3), Health::Serving);
    world.run(Reason::UpToDate);
    world.edit(spec(json!({"sentinel": {"count": 5}})));
    let log = world.run(Reason::UpToDate);
    assert_eq!(log[7..], ["scale cache-sentinel to 6", "scale cache-sentinel to 5"]);
}

#[test]
fn a_standalone_with_no_disk_becomes_a_member_before_it_gets_company() {
    let mut world = World::serving(json!({}));
    world.edit(spec(json!({})));
    let log = world.run(Reason::UpToDate);
    assert_eq!(log, ["configure cache-0-0", "scale cache-0 to 3", "configure cache-0-0", "appoint cache-0-0"]);
    assert_eq!(labels(&world), ["primary", "replica", "replica"]);
    assert!(!world.events.contains(&"NotReady".to_owned()));
}

#[test]
fn a_standalone_that_also_needs_a_new_pod_hands_over_to_a_replica_first() {
    let mut world = World::serving(json!({}));
    world.edit(spec(json!({"image": "redshank:2", "settings": {"databases": 4}})));
    let log = world.run(Reason::UpToDate);
    assert_eq!(log[..3], ["configure cache-0-0", "scale cache-0 to 3", "appoint cache-0-0"]);
    assert_eq!(log[3..], SERVERS_ROLL[2..]);
}

#[test]
fn changes_that_would_split_the_members_are_refused() {
    let mut world = World::serving(spec(json!({})));
    world.edit(json!({}));
    assert!(world.holds(Reason::InvalidSpec).starts_with("spec.topology: "));
}

#[test]
fn a_requested_switchover_happens_once_and_moves_the_labels() {
    let mut world = World::serving(spec(json!({})));
    world.request(server(2), "promote");
    assert_eq!(world.run(Reason::UpToDate), ["switch over from cache-0-0"]);
    assert_eq!(labels(&world), ["replica", "replica", "primary"]);
    world.request(server(2), "step-down");
    assert_eq!(world.run(Reason::UpToDate), ["switch over from cache-0-2"]);
    assert_eq!(labels(&world), ["primary", "replica", "replica"]);
}

#[test]
fn a_request_that_makes_no_sense_is_refused_and_does_not_linger() {
    for (seat, word) in [(server(1), "please"), (server(1), "force-promote"), (sentinel(0), "promote")] {
        let mut world = World::serving(spec(json!({})));
        world.request(seat, word);
        assert!(world.run(Reason::UpToDate).is_empty());
        assert!(world.events.contains(&"RequestRefused".to_owned()));
    }
}

#[test]
fn a_switchover_that_fails_ends_a_request_and_is_tried_again_later_in_a_roll() {
    let mut world = World::serving(spec(json!({})));
    world.switchovers_fail = true;
    world.request(server(0), "step-down");
    assert_eq!(world.run(Reason::UpToDate), ["switch over from cache-0-0"]);

    world.edit(spec(json!({"settings": {"databases": 4}})));
    assert_eq!(world.run(Reason::SwitchoverFailed), SERVERS_ROLL[..3]);
    world.switchovers_fail = false;
    world.pass_seconds(10);
    assert_eq!(world.run(Reason::UpToDate), SERVERS_ROLL[2..]);
}

#[test]
fn while_paused_only_the_labels_follow() {
    let mut world = World::serving(spec(json!({})));
    world.edit(spec(json!({"paused": true, "replicas": 3, "image": "redshank:2"})));
    world.elect(server(1));
    assert!(world.run(Reason::Paused).is_empty());
    assert_eq!(labels(&world), ["replica", "primary", "replica"]);
    world.edit(spec(json!({"replicas": 3})));
    assert_eq!(world.run(Reason::UpToDate), ["scale cache-0 to 4"]);
}

#[test]
fn lag_is_reported_so_coarsely_that_a_healthy_replica_costs_no_write() {
    let mut world = World::serving(spec(json!({})));
    let before = world.status.clone();
    let link = &mut world.replication(server(0)).replicas[0];
    (link.lag_bytes, link.seconds_since_ack) = (70_000, 1);
    world.holds(Reason::UpToDate);
    assert_eq!(world.status, before);

    let link = &mut world.replication(server(0)).replicas[0];
    (link.lag_bytes, link.seconds_since_ack) = (5 << 20, 11);
    world.holds(Reason::UpToDate);
    let replica = &world.status.members[1];
    assert_eq!((&*replica.role, replica.lag_bytes, replica.lag_seconds), ("replica", Some(4 << 20), Some(8)));
}

#[test]
fn the_sentinels_give_a_service_once_it_has_an_address_and_stop_before_it_goes() {
    let mut world = World::serving(spec(json!({})));
    world.edit(spec(json!({"externalAccess": {"type": "LoadBalancer"}})));
    assert_eq!(world.run(Reason::NoAddress), [""; 0]);
    let service = world.seen.objects.get_mut(&(Kind::Service, "cache-0-1-external".to_owned())).unwrap();
    service.body["status"] = json!({"loadBalancer": {"ingress": [{"hostname": "a.example"}]}});
    let Step::Configure { pods, .. } = world.reconcile() else { panic!("the address is not announced") };
    let line = format!("sentinel-client-addresses {} 6379 a.example 6379\n", names().host(server(1)));
    assert_eq!(Vec::from_iter(pods.iter().map(|(_, own)| own)), [&line; 3]);

    world.log.clear();
    world.edit(spec(json!({})));
    let log = world.run(Reason::UpToDate);
    assert_eq!(log[..3], [0, 1, 2].map(|ordinal| format!("configure cache-sentinel-{ordinal}")));
    assert!(log[3].starts_with("remove ") && world.seen.objects.keys().all(|(_, name)| !name.ends_with("-external")));
}
