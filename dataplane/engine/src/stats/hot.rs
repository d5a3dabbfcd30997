//! Finds the keys that take the most time and traffic. It costs nothing while nobody watches, and bounded memory while
//! somebody does.

use std::{
    cmp::Reverse,
    sync::Arc,
    time::{Duration, Instant},
};

use foldhash::HashMap;
use parking_lot::{Mutex, RwLock};
use redshank_resp::Request;
use redshank_store::SlotSet;
use smallvec::SmallVec;

use crate::{
    Context, Engine, Origin, State,
    command::{Command, Flags},
    context::Caller,
};

/// Each worker keeps this many keys for each metric, and up to as many again between two thinnings.
const KEPT: usize = 1024;
/// Keys are told apart by this many bytes.
const MAX_KEY_BYTES: usize = 1024;

/// The time that commands ran for, and the bytes of their requests and replies.
#[derive(Clone, Copy, Debug, Default)]
pub struct Cost {
    pub nanos: u64,
    pub bytes: u64,
}

impl Cost {
    fn add(&mut self, other: Self) {
        self.nanos += other.nanos;
        self.bytes += other.bytes;
    }
}

#[derive(Clone, Copy, Default)]
struct Score {
    /// All that was seen since the key came in, so never more than the truth.
    seen: u64,
    /// The same, less what thinnings have taken from every key.
    lead: u64,
}

/// The Misra-Gries summary: a key that has more than one part in [`KEPT`] of the whole is never dropped.
#[derive(Default)]
struct Ranking(HashMap<Box<[u8]>, Score>);

impl Ranking {
    fn add(&mut self, key: &[u8], amount: u64) {
        if let Some(score) = self.0.get_mut(key) {
            *score = Score { seen: score.seen + amount, lead: score.lead + amount };
            return;
        }
        self.0.insert(key.into(), Score { seen: amount, lead: amount });
        if self.0.len() == 2 * KEPT {
            let mut leads: Vec<u64> = self.0.values().map(|score| score.lead).collect();
            let median = *leads.select_nth_unstable(KEPT).1;
            self.0.retain(|_, score| {
                score.lead = score.lead.saturating_sub(median);
                score.lead > 0
            });
        }
    }
}

/// What all commands have cost, those in the watched slots, and the sample of those.
#[derive(Clone, Copy, Default)]
pub struct Totals {
    pub all: Cost,
    pub in_slots: Cost,
    pub sampled: Cost,
}

#[derive(Default)]
struct Tally {
    totals: Totals,
    by_nanos: Ranking,
    by_bytes: Ranking,
}

/// What to watch.
pub struct Scope {
    /// One command in this many is counted for its keys.
    pub sample: u32,
    pub slots: Option<SlotSet>,
    pub duration: Option<Duration>,
}

pub struct Watch {
    pub(crate) scope: Scope,
    pub(crate) started: Instant,
    /// One for each worker.
    tallies: Vec<Mutex<Tally>>,
}

impl Watch {
    pub(crate) fn is_over(&self) -> bool {
        self.scope.duration.is_some_and(|duration| self.started.elapsed() >= duration)
    }

    pub fn totals(&self) -> Totals {
        self.tallies.iter().map(|tally| tally.lock().totals).fold(Totals::default(), |mut sum, totals| {
            sum.all.add(totals.all);
            sum.in_slots.add(totals.in_slots);
            sum.sampled.add(totals.sampled);
            sum
        })
    }

    /// The keys that took the most nanoseconds, the hottest first.
    pub fn by_nanos(&self, count: usize) -> Vec<(Box<[u8]>, u64)> {
        self.hottest(count, |tally| &tally.by_nanos)
    }

    pub fn by_bytes(&self, count: usize) -> Vec<(Box<[u8]>, u64)> {
        self.hottest(count, |tally| &tally.by_bytes)
    }

