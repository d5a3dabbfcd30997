//! How much of its log a member may acknowledge, and when it may be the same member after a restart.
//!
//! The rule is that the file never promises more than the acknowledgements keep. So a weaker keeping is in the file before
//! anything is acknowledged by it, and a stronger one only once all that has been acknowledged meets it.

use redshank_config::Fsync;
use redshank_engine::journal::Tip;
use redshank_node::{Log, Node as Machine, Offset};
use redshank_quorum::{Charter, Member, Name, Position, Saved};

use super::{
    Claim,
    record::{self, Keeping, Pledge, Record},
};
use crate::persistence::aof::Kept;

#[derive(Default)]
pub struct Keeper {
    /// What the file holds, and what it should. There need be no file.
    recorded: Option<Record>,
    wanted: Option<Record>,
    /// The most that the file may be promising, as a write that is running or has failed may have taken effect.
    bound: Keeping,
    /// What the settings ask for now.
    asked: Keeping,
    has_files: bool,
    boot: Option<Name>,
    saved: Option<Saved>,
    /// The most that it has ever called stored.
    acknowledged: Position,
}

impl Keeper {
    pub fn new() -> Self {
        Self { boot: record::boot(), ..Self::default() }
    }

    /// Takes the file that a start has found, with the log that it has loaded. Gives the pledge if it holds.
    pub fn inherit(&mut self, record: Record, (shard, position): Claim, is_from_log: bool) -> Option<Pledge> {
        let is_kept = |pledge: &Pledge| match pledge.keeping {
            Keeping::Memory => false,
            Keeping::Written => is_from_log && pledge.boot.is_some() && pledge.boot == self.boot,
            Keeping::Synced => is_from_log,
            Keeping::Closed => true,
        };
        let pledge = record.pledge.filter(|it| is_kept(it) && record.shard == shard && position >= it.floor);
        // A log that has been loaded has also been synced.
        let renewed = |it| Pledge { keeping: Keeping::Synced, boot: self.boot.clone(), floor: position, ..it };
        let record = Record { shard, pledge: pledge.clone().filter(|_| is_from_log).map(renewed) };
        (self.bound, self.acknowledged) = (record.keeping(), position);
        (self.recorded, self.wanted) = (Some(record.clone()), Some(record));
        self.saved = pledge.as_ref().map(|pledge| pledge.saved);
        pledge
    }

    /// The member is a new one, which has acknowledged nothing.
    pub fn renew(&mut self) {
        (self.saved, self.acknowledged) = <_>::default();
    }

    pub fn follow(&mut self, status: &Machine) {
        let policy = status.policy();
        self.has_files = policy.keeps_log || policy.has_save_points;
        self.asked = match status.log() {
            _ if !policy.keeps_log => Keeping::Memory,
            Log::AwaitingBase { is_owed: false, .. } => Keeping::Memory,
            _ if policy.fsync == Fsync::Always => Keeping::Synced,
            _ => Keeping::Written,
        };
    }

    /// How much of this log is stored. The caller may acknowledge that.
    pub fn stored(&mut self, tip: &Tip, charter: Option<&Charter>, kept: Kept) -> Offset {
        let is_named = self.recorded.as_ref().and_then(|it| it.shard) == charter.map(|it| it.shard);
        let position = match self.asked.max(self.bound) {
            Keeping::Memory => Some(tip.end),
            Keeping::Written => Some(kept.written).filter(|_| is_named),
            Keeping::Synced | Keeping::Closed => Some(kept.synced).filter(|_| is_named),
        };
        let stored =
            position.filter(|it| it.mark() >= tip.born).map_or(Offset(0), |it| it.offset().min(tip.end.offset()));
        if let Some(charter) = charter.filter(|charter| stored > charter.term_at) {
            self.acknowledged = self.acknowledged.max(Position { term: charter.term, offset: stored });
        }
        stored
    }

    /// Works out what the file should hold, and tells whether that has changed. A promise that needs no file counts as saved.
    pub fn review(&mut self, member: &mut Member) -> bool {
        let own = self.recorded.iter().flat_map(|it| &it.pledge).find(|it| it.saved.id == member.identity().id);
        let before = own.map(|pledge| pledge.keeping).unwrap_or_default();
        let is_met = Position { offset: member.log().stored, ..member.log().position() } >= self.acknowledged;
        let record = self.record_of(member, if is_met { self.asked } else { self.asked.min(before) });
        if let Some(saved) = member.unsaved().filter(|_| record.pledge.is_none() && self.bound == Keeping::Memory) {
            self.saved = Some(saved);
            member.saved(saved);
        }
        let wanted = (self.has_files || self.recorded.is_some()).then_some(record);
        // The floor rises with every write, and is saved only when it enters a term.
        let essence = |record: &Option<Record>| {
            let mut record = record.clone()?;
            record.pledge.iter_mut().for_each(|pledge| pledge.floor.offset = Offset(0));
            Some(record)
        };
        let is_news = essence(&wanted) != essence(&self.wanted);
        self.wanted = wanted;
        is_news
    }

    fn record_of(&self, member: &Member, keeping: Keeping) -> Record {
        let (boot, name, floor) = (self.boot.clone(), member.identity().name.clone(), self.acknowledged);
        let saved = member.unsaved().or(self.saved).filter(|_| keeping != Keeping::Memory);
        Record { shard: member.log().shard(), pledge: saved.map(|saved| Pledge { keeping, boot, name, saved, floor }) }
    }

    /// The member will say nothing more. Tells whether the file is to be written.
    pub fn close(&mut self, member: &Member) -> bool {
        if self.has_files {
            self.wanted = Some(self.record_of(member, Keeping::Closed));
        }
        self.has_files
    }

    /// The server is in no quorum any more.
    pub fn leave(&mut self) {
        self.wanted = None;
    }

    pub fn begin_save(&mut self) -> Option<Record> {
        self.bound = self.bound.max(self.wanted.as_ref().map(Record::keeping).unwrap_or_default());
        self.wanted.clone()
    }

    pub fn end_save(&mut self, record: Option<Record>, member: &mut Member) {
        self.bound = record.as_ref().map(Record::keeping).unwrap_or_default();
        if let Some(pledge) = record.iter().flat_map(|it| &it.pledge).find(|it| it.saved.id == member.identity().id) {
            self.saved = Some(pledge.saved);
            member.saved(pledge.saved);
        }
        self.recorded = record;
    }
}
