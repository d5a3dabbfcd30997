//! Moving data to another server: keys with MIGRATE, and whole slots in one atomic step.
//!
//! It is given the network, persistence, replication and the cluster. It may delete the keys that MIGRATE has sent, take a
//! snapshot of some slots, read and add to the stream, write into slots that are staged, hold slots, wait for the log and the
//! replicas, and have the cluster claim slots. Its only files are the records of handovers. Under a quorum
//! it keeps the shard's deeds in the log instead.

mod changes;
mod commands;
mod deeds;
mod doubts;
mod export;
mod import;
mod job;
mod keys;
mod protocol;
mod record;
mod tenancy;

use std::{collections::VecDeque, sync::Arc, time::Instant};

pub use commands::commands;
pub use import::Import;
pub use job::{Direction, Report};
use parking_lot::Mutex;
pub use record::RecordError;
use redshank_engine::{Context, Engine, Error, Held, InfoText, Result, State, random_hex};
use redshank_store::{Slot, SlotSet};

use self::{
    deeds::Deeds,
    doubts::Doubts,
    job::Job,
    protocol::{Fault, Outcome, Step},
    record::Record,
};
use crate::{
    cluster::{Cluster, Mover},
    net::Net,
    persistence::Persistence,
    replication::Replication,
    runtime::Runtime,
};

/// Each export has a thread.
const MAX_RUNNING: usize = 64;

/// A managed node that has no role yet counts as a replica.
fn require_primary(cx: &Context) -> Result {
    let is_primary = !cx.engine.state().contains(State::REPLICA);
    is_primary.then_some(()).ok_or(Error::fixed("ERR Slot migration can only be used on primary nodes."))
}

pub struct Migration {
    runtime: Runtime,
    engine: &'static Engine,
    net: &'static Net,
    disk: &'static Persistence,
    replication: &'static Replication,
    cluster: &'static Cluster,
    idle_lines: keys::IdleLines,
    doubts: Doubts,
    last_reclaim: Mutex<Option<Instant>>,
    /// The newest first. They are added with everything held.
    jobs: Mutex<VecDeque<Arc<Job>>>,
    /// It is set by the part above this one that takes a live copy.
    pub copy_handler: std::sync::OnceLock<CopyHandler>,
}

/// Runs `CLUSTER SYNCSLOTS COPY`, which shares the command that members may already run on each other.
pub type CopyHandler = Box<dyn Fn(&mut Context, redshank_engine::Args) -> Result + Send + Sync>;

impl Migration {
    pub fn new(
        runtime: Runtime,
        net: &'static Net,
        disk: &'static Persistence,
        replication: &'static Replication,
        cluster: &'static Cluster,
    ) -> Self {
        let (idle_lines, doubts, last_reclaim, jobs, copy_handler) = Default::default();
        Self {
            runtime,
            engine: runtime.engine,
            net,
            disk,
            replication,
            cluster,
            idle_lines,
            doubts,
            last_reclaim,
            jobs,
            copy_handler,
        }
    }

    /// Takes up what a crash interrupted. It comes after the map and the data are loaded, and before any is served.
    pub fn resume(&'static self) -> Result<(), RecordError> {
        if !self.engine.is_clustered() {
            return Ok(());
        }
        self.runtime.blocking_exclusively(|held| held.sweep_strays());
        for record in Record::read_all(&self.engine.settings())? {
            self.runtime.blocking_exclusively(|held| self.take_up(held, record.clone(), Fault::SourceRestarted));
        }
        Ok(())
    }

    /// Holds the slots of a handover that was interrupted like this, and finds out its outcome.
    fn take_up(&'static self, held: &mut Held, record: Record, cause: Fault) {
        let Record { name, target, slots, .. } = record.clone();
        tracing::warn!("The slots {slots} were being handed to {target}. They wait until the outcome is known.");
        held.hold_slots(&slots, true);
        let job = Job::new(name, Direction::Export, slots, [self.engine.slot_map().my_id().into(), target]);
        job.set_state(Step::Granted);
        self.add(job.clone());
        export::spawn(self, job, Some((record, cause)));
    }

    /// Begins to move each group of slots to the node with that id, or none of them.
    pub fn start(&'static self, held: &mut Held, moves: Vec<(SlotSet, String)>) -> Result {
        let (map, mut all) = (self.engine.slot_map(), SlotSet::default());
        self.require_majority()?;
        require_primary(held)?;
        let deeds = Deeds::read(self.engine);
        for (slots, target) in &moves {
            let refusal = match map.member_named(target) {
                _ if slots.is_empty() => "No slot ranges specified".into(),
                _ if !slots.iter().all(|slot| map.is_mine(slot)) || deeds.given().overlaps(slots) => {
                    "Slots are not served by this node.".into()
                }
                _ if deeds.doubts.iter().any(|it| it.record.slots.overlaps(slots)) => {
                    "Slots are being handed over".into()
                }
                _ if slots.iter().any(|slot| map.is_open(slot)) => "Slots are being manually migrated".into(),
                _ if slots.iter().any(|slot| all.set(slot, true)) => "Slot ranges in migrations overlap".into(),
                None if target.len() != 40 => format!("Invalid node name: {target}"),
                None => format!("Unknown node name: {target}"),
                Some(_) if target == map.my_id() => "Target node can not be this node.".into(),
                Some(member) if !member.is_primary => "Target node is not a primary.".into(),
                Some(_) => continue,
            };
            return Err(Error::new(refusal));
        }
        self.check_room(&all, moves.len())?;
        for (slots, target) in moves {
            tracing::info!("Moving the slots {slots} to {target}");
            let job = Job::new(random_hex(40), Direction::Export, slots, [map.my_id().into(), target]);
            self.add(job.clone());
            export::spawn(self, job, None);
        }
        Ok(())
    }

