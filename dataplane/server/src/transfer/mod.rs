//! The calls of `redshank.admin.v1.Data`, by which whole data sets leave and enter a server.
//!
//! It is given the node, the network, persistence, replication, the cluster and the moves of slots. It may take
//! snapshots, begin a load, have replication follow a server outside the deployment, and replay such servers' writes
//! into primaries. Of the moves it only asks whether any is running, and borrows their command.

mod copier;
mod fence;
mod intake;
mod live_copy;
mod load;
mod snapshot;
mod source;

use redshank_proto::v1::{self as api, data_server::Data};
use tonic::{Request, Response, Status, Streaming, codegen::BoxStream};

pub use self::source::FENCE;
use self::{intake::Intake, live_copy::LiveCopy, load::LastLoad, snapshot::Backups};
use crate::{
    cluster::Cluster,
    migration::Migration,
    net::Net,
    node::{Node, Phase},
    persistence::Persistence,
    replication::Replication,
    runtime::lasting,
};

pub struct Transfer {
    node: &'static Node,
    disk: &'static Persistence,
    backups: Backups,
    pub intake: &'static Intake,
    pub live_copy: LiveCopy,
    pub last_load: LastLoad,
}

type Reply<T> = Result<Response<T>, Status>;

pub struct DataService(pub &'static Transfer);

#[tonic::async_trait]
impl Data for DataService {
    type SnapshotStream = BoxStream<api::SnapshotResponse>;

    async fn snapshot(&self, request: Request<api::SnapshotRequest>) -> Reply<Self::SnapshotStream> {
        Ok(Response::new(Box::pin(self.serving()?.backups.stream(request.into_inner()))))
    }

    async fn load(&self, request: Request<Streaming<api::LoadRequest>>) -> Reply<api::LoadResponse> {
        let keys = load::load(self.serving()?, request.into_inner()).await?;
        Ok(Response::new(api::LoadResponse { keys }))
    }

    async fn follow(&self, request: Request<api::FollowRequest>) -> Reply<api::FollowResponse> {
        let transfer = self.serving()?;
        transfer.on_control(transfer.live_copy.follow(request.into_inner())).await?;
        Ok(Response::new(api::FollowResponse {}))
    }

    async fn cut_over(&self, request: Request<api::CutOverRequest>) -> Reply<api::CutOverResponse> {
        let (transfer, mode) = (self.serving()?, request.get_ref().mode());
        transfer.on_control(transfer.live_copy.cut_over(mode, transfer.secure())).await?;
        Ok(Response::new(api::CutOverResponse {}))
    }
}

impl DataService {
    fn serving(&self) -> Result<&'static Transfer, Status> {
        match self.0.node.phase() {
            _ if self.0.node.runtime.engine.settings().is_sentinel => {
                Err(Status::failed_precondition("a sentinel has no data"))
            }
            Phase::Serving => Ok(self.0),
            _ => Err(Status::unavailable("the server is loading or stopping")),
        }
    }
}

impl Transfer {
    pub fn new(
        node: &'static Node,
        net: &'static Net,
        disk: &'static Persistence,
        replication: &'static Replication,
        cluster: &'static Cluster,
        migration: &'static Migration,
    ) -> Self {
        let backups = Backups::new(node, disk.snapshots, replication, migration);
        let intake = lasting(Intake::new(node, disk, replication, cluster));
        migration.copy_handler.get_or_init(|| Box::new(move |cx, args| intake.answer(cx, args)));
        let live_copy = LiveCopy::new(node, net, replication, intake);
        Self { node, disk, backups, intake, live_copy, last_load: LastLoad::default() }
    }

    /// For work that waits for the keyspace, which the admin thread must not, and that goes on if its caller leaves.
    async fn on_control<T: Send + 'static>(
        &self,
        work: impl Future<Output = Result<T, Status>> + Send + 'static,
    ) -> Result<T, Status> {
        self.node.runtime.control.spawn(work).await.map_err(|error| Status::internal(error.to_string()))?
    }

    async fn secure(&self) -> Result<(), Status> {
        secure(self.node, self.disk).await
    }
}

/// Returns once a restart would load the data, if the settings keep any.
async fn secure(node: &Node, disk: &'static Persistence) -> Result<(), Status> {
    let failed = |cause: &dyn std::error::Error| Status::internal(format!("cannot put the data on disk: {cause}"));
    disk.aof.secure().await.map_err(|cause| failed(&cause))?;
    if node.status().policy().has_save_points {
        disk.dumps.save().await.map_err(|cause| failed(&cause))?;
    }
    node.status().require_whole().map_err(|refusal| failed(&refusal))
}

fn may_load(node: &Node) -> Result<(), Status> {
    if node.status().policy().has_quorum {
        return Err(Status::failed_precondition(redshank_node::Refusal::Quorum.to_string()));
    }
    let is_allowed = node.runtime.engine.settings().admin_load;
    is_allowed.then_some(()).ok_or(Status::failed_precondition("this would replace the data, and admin-load is off"))
}
