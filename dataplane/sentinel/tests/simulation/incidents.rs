//! Single incidents, each on a quiet network.

use redshank_sentinel::{Crash, Epoch, Refusal, Request, SentinelId};

use crate::{
    chaos::settle,
    network::Node,
    server::Role,
    world::{GROUP, Plan, World},
};

const PLAN: Plan = Plan { servers: 3, sentinels: 3, quorum: 2, down_after: 1000, is_managed: false, is_fickle: false };
const MANAGED: Plan = Plan { is_managed: true, down_after: 5000, ..PLAN };

/// A deployment at rest, and its primary, which has the key `old`.
fn formed(seed: u64, plan: Plan) -> (World, usize) {
    let mut world = World::new(seed, plan);
    let primary = settle(&mut world, 12_000).unwrap();
    world.servers[primary].keys.push("old");
    world.run(1000);
    (world, primary)
}

fn count(world: &World, name: &str) -> usize {
    world.log.iter().filter(|(_, _, event, _)| *event == name).count()
}

fn all_name_another(world: &World, old: usize) -> bool {
    (0..world.watchers.len())
        .all(|it| world.watchers[it].machine.is_none() || world.named_by(it).is_some_and(|it| it != old))
}

#[track_caller]
fn assert_all_have(world: &mut World, keys: &[&str]) {
    assert!(world.run_until(20_000, |world| world.agreed_primary().is_some()));
    world.servers.iter().filter(|it| it.is_running).for_each(|server| assert_eq!(server.keys, keys));
    assert_eq!(world.referee.breaches, [""; 0]);
}

#[test]
fn a_failover_follows_detection_at_once() {
    for seed in 0..30 {
        let (mut world, primary) = formed(seed, PLAN);
        world.run(seed * 7);
        world.isolate(&[Node::Server(primary)]);
        assert!(!world.run_until(990, |world| count(world, "+sdown") > 0));
        assert!(world.run_until(290, |world| all_name_another(world, primary)), "seed {seed}");
        assert_eq!(count(&world, "+elected-leader"), 1);
    }
}

#[test]
fn the_replica_is_chosen_by_health_then_priority_then_offset_then_id() {
    let promoted = |arrange: fn(&mut World)| {
        let (mut world, primary) = formed(1, Plan { servers: 4, ..PLAN });
        world.stop(Node::Server(primary));
        arrange(&mut world);
        world.run(10_000);
        world.named_by(0).unwrap()
    };
    fn order(world: &mut World, ranks: [(u32, u64, u64); 3]) {
        world.servers[1..].iter_mut().zip(ranks).for_each(|(it, rank)| (it.priority, it.offset, it.run) = rank);
    }
    assert_eq!(promoted(|world| order(world, [(100, 9, 3), (100, 9, 1), (100, 9, 2)])), 2);
    assert_eq!(promoted(|world| order(world, [(100, 9, 1), (100, 9, 2), (100, 10, 3)])), 3);
    assert_eq!(promoted(|world| order(world, [(10, 5, 3), (100, 9, 1), (0, 10, 2)])), 1);
    assert_eq!(promoted(|world| order(world, [(0, 9, 1); 3])), 0);
    let with_the_best_gone = |world: &mut World| {
        order(world, [(1, 9, 1), (3, 9, 2), (2, 9, 3)]);
        world.stop(Node::Server(1));
    };
    assert_eq!(promoted(with_the_best_gone), 3);
}

#[test]
fn a_minority_does_not_fail_over_even_with_a_quorum_of_one() {
    let (mut world, primary) = formed(1, Plan { quorum: 1, ..PLAN });
    world.isolate(&[Node::Sentinel(0), Node::Server(1)]);
    world.run(60_000);
    assert_eq!((count(&world, "+odown"), world.primaries()), (1, vec![primary]));
}

#[test]
fn a_sentinel_that_cannot_save_gives_no_vote() {
    let (mut world, primary) = formed(1, PLAN);
    world.watchers[1..].iter_mut().for_each(|watcher| watcher.is_disk_full = true);
    world.stop(Node::Server(primary));
    world.run(20_000);
    assert_eq!(world.primaries(), []);
    world.watchers[1].is_disk_full = false;
    assert!(world.run_until(40_000, |world| all_name_another(world, primary)));
    assert_all_have(&mut world, &["old"]);
}

