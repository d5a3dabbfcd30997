//! Sends a snapshot to callers of the admin API. Those who wait together share one, and none of them slows the writers.

use std::time::Duration;

use parking_lot::Mutex;
use redshank_engine::Held;
use redshank_node::{Era, Offset, Purpose, Standing};
use redshank_proto::v1 as api;
use redshank_store::{Slot, SlotSet};
use tokio::{
    sync::{mpsc, oneshot, watch},
    time::{Instant, sleep, timeout},
};
use tokio_stream::wrappers::ReceiverStream;
use tonic::Status;

use crate::{
    cluster::write_slots,
    migration::Migration,
    node::Node,
    persistence::{
        Job, Snapshots, Turn,
        pipe::{Inlet, Tap},
    },
    replication::Replication,
};

const CATCH_UP: Duration = Duration::from_secs(30);
const GLANCE: Duration = Duration::from_millis(20);

type Message = Result<api::SnapshotResponse, Status>;
/// A caller's share of a snapshot, and the message that is to follow it.
type Grant = Result<(Tap, watch::Receiver<Option<Message>>), Status>;

pub struct Backups {
    node: &'static Node,
    snapshots: &'static Snapshots,
    replication: &'static Replication,
    migration: &'static Migration,
    waiting: Mutex<Vec<(api::SnapshotRequest, oneshot::Sender<Grant>)>>,
}

fn lacks_data() -> Status {
    Status::failed_precondition("it does not have its primary's data")
}

impl Backups {
    pub fn new(
        node: &'static Node,
        snapshots: &'static Snapshots,
        replication: &'static Replication,
        migration: &'static Migration,
    ) -> Self {
        Self { node, snapshots, replication, migration, waiting: Mutex::default() }
    }

    pub fn stream(&'static self, request: api::SnapshotRequest) -> ReceiverStream<Message> {
        let (messages, stream) = mpsc::channel(2);
        self.node.runtime.control.spawn(async move {
            tokio::select! {
                sent = self.send(request, &messages) => drop(messages.send(sent).await),
                () = messages.closed() => {}
            }
        });
        ReceiverStream::new(stream)
    }

    /// Sends the data, and returns the last message.
    async fn send(&self, request: api::SnapshotRequest, messages: &mpsc::Sender<Message>) -> Message {
        let deadline = Instant::now() + CATCH_UP;
        while !self.has_reached(request) {
            if Instant::now() > deadline {
                return Err(Status::failed_precondition("it has not caught up with that point"));
            }
            sleep(GLANCE).await;
        }
        let (mut tap, mut ending) = self.await_turn(request).await?;
        let is_cut_short = loop {
            let data = match tap.next().await {
                Ok(Some(data)) => data.to_vec(),
                end => break end.is_err(),
            };
            // A caller that has stalled would keep its share on disk for ever.
            let patience = Duration::from_secs(self.node.runtime.engine.settings().repl_timeout * 5);
            let sent = timeout(patience, messages.send(Ok(api::SnapshotResponse { data, summary: None })));
            sent.await.ok().and_then(Result::ok).ok_or(Status::aborted("the caller has stopped reading"))?;
        };
        let last = ending.wait_for(Option::is_some).await.ok().and_then(|last| last.clone());
        let last = last.unwrap_or(Err(Status::aborted("the server is stopping")))?;
        if is_cut_short {
            return Err(Status::aborted("the caller was too slow, and no file could take its share"));
        }
        tracing::info!("Sent a backup of {} keys", last.summary.as_ref().map_or(0, |summary| summary.keys));
        Ok(last)
    }

    /// An offset in another era counts other writes.
    fn has_reached(&self, point: api::SnapshotRequest) -> bool {
        let progress = self.replication.progress();
        point == api::SnapshotRequest::default()
            || (progress.era == Era(point.era) && progress.offset >= Offset(point.offset))
    }

    /// Whichever caller's turn comes first begins the snapshot for all.
    async fn await_turn(&self, request: api::SnapshotRequest) -> Grant {
        let (turn, (grant, mut granted)) = (self.snapshots.ask(Purpose::Backup), oneshot::channel());
        self.waiting.lock().push((request, grant));
        loop {
            tokio::select! {
                biased;
                grant = &mut granted => return grant.unwrap_or(Err(lacks_data())),
                came = turn.comes() => came.map_err(|_| lacks_data())?,
            }
            self.node.runtime.when_exclusive(|held| self.begin(held, &turn)).await?;
        }
    }

    fn begin(&self, held: &mut Held, turn: &Turn) -> Result<(), Status> {
        let status = self.node.status();
        if !status.can_feed() || status.standing() != Standing::Ready {
            return Err(lacks_data());
        }
        let slots = held.engine.is_clustered().then(|| self.steady_slots(held)).transpose()?;
        let ranges = slots.as_ref().map(|slots| write_slots(slots.ranges().into_iter())).unwrap_or_default();
        let (mut inlet, (report, ending)) = (Inlet::new(self.snapshots, held, false), watch::channel(None));
        let mut waiting = self.waiting.lock();
        waiting.retain(|(request, grant)| !grant.is_closed() && self.has_reached(*request));
        let taps: Vec<_> = waiting.iter().map(|_| inlet.tap()).collect();
        // Whoever loads the file starts a history of its own, so it names no point.
        let work = move |job: &mut Job| {
            let keys = job.snapshot.census().values().map(|census| census.keys as u64).sum();
            let written = job.write_digested(&mut inlet);
            let (size, sha256) = written.map_err(|error| Status::aborted(format!("the snapshot failed: {error}")))?;
            inlet.finish();
            let summary = Some(api::SnapshotSummary { size, sha256, keys, slots: ranges });
            Ok(api::SnapshotResponse { data: Vec::new(), summary })
        };
        if turn.start(held, slots.as_ref(), work, move |last| _ = report.send(Some(last))) {
            waiting.drain(..).zip(taps).for_each(|((_, grant), tap)| _ = grant.send(Ok((tap, ending.clone()))));
        }
        Ok(())
    }

    fn steady_slots(&self, held: &Held) -> Result<SlotSet, Status> {
        let map = held.engine.slot_map();
        let is_moving = self.migration.list().iter().any(|report| !report.is_finished());
        if is_moving || !map.migrating.is_empty() || !map.importing.is_empty() {
            return Err(Status::failed_precondition("slots are being moved"));
        }
        Ok(Slot::all().filter(|slot| map.is_ours(*slot)).collect())
    }
}
