//! Clients that send the differential tests' random requests to whichever node takes them.
//!
//! Those requests use few keys, and would soon overwrite a difference. So the keys get a hash tag, and the tags in use
//! move on with time, leaving the old keys as they are.

use std::{
    collections::HashMap,
    io::Write,
    sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use fastrand::Rng;

use super::upsets::pick;
use crate::{
    differential::{Generator, Request},
    harness::{Client, Value, encode, wait_until},
};

const WRITERS: usize = 3;
const TAGS_IN_USE: u64 = 3;
/// The oldest tag is given up after this many batches.
const BATCHES_FOR_A_TAG: u64 = 30;
const LONGEST_WAIT: Duration = Duration::from_millis(400);

/// What the generator lacks: filters, waits that another writer ends, bulk, and a script that reads the clock.
const EXTRAS: &[&str] = &[
    "bf.madd b1 a b c",
    "blpop l1 l2 0.03",
    "blmove l1 l2 LEFT RIGHT 0.03",
    "blmove l2 l1 RIGHT LEFT 0.03",
    "bzpopmin z1 z2 0.03",
    "eval for\ti=1,200\tdo\tredis.call('SET',KEYS[1]..i,string.rep(i,40))end 1 s1",
    "eval return\tredis.call('RPUSH',KEYS[1],redis.call('TIME')[2],math.random(99)) 1 l1",
];
/// These would undo too much at the generator's rate, so they are administration.
const LEFT_OUT: [&str; 3] = ["flushall", "flushdb", "swapdb"];

struct Writer<'a> {
    ports: &'a [u16],
    first_tag: u64,
    taken: &'a Progress,
    generator: Generator,
    /// Where the last batch was taken or sent on to.
    port: u16,
    clients: HashMap<u16, Client>,
}

/// Whether it is one of the generator's keys, or a pattern by which SORT finds them.
fn names_keys(word: &[u8]) -> bool {
    matches!(word, [kind, b'1'..=b'3'] if b"bghlpstwxz".contains(kind)) || matches!(word, [b's' | b'h', b'*', ..])
}

impl Writer<'_> {
    fn requests(&mut self, tag: &str) -> Vec<Request> {
        let generator = &mut self.generator;
        let draw = |_| match generator.rng.u8(..40) {
            0 => Request::of(pick(&mut generator.rng, EXTRAS)),
            1..6 => generator.expiring_request(),
            _ => generator.request(),
        };
        let mut requests: Vec<_> = (0..6).map(draw).collect();
        requests.retain(|request| !LEFT_OUT.contains(&&*request.word(0)));
        for word in requests.iter_mut().flat_map(|request| &mut request.0).filter(|word| names_keys(word)) {
            word.splice(..0, tag.bytes());
        }
        requests
    }

    /// It begins with a count, which shows a batch that was applied twice, and whose reply says where to go.
    fn batch(&mut self) -> Vec<Request> {
        let oldest = self.first_tag + self.taken.batches() / BATCHES_FOR_A_TAG;
        let tag = format!("{{{}}}", oldest + self.generator.rng.u64(..TAGS_IN_USE));
        let (counter, requests) = (format!("{tag}count"), self.requests(&tag));
        let from_script = |request: Request| {
            Request::of("eval").and(["return redis.pcall(unpack(ARGV))", "1", &counter]).and(request.0)
        };
        let rest = match self.generator.rng.u8(..4) {
            0 => [vec![Request::of("multi")], requests, vec![Request::of("exec")]].concat(),
            1 => requests.into_iter().map(from_script).collect(),
            _ => requests,
        };
        [vec![Request::of("incr").and([&*counter])], rest].concat()
    }

    /// The first reply, unless the connection breaks.
    fn send(&mut self, batch: &[Request]) -> Option<Value> {
        let mut client = self.clients.remove(&self.port).or_else(|| Client::try_connect(self.port).ok())?;
        client.0.get_mut().write_all(&encode(batch)).ok()?;
        let read = |request| client.read_unless_closed(format_args!("{}: {request:?}", self.port));
        let replies: Vec<_> = batch.iter().map(read).collect::<Option<_>>()?;
        self.clients.insert(self.port, client);
        replies.into_iter().next()
    }

    fn write(&mut self) {
        let batch = self.batch();
        for _ in 0..2 {
            let reply = self.send(&batch).map_or("-closed".into(), |reply| reply.to_string());
            if !reply.starts_with('-') {
                self.taken.0.fetch_add(1, Relaxed);
                return;
            }
            let Some(place) = reply.strip_prefix("-MOVED ") else { break };
            self.port = place.rsplit(':').next().unwrap().parse().unwrap();
        }
        self.port = pick(&mut self.generator.rng, self.ports);
        // No node may take writes for a while, and the nodes need the processor.
        thread::sleep(Duration::from_millis(5));
    }
}

/// The batches of all writers that a node has taken.
#[derive(Default)]
pub struct Progress(AtomicU64);

impl Progress {
    fn batches(&self) -> u64 {
        self.0.load(Relaxed)
    }

    /// Waits for this many more batches, but not for long, as no node may be taking any.
    pub fn let_write(&self, batches: u64) {
        let (start, goal) = (Instant::now(), self.batches() + batches);
        wait_until("they have written", || self.batches() >= goal || start.elapsed() >= LONGEST_WAIT);
    }
}

struct Raise<'a>(&'a AtomicBool);

impl Drop for Raise<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

/// Writes while `administer` runs, and returns how many batches were taken.
pub fn during(ports: &[u16], mut rng: Rng, administer: impl FnOnce(&Progress)) -> u64 {
    let (is_over, taken, first_tag) = (&AtomicBool::new(false), &Progress::default(), rng.u64(..1000) * 1000);
    thread::scope(|scope| {
        let _over = Raise(is_over);
        for _ in 0..WRITERS {
            let (seed, port) = (rng.u64(..), pick(&mut rng, ports));
            scope.spawn(move || {
                let generator = Generator::new(seed).with_chance();
                let mut writer = Writer { ports, first_tag, taken, generator, port, clients: HashMap::new() };
                while !is_over.load(Relaxed) {
                    writer.write();
                }
            });
        }
        administer(taken);
    });
    taken.batches()
}