#[test]
fn a_vote_that_is_cast_during_a_save_is_told_only_after_the_next() {
    let (mut world, primary) = formed(1, PLAN);
    let (primary, candidate) = (world.address(Node::Server(primary)), SentinelId::parse(&[b'7'; 40]));
    let machine = world.watchers[0].machine.as_mut().unwrap();
    machine.begin_save();
    machine.consider(&primary, Epoch(9), candidate.unwrap());
    machine.finish_save();
    assert_eq!((machine.opinion(&primary).vote.leader, machine.is_unsaved()), (None, true));
    assert_eq!(machine.begin_save().groups[0].voted_in, Epoch(9));
    machine.finish_save();
    assert_eq!((machine.opinion(&primary).vote.leader, machine.is_unsaved()), (candidate, false));
}

#[test]
fn an_old_primary_that_cannot_sync_keeps_no_replica_from_moving() {
    for (promoted, other) in [(1, 2), (2, 1)] {
        let (mut world, old) = formed(1, PLAN);
        world.servers[promoted].priority = 1;
        world.network.cut(Node::Server(old), Node::Server(promoted));
        world.with(0, |machine| machine.request(GROUP, Request::Forced)).unwrap().unwrap();
        let follow = |world: &World| [old, other].iter().all(|&it| world.servers[it].role == Role::Replica(promoted));
        assert!(world.run_until(1000, follow), "server {promoted} was promoted");
    }
}

#[test]
fn after_a_stall_a_sentinel_only_watches_for_a_while() {
    let (mut world, primary) = formed(1, Plan { sentinels: 1, quorum: 1, ..PLAN });
    world.watchers[0].frozen_until = world.now + 3000;
    world.stop(Node::Server(primary));
    world.run(8000);
    assert_eq!((count(&world, "+tilt"), world.primaries()), (1, vec![]));
    assert!(world.run_until(3000, |world| count(world, "-tilt") == 1 && all_name_another(world, primary)));
}

#[test]
fn the_next_leader_finishes_what_a_crashed_one_began() {
    let (mut world, primary) = formed(1, MANAGED);
    (0..3).for_each(|it| {
        _ = world.with(it, |machine| machine.set_crash(Crash { after_promotion: true, after_election: false }))
    });
    world.stop(Node::Server(primary));
    assert!(world.run_until(10_000, |world| world.watchers.iter().any(|it| it.machine.is_none())));
    (0..3).for_each(|it| _ = world.with(it, |machine| machine.set_crash(Crash::default())));
    let promoted = world.primaries()[0];
    world.servers[promoted].keys.push("new");
    assert_all_have(&mut world, &["old", "new"]);
}

#[test]
fn replicas_are_moved_parallel_syncs_at_a_time() {
    let (mut world, primary) = formed(1, Plan { servers: 5, ..PLAN });
    world.stop(Node::Server(primary));
    assert_all_have(&mut world, &["old"]);
    world.run(1000);
    let steps: Vec<_> = world.log.iter().filter_map(|(_, _, name, _)| name.strip_prefix("+slave-reconf-")).collect();
    assert_eq!((steps, count(&world, "+failover-end")), (["sent", "inprog", "done"].repeat(3), 1));
}

#[test]
fn a_primary_that_restarts_empty_before_it_is_missed_yields_to_a_replica() {
    let (mut world, primary) = formed(1, MANAGED);
    world.stop(Node::Server(primary));
    world.start_server(primary, false);
    assert!(world.run_until(500, |world| all_name_another(world, primary)));
    assert_all_have(&mut world, &["old"]);
}

#[test]
fn members_that_all_restart_wait_for_an_appointment_and_then_follow_it() {
    let (mut world, _) = formed(1, MANAGED);
    for index in 0..3 {
        world.stop(Node::Server(index));
        world.stop(Node::Sentinel(index));
        world.start_server(index, index == 1);
        world.watchers[index].disk = world.first_file();
    }
    (0..3).for_each(|index| world.start_sentinel(index));
    world.referee = Default::default();
    world.run(60_000);
    assert_eq!((world.primaries(), world.named_by(0)), (vec![], None));
    assert_eq!(settle(&mut world, 1000), Some(1));
    assert_all_have(&mut world, &["old"]);
}

