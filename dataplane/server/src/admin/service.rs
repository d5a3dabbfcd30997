//! The calls of `redshank.admin.v1.Admin`.

use redshank_engine::{State, VERSION};
use redshank_proto::v1::{self as api, admin_server::Admin};
use tokio_stream::{StreamExt, wrappers::WatchStream};
use tonic::{Request, Response, Status, codegen::BoxStream};

use super::{
    config,
    reading::{Reading, phase},
    roles,
};
use crate::{
    persistence::Purpose,
    replication::Standing,
    server::{Phase, Server},
};

type Reply<T> = Result<Response<T>, Status>;

pub struct AdminService(pub &'static Server);

#[tonic::async_trait]
impl Admin for AdminService {
    type WatchStatusStream = BoxStream<api::WatchStatusResponse>;

    async fn get_status(&self, _: Request<api::GetStatusRequest>) -> Reply<api::GetStatusResponse> {
        Ok(Response::new(api::GetStatusResponse { status: Some(status(self.0).await) }))
    }

    async fn watch_status(&self, _: Request<api::WatchStatusRequest>) -> Reply<Self::WatchStatusStream> {
        let server = self.0;
        let update = move |_| async move { Ok(api::WatchStatusResponse { status: Some(status(server).await) }) };
        Ok(Response::new(Box::pin(WatchStream::new(server.phase.subscribe()).then(update))))
    }

    async fn check_config(&self, request: Request<api::CheckConfigRequest>) -> Reply<api::CheckConfigResponse> {
        let server = self.0;
        let problems = off_thread(move || config::check(server, request.get_ref())).await?;
        Ok(Response::new(api::CheckConfigResponse { problems }))
    }

    async fn apply_config(&self, request: Request<api::ApplyConfigRequest>) -> Reply<api::ApplyConfigResponse> {
        let server = self.0;
        if *server.phase.borrow() != Phase::Serving {
            return Err(Status::unavailable("the server is starting or stopping"));
        }
        Ok(Response::new(off_thread(move || config::apply(server, request.into_inner().text.into())).await?))
    }

    async fn set_roster(&self, request: Request<api::SetRosterRequest>) -> Reply<api::SetRosterResponse> {
        roles::set_roster(self.0, request.into_inner()).map(|()| Response::new(api::SetRosterResponse {}))
    }

    async fn switchover(&self, request: Request<api::SwitchoverRequest>) -> Reply<api::SwitchoverResponse> {
        Ok(Response::new(api::SwitchoverResponse { primary: roles::switchover(self.0, request.into_inner()).await? }))
    }

    async fn appoint(&self, request: Request<api::AppointRequest>) -> Reply<api::AppointResponse> {
        Ok(Response::new(api::AppointResponse { config_epoch: roles::appoint(self.0, request.into_inner()).await? }))
    }

    async fn save(&self, _: Request<api::SaveRequest>) -> Reply<api::SaveResponse> {
        let server = self.0;
        if server.sentinel.is_some() {
            return Err(Status::failed_precondition("a sentinel has no data to save"));
        }
        if phase(server) != Phase::Serving {
            return Err(Status::unavailable("the server is loading or stopping"));
        }
        // Beginning a save waits for the keyspace, which this thread must not.
        let saved = server.control.spawn(server.dumps.save(server)).await;
        saved.map_err(|error| error.to_string()).flatten().map_err(Status::internal)?;
        Ok(Response::new(api::SaveResponse { persistence: Some(persistence(server)) }))
    }
}

async fn off_thread<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T, Status> {
    tokio::task::spawn_blocking(work).await.map_err(|error| Status::internal(error.to_string()))
}

async fn status(server: &'static Server) -> api::Status {
    let reading = Reading::take(server).await;
    let count = |field| reading.number(field).unwrap_or_default() as u64;
    let phase = match phase(server) {
        Phase::Loading => api::Phase::Loading,
        Phase::Serving => api::Phase::Serving,
        Phase::Stopping => api::Phase::Stopping,
    };
    let role = match server.replication.standing() {
        _ if server.sentinel.is_some() => api::Role::Sentinel,
        Standing::Unassigned => api::Role::Unassigned,
        _ if server.engine.state().contains(State::REPLICA) => api::Role::Replica,
        _ => api::Role::Primary,
    };
    api::Status {
        version: VERSION.into(),
        run_id: server.engine.run_id.clone(),
        hostname: nix::unistd::gethostname().unwrap_or_default().to_string_lossy().into(),
        phase: phase.into(),
        role: role.into(),
        keys: reading.by_database("keys").map(|keys| keys.values().sum()),
        used_memory_bytes: count("used_memory"),
        connected_clients: count("connected_clients"),
        persistence: server.sentinel.is_none().then(|| persistence(server)),
        replication: server.sentinel.is_none().then(|| server.replication.describe(server)),
        groups: server.sentinel.as_ref().map(roles::groups).unwrap_or_default(),
        config_digest: server.config_text.digest(),
        roster_revision: server.net.members.roster_revision.lock().clone(),
        users_digest: server.reloads.users.digest(),
        tls_digest: server.reloads.tls.digest(),
        live_copy: server.live_copy.describe(server),
    }
}

fn persistence(server: &Server) -> api::Persistence {
    let dump = server.dumps.status();
    api::Persistence {
        unsaved_changes: dump.unsaved_changes(server.engine),
        saving: server.snapshots.running().is_some_and(|(purpose, _)| purpose == Purpose::Dump),
        last_save_unix_seconds: dump.last_save.seconds(),
        last_save_error: dump.error.unwrap_or_default(),
    }
}
