use redshank_proto::v1::{NodeStanding, Phase, SlotMove};
use serde_json::{Value, json};

use super::slots;
use crate::{
    api::RedshankStatus,
    fixtures::World,
    manifest::Kind,
    names::{Seat, Set},
    observe::{Fault, Health},
    plan::Step,
    progress::Reason,
};

const NOTHING: [&str; 0] = [];

fn spec(shards: u32, mut fields: Value) -> Value {
    (fields["topology"], fields["shards"]) = (json!("Cluster"), json!(shards));
    fields["rebalance"]["slotsPerMove"] = json!(16384);
    fields
}

fn with_disks() -> World {
    World::serving(spec(3, json!({"storage": {"size": "1Gi"}})))
}

fn at(shard: u32, ordinal: u32) -> Seat {
    Set::Shard(shard).seat(ordinal)
}

fn no_room() -> Health {
    Health::Failing(Fault::Unschedulable("no room".into()))
}

fn shares(world: &World) -> Vec<u32> {
    world.status.members.iter().filter_map(|member| member.slots).collect()
}

fn label(world: &mut World, seat: Seat) -> Option<&str> {
    world.member(seat).role_label()
}

#[test]
fn new_pods_become_one_cluster_with_even_slots() {
    let mut world = World::new(spec(3, json!({})));
    let log = world.run(Reason::UpToDate);
    assert!(log.contains(&"attach cache-2-1 to cache-2-0".to_owned()) && log.len() == 9, "{log:?}");
    assert_eq!(shares(&world), [5462, 5461, 5461]);
    assert_eq!(label(&mut world, at(1, 1)), Some("replica"));
}

#[test]
fn a_new_shard_waits_a_while_for_its_first_pod_to_be_the_primary() {
    let mut world = World::new(spec(2, json!({})));
    world.settle(Reason::WaitingForPod);
    world.stateful_set().metadata.creation_timestamp = Some(crate::status::time(world.now()));
    world.start(at(0, 0), Health::Starting);
    assert!(!world.run(Reason::WaitingForPod).iter().any(|line| line.ends_with("to cache-0-1")));
    world.pass_seconds(60);
    assert_eq!(world.run(Reason::WaitingForPod)[0], "assign 0 to cache-0-1");
}

#[test]
fn a_primary_that_comes_back_empty_is_left_to_its_peers() {
    let mut world = World::serving(spec(3, json!({})));
    world.node(at(1, 0)).set_standing(NodeStanding::Blank);
    assert_eq!(world.run(Reason::WaitingForCluster), NOTHING);
    assert_eq!(label(&mut world, at(1, 0)), None);
}

#[test]
fn after_every_address_changes_the_nodes_get_the_roster_and_nothing_else() {
    let mut world = with_disks();
    world.lose_all_pods();
    world.tend_pods();
    world.agree();
    assert!((0..3).any(|_| matches!(world.reconcile(), Step::SetRoster { roster, .. } if roster.servers.len() == 6)));
    assert_eq!(world.run(Reason::UpToDate), NOTHING);
}

#[test]
fn when_nearly_every_node_looks_failed_none_is_touched() {
    let mut world = with_disks();
    for seat in [at(0, 0), at(1, 0), at(1, 1), at(2, 0), at(2, 1)] {
        world.silence(seat, Health::Starting);
    }
    assert_eq!(world.run(Reason::WaitingForData), NOTHING);
}

#[test]
fn empty_nodes_are_given_no_slots_while_one_that_may_own_them_is_cut_off() {
    let mut world = World::serving(spec(3, json!({})));
    world.ring.clear();
    world.silence(at(2, 1), Health::Starting);
    let log = world.run(Reason::WaitingForPod);
    assert!(log.iter().all(|line| line.starts_with("assign 0 ") || line.starts_with("attach ")), "{log:?}");
    assert!(log.iter().all(|line| !line.contains("cache-2-")), "{log:?}");
}

#[test]
fn a_primary_on_a_dead_node_is_left_to_the_bus_and_loses_its_label() {
    let mut world = with_disks();
    world.silence(at(1, 0), Health::Terminating);
    assert_eq!(world.run(Reason::FailingOver), NOTHING);
    world.promote(at(1, 1));
    assert_eq!(world.run(Reason::WaitingForPod), NOTHING);
    assert_eq!(label(&mut world, at(1, 0)), None);
    assert_eq!(label(&mut world, at(1, 1)), Some("primary"));
    assert_eq!(world.status.condition("Ready").unwrap().status, "True");
}

