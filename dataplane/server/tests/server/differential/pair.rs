//! Redshank and Valkey side by side.

use super::{
    contents::{self, Difference, compare},
    leeway,
    request::Request,
};
use crate::harness::{Client, Server, Value, encode};

type Outcome = Result<(), Box<Difference>>;

/// How a batch of requests is sent.
#[derive(Clone, Copy, Debug)]
pub enum Way {
    Alone,
    Pipelined,
    InTransaction,
    FromScript,
}

/// Ours is first in each.
pub struct Pair {
    clients: [Client; 2],
    /// They hear every keyspace event.
    listeners: [Client; 2],
    protocol: u8,
    /// What has been sent since the servers were last emptied.
    pub history: Vec<Request>,
}

impl Pair {
    pub fn new(servers: &[Server; 2], protocol: u8) -> Self {
        let connect = |greeting: &str| {
            servers.each_ref().map(|server| {
                let mut client = server.client();
                assert!(!client.run(greeting).is_error());
                client
            })
        };
        let (clients, listeners) = (connect(&format!("hello {protocol}")), connect("psubscribe __keyevent@*"));
        Self { clients, listeners, protocol, history: Vec::new() }
    }

    fn exchange(&mut self, requests: &[Request]) -> Vec<[Value; 2]> {
        self.clients.iter_mut().for_each(|client| client.send_raw(&encode(requests)));
        requests.iter().map(|_| self.clients.each_mut().map(Client::read)).collect()
    }

    pub fn empty(&mut self) {
        self.exchange(&[Request::of("flushall"), Request::of("select 0")]);
        self.events();
        self.history.clear();
    }

    fn events(&mut self) -> [Value; 2] {
        self.listeners.each_mut().map(|listener| {
            listener.send("ping");
            let messages =
                std::iter::repeat_with(|| listener.read()).take_while(|message| message.items()[0] != "pong");
            Value::List(b'*', messages.flat_map(|message| message.items()[2..].to_vec()).collect())
        })
    }

    pub fn run(&mut self, way: Way, requests: Vec<Request>) -> Outcome {
        let replies = match way {
            Way::Alone => requests.chunks(1).flat_map(|request| self.exchange(request)).collect(),
            Way::Pipelined => self.exchange(&requests),
            Way::InTransaction => self.transact(&requests)?,
            Way::FromScript => {
                let script = format!("redis.setresp({}) return redis.pcall(unpack(ARGV))", self.protocol);
                let wrap = |request: &Request| Request::of("eval").and([&*script, "0"]).and(request.0.clone());
                let mut replies = self.exchange(&requests.iter().map(wrap).collect::<Vec<_>>());
                replies.iter_mut().flatten().for_each(leeway::sort_maps);
                replies
            }
        };
        for (request, replies) in requests.into_iter().zip(replies) {
            compare(&request, replies)?;
            self.history.push(request);
        }
        compare(&Request::of("(events)"), self.events()).map(drop)
    }

    /// Whether a difference comes from a value that another type's commands have made meaningless: a sorted set whose
    /// scores are no places, or a HyperLogLog that was edited as a string. The round can then go no further.
    pub fn is_moot(&mut self, Difference { request, replies }: &Difference) -> bool {
        let (name, keys) = (request.word(0), &request.0[1..request.0.len().min(3)]);
        let is_edit = |earlier: &Request| {
            ["append", "setrange", "setbit", "bitfield"].contains(&&*earlier.word(0))
                && earlier.0.get(1).is_some_and(|key| request.0.contains(key))
        };
        if name.starts_with("pf") {
            return replies.iter().any(|it| it.to_string().starts_with("-INVALIDOBJ"))
                && self.history.iter().any(is_edit);
        }
        let is_place = |score: f64| score.fract() == 0.0 && (0.0..2f64.powi(52)).contains(&score);
        let has_other_scores = |key: &Vec<u8>| {
            let [members, _] = self.exchange(&[Request::of("zrange").and([&key[..], b"0", b"-1"])]).remove(0);
            let ask = Request::of("zmscore").and([&key[..]]);
            let members = if members.is_error() { &[] } else { members.items() };
            let [scores, _] = self.exchange(&[ask.and(members.iter().map(Value::bytes))]).remove(0);
            !scores.is_error() && scores.items().iter().any(|score| !score.to_string().parse().is_ok_and(is_place))
        };
        name.starts_with("geo") && keys.iter().any(has_other_scores)
    }

    /// The replies from EXEC, or else those from queueing.
    fn transact(&mut self, requests: &[Request]) -> Result<Vec<[Value; 2]>, Box<Difference>> {
        let exec = Request::of("exec");
        let mut queued = self.exchange(&[&[Request::of("multi")], requests, std::slice::from_ref(&exec)].concat());
        match queued.pop().unwrap() {
            [Value::List(_, ours), Value::List(_, theirs)] if ours.len() == theirs.len() => {
                Ok(ours.into_iter().zip(theirs).map(Into::into).collect())
            }
            replies => compare(&exec, replies).map(|_| queued.split_off(1)),
        }
    }

    /// Compares the data, and again after each server has restored what the other dumped.
    pub fn compare_contents(&mut self) -> Outcome {
        contents::compare_all(&mut |request| self.exchange(std::slice::from_ref(request)).remove(0))?;
        for key in self.exchange(&[Request::of("keys *")]).remove(0)[0].items().iter().map(Value::bytes) {
            let payloads = self.exchange(&[Request::of("dump").and([key])]).remove(0);
            for (client, payload) in self.clients.iter_mut().zip(payloads.iter().rev()) {
                assert_eq!(client.call(&[b"restore", key, b"0", payload.bytes(), b"replace"]), "OK");
            }
        }
        contents::compare_all(&mut |request| self.exchange(std::slice::from_ref(request)).remove(0))
    }
}
