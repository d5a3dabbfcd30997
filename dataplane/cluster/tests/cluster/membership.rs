//! Joining, leaving, and moving slots.

use redshank_cluster::{message::Publication, *};

use crate::{failover::until_promoted, simulator::*, some_seeds};

#[test]
fn a_forgotten_node_is_forgotten_by_all_and_stays_out() {
    for seed in some_seeds() {
        let mut world = World::formed(seed, 3, 1, (seed % 2 == 0).then_some("cache"));
        let id = world.id(5);
        world.ask(0, |node| node.forget(id)).unwrap();
        world.run(30_000);
        assert!(world.agree(&[0, 1, 2, 3, 4]), "seed {seed}");
        assert_eq!(world.ask(1, |node| node.forget(id)), Ok(()));
    }
}

#[test]
fn a_meeting_that_nobody_answers_is_given_up() {
    let mut world = World::formed(0, 2, 0, None);
    world.ask(0, |node| node.meet("10.9.9.9".parse().unwrap(), 1, 2)).unwrap();
    world.meet(0, 0);
    world.meet(0, 1);
    assert_eq!(world.node(0).summary().handshakes, 3);
    world.run_until("they end", |world| world.node(0).summary().handshakes == 0 && world.agree(&[0, 1]));
}

#[test]
fn a_slot_that_has_moved_does_not_return_with_the_later_epoch_of_its_source() {
    for seed in some_seeds() {
        let mut world = World::formed(seed, 3, 0, None);
        world.history.is_strict = false;
        world.hosts[2].side = 1;
        world.ask(1, |node| node.seize_slots(&slots(0..10), Epoch(0))).unwrap();
        world.run(2 * TIMEOUT);
        world.ask(0, Cluster::bump_epoch);
        // The third hears the source, which no longer claims the slots, before it hears the target.
        (world.hosts[0].side, world.hosts[1].side) = (1, 0);
        world.run(2 * TIMEOUT);
        if seed % 2 == 0 {
            world.kill(2);
        }
        world.heal();
        assert!(world.node(1).myself().slots.overlaps(&slots(0..10)), "seed {seed}");
    }
}

#[test]
fn an_open_slot_follows_a_failover_and_a_restart() {
    let mut world = World::formed(0, 3, 1, None);
    let (slot, source, target) = (Slot::new(7).unwrap(), world.id(0), world.id(1));
    world.ask(1, |node| node.change_slot(slot, SlotChange::Importing(source))).unwrap();
    [0, 3]
        .into_iter()
        .for_each(|host| world.ask(host, |node| node.change_slot(slot, SlotChange::Migrating(target))).unwrap());
    world.kill(0);
    until_promoted(&mut world, 3);
    world.heal();
    world.kill(1);
    world.heal();
    assert_eq!((world.node(3).migrating()[&slot], world.node(1).importing()[&slot]), (target, world.id(3)));
    world.ask(1, |node| node.change_slot(slot, SlotChange::Owner(target))).unwrap();
    world.heal();
    assert!(world.node(1).importing().is_empty() && world.node(3).migrating().is_empty());
    assert_eq!(world.node(2).owner(slot).unwrap().id, target);
}

#[test]
fn a_primary_that_loses_its_last_slot_follows_it_unless_it_is_managed() {
    for deployment in [None, Some("cache")] {
        let mut world = World::formed(0, 3, 1, deployment);
        let all = world.node(0).myself().slots.clone();
        world.ask(1, |node| node.seize_slots(&all, Epoch(0))).unwrap();
        world.heal();
        let primaries = [0, 3].map(|host| world.node(host).myself().primary());
        assert_eq!(primaries, if deployment.is_some() { [None, Some(world.id(0))] } else { [Some(world.id(1)); 2] });
    }
}

#[test]
fn a_message_reaches_every_node_or_those_of_the_shard() {
    let mut world = World::formed(0, 2, 2, None);
    for (is_for_shard, wanted) in [(false, &[0, 1, 3, 4, 5][..]), (true, &[0, 4])] {
        world.ask(2, |node| node.publish(Publication { channel: b"c".into(), message: b"m".into(), is_for_shard }));
        world.run(10);
        world.history.deliveries.sort();
        assert_eq!(std::mem::take(&mut world.history.deliveries), wanted);
    }
}
