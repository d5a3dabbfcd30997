//! Watches the invariants from outside, by what sentinels say and send.

use std::collections::{BTreeMap, BTreeSet};

#[derive(Default)]
pub struct Referee {
    pub breaches: Vec<String>,
    pub leaders: BTreeMap<u64, usize>,
    /// Each sentinel's latest vote, which as it is elected is for itself.
    voted_in: BTreeMap<usize, u64>,
    /// Whose votes have reached a sentinel in an epoch.
    supporters: BTreeMap<(usize, u64), BTreeSet<usize>>,
    /// Those that stood while cut off from a majority, and have been so ever since.
    hopeless: BTreeSet<usize>,
    may_promote: BTreeSet<usize>,
}

impl Referee {
    pub fn event(&mut self, sentinel: usize, name: &str, text: &str, majority: usize, reaches_majority: bool) {
        match name {
            "+vote-for-leader" => _ = self.voted_in.insert(sentinel, text.split(' ').nth(1).unwrap().parse().unwrap()),
            "+try-failover" if !reaches_majority => _ = self.hopeless.insert(sentinel),
            "+try-failover" => _ = self.hopeless.remove(&sentinel),
            "+elected-leader" => {
                let epoch = self.voted_in[&sentinel];
                if let Some(other) = self.leaders.insert(epoch, sentinel) {
                    self.breaches.push(format!("two leaders in epoch {epoch}: {other} and {sentinel}"));
                }
                let votes = 1 + self.supporters.get(&(sentinel, epoch)).map_or(0, BTreeSet::len);
                if votes < majority || self.hopeless.contains(&sentinel) {
                    self.breaches.push(format!("{sentinel} leads epoch {epoch} from a minority, with {votes} votes"));
                }
                self.may_promote.insert(sentinel);
            }
            "+promoted-slave" => _ = self.may_promote.remove(&sentinel),
            _ if name.starts_with("-failover-abort") => _ = self.may_promote.remove(&sentinel),
            _ => {}
        }
    }

    pub fn vote_sent(&mut self, voter: usize, epoch: u64, on_disk: u64) {
        if on_disk < epoch {
            self.breaches.push(format!("{voter} sent a vote in epoch {epoch} that was not on its disk"));
        }
    }

    pub fn vote_arrived(&mut self, candidate: usize, epoch: u64, voter: usize) {
        self.supporters.entry((candidate, epoch)).or_default().insert(voter);
    }

    pub fn promotion_sent(&mut self, sentinel: usize) {
        if !self.may_promote.contains(&sentinel) {
            self.breaches.push(format!("{sentinel} promoted a server without being the leader"));
        }
    }

    pub fn network_healed(&mut self) {
        self.hopeless.clear();
    }
}
