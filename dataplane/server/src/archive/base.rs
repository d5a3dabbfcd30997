//! Sends a snapshot that names its place in the stream. Unlike a backup's, it has the keys of slots that are arriving,
//! since the stream after it builds on them.

use std::time::Duration;

use redshank_engine::Held;
use redshank_node::{HistoryId, Offset, Purpose, Standing};
use redshank_proto::v1 as api;
use tokio::{
    sync::oneshot,
    time::{sleep, timeout},
};
use tonic::Status;

use super::{ArchiveService, Messages, left, write_point};
use crate::persistence::{
    Job, Turn,
    pipe::{Inlet, Tap},
};

const CATCH_UP: Duration = Duration::from_secs(10);
const GLANCE: Duration = Duration::from_millis(20);

type Begun = (api::BaseOpening, Tap, oneshot::Receiver<std::io::Result<(u64, String)>>);

fn lacks_data<E>(_: E) -> Status {
    Status::failed_precondition("it does not have the data up to that point")
}

impl ArchiveService {
    pub(super) async fn send_base(
        self,
        reached: (HistoryId, Offset),
        messages: Messages<api::BaseResponse>,
    ) -> Result<(), Status> {
        let arrival = async {
            while !self.has_reached(&reached) {
                sleep(GLANCE).await;
            }
        };
        timeout(CATCH_UP, arrival).await.map_err(lacks_data)?;
        let turn = self.snapshots.ask(Purpose::Backup);
        let (opening, mut tap, ending) = loop {
            turn.comes().await.map_err(lacks_data)?;
            if let Some(begun) = self.node.runtime.when_exclusive(|held| self.begin(held, &turn, &reached)).await? {
                break begun;
            }
        };
        drop(turn);
        // A caller that has stalled would keep its share on disk for ever.
        let patience = Duration::from_secs(self.node.runtime.engine.settings().repl_timeout * 5);
        let send = async |message| timeout(patience, messages.send(Ok(message))).await.map_err(left)?.map_err(left);
        let failed = |error: std::io::Error| Status::aborted(format!("the snapshot failed: {error}"));
        send(api::BaseResponse { opening: Some(opening), ..<_>::default() }).await?;
        while let Some(data) = tap.next().await.map_err(failed)? {
            send(api::BaseResponse { data: data.to_vec(), ..<_>::default() }).await?;
        }
        let (size, sha256) = ending.await.map_err(|_| Status::aborted("the server is stopping"))?.map_err(failed)?;
        tracing::info!("Sent a base of {size} bytes to the archive");
        send(api::BaseResponse { sha256, ..<_>::default() }).await
    }

    fn has_reached(&self, (history, offset): &(HistoryId, Offset)) -> bool {
        let status = self.node.status();
        let is_ready = status.can_feed() && status.standing() == Standing::Ready && status.is_streamed();
        is_ready && status.history().id == *history && self.node.offset(&status) >= *offset
    }

    fn begin(&self, held: &mut Held, turn: &Turn, reached: &(HistoryId, Offset)) -> Result<Option<Begun>, Status> {
        self.require_archived()?;
        let point = self.node.point(held).filter(|_| self.has_reached(reached)).ok_or(()).map_err(lacks_data)?;
        let opening = api::BaseOpening { at: Some(write_point(&point.id, point.offset)), database: point.db };
        let (mut inlet, (report, ending)) = (Inlet::new(self.snapshots, held, false), oneshot::channel());
        let tap = inlet.tap();
        let work = move |job: &mut Job| job.write_digested(&mut inlet).inspect(|_| inlet.finish());
        Ok(turn.start(held, None, work, move |outcome| _ = report.send(outcome)).then_some((opening, tap, ending)))
    }
}
