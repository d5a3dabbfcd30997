//! Connections as TCP gives them: in order, late when packets are lost, and held back across a partition.

use std::collections::VecDeque;

use redshank_resp::Answer;
use redshank_sentinel::LinkId;

/// How long a message waits for a partition to heal before its connection breaks.
pub const GIVE_UP: u64 = 8000;
pub const RETRANSMIT: u64 = 400;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Node {
    Server(usize),
    Sentinel(usize),
}

pub enum Message {
    Connect,
    Request(Vec<String>),
    Accepted,
    Answer(Answer),
    Reset,
}

pub struct Connection {
    pub from: usize,
    pub link: LinkId,
    pub to: Node,
    /// What the sentinel has sent is still delivered after it has closed its end.
    pub is_wanted: bool,
    pub is_accepted: bool,
    pub is_subscribed: bool,
    /// Towards the server and back, each with the time of sending.
    pub queues: [VecDeque<(u64, Message)>; 2],
}

#[derive(Default)]
pub struct Network {
    /// Pairs that cannot reach each other.
    cuts: Vec<(Node, Node)>,
    pub longest_delay: u64,
    /// Of every hundred messages.
    pub loss: u32,
}

impl Network {
    pub fn joins(&self, a: Node, b: Node) -> bool {
        !self.cuts.contains(&(a.min(b), a.max(b)))
    }

    pub fn cut(&mut self, a: Node, b: Node) {
        self.cuts.push((a.min(b), a.max(b)));
    }

    pub fn heal(&mut self) {
        self.cuts.clear();
    }

    pub fn delay(&self, random: &mut fastrand::Rng) -> u64 {
        let lost = if random.u32(..100) < self.loss { RETRANSMIT << random.u32(..3) } else { 0 };
        random.u64(..=self.longest_delay) + lost
    }
}
