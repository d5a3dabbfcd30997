//! Random faults, and then peace: one leader for each epoch, none from a minority, and one primary in the end.

use std::{
    env,
    ops::{Range, RangeInclusive},
};

use fastrand::Rng;
use redshank_sentinel::{Crash, Epoch, Request};

use crate::{
    network::Node,
    server::Role,
    world::{GROUP, Plan, World},
};

const HEALING_TIME: u64 = 180_000;
/// Agreement counts once it has outlasted every message that was held back.
const STEADY_TIME: u64 = 10_000;

/// What the operator does: it sends the roster, and names a primary when the sentinels cannot.
pub fn operate(world: &mut World) {
    let all = |count: usize| (0..count).collect::<Vec<_>>();
    let roster = world.roster(&all(world.servers.len()), &all(world.watchers.len()));
    let awake: Vec<_> =
        all(world.watchers.len()).into_iter().filter(|&it| world.watchers[it].frozen_until <= world.now).collect();
    let survey = |machine: &mut redshank_sentinel::Sentinel| {
        machine.set_roster(&roster);
        (machine.epoch(), machine.group(GROUP).unwrap().status())
    };
    let views: Vec<_> = awake.iter().filter_map(|&it| world.with(it, survey)).collect();
    let is_stuck = views.iter().all(|(_, status)| {
        status.primary.is_none() || (status.is_subjectively_down && !status.replicas.iter().any(|it| it.is_promotable))
    });
    if is_stuck && !views.is_empty() && world.servers.iter().all(|it| it.is_running) {
        let rank = |&it: &usize| (world.servers[it].role == Role::Primary, world.servers[it].offset);
        let newest = (0..world.servers.len()).max_by_key(rank).unwrap();
        let above = views.iter().map(|(epoch, _)| *epoch).max().unwrap_or(Epoch(0));
        let (primary, run_id) = (world.address(Node::Server(newest)), world.servers[newest].run_id());
        let sentinel = world.random.choice(awake).unwrap();
        world.with(sentinel, |machine| machine.request(GROUP, Request::Appoint { primary, run_id, above }));
    }
}

/// Runs until one primary has been agreed on for a while, and returns it.
pub fn settle(world: &mut World, steady_time: u64) -> Option<usize> {
    let (end, mut agreed, mut since) = (world.now + HEALING_TIME, None, world.now);
    while world.now < end && (agreed.is_none() || world.now - since < steady_time) {
        world.plan.is_managed.then(|| operate(world));
        world.run(1000);
        if std::mem::replace(&mut agreed, world.agreed_primary()) != agreed {
            since = world.now;
        }
    }
    agreed.filter(|_| world.now < end)
}

fn upset(world: &mut World) {
    let (nodes, sentinel) = (world.nodes(), world.random.usize(..world.watchers.len()));
    let primary = world.random.choice(world.primaries()).unwrap_or(0);
    let (server, node) = (world.random.usize(..world.servers.len()), world.random.choice(nodes.clone()).unwrap());
    let fault = world.random.u32(..16);
    world.note(format_args!("fault {fault}: sentinel {sentinel}, primary {primary}, server {server}, {node:?}"));
    match fault {
        0 | 1 => world.stop(Node::Server(primary)),
        2 => world.stop(node),
        3 | 4 => revive(world),
        5 => {
            let side: Vec<_> =
                nodes.into_iter().filter(|&it| it == Node::Server(primary) || world.random.u8(..3) == 0).collect();
            world.note(format_args!("isolated: {side:?}"));
            world.isolate(&side);
        }
        6 => world.isolate(&[Node::Server(primary)]),
        7 => world
            .random
            .choose_multiple(nodes, 3)
            .into_iter()
            .filter(|&it| it != node)
            .for_each(|it| world.network.cut(node, it)),
        8 | 9 => world.heal(),
        10 => (world.network.longest_delay, world.network.loss) = (world.random.u64(1..300), world.random.u32(..15)),
        11 => {
            let offset = &mut world.watchers[sentinel].clock_offset;
            *offset = *offset + world.random.u64(..20_000) - 10_000;
        }
        12 => world.watchers[sentinel].frozen_until = world.now + world.random.u64(500..6000),
        13 => world.watchers[sentinel].is_disk_full = true,
        _ if world.watchers[sentinel].frozen_until > world.now => {}
        14 => {
            let after_election = world.random.bool();
            world.with(sentinel, |machine| machine.set_crash(Crash { after_election, after_promotion: true }));
        }
        _ => _ = world.with(sentinel, |machine| machine.request(GROUP, Request::Switchover { to: None })),
    }
}

