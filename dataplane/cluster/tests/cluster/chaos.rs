//! Random faults. The simulator checks at every step that a slot has one owner in an epoch, that a node votes once in
//! an epoch and only with the vote on disk, that a promotion has a majority, and that no empty managed primary wipes a
//! replica. A quarter of the seeds also take slots with no election, after which two claims can share an epoch until
//! they meet.

use redshank_cluster::{message::Standing, *};

use crate::{number, simulator::*};

pub fn strike(world: &mut World, is_managed: bool, is_meddling: bool) {
    let host = world.random.usize(..world.hosts.len());
    let is_awake = world.is_awake(host);
    match world.random.u8(..14) {
        0 | 1 => world.kill(host),
        2 | 3 => world.all().into_iter().for_each(|host| world.start(host)),
        4 => {
            world.kill(host);
            world.start(host);
        }
        5 => world.hosts[host].frozen_until = world.now + world.random.u64(..4 * TIMEOUT),
        6 => {
            let sides = world.random.u8(2..4);
            world.hosts.iter_mut().for_each(|host| host.side = world.random.u8(..sides));
        }
        7 => world.hosts[host].side = 3,
        8 => world.hosts.iter_mut().for_each(|host| host.side = 0),
        9 if is_awake && (!is_managed || world.node(host).myself().has_data()) => {
            let mode = if world.random.bool() { FailoverMode::Coordinated } else { FailoverMode::Force };
            let _ = world.ask(host, |node| node.fail_over(mode));
        }
        10 if is_managed => {
            world.kill(host);
            world.hosts[host].ip = world.new_ip();
            world.start(host);
        }
        // One disk at a time: the others must remember what it held.
        11 if is_managed
            && world
                .all()
                .into_iter()
                .all(|it| world.is_running(it) && world.node(it).standing() != Standing::Blank) =>
        {
            world.lose_disk(host);
            world.start(host);
        }
        12 if is_meddling && is_awake && world.node(host).standing() == Standing::Serving => {
            (world.history.is_strict, world.history.is_taking_over) = (false, true);
            let start = world.random.usize(..SLOTS - 100);
            let _ = match world.node(host).myself().is_voter() {
                true => world.ask(host, |node| node.seize_slots(&slots(start..start + 100), Epoch(0))),
                false => world.ask(host, |node| node.fail_over(FailoverMode::Takeover)),
            };
            world.history.is_taking_over = false;
        }
        _ if is_awake => world.save(host),
        _ => {}
    }
}

/// Returns how many elections were won.
fn run(seed: u64) -> usize {
    let mut random = fastrand::Rng::with_seed(!seed);
    let (shards, is_managed, is_meddling) = (random.usize(1..=5), random.bool(), random.u8(..4) == 0);
    let replicas = random.usize(1..=if shards > 3 { 1 } else { 2 });
    let mut world = World::formed(seed, shards, replicas, is_managed.then_some("cache"));
    (world.loss, world.delay) = ([0, 5, 50][random.usize(..3)], [3, 30, 300][random.usize(..3)]);
    for _ in 0..random.u8(4..16) {
        strike(&mut world, is_managed, is_meddling);
        let longest = [20, TIMEOUT / 2, 3 * TIMEOUT][random.usize(..3)];
        world.run(random.u64(..longest));
    }
    world.heal();
    world.history.elected.len()
}

#[test]
fn slots_have_one_owner_through_any_faults_and_all_agree_after() {
    let (first, seeds) = (number("REDSHANK_SEED").unwrap_or(0), number("REDSHANK_SEEDS").unwrap_or(500));
    let elections: usize = (first..first + seeds).map(run).sum();
    println!("{seeds} seeds, {elections} elections won");
    assert!(seeds < 100 || elections as u64 > seeds / 4, "the faults led to only {elections} elections");
}

/// It has 200 nodes in a long run, and 50 in a quick one.
#[test]
fn many_nodes_agree_and_fail_over() {
    let shards = if number("REDSHANK_SEEDS").is_some() { 100 } else { 25 };
    let nodes = 2 * shards;
    let mut world = World::new(1);
    let (members, start): (Vec<_>, _) = ((0..nodes).map(|_| world.add(None, 15_000)).collect(), world.now);
    world.form(&members, shards);
    let forming = world.now.since(start);
    world.is_writing = false;
    world.run(10_000);
    world.counts_bytes = true;
    world.run(30_000);
    let rates: Vec<_> = world.hosts.iter().map(|host| host.bytes_sent / 30 / 1000).collect();
    world.counts_bytes = false;

    let heir = world.id(shards);
    world.kill(0);
    let knows_heir = |node: &Cluster| node.is_up() && node.node(heir).is_some_and(Node::is_voter);
    let failover = world.run_until("all know the heir", |world| (1..nodes).all(|host| knows_heir(world.node(host))));
    assert!(failover < 16_000, "{failover}");
    println!(
        "{nodes} nodes agree in {forming} ms. Each sends {} kB/s, and the busiest {}. All know a killed primary's heir \
         after {failover} ms, and agree {} ms after it returns.",
        rates.iter().sum::<u64>() / nodes as u64,
        rates.iter().max().unwrap(),
        world.heal()
    );
}
