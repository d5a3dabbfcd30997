//! The size of a dump and the time to start from it, for each type. Each server loads the dump that it wrote.

use std::time::Instant;

use anyhow::Result;
use fastrand::Rng;

use crate::server::Server;
use crate::{Bench, Launch, median, verdict};

const TURNS: usize = 3;

struct Data {
    name: &'static str,
    command: &'static str,
    /// The items of one key. With none, there is only one key.
    in_key: Option<usize>,
    /// How many items there are, as a multiple of the count of keys.
    scale: f64,
    /// The arguments for the item of this number.
    item: Item,
    /// What Redshank is started with.
    options: &'static [&'static str],
}

type Item = fn(usize, &mut Rng) -> Vec<String>;

const fn data(name: &'static str, command: &'static str, in_key: Option<usize>, scale: f64, item: Item) -> Data {
    Data { name, command, in_key, scale, item, options: &[] }
}

fn event(number: usize, rng: &mut Rng) -> Vec<String> {
    let (kind, user) = (["click", "view", "purchase"][rng.usize(..3)], rng.u32(..1_000_000));
    vec![format!(r#"{{"id":{number},"type":"{kind}","user":{user},"at":{}}}"#, 1_800_000_000 + number / 7)]
}

fn integer(_: usize, rng: &mut Rng) -> Vec<String> {
    vec![rng.u32(..1_000_000_000).to_string()]
}

fn member(_: usize, rng: &mut Rng) -> Vec<String> {
    vec![format!("user:{}", rng.u32(..1_000_000_000))]
}

fn scored(number: usize, rng: &mut Rng) -> Vec<String> {
    [integer(number, rng), member(number, rng)].concat()
}

fn small_field(number: usize, rng: &mut Rng) -> Vec<String> {
    [vec![format!("field:{}", number % 20)], member(number, rng)].concat()
}

fn field(number: usize, rng: &mut Rng) -> Vec<String> {
    [member(number, rng), event(number, rng)].concat()
}

fn entry(number: usize, rng: &mut Rng) -> Vec<String> {
    let id = format!("{}-{}", 1_800_000_000_000 + number / 4, number % 4);
    [vec![id, "user".into()], member(number, rng), vec!["amount".into(), rng.u16(..).to_string()]].concat()
}

const DATA: &[Data] = &[
    data("Strings of JSON", "SET", Some(1), 1.0, event),
    data("Lists of 20 JSON events", "RPUSH", Some(20), 2.0, event),
    data("One list of JSON events", "RPUSH", None, 2.0, event),
    data("One list of integers", "RPUSH", None, 4.0, integer),
    data("Sets of 20 names", "SADD", Some(20), 3.0, member),
    // Version 10, which is the default, has no compact record for these.
    Data {
        options: &["--rdb-format", "valkey-9"],
        ..data("The same in Valkey's version", "SADD", Some(20), 3.0, member)
    },
    data("Sets of 20 integers", "SADD", Some(20), 4.0, integer),
    data("One set", "SADD", None, 1.0, member),
    data("Hashes of 20 fields", "HSET", Some(20), 2.0, small_field),
    data("One hash", "HSET", None, 0.5, field),
    data("Sorted sets of 20 members", "ZADD", Some(20), 2.0, scored),
    data("One sorted set", "ZADD", None, 0.5, scored),
    data("Streams of 20 entries", "XADD", Some(20), 0.5, entry),
    data("One stream", "XADD", None, 1.0, entry),
];

impl Data {
    /// The same ones for every server.
    fn requests(&self, keys: usize) -> impl Iterator<Item = Vec<String>> {
        let in_request = if self.command == "XADD" { 1 } else { self.in_key.unwrap_or(100) };
        let mut rng = Rng::with_seed(1);
        (0..(keys as f64 * self.scale) as usize).step_by(in_request).map(move |first| {
            let key = format!("{:012}", self.in_key.map_or(0, |in_key| first / in_key));
            let items = (first..first + in_request).flat_map(|number| (self.item)(number, &mut rng));
            [self.command.into(), key].into_iter().chain(items).collect()
        })
    }
}

pub fn table(bench: &Bench) -> Result<usize> {
    const COLUMNS: &str = "MB | Valkey | Ratio | Start, ms | Valkey | Ratio";
    Ok(bench.table("Dumps", COLUMNS, DATA, |it| it.name, |data| bench.dump(data))?.len())
}

fn saved_bytes(server: &Server) -> Result<f64> {
    server.ask(&["SAVE"])?;
    Ok(server.file("dump.rdb").metadata()?.len() as f64)
}

impl Bench {
    /// A size leaves out that of an empty server's dump, which only names the server.
    fn dump(&self, data: &Data) -> Result<()> {
        let prepare = |launch: Launch, options: &[&str]| -> Result<(Server, f64)> {
            let mut server = launch(self, &self.server_cpu, options)?;
            let empty = saved_bytes(&server)?;
            server.run_all(data.requests(self.options.keys.get()))?;
            let bytes = saved_bytes(&server)? - empty;
            server.stop();
            Ok((server, bytes / 1e6))
        };
        let mut servers = [prepare(Self::redshank_with, data.options)?, prepare(Self::valkey_with, &[])?];
        let mut times = [const { Vec::new() }; 2];
        for turn in (0..self.options.rounds.get().min(TURNS)).flat_map(|round| [round % 2, 1 - round % 2]) {
            let (server, start) = (&mut servers[turn].0, Instant::now());
            server.resume()?;
            times[turn].push(start.elapsed().as_secs_f64() * 1000.0);
            server.stop();
        }
        let ([size, their_size], [time, their_time]) = (servers.map(|(_, size)| size), times.map(median));
        let sizes = format!("{size:.2} | {their_size:.2} | {:.3}", size / their_size);
        let times = format!("{time:.0} | {their_time:.0} | {:.2}", time / their_time);
        // The order of the keys, which is random, moves a size by a little.
        let is_met = size / their_size < 1.0005 && time <= their_time;
        println!("| {} | {sizes} | {times} | both 1 or less: {} |", data.name, verdict(is_met));
        Ok(())
    }
}
