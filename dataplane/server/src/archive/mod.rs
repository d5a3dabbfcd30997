//! The calls of `redshank.admin.v1.Archive`, by which an archive follows this server.
//!
//! It is given the node, the snapshots and replication. It reads the stream and takes snapshots, and changes no data.

mod base;
mod tail;

use redshank_node::{HistoryId, Offset};
use redshank_proto::v1::{self as api, archive_server::Archive};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status, codegen::BoxStream};

use crate::{node::Node, persistence::Snapshots, replication::Replication};

#[derive(Clone, Copy)]
pub struct ArchiveService {
    pub node: &'static Node,
    pub snapshots: &'static Snapshots,
    pub replication: &'static Replication,
}

type Messages<T> = mpsc::Sender<Result<T, Status>>;

#[tonic::async_trait]
impl Archive for ArchiveService {
    type TailStream = BoxStream<api::TailResponse>;
    type BaseStream = BoxStream<api::BaseResponse>;

    async fn tail(&self, request: Request<api::TailRequest>) -> Result<Response<Self::TailStream>, Status> {
        let (service, from) = (*self, request.into_inner().from.and_then(read_point));
        self.stream(move |messages| service.send_tail(from, messages))
    }

    async fn base(&self, request: Request<api::BaseRequest>) -> Result<Response<Self::BaseStream>, Status> {
        let (service, reached) = (*self, request.into_inner().reached.and_then(read_point));
        let reached = reached.ok_or(Status::invalid_argument("it needs a point that the data must have reached"))?;
        self.stream(move |messages| service.send_base(reached, messages))
    }
}

impl ArchiveService {
    /// The work waits for the keyspace, which the admin thread must not. It ends when the caller leaves.
    fn stream<T: Send + 'static, F: Future<Output = Result<(), Status>> + Send + 'static>(
        &self,
        work: impl FnOnce(Messages<T>) -> F,
    ) -> Result<Response<BoxStream<T>>, Status> {
        self.require_archived()?;
        let (messages, stream) = mpsc::channel(8);
        let work = work(messages.clone());
        self.node.runtime.control.spawn(async move {
            tokio::select! {
                outcome = work => if let Err(status) = outcome {
                    let _ = messages.send(Err(status)).await;
                },
                () = messages.closed() => {}
            }
        });
        Ok(Response::new(Box::pin(ReceiverStream::new(stream))))
    }

    /// While a restore goes on, some shards have the old data and some the new, which no client ever sees.
    fn require_archived(&self) -> Result<(), Status> {
        let settings = self.node.runtime.engine.settings();
        Err(Status::failed_precondition(match () {
            () if settings.is_sentinel => "a sentinel has no data",
            () if !settings.repl_timestamp_enabled => "repl-timestamp-enabled is off",
            () if settings.admin_load => "its data is being restored",
            () => return Ok(()),
        }))
    }
}

fn read_point(point: api::StreamPoint) -> Option<(HistoryId, Offset)> {
    HistoryId::parse(point.history.as_bytes()).zip(Some(Offset(point.offset)))
}

fn write_point(history: &HistoryId, offset: Offset) -> api::StreamPoint {
    api::StreamPoint { history: history.to_string(), offset: offset.0 }
}

fn left<E>(_: E) -> Status {
    Status::aborted("the caller has stopped reading")
}
