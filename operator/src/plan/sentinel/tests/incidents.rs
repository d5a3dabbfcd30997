//! Pods, nodes and the operator fail.

use redshank_proto::v1::{Phase, Role, SetRosterRequest};
use serde_json::json;

use super::{is_ready, labels, spec, with_disk};
use crate::{
    api::RedshankStatus,
    fixtures::{World, names, sentinel, server},
    observe::{Fault, Health},
    plan::Step,
    progress::Reason,
};

const NOTHING: [&str; 0] = [];

/// Every pod has been deleted and is back, and the servers have loaded copies of this era and offset.
fn restarted_from_disk(copies: [(u64, u64); 3]) -> World {
    let mut world = World::serving(with_disk(json!({})));
    world.lose_all_pods();
    world.tend_pods();
    for (ordinal, (era, offset)) in (0..).zip(copies) {
        let copy = world.replication(server(ordinal));
        (copy.era, copy.offset) = (era, offset);
    }
    world.agree();
    world
}

fn next_roster(world: &mut World) -> SetRosterRequest {
    let mut steps = std::iter::repeat_with(|| world.reconcile()).take(10);
    steps.find_map(|step| if let Step::SetRoster { roster, .. } = step { Some(roster) } else { None }).unwrap()
}

#[test]
fn a_fresh_deployment_gets_one_primary() {
    let mut world = World::new(spec(json!({})));
    assert_eq!(world.run(Reason::UpToDate), ["appoint cache-0-0"]);
    assert_eq!(labels(&world), ["primary", "replica", "replica"]);
    assert_eq!(world.status.primary.as_deref(), Some("cache-0-0"));
}

#[test]
fn a_primary_that_restarts_empty_is_left_to_the_sentinels() {
    let mut world = World::serving(spec(json!({})));
    world.says(server(0)).set_role(Role::Unassigned);
    world.settle(Reason::FailingOver);
    assert_eq!(labels(&world), ["-", "replica", "replica"]);
    assert!(!is_ready(&world));

    world.elect(server(2));
    assert_eq!(world.run(Reason::UpToDate), NOTHING);
    assert_eq!(labels(&world), ["replica", "replica", "primary"]);
    assert!(world.events.contains(&"NewPrimary".to_owned()));
}

#[test]
fn an_empty_primary_yields_to_its_replica_when_the_sentinels_are_lost_too() {
    let mut world = World::serving(spec(json!({})));
    world.lose_sentinels();
    world.start(server(0), Health::Serving);
    world.replication(server(2)).offset = 900;
    assert_eq!(world.run(Reason::UpToDate), ["appoint cache-0-2"]);
}

#[test]
fn after_every_address_changes_the_members_hear_of_them_before_an_election() {
    let mut world = restarted_from_disk([(1, 5); 3]);
    let roster = next_roster(&mut world);
    let addresses = world.seen.pods.values().map(|pod| pod.ip.unwrap().to_string());
    assert!(roster.servers.iter().chain(&roster.sentinels).map(|member| member.ip.clone()).eq(addresses));
    assert_eq!(roster.sentinels[2].host, "cache-sentinel-2.cache-sentinel-members.shop.svc");

    let Step::Appoint { request, .. } = world.reconcile() else { panic!("nobody is appointed") };
    assert_eq!((request.above_epoch, &request.run_id), (1, &world.answer().run_id));
}

#[test]
fn a_cold_start_takes_the_latest_era_and_then_the_greatest_offset() {
    assert_eq!(restarted_from_disk([(1, 900), (2, 10), (2, 11)]).run(Reason::UpToDate), ["appoint cache-0-2"]);
    assert_eq!(restarted_from_disk([(0, 0), (3, 0), (2, 999)]).run(Reason::UpToDate), ["appoint cache-0-1"]);
}

#[test]
fn among_copies_with_no_offset_the_last_primary_wins_and_an_empty_one_loses() {
    let mut world = restarted_from_disk([(2, 0); 3]);
    world.replication(server(1)).was_primary = true;
    assert_eq!(world.run(Reason::UpToDate), ["appoint cache-0-1"]);

    let mut world = restarted_from_disk([(0, 0); 3]);
    world.says(server(2)).keys = Some(7);
    assert_eq!(world.run(Reason::UpToDate), ["appoint cache-0-2"]);
}

