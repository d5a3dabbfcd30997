//! The best keys to evict among those that one worker has sampled. Each worker evicts from its own.

use redshank_store::{DbIndex, Entry, Key, Millis, PartitionId};
use smallvec::SmallVec;

const POOL: usize = 16;
/// After this many milliseconds a round of samples pays for no more evictions.
const FRESH_FOR: u64 = 100;

#[derive(Default)]
pub(crate) struct Candidates {
    /// The very best is last.
    best: Vec<Candidate>,
    /// How many more may be taken before the next samples, and when the last ones were.
    credit: usize,
    sampled_at: Millis,
}

pub(super) struct Candidate {
    score: u64,
    pub db: DbIndex,
    pub key: SmallVec<[u8; 32]>,
    /// A key that has been used since it was sampled is spared.
    pub stamp: u32,
}

impl Candidates {
    #[inline]
    pub(super) fn offer(&mut self, score: u64, db: DbIndex, entry: &Entry) {
        if self.best.len() < POOL || score > self.best[0].score {
            self.admit(Candidate { score, db, key: SmallVec::from_slice(entry.key()), stamp: entry.stamp() });
        }
    }

    fn admit(&mut self, new: Candidate) {
        let known = self.best.iter().position(|it| it.db == new.db && it.key == new.key);
        if let Some(place) = known.or((self.best.len() == POOL).then_some(0)) {
            self.best.remove(place);
        }
        self.best.insert(self.best.partition_point(|known| known.score < new.score), new);
    }

    /// Ends a round of samples that were enough for this many evictions.
    pub(super) fn last_for(&mut self, evictions: usize, now: Millis) {
        (self.credit, self.sampled_at) = (evictions, now);
    }

    /// Whether one may be taken with no more samples.
    pub(super) fn are_fresh(&self, now: Millis) -> bool {
        self.credit > 0 && !self.best.is_empty() && self.sampled_at.0.abs_diff(now.0) < FRESH_FOR
    }

    pub(super) fn take_best(&mut self) -> Option<Candidate> {
        self.credit = self.credit.saturating_sub(1);
        self.best.pop()
    }

    pub(super) fn next_partition(&self) -> Option<PartitionId> {
        self.best.last().map(|next| Key::new(&next.key).partition())
    }
}