#[test]
fn an_appointment_is_refused_beside_a_primary_and_for_a_member_that_has_restarted() {
    let (mut world, primary) = formed(1, MANAGED);
    let other = (primary + 1) % 3;
    let mut appoint = |run_id: Option<&str>| {
        let run_id = run_id.map_or(world.servers[other].run_id(), String::from);
        let request = Request::Appoint { primary: world.address(Node::Server(other)), run_id, above: Epoch(0) };
        world.with(0, |machine| machine.request(GROUP, request)).unwrap()
    };
    assert_eq!([appoint(None), appoint(Some("earlier"))], [Err(Refusal::AnotherPrimary), Err(Refusal::NoGoodReplica)]);
}

#[test]
fn an_old_primary_that_returns_is_demoted_at_once_and_the_newer_writes_survive() {
    for plan in [PLAN, MANAGED] {
        let (mut world, old) = formed(1, plan);
        world.isolate(&[Node::Server(old), Node::Sentinel(0)]);
        world.run(20_000);
        let new = world.named_by(1).unwrap();
        world.servers[new].keys.push("new");
        world.servers[old].keys.push("doomed");
        world.heal();
        assert!(world.run_until(4000, |world| world.servers[old].role == Role::Replica(new)));
        assert_all_have(&mut world, &["old", "new"]);
    }
}

#[test]
fn an_old_primary_is_not_promoted_when_its_successor_dies_as_it_returns() {
    let (mut world, old) = formed(1, MANAGED);
    world.isolate(&[Node::Server(old)]);
    world.run(20_000);
    let new = world.named_by(1).unwrap();
    world.servers[new].keys.push("new");
    world.servers[old].offset += 1_000_000;
    world.run(1000);
    world.stop(Node::Server(new));
    world.heal();
    assert_all_have(&mut world, &["old", "new"]);
}

#[test]
fn members_that_were_replaced_many_times_leave_no_ghosts() {
    let (mut world, primary) = formed(1, MANAGED);
    let (mut servers, mut sentinels) = (vec![primary, (primary + 1) % 3, (primary + 2) % 3], vec![0, 1, 2]);
    for _ in 0..8 {
        world.stop(Node::Server(servers.remove(1)));
        world.stop(Node::Sentinel(sentinels.remove(0)));
        servers.push(world.servers.len());
        sentinels.push(world.watchers.len());
        world.add_server();
        world.add_sentinel();
        let roster = world.roster(&servers, &sentinels);
        sentinels.iter().for_each(|&it| _ = world.with(it, |machine| machine.set_roster(&roster)));
        assert_all_have(&mut world, &["old"]);
    }
    for &sentinel in &sentinels {
        let status = world.with(sentinel, |machine| machine.group(GROUP).unwrap().status()).unwrap();
        assert_eq!((status.replicas.len(), status.sentinels.len()), (2, 2));
    }
    world.stop(Node::Server(primary));
    assert_all_have(&mut world, &["old"]);
}

#[test]
fn a_sentinel_that_is_replaced_at_the_same_address_leaves_no_ghost() {
    let (mut world, _) = formed(1, PLAN);
    for _ in 0..5 {
        world.stop(Node::Sentinel(2));
        world.watchers[2].disk = world.first_file();
        world.start_sentinel(2);
        world.run(3000);
    }
    assert_eq!(world.with(0, |machine| machine.group(GROUP).unwrap().sentinels().len()), Some(2));
}

#[test]
fn a_primary_that_is_leaving_hands_over_to_a_replica_that_is_not() {
    let (mut world, primary) = formed(1, MANAGED);
    for leaving in [(primary + 1) % 3, primary] {
        world.servers[leaving].is_leaving = true;
        world.tell_of_change(leaving);
    }
    world.servers[primary].keys.push("last");
    assert!(world.run_until(100, |world| all_name_another(world, primary)));
    assert_eq!(world.primaries(), [(primary + 2) % 3]);
    assert_all_have(&mut world, &["old", "last"]);
}
