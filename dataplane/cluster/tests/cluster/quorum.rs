//! The bus as the elector of each shard's quorum. The members take the nodes' roles and epochs, and share their faults.
//! The bus chooses by the nodes' own offsets, so it often promotes a member that is behind or has lost its state.

use redshank_cluster::{NodeId, message::Standing};
use redshank_quorum::{
    Epoch,
    simulation::{Order, Setting, Shard, Tally},
};

use crate::{chaos::strike, number, simulator::*};

const SHARDS: usize = 3;
const MEMBERS: usize = 3;
const STEP: u64 = 100;

/// One shard's nodes, numbered from 0.
struct Members<'a> {
    world: &'a World,
    ids: &'a [NodeId],
    shard: usize,
}

impl Members<'_> {
    fn host(&self, member: usize) -> usize {
        self.shard + member * SHARDS
    }

    /// The member that all the others follow.
    fn primary(&self) -> Option<usize> {
        let obeys = |member, primary| match self.order_of(member) {
            Order::Lead(_) => member == primary,
            order => order == Order::Follow(primary),
        };
        (0..MEMBERS).find(|&primary| (0..MEMBERS).all(|member| obeys(member, primary)))
    }
}

impl Setting for Members<'_> {
    fn run_of(&self, member: usize) -> Option<u64> {
        self.world.is_running(self.host(member)).then(|| self.world.hosts[self.host(member)].starts)
    }

    fn is_frozen(&self, member: usize) -> bool {
        !self.world.is_awake(self.host(member))
    }

    fn order_of(&self, member: usize) -> Order {
        let node = self.world.is_running(self.host(member)).then(|| self.world.node(self.host(member)));
        match node.filter(|node| node.standing() == Standing::Serving).map(|node| node.myself()) {
            Some(myself) if myself.is_voter() => Order::Lead(Epoch(myself.config_epoch.0)),
            myself => {
                let is_followed =
                    |&other: &usize| myself.and_then(|it| it.primary()) == Some(self.ids[self.host(other)]);
                (0..MEMBERS).find(is_followed).map_or(Order::Wait, Order::Follow)
            }
        }
    }

    fn reaches(&self, from: usize, to: usize) -> bool {
        self.world.hosts[self.host(from)].side == self.world.hosts[self.host(to)].side
    }
}

fn run(seed: u64) -> Tally {
    let mut random = fastrand::Rng::with_seed(!seed);
    let is_managed = random.bool();
    let mut world = World::formed(seed, SHARDS, MEMBERS - 1, is_managed.then_some("cache"));
    // Now and then two replicas win one epoch, which a quorum must bear.
    world.history.is_strict = false;
    for host in world.all() {
        world.hosts[host].settings.allows_migration = false;
        let settings = world.hosts[host].settings.clone();
        world.ask(host, |node| node.configure(settings));
    }
    let ids: Vec<_> = world.all().into_iter().map(|host| world.id(host)).collect();
    let mut shards: Vec<_> = (0..SHARDS).map(|_| Shard::new(MEMBERS, random.u64(..), None)).collect();
    let settle = |shards: &mut [Shard], world: &World| {
        for (index, shard) in shards.iter_mut().enumerate() {
            let members = Members { world, ids: &ids, shard: index };
            let serves = members.primary().is_some_and(|primary| shard.settle(primary, STEP, &members));
            assert_eq!((shard.referee.violation, serves), (None, true), "REDSHANK_SEED={seed}: shard {index}");
        }
    };
    settle(&mut shards, &world);
    for _ in 0..random.u8(4..16) {
        strike(&mut world, is_managed, false);
        for _ in 0..=random.u64(..3 * TIMEOUT / STEP) >> random.u8(..3) {
            world.run(STEP);
            for (index, shard) in shards.iter_mut().enumerate() {
                shard.step(STEP, &Members { world: &world, ids: &ids, shard: index });
            }
        }
    }
    world.heal();
    settle(&mut shards, &world);
    let mut tally = Tally::default();
    shards.iter().for_each(|shard| tally += shard.tally());
    tally
}

#[test]
fn a_quorum_loses_no_write_and_serves_from_the_primary_that_is_agreed_on() {
    let (first, seeds) = (number("REDSHANK_SEED").unwrap_or(0), number("REDSHANK_SEEDS").unwrap_or(100));
    let mut tally = Tally::default();
    (first..first + seeds).for_each(|seed| tally += run(seed));
    println!("{seeds} seeds: {tally:?}");
    assert!(tally.is_eventful(seeds));
}
