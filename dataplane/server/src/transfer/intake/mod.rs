//! A primary's side of a live copy that a [copier](super::copier) feeds, in this process or in another member's.
//!
//! It takes the calls of one *attempt* at a time. Meanwhile it refuses clients' writes, and neither expires nor evicts keys,
//! as the source decides that. Whatever could cost it some of the attempt's data ends its part: a restart, a demotion, a
//! load, a change of its slots or a request that fails. Every later call of that attempt then fails.

mod call;
mod replay;

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use redshank_engine::{Args, Context, Error, Flow, Held, LateReply, Origin, Peer, State};
use redshank_resp::Reply;
use redshank_store::{Slot, SlotSet};

pub use self::call::Call;
use self::replay::Replay;
use crate::{
    cluster::Cluster,
    node::{Node, Objector},
    persistence::Persistence,
    replication::Replication,
    runtime::Runtime,
};

/// The code of an error that another attempt would meet again.
pub const LASTING: &str = "NOCOPY";
/// The source may be refusing writes meanwhile.
const REPLICA_PATIENCE: Duration = Duration::from_secs(10);
const REVIEW_EVERY: Duration = Duration::from_millis(200);

#[derive(Debug, thiserror::Error)]
pub enum IntakeError {
    /// By the settings, or by the disk.
    #[error("{0}")]
    Refused(String),
    #[error("it is no primary, or is loading")]
    NotServing,
    #[error("its slots have changed")]
    SlotsChanged,
    #[error("it has restarted, changed its role or its slots, or begun another copy")]
    Ended,
    #[error("its replicas did not all connect and catch up within 10 s")]
    ReplicasBehind,
    #[error("it was sent something other than commands on data")]
    StrayRequest,
    #[error("a write of the source failed here: {0}")]
    RequestFailed(String),
    #[error("the data does not fit in maxmemory")]
    Full,
}

impl IntakeError {
    pub fn is_lasting(&self) -> bool {
        matches!(self, Self::StrayRequest | Self::RequestFailed(_) | Self::Full)
    }
}

pub struct Intake {
    runtime: Runtime,
    node: &'static Node,
    disk: &'static Persistence,
    replication: &'static Replication,
    cluster: &'static Cluster,
    /// It changes only with everything held.
    part: Mutex<Option<Arc<Part>>>,
}

/// This server's part in an attempt.
struct Part {
    attempt: String,
    slots: SlotSet,
    /// The replay's, which is killed when the part ends.
    peer: Arc<Peer>,
    replay: Mutex<Replay>,
}

impl Intake {
    pub fn new(
        node: &'static Node,
        disk: &'static Persistence,
        replication: &'static Replication,
        cluster: &'static Cluster,
    ) -> Self {
        Self { runtime: node.runtime, node, disk, replication, cluster, part: Mutex::default() }
    }

    /// For `CLUSTER SYNCSLOTS COPY`.
    pub fn answer(&'static self, cx: &mut Context, mut args: Args) -> redshank_engine::Result {
        let (attempt, call) = (String::from_utf8_lossy(args.bytes()?).into_owned(), Call::decode(args)?);
        let work = self.runtime.control.spawn_blocking(move || self.serve(&attempt, call));
        cx.then(Flow::Await(Box::pin(async move {
            let outcome = work.await.unwrap_or(Err(IntakeError::Ended));
            Box::new(move |out: &mut Reply| match outcome {
                Ok(replies) => out.bulk(replies),
                Err(error) => {
                    out.error(format!("{} {error}", if error.is_lasting() { LASTING } else { "ERR" }).as_bytes())
                }
            }) as LateReply
        })));
        Ok(())
    }

    /// It blocks. Only [`Call::Ask`] gives any bytes.
    pub fn serve(&'static self, attempt: &str, call: Call) -> Result<Vec<u8>, IntakeError> {
        let part = match &call {
            Call::Begin(slots) => self.runtime.blocking_exclusively(|held| self.begin(held, attempt, slots))?,
            _ => self.part.lock().clone().filter(|part| part.attempt == attempt).ok_or(IntakeError::Ended)?,
        };
        let keeps_data = matches!(call, Call::Secure | Call::Replicate);
        let outcome = self.require_fit(&part.slots).and_then(|()| self.carry_out(&part, call));
        if outcome.is_err() && !keeps_data {
            self.runtime.blocking_exclusively(|held| self.end_part(held, &part));
        }
        outcome
    }

