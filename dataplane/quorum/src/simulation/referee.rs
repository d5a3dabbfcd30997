//! The promise, as clients see it.

use super::Host;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Violation {
    /// Two hosts have revealed different writes in the same place.
    HistoriesDiffer,
    /// A primary serves that lacks a write of which some client has learnt.
    WriteMissing,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Referee {
    /// Every write that any host has been free to reveal.
    pub revealed: Vec<u32>,
    pub violation: Option<Violation>,
}

impl Referee {
    /// Looks at a host that could be answering a client now.
    pub fn inspect(&mut self, host: &Host) {
        let own = host.revealed();
        let shared = own.len().min(self.revealed.len());
        if own[..shared] != self.revealed[..shared] {
            self.violation.get_or_insert(Violation::HistoriesDiffer);
        }
        self.revealed.extend(&own[shared..]);
        if host.is_serving() && !host.history.writes.starts_with(&self.revealed) {
            self.violation.get_or_insert(Violation::WriteMissing);
        }
    }
}
