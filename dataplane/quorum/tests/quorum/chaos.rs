//! Random faults, under an elector that gives any order to any server. The real electors run it in their own simulations.

use fastrand::Rng;
use redshank_quorum::{simulation::*, *};

use crate::number;

const STEP: u64 = 50;

struct Anarchy {
    runs: Vec<Option<u64>>,
    frozen: Vec<bool>,
    orders: Vec<Order>,
    /// Each is one-way.
    cuts: Vec<(usize, usize)>,
}

impl Setting for Anarchy {
    fn run_of(&self, host: usize) -> Option<u64> {
        self.runs[host]
    }

    fn is_frozen(&self, host: usize) -> bool {
        self.frozen[host]
    }

    fn order_of(&self, host: usize) -> Order {
        self.orders[host]
    }

    fn reaches(&self, from: usize, to: usize) -> bool {
        !self.cuts.contains(&(from, to))
    }
}

impl Anarchy {
    /// Tells the leader, and those of the others that `hears` picks.
    fn appoint(&mut self, leader: usize, epoch: u64, mut hears: impl FnMut() -> bool) {
        self.orders.iter_mut().filter(|_| hears()).for_each(|order| *order = Order::Follow(leader));
        self.orders[leader] = Order::Lead(Epoch(epoch));
    }

    fn revive(&mut self, random: &mut Rng) {
        self.runs.iter_mut().for_each(|run| *run = run.or(Some(random.u64(..))));
        self.frozen.fill(false);
    }

    fn upset(&mut self, shard: &mut Shard, random: &mut Rng) {
        let size = self.runs.len();
        let (host, other) = (random.usize(..size), random.usize(..size));
        let leader = (0..size).find(|&it| shard.hosts[it].is_serving()).unwrap_or(host);
        match random.u8(..17) {
            0 => self.runs[leader] = None,
            1 | 2 => self.runs[host] = Some(random.u64(..)),
            3 => self.runs.fill_with(|| Some(random.u64(..))),
            4 => self.frozen[leader] = true,
            5 => self.revive(random),
            6 => self.cuts.push((host, other)),
            7 => self.cuts.extend((0..size).flat_map(|it| [(it, leader), (leader, it)])),
            8 => self.cuts.extend((0..size).flat_map(|it| [(it, host), (host, it)])),
            9 | 10 => self.cuts.clear(),
            12 => self.cuts.push((leader, host)),
            13 => {
                self.cuts.extend((0..size).map(|it| (it, leader)));
                self.appoint(host, 0, || true);
            }
            11 => self.orders[host] = Order::Follow(other),
            _ => self.appoint(host, random.u64(..8), || random.u8(..4) > 0),
        }
    }
}

fn run(seed: u64, flaw: Option<Flaw>) -> Result<Tally, String> {
    let mut random = Rng::with_seed(!seed);
    let size = *random.choice(&[3, 3, 4, 5]).unwrap();
    let mut shard = Shard::new(size, seed, flaw);
    let mut world =
        Anarchy { runs: vec![Some(0); size], frozen: vec![false; size], orders: vec![Order::Wait; size], cuts: vec![] };
    world.appoint(0, 0, || true);
    shard.settle(0, STEP, &world).then_some(()).ok_or("it was not founded")?;
    for _ in 0..random.u8(8..24) {
        world.upset(&mut shard, &mut random);
        (0..random.u64(..LEASE / STEP) << random.u8(..3)).for_each(|_| shard.step(STEP, &world));
    }
    let leader = random.usize(..size);
    world.cuts.clear();
    world.revive(&mut random);
    world.appoint(leader, 0, || true);
    let has_settled = shard.settle(leader, STEP, &world);
    match shard.referee.violation {
        Some(violation) => Err(format!("{violation:?}")),
        None if has_settled => Ok(shard.tally()),
        None => Err(format!("host {leader} never serves with all the others: {:#?}", shard.hosts[leader].member)),
    }
}

#[test]
fn no_elector_can_lose_a_write_and_any_member_can_lead_afterwards() {
    let seeds = number("REDSHANK_SEED").map_or(0..number("REDSHANK_SEEDS").unwrap_or(300), |seed| seed..seed + 1);
    let mut tally = Tally::default();
    for seed in seeds.clone() {
        tally += run(seed, None).unwrap_or_else(|failure| panic!("REDSHANK_SEED={seed}: {failure}"));
    }
    println!("seeds {seeds:?}: {tally:?}");
    assert!(tally.is_eventful(seeds.end - seeds.start));
}

#[test]
fn each_broken_rule_is_caught() {
    for flaw in [Flaw::NoFence, Flaw::NoLease, Flaw::EmptyMemberCounts] {
        let breaks_promise = |failure: String| ["HistoriesDiffer", "WriteMissing"].contains(&&*failure);
        let seed = (0..5000).find(|&seed| run(seed, Some(flaw)).is_err_and(breaks_promise));
        println!("{flaw:?} is caught at seed {}", seed.unwrap_or_else(|| panic!("no seed catches {flaw:?}")));
    }
}
