//! Watches all the servers of a run, and keeps the first thing that goes wrong.

use std::{
    cell::{Cell, RefCell},
    collections::{BTreeMap, HashMap},
    fmt,
};

use redshank_node::{HistoryId, Offset};

/// A dataset. Each write adds a number of its own, so one that is lost or applied twice shows.
pub type Keys = Vec<u64>;

/// A mistake that the model servers can be told to make.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    StaleLoaderGoesOn,
    KilledLinkSkipsOffset,
    SaveIgnoresLoad,
    ReplyBeforeBase,
    ReaderSetsPace,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Violation {
    /// Two datasets have had the same history and offset.
    CopiesDiffer,
    HalfLoadedDataRead,
    /// Somebody has learnt of a write that the files did not have as the settings promise.
    PromiseBroken,
    /// A file or the memory has lost data that nobody asked to replace.
    DataLost,
    ShutdownHangs,
    /// With every fault mended, the replicas have not caught up.
    NeverSettles,
}

/// What the runs must come to now and then, or they show nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Sight {
    FullSync,
    PartialSync,
    StaleLoad,
    BrokenLoad,
    Reload,
    Rewrite,
    SyncedReply,
    WrittenReply,
    VoidedWrite,
    FailedLog,
    SpooledSnapshot,
    SavedAtExit,
    RefusedExit,
}

impl Sight {
    pub const ALL: [Self; 13] = [
        Self::FullSync,
        Self::PartialSync,
        Self::StaleLoad,
        Self::BrokenLoad,
        Self::Reload,
        Self::Rewrite,
        Self::SyncedReply,
        Self::WrittenReply,
        Self::VoidedWrite,
        Self::FailedLog,
        Self::SpooledSnapshot,
        Self::SavedAtExit,
        Self::RefusedExit,
    ];
}

#[derive(Default)]
pub struct Referee {
    pub fault: Option<Fault>,
    pub is_verbose: bool,
    violation: Cell<Option<Violation>>,
    sights: RefCell<BTreeMap<Sight, u64>>,
    digests: RefCell<HashMap<HistoryId, BTreeMap<Offset, u64>>>,
}

impl Referee {
    pub fn new(fault: Option<Fault>, is_verbose: bool) -> Self {
        Self { fault, is_verbose, ..Self::default() }
    }

    pub fn tell(&self, event: fmt::Arguments) {
        if self.is_verbose {
            println!("{event}");
        }
    }

    pub fn require(&self, holds: bool, violation: Violation) {
        if !holds && self.violation.get().is_none() {
            self.tell(format_args!("{violation:?}"));
            self.violation.set(Some(violation));
        }
    }

    pub fn see(&self, sight: Sight) {
        *self.sights.borrow_mut().entry(sight).or_default() += 1;
    }

    /// A server says that these keys are the data at this point.
    pub fn hear_claim(&self, id: &HistoryId, offset: Offset, keys: &[u64]) {
        let digest = keys.iter().fold(0, |digest: u64, key| digest.wrapping_mul(31).wrapping_add(*key));
        let first = *self.digests.borrow_mut().entry(id.clone()).or_default().entry(offset).or_insert(digest);
        self.require(first == digest, Violation::CopiesDiffer);
    }

    pub fn violation(&self) -> Option<Violation> {
        self.violation.get()
    }

    pub fn sights(&self) -> BTreeMap<Sight, u64> {
        self.sights.borrow().clone()
    }
}
