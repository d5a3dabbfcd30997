//! Whose snapshot is next. One runs at a time, and those that put data on disk come first.

use crate::Node;

/// A request that others have gone ahead of this often is next, unless the log waits for a base.
const MOST_OVERTAKEN: u8 = 2;

/// In order of urgency.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Purpose {
    /// For a log that has none, and that writers may be waiting for.
    Base,
    Dump,
    Rewrite,
    FullSync,
    Move,
    Backup,
}

impl Purpose {
    /// Whether it goes to another process, which may take it as slowly as it likes.
    pub fn has_reader(self) -> bool {
        self >= Self::FullSync
    }
}

/// A place in the queue.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ticket(u64);

#[derive(Debug)]
struct Request {
    ticket: Ticket,
    purpose: Purpose,
    overtaken: u8,
}

#[derive(Debug, Default)]
pub struct Schedule {
    waiting: Vec<Request>,
    running: Option<Purpose>,
    issued: u64,
}

impl Schedule {
    pub fn ask(&mut self, purpose: Purpose) -> Ticket {
        self.issued += 1;
        self.waiting.push(Request { ticket: Ticket(self.issued), purpose, overtaken: 0 });
        Ticket(self.issued)
    }

    pub fn withdraw(&mut self, ticket: Ticket) {
        self.waiting.retain(|request| request.ticket != ticket);
    }

    /// Whether this one could start now. Only whole data is ever given to a snapshot.
    pub fn is_next(&self, ticket: Ticket, node: &Node) -> bool {
        let rank = |it: &&Request| (it.purpose != Purpose::Base, it.overtaken < MOST_OVERTAKEN, it.purpose);
        let next = self.waiting.iter().filter(|request| node.admits_snapshot(request.purpose)).min_by_key(rank);
        self.running.is_none() && next.is_some_and(|request| request.ticket == ticket)
    }

    /// Uses the ticket up, if it is next.
    pub fn start(&mut self, ticket: Ticket, node: &Node) -> bool {
        let place = self.waiting.iter().position(|request| request.ticket == ticket);
        let Some(place) = place.filter(|_| self.is_next(ticket, node)) else { return false };
        self.running = Some(self.waiting.remove(place).purpose);
        self.waiting[..place].iter_mut().for_each(|request| request.overtaken = request.overtaken.saturating_add(1));
        true
    }

    pub fn finish(&mut self) {
        self.running = None;
    }

    pub fn running(&self) -> Option<Purpose> {
        self.running
    }

    /// While any waits, the running snapshot must not wait for its reader.
    pub fn waiting(&self) -> usize {
        self.waiting.len()
    }
}
