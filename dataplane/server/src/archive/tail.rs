//! Sends a primary's stream. The caller is no replica: nothing waits for it, and no elector knows of it.

use std::time::Duration;

use redshank_engine::{Held, journal::Reader};
use redshank_node::{HistoryId, Offset};
use redshank_proto::v1 as api;
use tokio::time::{sleep, timeout};
use tonic::Status;

use super::{ArchiveService, Messages, left, write_point};

/// The allocator gives a larger buffer fresh pages each time, and the kernel must clear them.
const SENT_AT_ONCE: usize = 56 << 10;
/// Writes gather for this long, so that they cost no wake-up each.
const PAUSE: Duration = Duration::from_millis(5);
/// How often the role is looked at while the caller or the log is slow.
const GLANCE: Duration = Duration::from_millis(500);

fn superseded() -> Status {
    Status::failed_precondition("it is no longer the primary of that history")
}

impl ArchiveService {
    pub(super) async fn send_tail(
        self,
        from: Option<(HistoryId, Offset)>,
        messages: Messages<api::TailResponse>,
    ) -> Result<(), Status> {
        let (history, reader, opening) =
            self.node.runtime.when_exclusive(|held| self.open(held, from.as_ref())).await?;
        messages.send(Ok(api::TailResponse { opening: Some(opening), ..<_>::default() })).await.map_err(left)?;
        let engine = self.node.runtime.engine;
        // The watermark has passed the stream this far.
        let mut cleared = reader.offset();
        loop {
            if reader.offset() >= cleared {
                sleep(PAUSE).await;
                let end = engine.journal.end().stream;
                if let Ok(reached) = timeout(GLANCE, engine.watermark.reached(engine.journal.last_own_write())).await {
                    cleared = reached.map(|()| end).map_err(|_| superseded())?;
                }
            }
            let Ok(permit) = timeout(GLANCE, messages.reserve()).await else {
                self.require_leading(&history, &reader)?;
                continue;
            };
            let most = cleared.saturating_sub(reader.offset()).min(SENT_AT_ONCE as u64) as usize;
            let mut data = Vec::with_capacity(most);
            engine.journal.read(&reader, most, &mut data);
            let replicated_offset = self.replication.replicated().map(|offset| offset.0);
            // After the read, as the bytes of another history may follow from the instant at which the role changes.
            self.require_leading(&history, &reader)?;
            if !data.is_empty() {
                permit.map_err(left)?.send(Ok(api::TailResponse { opening: None, data, replicated_offset }));
            }
            tokio::task::yield_now().await;
        }
    }

    fn open(
        &self,
        held: &mut Held,
        from: Option<&(HistoryId, Offset)>,
    ) -> Result<(HistoryId, Reader, api::TailOpening), Status> {
        let refused = |refusal: redshank_node::Refusal| Status::failed_precondition(refusal.to_string());
        let at_end = self.replication.follow_own_stream(held).map_err(refused)?;
        let (status, journal) = (self.node.status(), &held.engine.journal);
        journal.forget_told_slots();
        let history = status.history();
        let resumed = from.filter(|(id, offset)| history.shares(id, *offset)).and_then(|it| journal.reader_at(it.1.0));
        let reader = resumed.clone().unwrap_or(at_end);
        let opening = api::TailOpening {
            at: Some(write_point(&history.id, Offset(reader.offset()))),
            resumed: resumed.is_some(),
            fork: history.ancestor.as_ref().map(|(id, offset)| write_point(id, *offset)),
        };
        Ok((history.id.clone(), reader, opening))
    }

    fn require_leading(&self, history: &HistoryId, reader: &Reader) -> Result<(), Status> {
        let (status, end) = (self.node.status(), self.node.runtime.engine.journal.end().stream);
        if !status.is_primary() || status.history().id != *history {
            return Err(superseded());
        }
        if reader.offset() > end {
            return Err(Status::out_of_range("the archive has fallen too far behind"));
        }
        self.require_archived()
    }
}