/// Starts all that have stopped. A managed sentinel may have lost its state, if it is the only one that had stopped.
fn revive(world: &mut World) {
    for index in 0..world.servers.len() {
        if !world.servers[index].is_running {
            let has_disk = !world.plan.is_managed || world.random.bool();
            world.start_server(index, has_disk);
        }
    }
    let stopped: Vec<_> = (0..world.watchers.len()).filter(|&it| world.watchers[it].machine.is_none()).collect();
    world.watchers.iter_mut().for_each(|watcher| watcher.is_disk_full = false);
    for &index in &stopped {
        if world.plan.is_managed && stopped.len() == 1 && world.random.bool() {
            world.note(format_args!("sentinel {index} has lost its state"));
            world.watchers[index].disk = world.first_file();
        }
        world.start_sentinel(index);
    }
}

/// Returns how many leaders there were, or what went wrong.
fn try_seed(seed: u64, is_fickle: bool) -> Result<usize, String> {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut world = form(seed, &mut random, 2..=3, is_fickle)?;
    disturb(&mut world, &mut random).map(|_| world.referee.leaders.len())
}

pub fn form(seed: u64, random: &mut Rng, servers: RangeInclusive<usize>, is_fickle: bool) -> Result<World, String> {
    let (sentinels, is_managed) = (*random.choice(&[3, 3, 3, 4, 5]).unwrap(), random.bool());
    // A quorum below the majority must not let a minority fail over.
    let quorum = if is_managed { sentinels / 2 + 1 } else { random.usize(1..=sentinels / 2 + 1) };
    let plan = Plan {
        servers: random.usize(servers),
        sentinels,
        quorum,
        down_after: random.u64(2000..5000),
        is_managed,
        is_fickle,
    };
    let mut world = World::new(seed, plan);
    world.run(300);
    (0..sentinels).for_each(|index| _ = world.with(index, |machine| machine.reset(b"*")));
    settle(&mut world, 3000).ok_or("it did not form")?;
    Ok(world)
}

/// Returns the primary that is agreed on in the end.
pub fn disturb(world: &mut World, random: &mut Rng) -> Result<usize, String> {
    let Plan { sentinels, is_managed, .. } = world.plan;
    for _ in 0..random.u32(4..14) {
        upset(world);
        world.run(random.u64(..2000) << random.u32(..3));
        is_managed.then(|| operate(world));
    }
    world.note(format_args!("peace"));
    world.heal();
    (world.network.longest_delay, world.network.loss) = (2, 0);
    world.run(6000);
    revive(world);
    (0..sentinels).for_each(|index| _ = world.with(index, |machine| machine.set_crash(Crash::default())));
    let primary = settle(world, STEADY_TIME);
    match (world.referee.breaches.first(), primary) {
        (Some(breach), _) => Err(breach.clone()),
        (None, None) => Err(format!("no agreement: {:?}", world.servers.iter().map(|it| it.role).collect::<Vec<_>>())),
        (None, Some(primary)) => Ok(primary),
    }
}

pub fn seeds(usual: u64) -> Range<u64> {
    let number = |name| env::var(name).ok().map(|text: String| text.parse::<u64>().unwrap());
    number("REDSHANK_SEED").map_or(0..number("REDSHANK_SEEDS").unwrap_or(usual), |seed| seed..seed + 1)
}

#[test]
fn every_seed_has_one_leader_for_each_epoch_none_from_a_minority_and_one_primary_after_healing() {
    let seeds = seeds(150);
    let (mut leaders, mut failures) = (0, Vec::new());
    for seed in seeds.clone() {
        match try_seed(seed, false) {
            Ok(count) => leaders += count,
            Err(failure) => failures.push(format!("REDSHANK_SEED={seed}: {failure}")),
        }
    }
    println!("seeds {seeds:?}: {leaders} leaders were elected");
    assert!(failures.is_empty(), "{} seeds failed:\n{}", failures.len(), failures[..failures.len().min(20)].join("\n"));
    assert!(leaders as u64 >= (seeds.end - seeds.start) / 2, "the faults must cause elections");
}

#[test]
fn a_broken_vote_rule_is_caught() {
    let caught = (0..2000).find(|&seed| try_seed(seed, true).is_err_and(|breach| breach.starts_with("two leaders")));
    println!("caught at seed {}", caught.expect("a sentinel that votes twice in an epoch must show as two leaders"));
}
