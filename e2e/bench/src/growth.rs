//! How a server holds up as its data grows, expires, is evicted or churns, and what it costs while idle.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::thread::sleep;
use std::time::{Duration, SystemTime};

use anyhow::Result;

use crate::report::PAIR;
use crate::rows::{SET, VALUE};
use crate::server::Server;
use crate::timed::until;
use crate::{Bench, Goal, Launch, print_pair};

const IDLE_CONNECTIONS: usize = 10_000;

/// Figures of one run on a fresh server.
pub struct GrowthRow {
    pub name: &'static str,
    pub options: &'static [&'static str],
    /// Each one's name, and what it is held to.
    pub figures: &'static [(&'static str, Goal)],
    /// It is given the count of keys.
    pub measure: fn(&Server, usize) -> Result<Vec<f64>>,
}

const SIZE_AND_STALL: &[(&str, Goal)] =
    &[("bytes for each key", Goal::NoMoreThanValkey), ("longest stall, ms", Goal::NoMoreThanValkey)];
const HITS: &[(&str, Goal)] = &[("hit rate, %", Goal::NoLessThanValkey)];

pub const GROWTH: &[GrowthRow] = &[
    GrowthRow {
        name: "Zipf load under LRU",
        options: &["--maxmemory", "16mb", "--maxmemory-policy", "allkeys-lru"],
        figures: HITS,
        measure: hit_rate,
    },
    GrowthRow {
        name: "Zipf load under LFU",
        options: &["--maxmemory", "16mb", "--maxmemory-policy", "allkeys-lfu"],
        figures: HITS,
        measure: hit_rate,
    },
    GrowthRow {
        name: "Growth to 10 times the keys",
        options: &[],
        figures: SIZE_AND_STALL,
        measure: |server, keys| grow(server, keys * 10),
    },
    GrowthRow {
        name: "Growth to 50 times the keys",
        options: &[],
        figures: SIZE_AND_STALL,
        measure: |server, keys| grow(server, keys * 50),
    },
    GrowthRow {
        name: "All keys expire at once",
        options: &[],
        figures: &[("longest stall, ms", Goal::NoMoreThanValkey)],
        measure: expire,
    },
    GrowthRow {
        name: "Churn between sizes",
        options: &[],
        figures: &[("resident memory over live data", Goal::AtMost(1.3))],
        measure: churn,
    },
    GrowthRow {
        name: "10,000 idle connections",
        options: &["--maxclients", "11000"],
        figures: &[("bytes for each", Goal::NoMoreThanValkey), ("CPU, %", Goal::NoMoreThanValkey)],
        measure: idle,
    },
];

fn grow(server: &Server, keys: usize) -> Result<Vec<f64>> {
    let before = server.resident_bytes()?;
    let stall = server.longest_stall(Duration::from_millis(1), || server.fill(SET, keys))?;
    Ok(vec![(server.settled_bytes()? - before) / keys as f64, stall])
}

fn expire(server: &Server, keys: usize) -> Result<Vec<f64>> {
    let due = SystemTime::UNIX_EPOCH.elapsed()?.as_secs() + 3 + keys as u64 / 250_000;
    server.fill(&format!("{SET} EXAT {due}"), keys)?;
    let mut watcher = server.connect()?;
    let mut is_over = || Ok(redis::cmd("DBSIZE").query::<usize>(&mut watcher)? <= 1);
    Ok(vec![server.longest_stall(Duration::from_millis(1), || until("the keys have expired", &mut is_over).map(drop))?])
}

/// Every key takes four sizes in random order, and a tenth of the keys stay behind at each, which pins its pages.
fn churn(server: &Server, keys: usize) -> Result<Vec<f64>> {
    let (mut numbers, mut rng) = (Vec::from_iter(0..keys), fastrand::Rng::with_seed(1));
    let empty = (server.resident_bytes()?, server.info("used_memory")?.parse::<f64>()?);
    for size in [500, 32, 250, 100] {
        rng.shuffle(&mut numbers);
        server.send(&format!("SET __rand_int__ {}", "x".repeat(size)), numbers.iter().copied())?;
        numbers.truncate(numbers.len() - keys / 10);
    }
    sleep(Duration::from_secs(20));
    Ok(vec![(server.resident_bytes()? - empty.0) / (server.info("used_memory")?.parse::<f64>()? - empty.1)])
}

fn idle(server: &Server, _: usize) -> Result<Vec<f64>> {
    const WINDOW: Duration = Duration::from_secs(5);
    let before = server.resident_bytes()?;
    let connect = |_| -> Result<TcpStream> {
        let mut stream = TcpStream::connect((Ipv4Addr::LOCALHOST, server.port))?;
        stream.write_all(b"PING\r\n")?;
        Ok(stream.read_exact(&mut [0; 7]).map(|()| stream)?)
    };
    let _connections = (0..IDLE_CONNECTIONS).map(connect).collect::<Result<Vec<_>>>()?;
    let spent = server.cpu_seconds()?;
    sleep(WINDOW);
    let share = (server.cpu_seconds()? - spent) / WINDOW.as_secs_f64();
    Ok(vec![(server.resident_bytes()? - before) / IDLE_CONNECTIONS as f64, 100.0 * share])
}

/// A cache that sets what it misses. Key N is asked for in proportion to 1/N, and the second half of the run counts.
fn hit_rate(server: &Server, keys: usize) -> Result<Vec<f64>> {
    const BATCH: usize = 100;
    let (mut connection, mut rng, batches) = (server.connect()?, fastrand::Rng::with_seed(1), keys * 4 / BATCH);
    let mut misses = 0;
    for batch in 0..batches {
        let names: Vec<_> = (0..BATCH).map(|_| format!("{:012}", (keys as f64).powf(rng.f64()) as usize)).collect();
        let values: Vec<Option<Vec<u8>>> = redis::cmd("MGET").arg(&names).query(&mut connection)?;
        let mut sets = redis::pipe();
        for (name, _) in names.iter().zip(values).filter(|(_, value)| value.is_none()) {
            sets.set(name, VALUE).ignore();
            misses += usize::from(batch >= batches / 2);
        }
        sets.ping().exec(&mut connection)?;
    }
    Ok(vec![100.0 - 100.0 * misses as f64 / (batches / 2 * BATCH) as f64])
}

pub fn table(bench: &Bench) -> Result<usize> {
    Ok(bench.table("Over time, in one turn", PAIR, GROWTH, |it| it.name, |row| bench.growth(row))?.len())
}

impl Bench {
    fn growth(&self, row: &GrowthRow) -> Result<()> {
        let measure =
            |launch: Launch| (row.measure)(&launch(self, &self.server_cpu, row.options)?, self.options.keys.get());
        let pairs = measure(Self::redshank_with)?.into_iter().zip(measure(Self::valkey_with)?);
        for ((figure, goal), (ours, theirs)) in row.figures.iter().zip(pairs) {
            print_pair(&format!("{}: {figure}", row.name), ours, theirs, *goal);
        }
        Ok(())
    }
}
