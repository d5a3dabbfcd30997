//! Sends a snapshot to a caller of the admin API. As with a replica, a slow caller never slows the writers.

use std::{
    io::{self, Write},
    time::Duration,
};

use redshank_engine::{Context, State};
use redshank_proto::v1 as api;
use redshank_store::{Slot, SlotSet};
use ring::digest::{self, SHA256};
use tokio::{
    sync::{mpsc, oneshot},
    time::{Instant, sleep, timeout},
};
use tokio_stream::wrappers::ReceiverStream;
use tonic::Status;

use crate::{
    cluster::write_slots,
    persistence::{Job, Purpose},
    replication::{
        Standing,
        pipe::{Inlet, Tap},
    },
    server::Server,
};

const CATCH_UP: Duration = Duration::from_secs(30);
const GLANCE: Duration = Duration::from_millis(20);

type Message = Result<api::SnapshotResponse, Status>;
type Outcome = oneshot::Receiver<io::Result<api::SnapshotSummary>>;

pub fn stream(server: &'static Server, request: api::SnapshotRequest) -> ReceiverStream<Message> {
    let (messages, stream) = mpsc::channel(2);
    server.control.spawn(async move {
        tokio::select! {
            sent = send(server, request, &messages) => drop(messages.send(sent).await),
            () = messages.closed() => {}
        }
    });
    ReceiverStream::new(stream)
}

/// Sends the data, and returns the last message.
async fn send(server: &'static Server, request: api::SnapshotRequest, messages: &mpsc::Sender<Message>) -> Message {
    let deadline = Instant::now() + CATCH_UP;
    while !has_reached(server, request) {
        if Instant::now() > deadline {
            return Err(Status::failed_precondition("it has not caught up with that point"));
        }
        sleep(GLANCE).await;
    }
    let (mut tap, outcome) = loop {
        server.snapshots.idle().await;
        match server.when_exclusive(|cx| begin(cx, request)).await? {
            Some(begun) => break begun,
            None => sleep(GLANCE).await,
        }
    };
    while let Ok(Some(data)) = tap.next().await {
        // A caller that has stalled would keep saves and full syncs from starting.
        let patience = Duration::from_secs(server.engine.settings().repl_timeout * 5);
        let sent = timeout(patience, messages.send(Ok(api::SnapshotResponse { data: data.to_vec(), summary: None })));
        sent.await.ok().and_then(Result::ok).ok_or(Status::aborted("the caller has stopped reading"))?;
    }
    let summary = outcome.await.unwrap_or_else(|_| Err(io::Error::other("the server is stopping")));
    let summary = summary.map_err(|error| Status::aborted(format!("the snapshot failed: {error}")))?;
    tracing::info!("Sent a backup of {} keys", summary.keys);
    Ok(api::SnapshotResponse { data: Vec::new(), summary: Some(summary) })
}

/// An offset in another era counts other writes.
fn has_reached(server: &Server, point: api::SnapshotRequest) -> bool {
    let progress = server.replication.progress(server.engine);
    point == api::SnapshotRequest::default() || (progress.era == point.era && progress.offset >= point.offset)
}

/// Marks the instant, unless another snapshot is running.
fn begin(cx: &mut Context, request: api::SnapshotRequest) -> Result<Option<(Tap, Outcome)>, Status> {
    let (server, engine) = (Server::of(cx.engine), cx.engine);
    let is_cut_off = engine.state().contains(State::REPLICA) && !server.replication.progress(engine).is_linked;
    let is_whole = !engine.state().contains(State::LOADING) && server.replication.standing() == Standing::Ready;
    if is_cut_off || !is_whole || !has_reached(server, request) {
        return Err(Status::failed_precondition("it does not have its primary's data"));
    }
    let slots = engine.is_clustered().then(|| steady_slots(server)).transpose()?;
    let ranges = slots.as_ref().map(|slots| write_slots(slots.ranges().into_iter())).unwrap_or_default();
    let mut inlet = Inlet::new(engine.backlog.clone(), cx.settings().dir.clone(), false);
    let (tap, (report, outcome)) = (inlet.tap(), oneshot::channel());
    let work = move |job: &mut Job| {
        // Whoever loads the file starts a history of its own.
        job.preamble.aux.retain(|(name, _)| !name.starts_with("repl-"));
        let keys = job.snapshot.census().values().map(|census| census.keys as u64).sum();
        let mut digest = digest::Context::new(&SHA256);
        let size = job.write(Digesting(&mut inlet, &mut digest))?;
        inlet.finish();
        let sha256 = digest.finish().as_ref().iter().map(|byte| format!("{byte:02x}")).collect();
        Ok(api::SnapshotSummary { size, sha256, keys, slots: ranges })
    };
    let has_begun = server.snapshots.start_within(cx, Purpose::Backup, slots.as_ref(), work, |it| _ = report.send(it));
    Ok(has_begun.then_some((tap, outcome)))
}

fn steady_slots(server: &Server) -> Result<SlotSet, Status> {
    let map = server.engine.slot_map();
    let is_moving = server.migration.list().iter().any(|report| !report.is_finished());
    if is_moving || !map.migrating.is_empty() || !map.importing.is_empty() {
        return Err(Status::failed_precondition("slots are being moved"));
    }
    Ok(Slot::all().filter(|slot| map.is_ours(*slot)).collect())
}

struct Digesting<'a, W>(W, &'a mut digest::Context);

impl<W: Write> Write for Digesting<'_, W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(bytes).inspect(|&written| self.1.update(&bytes[..written]))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}
