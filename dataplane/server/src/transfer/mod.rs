//! The calls of `redshank.admin.v1.Data`, by which whole data sets leave and enter a server.

mod live_copy;
mod load;
mod snapshot;

pub use live_copy::LiveCopy;
use redshank_engine::State;
use redshank_proto::v1::{self as api, data_server::Data};
use tonic::{Request, Response, Status, Streaming, codegen::BoxStream};

use crate::{
    admin,
    server::{Phase, Server},
};

type Reply<T> = Result<Response<T>, Status>;

pub struct DataService(pub &'static Server);

#[tonic::async_trait]
impl Data for DataService {
    type SnapshotStream = BoxStream<api::SnapshotResponse>;

    async fn snapshot(&self, request: Request<api::SnapshotRequest>) -> Reply<Self::SnapshotStream> {
        Ok(Response::new(Box::pin(snapshot::stream(self.serving()?, request.into_inner()))))
    }

    async fn load(&self, request: Request<Streaming<api::LoadRequest>>) -> Reply<api::LoadResponse> {
        let keys = load::load(self.serving()?, request.into_inner()).await?;
        Ok(Response::new(api::LoadResponse { keys }))
    }

    async fn follow(&self, request: Request<api::FollowRequest>) -> Reply<api::FollowResponse> {
        let server = self.serving()?;
        on_control(server, server.live_copy.follow(server, request.into_inner())).await?;
        Ok(Response::new(api::FollowResponse {}))
    }

    async fn cut_over(&self, request: Request<api::CutOverRequest>) -> Reply<api::CutOverResponse> {
        let server = self.serving()?;
        on_control(server, server.live_copy.cut_over(server, request.get_ref().mode())).await?;
        Ok(Response::new(api::CutOverResponse {}))
    }
}

impl DataService {
    fn serving(&self) -> Result<&'static Server, Status> {
        match admin::phase(self.0) {
            _ if self.0.sentinel.is_some() => Err(Status::failed_precondition("a sentinel has no data")),
            Phase::Serving => Ok(self.0),
            _ => Err(Status::unavailable("the server is loading or stopping")),
        }
    }
}

/// For work that waits for the keyspace, which the admin thread must not, and that goes on if its caller leaves.
async fn on_control<T: Send + 'static>(
    server: &Server,
    work: impl Future<Output = Result<T, Status>> + Send + 'static,
) -> Result<T, Status> {
    server.control.spawn(work).await.map_err(|error| Status::internal(error.to_string()))?
}

fn may_load(server: &Server) -> Result<(), Status> {
    let is_allowed = server.engine.settings().admin_load;
    is_allowed.then_some(()).ok_or(Status::failed_precondition("this would replace the data, and admin-load is off"))
}

/// Returns once a restart would load the data, if the settings keep any.
async fn secure(server: &'static Server) -> Result<(), Status> {
    let failed = |cause| Status::internal(format!("cannot put the data on disk: {cause}"));
    server.aof.secure(server).await.map_err(failed)?;
    if !server.engine.settings().save.is_empty() && !server.engine.state().contains(State::LOADING) {
        server.dumps.save(server).await.map_err(failed)?;
    }
    Ok(())
}