    fn carry_out(&self, part: &Arc<Part>, call: Call) -> Result<Vec<u8>, IntakeError> {
        match call {
            Call::Begin(_) => {
                let mut replay = part.replay.lock();
                replay.call(&[b"FLUSHALL", b"ASYNC"])?;
                replay.call(&[b"FUNCTION", b"FLUSH"])?;
            }
            Call::Check => {}
            Call::Apply(requests) => {
                let mut replay = part.replay.lock();
                replay.run(requests)?;
                replay.require_room()?;
            }
            Call::Ask(requests) => return part.replay.lock().run(requests).map(|replies| replies.as_bytes().to_vec()),
            Call::Clear(slots, db) => part.replay.lock().clear(&slots, db)?,
            Call::Secure => {
                let secured = self.runtime.control.block_on(super::secure(self.node, self.disk));
                secured.map_err(|status| IntakeError::Refused(status.message().to_owned()))?;
            }
            Call::Replicate => self.await_replicas()?,
            Call::Release => {
                let release = |held: &mut Held| self.end_part(held, part).then(Vec::new);
                return self.runtime.blocking_exclusively(release).ok_or(IntakeError::Ended);
            }
        }
        if part.peer.is_killed() { Err(IntakeError::Ended) } else { Ok(Vec::new()) }
    }

    fn replicas_catch_up_within(&self, patience: Duration) -> bool {
        let caught_up =
            async { tokio::time::timeout(patience, self.replication.let_replicas_catch_up(|_| false)).await };
        self.runtime.control.block_on(caught_up).is_ok()
    }

    /// One that is not connected counts too, as it could be promoted.
    fn await_replicas(&self) -> Result<(), IntakeError> {
        let cluster = self.cluster;
        let caught_up = self.replication.let_nodes_catch_up(|| cluster.sound_replicas(), |it| cluster.has_failed(it));
        let in_time = async { tokio::time::timeout(REPLICA_PATIENCE, caught_up).await };
        self.runtime.control.block_on(in_time).map_err(|_| IntakeError::ReplicasBehind)
    }

    fn require_fit(&self, slots: &SlotSet) -> Result<(), IntakeError> {
        super::may_load(self.node).map_err(|status| IntakeError::Refused(status.message().to_owned()))?;
        let (status, engine) = (self.node.status(), self.runtime.engine);
        if !status.is_primary() || status.load().is_some() {
            return Err(IntakeError::NotServing);
        }
        let map = engine.slot_map();
        let is_as_believed = |slot| map.is_mine(slot) == slots.contains(slot);
        let has_slots = !engine.is_clustered() || (map.migrating.is_empty() && Slot::all().all(is_as_believed));
        has_slots.then_some(()).ok_or(IntakeError::SlotsChanged)
    }

    fn begin(&'static self, held: &mut Held, attempt: &str, slots: &SlotSet) -> Result<Arc<Part>, IntakeError> {
        self.require_fit(slots)?;
        self.end(held);
        let session = held.engine.internal_session(None, Origin::Replay);
        let (peer, replay) = (session.peer.clone(), Mutex::new(Replay::new(self, session)));
        let part = Arc::new(Part { attempt: attempt.to_owned(), slots: slots.clone(), peer, replay });
        *self.part.lock() = Some(part.clone());
        held.engine.set_state(State::COPYING, true);
        let refusal = Error::fixed("READONLY This server takes a live copy, and no writes until its cut-over.");
        self.node.object(Objector::Copy, Some(refusal));
        self.runtime.control.spawn(self.watch_over(part.clone()));
        Ok(part)
    }

    /// Ends the part once the server is unfit, even if no call comes.
    async fn watch_over(&self, part: Arc<Part>) {
        let mut changes = self.node.watch();
        while !part.peer.is_killed() && self.require_fit(&part.slots).is_ok() {
            let _ = tokio::time::timeout(REVIEW_EVERY, changes.changed()).await;
        }
        self.runtime.when_exclusive(|held| self.end_part(held, &part)).await;
    }

    /// Tells whether it had lasted until now.
    fn end_part(&self, held: &Held, part: &Part) -> bool {
        let is_current = !part.peer.is_killed();
        let is_listed = self.part.lock().as_deref().is_some_and(|listed| std::ptr::eq(listed, part));
        if is_listed {
            self.end(held);
        }
        is_current
    }

    /// Ends this server's part in any attempt. It keeps the keys that it has.
    pub fn end(&self, held: &Held) {
        let Some(part) = self.part.lock().take() else { return };
        part.peer.kill();
        held.engine.set_state(State::COPYING, false);
        self.node.object(Objector::Copy, None);
    }
}
