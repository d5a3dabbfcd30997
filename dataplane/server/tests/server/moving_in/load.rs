//! Writers that go on while a source is moved.

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
    },
    thread::{self, JoinHandle},
    time::Duration,
};

use crate::harness::{Client, Value, wait_until};

/// It follows redirects, and remembers only the last.
pub struct Roaming {
    seed: u16,
    port: u16,
    clients: HashMap<u16, Client>,
}

impl Roaming {
    pub fn new(seed: u16) -> Self {
        Self { seed, port: seed, clients: HashMap::new() }
    }

    /// Gives nothing if a server is away.
    pub fn try_run(&mut self, line: &str) -> Option<Value> {
        for _ in 0..4 {
            let port = std::mem::replace(&mut self.port, self.seed);
            let mut client = self.clients.remove(&port).or_else(|| Client::try_connect(port).ok())?;
            let reply = client.try_run(line).ok()?;
            self.clients.insert(port, client);
            match reply.to_string().strip_prefix("-MOVED ") {
                Some(place) => self.port = place.rsplit(':').next()?.parse().ok()?,
                None => return Some(reply),
            }
        }
        None
    }

    #[track_caller]
    pub fn run(&mut self, line: &str) -> Value {
        let reply = self.try_run(line).unwrap();
        assert!(!reply.is_error(), "{line:.100}: {reply}");
        reply
    }
}

/// A write of some type to one of a few hundred keys. Most would show if they were applied twice.
fn write(number: usize) -> String {
    let key = number * 7 % 101;
    match number % 9 {
        0 => format!("SET text:{key} {number} EX 3600"),
        1 => format!("RPUSH list:{key} {number}"),
        2 => format!("HINCRBY hash:{key} {} 1", number % 5),
        3 => format!("SADD set:{key} {number} m{number}"),
        4 => format!("SPOP set:{key}"),
        5 => format!("ZINCRBY zset:{key} 2 m{}", number % 4),
        6 => format!("XADD stream:{key} * n {number}"),
        7 => format!("PEXPIRE list:{key} {}", 3_600_000 + number),
        _ => {
            format!(r#"EVAL "redis.call('INCR', KEYS[1]) redis.call('APPEND', KEYS[2], 'x')" 2 {{{key}}}a {{{key}}}b"#)
        }
    }
}

/// Also writes values that are too large for one request.
pub fn fill(seed: u16) {
    let mut client = Roaming::new(seed);
    (0..900).for_each(|number| _ = client.run(&write(number)));
    let pairs: String = (0..8000).map(|number| format!(" {number} member-of-a-large-value-{number}")).collect();
    for command in ["RPUSH", "SADD", "HSET", "ZADD"] {
        client.run(&format!(r#"{command} large:{command}{pairs}"#));
        client.run(&format!("EXPIRE large:{command} 3600"));
    }
    client.run("SETRANGE large:string 3000000 end");
}

pub struct Load {
    is_over: Arc<AtomicBool>,
    count: Arc<AtomicUsize>,
    thread: Option<JoinHandle<Vec<String>>>,
}

impl Load {
    pub fn start(seed: u16) -> Self {
        let (is_over, count) = (Arc::<AtomicBool>::default(), Arc::<AtomicUsize>::default());
        let (stops, counted) = (is_over.clone(), count.clone());
        let thread = thread::spawn(move || {
            let (mut client, mut acknowledged) = (Roaming::new(seed), Vec::new());
            for number in (0..100_000).take_while(|_| !stops.load(SeqCst)) {
                client.try_run(&write(number));
                let key = format!("acknowledged:{number}");
                if client.try_run(&format!("SET {key} 1")).is_some_and(|reply| reply == "OK") {
                    acknowledged.push(key);
                    counted.fetch_add(1, SeqCst);
                }
                // The pace leaves the other tests some of the processor.
                thread::sleep(Duration::from_micros(500));
            }
            acknowledged
        });
        Self { is_over, count, thread: Some(thread) }
    }

    #[track_caller]
    pub fn goes_on(&self) {
        let before = self.count.load(SeqCst);
        wait_until("more writes are acknowledged", || self.count.load(SeqCst) > before + 100);
    }

    /// Gives the keys whose writes were acknowledged.
    pub fn stop(mut self) -> Vec<String> {
        self.is_over.store(true, SeqCst);
        self.thread.take().unwrap().join().unwrap()
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.is_over.store(true, SeqCst);
    }
}