#[test]
fn an_old_primary_that_returns_is_not_labelled_beside_its_successor() {
    let mut world = with_disks();
    let old = world.member(at(1, 0)).clone();
    world.node(at(1, 1)).config_epoch = 9;
    world.promote(at(1, 1));
    *world.member(at(1, 0)) = old;
    world.settle(Reason::WaitingForSync);
    assert_eq!(label(&mut world, at(1, 0)), None);
    assert!(world.log.is_empty());
}

#[test]
fn with_no_majority_a_replica_takes_over_only_from_a_primary_that_is_known_to_be_gone() {
    let mut world = with_disks();
    world.silence(at(0, 0), Health::Terminating);
    world.silence(at(1, 0), Health::Terminating);
    assert_eq!(world.run(Reason::WaitingForData), NOTHING);
    world.start(at(1, 0), no_room());
    // That restores the majority, so the other shard is the bus's again.
    assert_eq!(world.run(Reason::FailingOver), ["promote cache-1-1 Takeover"]);
}

#[test]
fn a_replica_that_has_not_synced_waits_for_its_primarys_volume_until_the_user_gives_that_up() {
    let mut world = with_disks();
    world.start(at(1, 0), no_room());
    world.node(at(1, 1)).synced = false;
    assert_eq!(world.run(Reason::WaitingForData), NOTHING);
    world.request(at(1, 1), "force-promote");
    assert_eq!(world.run(Reason::PodFailing), ["promote cache-1-1 Force"]);
}

#[test]
fn a_shard_is_removed_only_when_it_is_empty_and_is_then_forgotten() {
    let mut world = World::serving(spec(4, json!({})));
    world.says(at(3, 0)).keys = Some(5);
    world.edit(spec(3, json!({})));
    let log = world.run(Reason::WaitingForCluster);
    assert!(log.len() == 3 && log.iter().all(|line| line.contains(" from cache-3-0 ")), "{log:?}");
    world.says(at(3, 0)).keys = Some(0);
    assert_eq!(world.run(Reason::UpToDate), ["remove cache-3", "forget cache-3-0", "forget cache-3-1"]);
    assert_eq!((shares(&world), world.status.shards), (vec![5462, 5461, 5461], Some(3)));
}

#[test]
fn a_shard_that_never_started_can_be_taken_back() {
    let mut world = World::serving(spec(3, json!({"replicas": 0})));
    world.edit(spec(4, json!({"replicas": 0})));
    world.settle(Reason::WaitingForPod);
    world.start(at(3, 0), no_room());
    assert_eq!(world.run(Reason::PodFailing), NOTHING);
    world.edit(spec(3, json!({"replicas": 0})));
    assert_eq!(world.run(Reason::UpToDate), ["remove cache-3"]);
}

#[test]
fn a_new_operator_waits_for_the_move_under_way_and_tries_a_failed_one_again() {
    let mut world = World::serving(spec(4, json!({})));
    world.edit(spec(3, json!({})));
    world.status = RedshankStatus::default();
    let (source_id, target_id) = ("cache-3-0".to_owned(), "cache-0-0".to_owned());
    let under_way =
        SlotMove { source_id, target_id, slots: slots::ranges(&[7, 8]), keys_total: 9, ..Default::default() };
    world.view(at(3, 0)).moves = vec![under_way];
    let message = world.settle(Reason::MovingSlots);
    assert_eq!(message, "Moving 2 slots from cache-3-0 to cache-0-0: 0 of 9 keys are sent");
    assert_eq!(world.status.slots_to_move, Some(4096));

    let failed = &mut world.view(at(3, 0)).moves[0];
    (failed.finished, failed.state) = (true, "failed".to_owned());
    world.holds(Reason::MoveFailed);
    world.holds(Reason::MoveFailed);
    world.pass_seconds(10);
    assert!(matches!(world.reconcile(), Step::Announce(_)));
    assert!(matches!(world.reconcile(), Step::Call { .. }));
    world.run(Reason::UpToDate);
    assert_eq!(shares(&world), [5462, 5461, 5461]);
}

