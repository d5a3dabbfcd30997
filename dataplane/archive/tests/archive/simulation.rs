//! Random writes, moves, failovers, overruns and crashes of the archiver. `REDSHANK_SEEDS` sets how many histories.

use redshank_archive::Millis;

use crate::world::{Data, World};

const SHARDS: usize = 3;
/// The first slots move about, and the last shard keeps all others.
const MOVING: u16 = 6;

struct Write {
    time: i64,
    shard: usize,
    /// Where it ends in the shard's stream.
    end: usize,
    slot: u16,
    value: u64,
}

fn serves(owners: &[Option<usize>], shard: usize) -> String {
    let own = owners.iter().enumerate().filter(|(_, it)| **it == Some(shard)).map(|(slot, _)| format!("{slot}-{slot}"));
    own.chain((shard == SHARDS - 1).then(|| format!("{MOVING}-16383"))).collect::<Vec<_>>().join(",")
}

/// Gives how many of the instants that it tried could be restored, and how many it tried.
fn run(seed: u64) -> (usize, usize) {
    let mut rng = fastrand::Rng::with_seed(seed);
    let mut owners: Vec<_> = (0..MOVING).map(|slot| Some(usize::from(slot) % SHARDS)).collect();
    let first: Vec<_> = (0..SHARDS).map(|shard| serves(&owners, shard)).collect();
    let mut world = World::new(&first.iter().map(String::as_str).collect::<Vec<_>>());
    let (mut now, mut writes, has_gaps, mut since) = (1100, Vec::<Write>::new(), rng.bool(), 1001);
    world.settle(now);
    for step in 1..300 {
        now += if rng.u8(..60) == 0 { 30_000 } else { rng.i64(5..50) };
        let (shard, slot) = (rng.usize(..SHARDS), rng.u16(..MOVING));
        let owner = owners[usize::from(slot)].unwrap();
        match rng.u8(..100) {
            0..35 => {
                world.servers[owner].set(now, slot, step);
                writes.push(Write {
                    time: now,
                    shard: owner,
                    end: world.servers[owner].stream.len(),
                    slot,
                    value: step,
                });
            }
            35..40 if shard != owner => {
                let value = world.servers[owner].data().get(&slot).copied().unwrap_or_default();
                world.servers[shard].set(now, slot, value);
                owners[usize::from(slot)] = Some(shard);
                for at in [owner, shard] {
                    world.servers[at].serves = serves(&owners, at);
                }
                world.servers[owner].set(now + rng.i64(1..20), slot, 0);
                world.servers[shard].note(now + rng.i64(1..20));
                now += 20;
                [owner, shard].into_iter().for_each(|at| world.servers[at].replicated = world.servers[at].stream.len());
            }
            40..44 => {
                let server = &mut world.servers[shard];
                let ends = writes.iter().filter(|it| it.shard == shard && it.end > server.replicated).map(|it| it.end);
                let fork = rng.choice(ends.chain([server.replicated]).collect::<Vec<_>>()).unwrap();
                server.fail_over(fork);
                writes.retain(|it| it.shard != shard || it.end <= fork);
                // It hears of this failover before the next, and keeps that.
                world.connect(shard);
                world.settle(now);
            }
            44..46 if has_gaps => {
                (world.servers[shard].sent, world.servers[shard].backlog) = (None, world.servers[shard].replicated);
            }
            46..54 => world.servers[shard].replicated = world.servers[shard].stream.len(),
            54..62 => world.servers[shard].note(now),
            62..68 => world.connect(shard),
            68..72 => world.take_base(shard, now),
            72..82 => world.commit(now, rng.u8(..4) == 0),
            82 => {
                since = since.max(now - 40_000);
                world.recorder().forget_before(Millis(since));
            }
            _ => world.send(shard, rng.usize(..400)),
        }
    }
    world.settle(now + 100);
    let windows = world.windows();
    assert!(
        has_gaps || matches!(windows[..], [.., (from, until)] if from <= since && until >= now),
        "seed {seed}: {windows:?}"
    );
    let instants: Vec<_> = writes.iter().flat_map(|write| [write.time, write.time + 3, write.time + 25]).collect();
    let mut restored = 0;
    for &at in instants.iter().filter(|_| rng.u8(..4) == 0) {
        let outcome = world.restore(at);
        assert_eq!(outcome.is_ok(), windows.iter().any(|it| (it.0..=it.1).contains(&at)), "seed {seed} at {at}");
        let expected: Data = writes.iter().filter(|it| it.time < at).map(|it| (it.slot, it.value)).collect();
        if let Ok(data) = outcome {
            assert_eq!(data, expected, "seed {seed} at {at}");
            restored += 1;
        }
    }
    (restored, instants.len() / 4)
}

#[test]
fn an_instant_is_restored_exactly_or_refused() {
    let seeds = std::env::var("REDSHANK_SEEDS").map_or(60, |text| text.parse().unwrap());
    let (restored, tried) = (0..seeds).map(run).fold((0, 0), |sum, it| (sum.0 + it.0, sum.1 + it.1));
    assert!(restored > tried / 3, "only {restored} of {tried}");
}
