//! What pods do to a cluster.

use redshank_cluster::{Cluster, Epoch, FailoverMode, Slot, message::Standing};

use crate::{failover::until_promoted, simulator::*, some_seeds};

fn writes(world: &World) -> Vec<Vec<u32>> {
    world.hosts.iter().map(|host| host.data.writes.clone()).collect()
}

fn assert_kept(world: &mut World, before: &[Vec<u32>]) {
    world.heal();
    world.run(200);
    for (host, (now, before)) in writes(world).iter().zip(before).enumerate() {
        assert!(!before.is_empty() && now.starts_with(before), "seed {}: host {host} has lost writes", world.seed);
    }
}

/// With every write on every copy.
fn quiet(seed: u64, shards: usize, replicas: usize) -> World {
    let mut world = World::formed(seed, shards, replicas, Some("cache"));
    world.is_writing = false;
    world.run(200);
    world
}

#[test]
fn a_primary_that_restarts_empty_yields_to_its_replica() {
    for seed in some_seeds() {
        for (shards, keeps_nodes_file) in [(1, false), (1, true), (3, false), (3, true)] {
            let mut world = quiet(seed, shards, 1);
            let (before, id) = (writes(&world), world.id(0));
            if keeps_nodes_file {
                world.kill(0)
            } else {
                world.lose_disk(0)
            }
            world.start(0);
            assert!(until_promoted(&mut world, shards) < TIMEOUT, "seed {seed}");
            assert_kept(&mut world, &before);
            assert_eq!((world.id(0), world.node(0).myself().primary()), (id, Some(world.id(shards))));
        }
    }
}

#[test]
fn an_empty_primary_waits_for_a_replica_that_is_away_with_the_data() {
    for seed in some_seeds() {
        let mut world = quiet(seed, 3, 1);
        let before = writes(&world);
        world.save(3);
        world.kill(3);
        world.lose_disk(0);
        world.start(0);
        world.run(20 * TIMEOUT);
        assert_eq!(world.node(0).standing(), Standing::Recovering);
        assert_kept(&mut world, &before);
    }
}

#[test]
fn an_empty_primary_waits_for_the_one_that_it_replaced() {
    for seed in some_seeds() {
        let mut world = quiet(seed, 3, 1);
        let before = writes(&world);
        world.save(0);
        world.kill(0);
        until_promoted(&mut world, 3);
        world.run(200);
        if seed % 2 == 0 {
            world.kill(3)
        } else {
            world.lose_disk(3)
        }
        world.start(3);
        world.run(10 * TIMEOUT);
        assert_kept(&mut world, &before);
    }
}

#[test]
fn a_successor_that_restarts_empty_does_not_take_over() {
    for seed in some_seeds() {
        let mut world = quiet(seed, 3, 1);
        let before = writes(&world);
        [0, 3].into_iter().for_each(|host| world.hosts[host].side = 1);
        world.save(0);
        world.kill(0);
        world.start(0);
        world.run_until("the replica stands", |world| world.node(3).is_failing_over());
        world.kill(3);
        // The primary still names it when they next meet.
        world.delay = 100;
        world.run(100);
        world.start(3);
        world.run(TIMEOUT / 2);
        assert_kept(&mut world, &before);
    }
}

/// Only `witness` hears of the claim that `host` makes. It then loses its disk, and the others tell it of its past.
fn forget_a_claim(world: &mut World, host: usize, witness: usize, claim: impl FnOnce(&mut Cluster)) {
    [host, witness].into_iter().for_each(|it| world.hosts[it].side = 1);
    world.history.is_taking_over = true;
    world.ask(host, claim);
    world.history.is_taking_over = false;
    let (id, epoch) = (world.id(host), world.node(host).myself().config_epoch);
    world.run_until("the witness knows", |world| world.node(witness).node(id).unwrap().config_epoch == epoch);
    world.lose_disk(host);
    // A restart drops the packets that are on their way.
    for other in world.all().into_iter().filter(|it| ![host, witness].contains(it)) {
        world.save(other);
        world.kill(other);
        world.start(other);
    }
    world.hosts[host].side = 0;
    world.start(host);
    world.run_until("it has a role", |world| world.node(host).standing() != Standing::Blank);
    assert!(world.node(host).myself().config_epoch < epoch, "seed {}", world.seed);
    world.run(2 * TIMEOUT);
}