#[test]
fn a_cold_start_waits_for_a_volume_that_is_away_until_the_user_gives_it_up() {
    let mut world = restarted_from_disk([(1, 5), (1, 9), (1, 7)]);
    world.start(server(1), Health::Failing(Fault::Unschedulable("its node is down".into())));
    let message = world.settle(Reason::WaitingForData);
    assert!(message.contains("until pod cache-0-1 is back"), "{message}");
    assert!(message.ends_with("kubectl annotate pod cache-0-2 redshank.io/request=force-promote"), "{message}");
    world.pass_seconds(86_400);
    assert_eq!(world.run(Reason::WaitingForData), NOTHING);

    world.request(server(2), "force-promote");
    assert_eq!(world.run(Reason::PodFailing), ["appoint cache-0-2"]);
    assert!(is_ready(&world));
    assert!(!world.member(server(2)).metadata.annotations.as_ref().unwrap().contains_key("redshank.io/request"));
}

#[test]
fn a_cold_start_does_not_wait_for_a_member_that_never_had_a_volume() {
    let mut world = restarted_from_disk([(1, 5); 3]);
    world.start(server(2), Health::Failing(Fault::Unschedulable("no room".into())));
    world.seen.without_volume.insert(server(2));
    assert_eq!(world.run(Reason::PodFailing), ["appoint cache-0-0"]);
}

#[test]
fn with_no_disks_empty_pods_wait_for_one_that_is_only_cut_off() {
    let mut world = World::serving(spec(json!({})));
    world.silence(server(0), Health::Starting);
    world.start(server(1), Health::Serving);
    world.start(server(2), Health::Serving);
    assert_eq!(world.run(Reason::WaitingForData), NOTHING);

    world.start(server(0), Health::Failing(Fault::Unschedulable("no room".into())));
    assert_eq!(world.run(Reason::PodFailing), ["appoint cache-0-1"]);
}

#[test]
fn a_cold_start_goes_ahead_while_the_spec_is_refused() {
    let mut world = restarted_from_disk([(1, 5); 3]);
    world.edit(with_disk(json!({"resources": {"limits": {"memory": "1Mi"}}})));
    assert_eq!(world.run(Reason::InvalidSpec), ["appoint cache-0-0"]);
    assert!(is_ready(&world));
}

#[test]
fn nobody_is_appointed_without_a_quorum() {
    let mut world = restarted_from_disk([(1, 5); 3]);
    world.start(sentinel(0), Health::Starting);
    world.start(sentinel(1), Health::Starting);
    world.agree();
    assert_eq!(world.run(Reason::WaitingForSentinels), NOTHING);
}

#[test]
fn sentinels_that_have_all_forgotten_are_given_the_running_primary() {
    let mut world = World::serving(with_disk(json!({})));
    world.elect(server(1));
    world.run(Reason::UpToDate);
    world.lose_sentinels();
    world.start(server(2), Health::Starting);
    world.settle(Reason::WaitingForSentinels);
    assert!(is_ready(&world));
    assert_eq!(world.run(Reason::WaitingForPod), ["appoint cache-0-1"]);
}

#[test]
fn an_old_primary_that_returns_is_never_labelled_even_by_a_new_operator() {
    let mut world = World::serving(with_disk(json!({})));
    let old = world.member(server(0)).clone();
    world.silence(server(0), Health::Serving);
    world.elect(server(1));
    // The operator was stopped all the while, and one sentinel has missed the failover.
    *world.member(server(0)) = old;
    world.status = RedshankStatus::default();
    let stale = &mut world.says(sentinel(2)).groups[0];
    (stale.primary, stale.config_epoch) = (names().host(server(0)), 1);

    world.settle(Reason::WaitingForSync);
    assert_eq!(labels(&world), ["-", "primary", "replica"]);
    assert_eq!(world.run(Reason::UpToDate), NOTHING);
    assert_eq!(labels(&world), ["replica", "primary", "replica"]);
}

#[test]
fn an_old_primary_is_not_appointed_while_its_successor_is_away() {
    let mut world = World::serving(with_disk(json!({"replicas": 1})));
    let old = world.member(server(0)).clone();
    world.elect(server(1));
    world.run(Reason::UpToDate);
    *world.member(server(0)) = old;
    world.silence(server(1), Health::Starting);
    world.lose_sentinels();
    assert_eq!(world.run(Reason::WaitingForData), NOTHING);
    assert_ne!(labels(&world)[0], "primary");
}

