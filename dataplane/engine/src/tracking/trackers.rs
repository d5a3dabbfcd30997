//! The clients that have tracking on, and an index of their prefixes.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::{Bound, Deref},
    sync::Arc,
};

use foldhash::HashMap;
use redshank_store::ReadMostly;

use super::TrackingMode;
use crate::{ClientId, Peer};

type Tracker = (Arc<Peer>, TrackingMode);
type Prefixes = BTreeMap<Box<[u8]>, BTreeSet<ClientId>>;

#[derive(Default)]
pub(super) struct Trackers {
    clients: HashMap<ClientId, Tracker>,
    prefixes: Prefixes,
}

/// Every write may read the trackers.
pub(crate) struct Tracking(ReadMostly<Trackers>);

impl Tracking {
    pub fn new(workers: usize) -> Self {
        Self(ReadMostly::new(Trackers::default(), workers + 1))
    }

    pub(super) fn read(&self, worker: usize) -> impl Deref<Target = Trackers> {
        self.0.read(worker)
    }

    pub(super) fn change(&self, change: impl FnOnce(&mut Trackers)) {
        change(&mut self.0.write());
    }

    pub fn clients(&self) -> usize {
        self.read(usize::MAX).clients.len()
    }

    pub fn prefixes(&self) -> usize {
        self.read(usize::MAX).prefixes.len()
    }
}

impl Trackers {
    pub fn set(&mut self, peer: &Arc<Peer>, mode: Option<TrackingMode>) {
        for prefix in self.clients.remove(&peer.id).iter().flat_map(|(_, old)| old.prefixes()) {
            if self.prefixes.get_mut(prefix).is_some_and(|ids| ids.remove(&peer.id) && ids.is_empty()) {
                self.prefixes.remove(prefix);
            }
        }
        if let Some(mode) = mode {
            mode.prefixes()
                .iter()
                .for_each(|prefix| _ = self.prefixes.entry(prefix.clone()).or_default().insert(peer.id));
            self.clients.insert(peer.id, (peer.clone(), mode));
        }
    }

    pub fn get(&self, id: ClientId) -> Option<&Tracker> {
        self.clients.get(&id)
    }

    pub fn all(&self) -> impl Iterator<Item = &Tracker> {
        self.clients.values()
    }

    pub fn has_prefixes(&self) -> bool {
        !self.prefixes.is_empty()
    }

    pub fn of_prefix(&self, prefix: &[u8]) -> impl Iterator<Item = &Tracker> {
        self.prefixes.get(prefix).into_iter().flatten().filter_map(|&id| self.get(id))
    }

    /// The tracked prefixes of a key, from the longest.
    pub fn prefixes_of<'t>(&'t self, key: &[u8]) -> impl Iterator<Item = &'t [u8]> {
        let mut rest = Some(key);
        std::iter::from_fn(move || {
            loop {
                // No prefix of the key is longer than what it shares with the last name that is not after it.
                let start = rest?;
                let (last, _) =
                    self.prefixes.range::<[u8], _>((Bound::Unbounded, Bound::Included(start))).next_back()?;
                let shared = last.iter().zip(start).take_while(|(one, other)| one == other).count();
                if shared == last.len() {
                    rest = shared.checked_sub(1).map(|len| &start[..len]);
                    return Some(&**last);
                }
                rest = Some(&start[..shared]);
            }
        })
    }
}

#[test]
fn the_index_finds_every_prefix_of_a_key_and_no_other() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut word = || -> Box<[u8]> { (0..rng.usize(..6)).map(|_| rng.u8(..3)).collect() };
    for size in 0..60 {
        let prefixes: Prefixes = (0..size).map(|_| (word(), BTreeSet::new())).collect();
        let trackers = Trackers { prefixes, ..Trackers::default() };
        for key in (0..100).map(|_| word()) {
            let plainly = trackers.prefixes.keys().rev().map(|it| &**it).filter(|prefix| key.starts_with(prefix));
            assert!(trackers.prefixes_of(&key).eq(plainly));
        }
    }
}