#[test]
fn a_takeover_that_is_lost_with_the_disk_leaves_no_slot_without_an_owner() {
    for seed in some_seeds() {
        for witness in [0, 1, 4] {
            let mut world = quiet(seed, 3, 1);
            let before = writes(&world);
            forget_a_claim(&mut world, 3, witness, |node| node.fail_over(FailoverMode::Takeover).unwrap());
            assert_kept(&mut world, &before);
        }
    }
}

#[test]
fn slots_that_were_gained_just_before_the_disk_was_lost_keep_their_owner() {
    for seed in some_seeds() {
        let mut world = quiet(seed, 3, 0);
        forget_a_claim(&mut world, 1, 0, |node| node.seize_slots(&slots(0..100), Epoch(0)).unwrap());
        world.heal();
        assert_eq!(world.node(0).owner(Slot::new(0).unwrap()).unwrap().id, world.id(1), "seed {seed}");
    }
}

#[test]
fn a_replica_or_a_whole_shard_that_loses_its_disk_finds_its_place() {
    for seed in some_seeds() {
        let mut world = quiet(seed, 3, 1);
        let roles = |world: &World| (0..6).map(|host| world.node(host).myself().role).collect::<Vec<_>>();
        let before = roles(&world);
        [0, 3, 4].into_iter().for_each(|host| world.lose_disk(host));
        world.heal();
        assert_eq!(roles(&world), before, "seed {seed}");
    }
}

#[test]
fn after_every_ip_changes_the_cluster_forms_again_with_the_newest_copies() {
    for seed in some_seeds() {
        let mut world = World::formed(seed, 3, 1, Some("cache"));
        world.save(0);
        world.run(300);
        world.is_writing = false;
        world.run(200);
        (1..6).for_each(|host| world.save(host));
        let (before, ids): (_, Vec<_>) = (writes(&world), (0..6).map(|host| world.id(host)).collect());
        // Half of them get addresses that others had.
        let mut ips: Vec<_> =
            (0..6).map(|host| if host < 3 { world.hosts[host].ip.clone() } else { world.new_ip() }).collect();
        ips.rotate_left(1);
        (0..6).for_each(|host| world.kill(host));
        world.hosts.iter_mut().zip(ips).for_each(|(host, ip)| host.ip = ip);
        assert_kept(&mut world, &before);
        assert_eq!((0..6).map(|host| world.id(host)).collect::<Vec<_>>(), ids);
    }
}

#[test]
fn nothing_crosses_to_another_deployment_that_takes_a_members_ip() {
    for seed in some_seeds() {
        let mut world = World::formed(seed, 3, 1, Some("cache"));
        let others: Vec<_> = (0..3).map(|_| world.add((seed % 2 == 0).then_some("other"), TIMEOUT)).collect();
        world.history.is_strict = false;
        world.form(&others, 3);
        world.history.is_strict = false;
        [0, 6].into_iter().for_each(|host| world.kill(host));
        (world.hosts[6].ip, world.hosts[0].ip) = (world.hosts[0].ip.clone(), world.hosts[6].ip.clone());
        world.start(6);
        world.meet(1, 7);
        world.meet(8, 2);
        until_promoted(&mut world, 3);
        world.start(0);
        world.run_until("each agrees apart", |world| world.agree(&[0, 1, 2, 3, 4, 5]) && world.agree(&others));
    }
}

#[test]
fn failover_and_return_wait_for_no_name() {
    for seed in some_seeds() {
        let mut world = World::formed(seed, 3, 1, Some("cache"));
        world.hosts.iter_mut().for_each(|host| host.resolves = false);
        world.kill(0);
        world.hosts[0].ip = world.new_ip();
        assert!(until_promoted(&mut world, 3) <= TIMEOUT + 300, "seed {seed}");
        world.start(0);
        world.run_until("it is back", |world| world.agree(&world.all()));
    }
}
