//! One rule each.

use redshank_archive::{Millis, Unrestorable};

use crate::world::{Data, World};

/// Slot 0, with the value 7, goes from the first shard to the second, which then writes 8.
fn handover(released: i64, acquired: i64) -> World {
    let mut world = World::new(&["0-99", "100-16383"]);
    world.servers[0].set(1100, 0, 7);
    world.servers[1].set(1150, 0, 7);
    world.servers[0].serves = "1-99".into();
    world.servers[0].set(released, 0, 0);
    world.servers[1].serves = "0-0,100-16383".into();
    world.servers[1].set(acquired, 0, 8);
    world.settle(200_000);
    world
}

#[test]
fn a_slot_that_nobody_serves_for_a_moment_is_as_its_last_shard_left_it() {
    let world = handover(2000, 2500);
    assert_eq!(world.windows(), [(1001, 200_000)]);
    assert_eq!([2000, 2001, 2500, 2501].map(|at| world.restore(at).unwrap()[&0]), [7, 7, 7, 8]);
}

#[test]
fn of_two_shards_that_seem_to_serve_a_slot_the_one_that_keeps_it_counts() {
    let world = handover(2500, 2000);
    assert_eq!(world.windows(), [(1001, 200_000)]);
    assert_eq!([2000, 2001, 2501].map(|at| world.restore(at).unwrap()[&0]), [7, 8, 8]);
}

#[test]
fn a_slot_that_is_unaccounted_for_over_a_minute_makes_a_gap() {
    let world = handover(2000, 100_000);
    assert_eq!(world.windows(), [(1001, 2000), (100_001, 200_000)]);
    assert_eq!(world.restore(3000), Err(Unrestorable::Unlogged(0)));
}

#[test]
fn a_move_key_by_key_makes_a_gap() {
    let mut world = World::new(&["0-16383"]);
    for (time, serves) in [(2000, "0-16383 open"), (3000, "0-16383")] {
        world.servers[0].serves = serves.into();
        world.servers[0].note(time);
    }
    world.settle(4000);
    assert_eq!(world.windows(), [(1001, 2000), (3001, 4000)]);
}

#[test]
fn what_no_replica_has_is_restorable_after_a_while_and_until_a_failover_discards_it() {
    let mut world = World::new(&["0-16383"]);
    world.settle(2000);
    let replicated = world.servers[0].replicated;
    world.servers[0].set(2100, 5, 1);
    world.servers[0].note(2200);
    world.send(0, usize::MAX);
    world.commit(3000, false);
    assert_eq!(world.windows(), [(1001, 2000)]);
    world.commit(30_000, false);
    assert_eq!(world.restore(2200).unwrap(), [(5, 1)].into());
    world.servers[0].fail_over(replicated);
    world.settle(31_000);
    assert_eq!((world.windows(), world.restore(2200).unwrap()), (vec![(1001, 31_000)], Data::new()));
    assert!(world.recorder().is_superseded("0", "h0") && !world.recorder().is_superseded("0", "h0+"));
}

#[test]
fn a_clock_that_is_wrong_for_a_while_makes_a_gap_and_changes_no_earlier_instant() {
    for wrong in [5000, 970_000, 9_000_000] {
        let mut world = World::new(&["0-16383"]);
        world.servers[0].set(999_000, 1, 1);
        world.settle(1_000_000);
        (world.clock, world.servers[0].time) = (Some(1_000_500), wrong);
        for value in [2, 3] {
            world.servers[0].sent.is_none().then(|| world.connect(0));
            world.servers[0].set(wrong, 1, value);
            world.send(0, usize::MAX);
            assert_eq!(world.servers[0].sent, None);
        }
        (world.clock, world.servers[0].time) = (None, 0);
        world.connect(0);
        world.take_base(0, 1_002_000);
        world.settle(1_003_000);
        assert_eq!(world.windows(), [(1001, 1_000_000), (1_002_001, 1_003_000)], "at {wrong}");
        assert_eq!([1_000_000, 1_003_000].map(|at| world.restore(at).unwrap()[&1]), [1, 3]);
    }
}

#[test]
fn the_retention_keeps_the_base_before_its_limit_and_drops_the_rest() {
    let mut world = World::new(&["0-16383"]);
    for day in 1..=5 {
        world.servers[0].set(day * 1_000_000, 1, day as u64);
        world.take_base(0, day * 1_000_000 + 500);
    }
    world.settle(6_000_000);
    world.recorder().forget_before(Millis(3_500_000));
    world.commit(6_000_000, false);
    assert_eq!(world.windows(), [(3_000_501, 6_000_000)]);
    assert_eq!((world.restore(3_500_000).unwrap()[&1], world.catalog().lines[0].bases.len()), (3, 3));
    assert!(world.catalog().lines[0].spans.len() <= 4);
}