#[test]
fn removing_full_shards_is_refused_unless_their_data_fits_the_rest() {
    let limited = |shards, maxmemory| spec(shards, json!({"settings": {"maxmemory": maxmemory}}));
    let mut world = World::serving(limited(6, "100mb"));
    (0..6).for_each(|shard| world.says(at(shard, 0)).used_memory_bytes = 80 << 20);
    world.edit(limited(3, "100mb"));
    assert!(world.settle(Reason::InvalidSpec).starts_with("spec.shards: the data does not fit in 3 shards"));
    assert!(world.log.is_empty());
    world.edit(limited(3, "200mb"));
    world.run(Reason::UpToDate);
    assert_eq!(shares(&world), [5462, 5461, 5461]);
}

#[test]
fn memory_is_evened_out_once_for_each_request() {
    let asking = |request| spec(3, json!({"rebalance": {"by": "Memory", "request": request}}));
    let mut world = World::serving(spec(3, json!({})));
    world.edit(asking("monday"));
    world.settle(Reason::WaitingForCluster);
    world.seen.slot_bytes = Some((0..900).map(|slot| (slot, 1 << 20)).collect());
    assert!(!world.run(Reason::UpToDate).is_empty());
    let full = slots::each(&world.node(at(0, 0)).slots).filter(|slot| *slot < 900).count();
    assert!((270..=330).contains(&full), "{full}");

    world.seen.slot_bytes = None;
    world.holds(Reason::UpToDate);
    world.edit(asking("tuesday"));
    world.holds(Reason::WaitingForCluster);
}

#[test]
fn a_roll_goes_shard_by_shard_and_waits_out_a_long_load() {
    let mut world = World::serving(spec(3, json!({})));
    world.edit(spec(3, json!({"settings": {"databases": 4}})));
    world.settle(Reason::WaitingForPod);
    world.tend_pods();
    world.says(at(0, 1)).set_phase(Phase::Loading);
    world.pass_seconds(86_400);
    assert_eq!(world.run(Reason::WaitingForCluster), ["restart cache-0-1"]);

    world.says(at(0, 1)).set_phase(Phase::Serving);
    let steps = |n| {
        [format!("restart cache-{n}-1"), format!("promote cache-{n}-1 Coordinated"), format!("restart cache-{n}-0")]
    };
    assert_eq!(world.run(Reason::UpToDate), (0..3).flat_map(steps).collect::<Vec<_>>()[1..]);
}

#[test]
fn a_requested_primary_hands_back_before_its_seat_is_scaled_away() {
    let mut world = World::serving(spec(3, json!({})));
    world.request(at(2, 1), "promote");
    assert_eq!(world.run(Reason::UpToDate), ["promote cache-2-1 Coordinated"]);
    world.edit(spec(3, json!({"replicas": 0})));
    let log = world.run(Reason::UpToDate);
    let of_last: Vec<_> = log.iter().filter(|line| line.contains("cache-2")).collect();
    assert_eq!(of_last, ["promote cache-2-0 Coordinated", "scale cache-2 to 1", "forget cache-2-1"]);
}

#[test]
fn a_node_announces_its_service_once_that_has_an_address_and_stops_before_it_goes() {
    let mut world = World::serving(spec(3, json!({"replicas": 0})));
    world.edit(spec(3, json!({"replicas": 0, "externalAccess": {"type": "LoadBalancer"}})));
    assert_eq!(world.run(Reason::NoAddress), NOTHING);
    let service = world.seen.objects.get_mut(&(Kind::Service, "cache-1-0-external".to_owned())).unwrap();
    service.body["status"] = json!({"loadBalancer": {"ingress": [{"ip": "192.0.2.7"}]}});
    let Step::Configure { pods, .. } = world.reconcile() else { panic!("the address is not announced") };
    assert_eq!((&*pods[0].0.name, &*pods[0].1), ("cache-1-0", "cluster-announce-client-ipv4 192.0.2.7\n"));

    world.log.clear();
    world.edit(spec(3, json!({"replicas": 0})));
    assert_eq!(world.run(Reason::UpToDate), ["configure cache-1-0", "remove cache-2-0-external"]);
}

#[test]
fn a_new_operator_restarts_no_node_and_writes_nothing_at_rest() {
    let mut world = with_disks();
    let before = world.status.clone();
    (world.default_image, world.status) = ("redshank:2", RedshankStatus::default());
    assert_eq!(world.run(Reason::UpToDate), NOTHING);
    assert_eq!(world.status.members, before.members);
}