    fn hottest(&self, count: usize, ranking: fn(&Tally) -> &Ranking) -> Vec<(Box<[u8]>, u64)> {
        let mut sums = HashMap::<Box<[u8]>, u64>::default();
        for tally in &self.tallies {
            ranking(&tally.lock())
                .0
                .iter()
                .for_each(|(key, score)| *sums.entry(key.clone()).or_default() += score.seen);
        }
        let mut sums = Vec::from_iter(sums);
        sums.sort_unstable_by_key(|(_, sum)| Reverse(*sum));
        sums.truncate(count);
        sums
    }
}

/// The watches that are running: that of HOTKEYS, and those of the admin API.
#[derive(Default)]
pub(crate) struct Watches(RwLock<Vec<Arc<Watch>>>);

impl Engine {
    /// It runs until [`Engine::stop_watching`], or for the scope's duration.
    pub fn watch_keys(&self, scope: Scope) -> Arc<Watch> {
        let tallies = (0..=self.workers).map(|_| Mutex::default()).collect();
        let watch = Arc::new(Watch { scope, started: Instant::now(), tallies });
        self.change_watches(|watches| watches.push(watch.clone()));
        watch
    }

    pub fn stop_watching(&self, watch: &Arc<Watch>) {
        self.change_watches(|watches| watches.retain(|other| !Arc::ptr_eq(other, watch)));
    }

    fn change_watches(&self, change: impl FnOnce(&mut Vec<Arc<Watch>>)) {
        let mut watches = self.watches.0.write();
        change(&mut watches);
        self.set_state(State::WATCHING_KEYS, !watches.is_empty());
    }
}

impl Context<'_> {
    /// Shares a command's cost among its keys. A script counts as one command, and a transaction as those in it.
    #[cold]
    pub(crate) fn show_to_watches(&self, command: &Command, request: &Request, cost: Cost) {
        if self.caller == Caller::Script || command.has(Flags::EXEC) || self.session.origin != Origin::Client {
            return;
        }
        let mut keys = SmallVec::<[&[u8]; 4]>::new();
        command.visit_keys(request, |key, _| keys.push(&key[..key.len().min(MAX_KEY_BYTES)]));
        let watches = self.engine.watches.0.read();
        for watch in watches.iter().filter(|watch| !watch.is_over()) {
            let mut tally = watch.tallies[self.session.worker].lock();
            tally.totals.all.add(cost);
            let is_in_slots = |slots: &SlotSet| self.slot.is_some_and(|slot| slots.contains(slot));
            if keys.is_empty() || !watch.scope.slots.as_ref().is_none_or(is_in_slots) {
                continue;
            }
            tally.totals.in_slots.add(cost);
            if fastrand::u32(..watch.scope.sample.max(1)) == 0 {
                tally.totals.sampled.add(cost);
                for key in &keys {
                    tally.by_nanos.add(key, cost.nanos / keys.len() as u64);
                    tally.by_bytes.add(key, cost.bytes / keys.len() as u64);
                }
            }
        }
        if watches.iter().any(|watch| watch.is_over()) {
            drop(watches);
            self.engine.change_watches(|watches| watches.retain(|watch| !watch.is_over()));
        }
    }
}

#[test]
fn a_key_that_turns_hot_late_is_found_in_bounded_memory() {
    let mut ranking = Ranking::default();
    (0..1500u32).for_each(|warm| ranking.add(&warm.to_le_bytes(), 50));
    for cold in 2000..500_000u32 {
        ranking.add(&cold.to_le_bytes(), 1);
        if cold % 100 == 0 {
            ranking.add(b"hot", 1);
        }
        assert!(ranking.0.len() < 2 * KEPT);
    }
    let (key, score) = ranking.0.iter().max_by_key(|(_, score)| score.seen).unwrap();
    assert!(**key == *b"hot" && (4000..=4980).contains(&score.seen), "{key:?} {}", score.seen);
}
