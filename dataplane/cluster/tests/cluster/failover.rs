use redshank_cluster::*;

use crate::{simulator::*, some_seeds};

pub fn until_promoted(world: &mut World, host: usize) -> u64 {
    world.run_until("a replica is promoted", |world| world.node(host).myself().is_voter() && world.node(host).is_up())
}

#[test]
fn a_frozen_primary_is_replaced_just_after_the_node_timeout() {
    for seed in some_seeds() {
        let mut world = World::formed(seed, 3, 1, None);
        world.hosts[0].frozen_until = Time(u64::MAX);
        let outage = until_promoted(&mut world, 3);
        assert!((TIMEOUT..=TIMEOUT + 300).contains(&outage), "seed {seed}: {outage}");
    }
}

#[test]
fn a_stall_shorter_than_the_node_timeout_changes_nothing() {
    for seed in some_seeds() {
        let mut world = World::formed(seed, 3, 1, None);
        world.hosts[0].frozen_until = world.now + TIMEOUT * 7 / 10;
        world.run(5 * TIMEOUT);
        assert!(world.history.elected.is_empty() && world.agree(&world.all()), "seed {seed}");
    }
}

#[test]
fn a_primary_in_doubt_takes_no_epoch_that_would_bring_its_slots_back() {
    for seed in some_seeds() {
        let mut world = World::formed(seed, 3, 1, None);
        let (me, source) = (world.id(0), world.id(1));
        let slot = world.node(1).myself().slots.iter().next().unwrap();
        world.ask(0, |node| node.change_slot(slot, SlotChange::Importing(source))).unwrap();
        world.hosts[0].frozen_until = Time(u64::MAX);
        until_promoted(&mut world, 3);
        world.hosts[0].frozen_until = world.now;
        assert!(!world.ask(0, |node| node.bump_epoch()));
        assert_eq!(world.ask(0, |node| node.change_slot(slot, SlotChange::Owner(me))), Err(Refusal::Recovering));
        let slots = [slot].into_iter().collect();
        assert_eq!(world.ask(0, |node| node.seize_slots(&slots, Epoch(0))), Err(Refusal::Recovering));
        world.run_until("it follows its successor", |world| !world.node(0).myself().is_primary());
    }
}

#[test]
fn a_primary_that_was_replaced_during_a_stall_is_in_doubt_until_it_follows() {
    for seed in some_seeds() {
        let mut world = World::formed(seed, 3, 1, None);
        let is_forced = seed % 2 == 0;
        world.hosts[0].frozen_until = Time(u64::MAX);
        if is_forced {
            world.run(TIMEOUT / 2);
            world.ask(3, |node| node.fail_over(FailoverMode::Force)).unwrap();
        }
        until_promoted(&mut world, 3);
        world.hosts[0].frozen_until = world.now;
        world.ask(0, |_| ());
        while world.node(0).myself().is_primary() {
            assert!(world.node(0).is_in_doubt(), "seed {seed}");
            world.run(1);
        }
        assert!(!world.node(0).is_in_doubt(), "seed {seed}");
    }
}

#[test]
fn after_a_short_stall_a_primary_is_in_doubt_for_one_round_of_pings() {
    for seed in some_seeds() {
        let mut world = World::formed(seed, 3, 1, None);
        world.hosts[0].frozen_until = world.now + TIMEOUT * 6 / 10;
        world.run(TIMEOUT * 6 / 10);
        world.ask(0, |_| ());
        assert!(world.node(0).is_in_doubt(), "seed {seed}");
        let wait = world.run_until("the doubt ends", |world| !world.node(0).is_in_doubt());
        assert!(wait <= 100 && world.node(0).myself().is_voter(), "seed {seed}: {wait}");
    }
}

#[test]
fn a_replica_of_a_shard_with_no_writes_is_known_to_have_its_data() {
    let mut world = World::formed(1, 3, 1, None);
    world.is_writing = false;
    world.hosts.iter_mut().for_each(|host| host.data = Data::default());
    world.run(5 * TIMEOUT);
    assert!(world.all().into_iter().all(|host| world.node(host).nodes().all(Node::has_data)));
}

#[test]
fn the_replica_with_the_most_writes_wins() {
    for seed in some_seeds() {
        let mut world = World::formed(seed, 3, 2, None);
        let (behind, ahead) = if seed % 2 == 0 { (3, 6) } else { (6, 3) };
        world.hosts[behind].frozen_until = world.now + 300;
        world.run(250);
        world.kill(0);
        until_promoted(&mut world, ahead);
        world.heal();
        assert_eq!(world.history.elected.values().collect::<Vec<_>>(), [&ahead], "seed {seed}");
    }
}

#[test]
fn two_shards_that_fail_together_both_elect_at_once() {
    for seed in some_seeds() {
        let mut world = World::formed(seed, 5, 1, None);
        (0..2).for_each(|host| world.kill(host));
        let outage = until_promoted(&mut world, 5) + until_promoted(&mut world, 6);
        assert!(outage < 2 * TIMEOUT, "seed {seed}: {outage}");
    }
}

