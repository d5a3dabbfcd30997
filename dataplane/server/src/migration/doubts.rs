//! Handovers whose outcome is not known. A replica is told of its primary's, so that if it is promoted it holds those slots
//! as its primary would have: the target's claim may still be on its way, and would wipe out every write made meanwhile.

use std::collections::BTreeSet;

use parking_lot::Mutex;
use redshank_engine::{Engine, State};

use super::record::Record;
use crate::cluster::Cluster;

#[derive(Default)]
pub struct Doubts {
    own: Mutex<Vec<Record>>,
    /// As the primary last listed them. One that is out of date costs only a question to the target.
    inherited: Mutex<Vec<Record>>,
}

impl Doubts {
    pub fn raise(&self, engine: &Engine, record: Record) {
        let mut own = self.own.lock();
        own.push(record);
        list(engine, &own);
    }

    pub fn settle(&self, engine: &Engine, name: &str) {
        let mut own = self.own.lock();
        if own.extract_if(.., |record| record.name == name).count() > 0 {
            list(engine, &own);
        }
    }

    /// For a replica that has synced since. A pause is there to let the offsets meet.
    pub fn remind(&self, engine: &Engine) {
        let own = self.own.lock();
        if !own.is_empty() && !engine.state().contains(State::PAUSED) {
            list(engine, &own);
        }
    }

    /// Tells the replicas of the claims that have taken slots in doubt, ahead of the deletion of their keys. The bus may
    /// be slower, and a replica that was elected without knowing would take the slots back empty.
    pub fn pass_on_claims(&self, engine: &Engine, cluster: &Cluster) {
        let map = engine.slot_map();
        let slots: Vec<_> = self.own.lock().iter().flat_map(|record| record.slots.iter()).collect();
        let owners = slots.into_iter().filter(|slot| !map.is_ours(*slot)).filter_map(|slot| map.owner(slot));
        for id in owners.map(|owner| &owner.id).collect::<BTreeSet<_>>() {
            if let Some((epoch, slots)) = cluster.claim_of(id) {
                tell(engine, &["CLAIM", id, &epoch.to_string(), &slots.to_string()]);
            }
        }
    }

    pub fn inherit(&self, records: Vec<Record>) {
        *self.inherited.lock() = records;
    }

    pub fn take_inherited(&self) -> Vec<Record> {
        std::mem::take(&mut self.inherited.lock())
    }
}

fn list(engine: &Engine, records: &[Record]) {
    let words = |it: &Record| [it.name.clone(), it.target.clone(), it.limit.to_string(), it.slots.to_string()];
    let words: Vec<_> = records.iter().flat_map(words).collect();
    tell(engine, &["DOUBTS"].into_iter().chain(words.iter().map(String::as_str)).collect::<Vec<_>>());
}

fn tell(engine: &Engine, words: &[&str]) {
    if engine.state().contains(State::STREAMING) {
        engine.journal.tell_replicas(&[&["CLUSTER", "SYNCSLOTS"], words].concat());
    }
}
