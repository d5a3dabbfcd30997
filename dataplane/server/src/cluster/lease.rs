//! For how long the engine may take writes on the strength of its slot map.
//!
//! The bus's timer renews the lease. It is withheld after a stall, until the machine has heard from its peers and the
//! engine has followed, and while a claim to new slots is not on disk.

use redshank_store::Millis;

use crate::saving::{Saver, Version};

pub struct Lease {
    /// When the bus was last known to run.
    beat: Millis,
    /// Both count stalls: all that there were, and those whose outcome the engine has.
    stalls: u64,
    settled: u64,
    /// Of `nodes.conf`, with all the slots that the engine serves.
    claim: Version,
}

/// In milliseconds. It is several ticks, and well short of what gets a node suspected.
pub fn span(node_timeout: u64) -> i64 {
    (node_timeout / 2).clamp(50, 1000) as i64
}

impl Lease {
    pub fn new(now: Millis) -> Self {
        Self { beat: now, stalls: 0, settled: 0, claim: Version::default() }
    }

    /// Gives the length of a stall that has just ended, if one has.
    pub fn notice_stall(&mut self, now: Millis, span: i64) -> Option<u64> {
        let gap = now.0 - self.beat.0;
        (gap >= span).then(|| {
            self.beat = now;
            self.stalls += 1;
            gap as u64
        })
    }

    pub fn beat(&mut self, now: Millis) {
        self.beat = now;
    }

    pub fn stalls(&self) -> u64 {
        self.stalls
    }

    /// The engine has a map from after that many stalls, about which the machine had no doubt.
    pub fn settle(&mut self, stalls: u64) {
        self.settled = stalls;
    }

    pub fn await_claim(&mut self, version: Version) {
        self.claim = version;
    }

    pub fn end(&self, span: i64, saver: &Saver) -> Millis {
        let is_granted = self.settled == self.stalls && saver.outcome(self.claim).is_some();
        Millis(if is_granted { self.beat.0 + span } else { 0 })
    }
}