#[test]
fn a_minority_promotes_nobody_and_takes_no_writes() {
    for seed in some_seeds() {
        let mut world = World::formed(seed, 3, 1, None);
        [0, 3, 4, 5].into_iter().for_each(|host| world.hosts[host].side = 1);
        world.run(2 * TIMEOUT);
        let writes = world.hosts[0].data.clone();
        world.ask(4, |node| node.fail_over(FailoverMode::Force)).unwrap();
        world.run(10 * TIMEOUT);
        assert!(world.history.elected.is_empty() && world.hosts[0].data == writes, "seed {seed}");
        world.heal();
    }
}

#[test]
fn a_manual_failover_loses_no_write() {
    for seed in some_seeds() {
        let mut world = World::formed(seed, 1 + seed as usize % 3, 1, None);
        let replica = world.hosts.len() / 2;
        world.delay = 100;
        world.ask(replica, |node| node.fail_over(FailoverMode::Coordinated)).unwrap();
        let mut written = Vec::new();
        while world.node(0).myself().is_primary() {
            written = world.hosts[0].data.writes.clone();
            world.run(1);
        }
        assert!(world.hosts[replica].data.writes.starts_with(&written), "seed {seed}");
        world.heal();
    }
}

#[test]
fn a_primary_resumes_when_the_replica_that_paused_it_dies() {
    let mut world = World::formed(0, 3, 1, None);
    world.ask(3, |node| node.fail_over(FailoverMode::Coordinated)).unwrap();
    world.kill(3);
    world.run_until("it pauses", |world| world.node(0).wants_pause());
    world.run_until("it resumes", |world| !world.node(0).wants_pause());
    assert!(world.node(0).myself().is_voter());
}

#[test]
fn force_needs_no_primary_and_takeover_no_majority() {
    let mut world = World::formed(0, 3, 1, None);
    world.kill(0);
    world.run(100);
    assert_eq!(world.ask(3, |node| node.fail_over(FailoverMode::Coordinated)), Err(Refusal::PrimaryIsDown));
    world.ask(3, |node| node.fail_over(FailoverMode::Force)).unwrap();
    assert!(until_promoted(&mut world, 3) < TIMEOUT / 2);

    (1..3).for_each(|host| world.kill(host));
    world.run(5 * TIMEOUT);
    (world.history.is_strict, world.history.is_taking_over) = (false, true);
    (4..6).for_each(|host| world.ask(host, |node| node.fail_over(FailoverMode::Takeover)).unwrap());
    world.heal();
    assert!((3..6).all(|host| world.node(host).myself().is_voter()));
}

#[test]
fn a_replica_that_may_not_stand_does_not() {
    let changes: [fn(&mut Settings); 2] = [|it| it.never_stands = true, |it| it.max_unlinked = Some(TIMEOUT / 2)];
    for change in changes {
        let mut world = World::formed(0, 3, 1, None);
        let mut settings = world.hosts[3].settings.clone();
        change(&mut settings);
        world.ask(3, |node| node.configure(settings));
        world.kill(0);
        world.run(10 * TIMEOUT);
        assert!(world.history.elected.is_empty() && !world.node(1).is_up());
    }
}

#[test]
fn one_spare_replica_moves_to_a_primary_that_has_lost_its_own() {
    for seed in some_seeds() {
        let mut world = World::formed(seed, 3, 2, None);
        let orphan = world.id(0);
        [3, 6].into_iter().for_each(|host| world.kill(host));
        world.run(20 * TIMEOUT);
        assert_eq!(world.node(0).replicas_of(orphan).filter(|node| node.is_up()).count(), 1, "seed {seed}");
    }
}

#[test]
fn the_writes_of_a_successor_survive_the_return_of_the_old_primary() {
    for seed in some_seeds() {
        let mut world = World::formed(seed, 3, 1, (seed % 2 == 0).then_some("cache"));
        world.save(0);
        if seed % 4 < 2 {
            world.kill(0)
        } else {
            world.hosts[0].side = 1
        }
        until_promoted(&mut world, 3);
        world.run(TIMEOUT);
        let newer = world.hosts[3].data.writes.clone();
        world.heal();
        world.run(200);
        assert!(world.node(3).myself().is_voter() && world.hosts[0].data.writes.starts_with(&newer), "seed {seed}");
    }
}

#[test]
fn when_nearly_every_node_looks_failed_each_keeps_its_role_and_data() {
    for seed in some_seeds() {
        let mut world = World::formed(seed, 3, 1, (seed % 2 == 0).then_some("cache"));
        let role = |world: &World, host| (world.node(host).myself().role, world.node(host).myself().slots.clone());
        let before: Vec<_> = (0..6).map(|host| (role(&world, host), world.hosts[host].data.writes.clone())).collect();
        (0..6).for_each(|host| world.hosts[host].side = host as u8);
        world.run(20 * TIMEOUT);
        assert!((0..6).all(|host| role(&world, host) == before[host].0), "seed {seed}");
        world.heal();
        assert!((0..6).all(|host| world.hosts[host].data.writes.starts_with(&before[host].1)), "seed {seed}");
    }
}
