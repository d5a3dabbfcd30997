//! What a primary under a quorum does about its shard's [`Deeds`]: it takes up the handovers that are in doubt, claims the
//! slots that the bus has taken from it, and answers the sources that ask.

use std::time::{Duration, Instant};

use redshank_engine::{Context, Error, Flow, Held, LateReply, Result};
use redshank_resp::Reply;
use redshank_store::{Slot, SlotSet};

use super::{
    Migration,
    deeds::Deeds,
    protocol::{Answer, Fault, Outcome},
};

/// Each claim takes an epoch, so the last is given this long to spread.
const RECLAIM_PAUSE: Duration = Duration::from_millis(500);

const NO_MAJORITY: Error = Error::fixed("NOQUORUM This node is not a primary with a majority.");

impl Migration {
    /// The server has begun a term, and no command has run in it yet.
    pub fn begin_term(&'static self, held: &mut Held) {
        Deeds::change(held, |_| ());
        held.abandon_slots(&Slot::all().collect());
        held.doom_slots(Deeds::read(self.engine).given());
        self.take_up_doubts(held);
    }

    /// Follows the settings. The bus alone decides where there is no quorum.
    pub fn reconfigure(&self, held: &mut Held) {
        if self.engine.is_clustered() && !self.replication.quorum.is_on() {
            held.overrule_map(SlotSet::default(), SlotSet::default());
        }
    }

    pub(super) fn is_serving(&self) -> bool {
        self.replication.quorum.term().is_some() && self.engine.tenure.holds()
    }

    pub(super) fn require_majority(&self) -> Result {
        (!self.replication.quorum.is_on() || self.is_serving()).then_some(()).ok_or(NO_MAJORITY)
    }

    fn take_up_doubts(&'static self, held: &mut Held) {
        for doubt in Deeds::read(self.engine).doubts.into_iter().filter(|it| !self.is_moving(&it.record.slots)) {
            self.take_up(held, doubt.record, Fault::SourceFailedOver);
        }
    }

    fn is_moving(&self, slots: &SlotSet) -> bool {
        self.running().iter().any(|job| job.report.lock().slots.overlaps(slots))
    }

    /// Those that are the shard's by its log, and not this node's by the bus. An import makes its own claim.
    fn unclaimed(&self, deeds: &Deeds) -> Vec<Slot> {
        let map = self.engine.slot_map();
        let slots: SlotSet = deeds.owned().iter().filter(|slot| !map.is_mine(*slot)).collect();
        self.running().iter().fold(slots, |slots, job| slots.without(&job.report.lock().slots)).iter().collect()
    }

    pub(super) fn uphold_deeds(&'static self) {
        if !self.engine.is_clustered() || !self.is_serving() {
            return;
        }
        let deeds = Deeds::read(self.engine);
        if deeds.doubts.iter().any(|doubt| !self.is_moving(&doubt.record.slots)) {
            self.runtime.exclusively(|held| self.is_serving().then(|| self.take_up_doubts(held)));
        }
        let mut last = self.last_reclaim.lock();
        if !self.unclaimed(&deeds).is_empty() && last.is_none_or(|last| last.elapsed() >= RECLAIM_PAUSE) {
            *last = Some(Instant::now());
            let (term, commits) = (self.replication.quorum.term(), self.replication.quorum.commits());
            self.runtime.control.spawn(async move {
                if commits.await {
                    self.runtime
                        .when_exclusive(|held| {
                            (self.replication.quorum.term() == term).then(|| self.reclaim(held, &deeds))
                        })
                        .await;
                }
            });
        }
    }

    /// `deeds` must be committed.
    fn reclaim(&self, held: &mut Held, deeds: &Deeds) {
        let slots = self.unclaimed(deeds);
        if *deeds == Deeds::read(self.engine) && !slots.is_empty() && self.cluster.claim(held, &slots, 0).is_ok() {
            tracing::warn!("Claimed the slots {}, which are this shard's by its log", SlotSet::from_iter(slots));
        }
    }

    /// Tells a source whether this shard has taken its slots, once a majority has the log by which it has or never will.
    pub(super) fn answer_by_deeds(&'static self, cx: &mut Context, name: &str, slots: &SlotSet) -> Result {
        self.require_majority()?;
        self.stop_import(name, Outcome::Failed(Fault::SourceLostConnection));
        let answer = if Deeds::read(self.engine).has_accepted(name, slots) { Answer::Taken } else { Answer::Declined };
        let commits = self.replication.quorum.commits();
        cx.then(Flow::Await(Box::pin(async move {
            let is_committed = commits.await;
            Box::new(
                move |out: &mut Reply| {
                    if is_committed { out.status(&answer.text()) } else { out.error(NO_MAJORITY.as_bytes()) }
                },
            ) as LateReply
        })));
        Ok(())
    }
}