    fn check_room(&self, slots: &SlotSet, more: usize) -> Result {
        let running = self.running();
        if let Some(slot) = running.iter().find_map(|job| job.report.lock().slots.first_shared(slots)) {
            return Err(Error::new(format_args!("I am already migrating slot {slot}.")));
        }
        let has_room = running.len() + more <= MAX_RUNNING;
        has_room.then_some(()).ok_or_else(|| Error::new(format_args!("At most {MAX_RUNNING} migrations run at once.")))
    }

    fn check_import(&self, cx: &Context, source: &str, slots: &SlotSet) -> Result {
        let map = cx.engine.slot_map();
        self.require_majority()?;
        require_primary(cx)?;
        let deeds = Deeds::read(cx.engine);
        self.check_room(slots, 1)?;
        for slot in slots.iter() {
            let refusal = match map.owner(slot) {
                owner if owner.is_none_or(|owner| owner.id != source) => "is not known here to be the source's",
                _ if map.is_open(slot) => "is being manually imported",
                _ if deeds.owned().contains(slot) || deeds.doubts.iter().any(|it| it.record.slots.contains(slot)) => {
                    "may be this shard's by its log"
                }
                // They may be the only copies, left by a move key by key that was broken off.
                _ if cx.keys_in_slot(slot) > 0 && !cx.engine.is_discarding(&[slot].into_iter().collect()) => {
                    "already has keys here. CLUSTER FLUSHSLOT deletes them"
                }
                _ => continue,
            };
            return Err(Error::new(format_args!("Slot {slot} {refusal}.")));
        }
        Ok(())
    }

    /// One that has failed can stay connected for `repl-timeout`, and would hold up the move for as long.
    async fn let_replicas_catch_up(&self) {
        self.replication.let_replicas_catch_up(|replica| self.cluster.has_failed(replica)).await;
    }

    fn add(&self, job: Arc<Job>) {
        self.jobs.lock().push_front(job);
    }

    fn running(&self) -> Vec<Arc<Job>> {
        self.jobs.lock().iter().filter(|job| !job.report.lock().is_finished()).cloned().collect()
    }

    fn is_handing_over(&self) -> bool {
        self.running().iter().any(|job| {
            let report = job.report.lock();
            report.direction == Direction::Export && matches!(report.state, Step::Paused | Step::Granted)
        })
    }

    /// Stops the moves from this node, as far as they have not been committed. Tells whether any was running.
    pub fn cancel_all(&self) -> bool {
        let mut exports = self.running();
        exports.retain(|job| job.report.lock().direction == Direction::Export);
        exports.iter().for_each(|job| job.stop(Outcome::Cancelled));
        !exports.is_empty()
    }

    fn stop_import(&self, name: &str, outcome: Outcome) {
        let found = self.running().into_iter().find(|job| job.report.lock().name == name);
        found.into_iter().for_each(|job| job.stop(outcome.clone()));
    }

    /// The newest first.
    pub fn list(&self) -> Vec<Report> {
        self.jobs.lock().iter().map(|job| job.report.lock().clone()).collect()
    }

    pub fn tick(&'static self) {
        self.uphold_deeds();
        self.idle_lines.close_old();
        self.doubts.remind(self.engine);
        let (settings, end, mut finished) = (self.engine.settings(), self.engine.journal.end().stream, 0);
        self.jobs.lock().retain(|job| {
            let is_finished = job.report.lock().is_finished();
            finished += usize::from(is_finished);
            !is_finished || finished <= settings.cluster_slot_migration_log_max_len
        });
        for job in self.running() {
            let unread = job.handles.lock().reader.as_ref().map_or(0, |reader| reader.behind(end) as u64);
            let lag = unread + job.report.lock().lag as u64;
            if (1..lag).contains(&settings.client_output_buffer_limit.replica.hard) {
                job.stop(Outcome::Failed(Fault::Overrun));
            }
        }
    }

    pub fn info(&self, text: &mut InfoText) {
        text.field("migrate_cached_sockets", self.idle_lines.count());
    }
}

impl Mover for Migration {
    fn involves(&self, slot: Slot) -> bool {
        self.running().iter().any(|job| job.report.lock().slots.contains(slot))
    }

    fn waive(&self, held: &mut Held, slots: &SlotSet) {
        if self.replication.quorum.term().is_some() {
            Deeds::change(held, |deeds| deeds.waive(slots));
        }
    }

    fn lead(&'static self, held: &mut Held) {
        self.doubts.pass_on_claims(self.engine, self.cluster);
        let map = self.engine.slot_map();
        for record in self.doubts.take_inherited() {
            if !self.replication.quorum.is_on()
                && record.slots.iter().any(|slot| map.is_mine(slot) && !self.involves(slot))
            {
                self.take_up(held, record, Fault::SourceFailedOver);
            }
        }
    }
}