#[test]
fn a_deposed_primary_serves_again_only_by_appointment_when_its_successor_has_lost_everything() {
    let mut world = World::serving(spec(json!({"replicas": 1})));
    let old = world.member(server(0)).clone();
    world.elect(server(1));
    world.run(Reason::UpToDate);
    *world.member(server(0)) = old;
    world.start(server(1), Health::Serving);
    world.agree();
    world.reconcile();
    assert_eq!(labels(&world), ["-", "-"]);
    assert_eq!(world.run(Reason::UpToDate), ["appoint cache-0-0"]);
}

#[test]
fn an_address_that_a_pod_has_given_up_leaves_the_roster() {
    let mut world = World::serving(spec(json!({})));
    world.seen.pods.remove(&server(1));
    let roster = next_roster(&mut world);
    assert_eq!((&*roster.servers[1].host, &*roster.servers[1].ip), ("cache-0-1.cache-members.shop.svc", ""));
}

#[test]
fn members_that_were_replaced_many_times_are_listed_once_at_their_last_address() {
    let mut world = World::serving(spec(json!({})));
    for seat in [server(1), sentinel(0), server(2), sentinel(2)].repeat(5) {
        world.start(seat, Health::Serving);
        let roster = next_roster(&mut world);
        let listed: Vec<_> = roster.servers.iter().chain(&roster.sentinels).collect();
        let own = listed.iter().find(|member| member.host == names().host(seat)).unwrap();
        assert_eq!((listed.len(), &own.ip), (6, &world.member(seat).ip.unwrap().to_string()));
    }
    assert_eq!(world.run(Reason::UpToDate), NOTHING);
}

#[test]
fn a_primary_on_a_dead_node_loses_its_label_though_its_pod_stays() {
    let mut world = World::serving(with_disk(json!({})));
    world.silence(server(0), Health::Terminating);
    world.silence(sentinel(0), Health::Terminating);
    world.agree();
    world.settle(Reason::FailingOver);
    assert!(!is_ready(&world));

    world.elect(server(2));
    let Step::Label(changes) = world.reconcile() else { panic!("the labels do not come first") };
    let changes: Vec<_> = changes.iter().map(|(pod, role)| (&*pod.name, *role)).collect();
    assert_eq!(changes, [("cache-0-0", None), ("cache-0-2", Some("primary"))]);
    assert_eq!(world.run(Reason::WaitingForPod), NOTHING);
    assert!(is_ready(&world));
}

#[test]
fn members_that_only_the_operator_cannot_reach_are_left_as_they_are() {
    let mut world = World::serving(spec(json!({})));
    (0..3).for_each(|ordinal| world.silence(server(ordinal), Health::Serving));
    world.settle(Reason::ServerUnreachable);
    (0..3).for_each(|ordinal| world.silence(sentinel(ordinal), Health::Serving));
    world.settle(Reason::WaitingForSentinels);
    assert_eq!(labels(&world), ["primary", "replica", "replica"]);
    assert!(is_ready(&world) && world.log.is_empty());
}

#[test]
fn a_new_operator_restarts_no_member_even_if_it_writes_their_files_differently() {
    let mut world = World::serving(spec(json!({"settings": {"databases": 4}})));
    (world.default_image, world.status) = ("redshank:2", RedshankStatus::default());
    world.stateful_set().body["spec"]["template"]["spec"]["terminationGracePeriodSeconds"] = json!(30);
    world.answer().config_digest = "of an older rendering".to_owned();
    assert_eq!(world.run(Reason::UpToDate), NOTHING);
}

#[test]
fn a_long_load_is_waited_for_at_a_cold_start_and_in_a_roll() {
    let mut world = restarted_from_disk([(1, 5), (1, 9), (1, 7)]);
    world.says(server(1)).set_phase(Phase::Loading);
    world.pass_seconds(86_400);
    assert_eq!(world.run(Reason::WaitingForPod), NOTHING);
    world.says(server(1)).set_phase(Phase::Serving);
    assert_eq!(world.run(Reason::UpToDate), ["appoint cache-0-1"]);

    world.edit(with_disk(json!({"settings": {"databases": 4}})));
    world.settle(Reason::WaitingForPod);
    world.tend_pods();
    world.says(server(2)).set_phase(Phase::Loading);
    world.pass_seconds(86_400);
    assert_eq!(world.run(Reason::WaitingForSync), ["restart cache-0-2"]);
}
