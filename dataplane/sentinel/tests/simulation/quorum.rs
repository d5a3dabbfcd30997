//! Sentinels as the electors of a quorum. Its members take the servers' roles and share their faults. The sentinels
//! choose by the servers' own offsets, so they often promote a member that is behind or has lost its state.

use redshank_quorum::{
    Epoch,
    simulation::{Order, Setting, Shard, Tally},
};

use crate::{
    chaos::{disturb, form, seeds},
    network::Node,
    server::Role,
    world::World,
};

const STEP: u64 = 100;

impl Setting for World {
    fn run_of(&self, host: usize) -> Option<u64> {
        self.servers[host].is_running.then_some(self.servers[host].run)
    }

    fn is_frozen(&self, _: usize) -> bool {
        false
    }

    /// `SLAVEOF NO ONE` names no epoch.
    fn order_of(&self, host: usize) -> Order {
        match self.servers[host].role {
            Role::Primary => Order::Lead(Epoch(0)),
            Role::Replica(primary) => Order::Follow(primary),
            Role::Unassigned => Order::Wait,
        }
    }

    fn reaches(&self, from: usize, to: usize) -> bool {
        self.network.joins(Node::Server(from), Node::Server(to))
    }
}

impl World {
    pub fn run_beside(&mut self, mut shard: Shard, millis: u64) {
        for step in (0..millis).step_by(STEP as usize).map(|done| STEP.min(millis - done)) {
            self.run_alone(step);
            shard.step(step, self);
        }
        self.shard = Some(shard);
    }

    /// Lets the shard have peace, and gives it back.
    fn calm(&mut self, mut shard: Shard, primary: usize) -> Result<Shard, String> {
        shard.settle(primary, STEP, self).then_some(shard).ok_or(format!("server {primary} does not come to serve"))
    }
}

fn try_seed(seed: u64) -> Result<Tally, String> {
    let mut random = fastrand::Rng::with_seed(seed);
    let servers = *random.choice(&[3, 3, 5]).unwrap();
    let mut world = form(seed, &mut random, servers..=servers, false)?;
    world.shard = Some(world.calm(Shard::new(servers, seed, None), world.primaries()[0])?);
    let primary = disturb(&mut world, &mut random)?;
    let shard = world.shard.take().unwrap();
    let shard = world.calm(shard, primary)?;
    shard.referee.violation.map_or(Ok(shard.tally()), |violation| Err(format!("{violation:?}")))
}

#[test]
fn a_quorum_loses_no_write_and_serves_from_the_primary_that_is_agreed_on() {
    let (seeds, mut tally) = (seeds(60), Tally::default());
    for seed in seeds.clone() {
        tally += try_seed(seed).unwrap_or_else(|failure| panic!("REDSHANK_SEED={seed}: {failure}"));
    }
    println!("seeds {seeds:?}: {tally:?}");
    assert!(tally.is_eventful(seeds.end - seeds.start));
}
