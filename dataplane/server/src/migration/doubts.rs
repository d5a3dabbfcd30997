//! Handovers whose outcome is not known. A replica is told of its primary's, so that if it is promoted it holds those slots
//! as its primary would have: the target's claim may still be on its way, and would wipe out every write made meanwhile.

use parking_lot::Mutex;
use redshank_engine::{Engine, State};

use super::record::Record;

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
        tell_replicas(engine, &own);
    }

    pub fn settle(&self, engine: &Engine, name: &str) {
        let mut own = self.own.lock();
        if own.extract_if(.., |record| record.name == name).count() > 0 {
            tell_replicas(engine, &own);
        }
    }

    /// For a replica that has synced since. A pause is there to let the offsets meet.
    pub fn remind(&self, engine: &Engine) {
        let own = self.own.lock();
        if !own.is_empty() && !engine.state().contains(State::PAUSED) {
            tell_replicas(engine, &own);
        }
    }

    pub fn inherit(&self, records: Vec<Record>) {
        *self.inherited.lock() = records;
    }

    pub fn take_inherited(&self) -> Vec<Record> {
        std::mem::take(&mut self.inherited.lock())
    }
}

fn tell_replicas(engine: &Engine, records: &[Record]) {
    let words = |it: &Record| [it.name.clone(), it.target.clone(), it.limit.to_string(), it.slots.to_string()];
    let words: Vec<_> = records.iter().flat_map(words).collect();
    let request: Vec<_> =
        ["CLUSTER", "SYNCSLOTS", "DOUBTS"].into_iter().chain(words.iter().map(String::as_str)).collect();
    if engine.state().contains(State::STREAMING) {
        engine.journal.tell_replicas(&request);
    }
}
