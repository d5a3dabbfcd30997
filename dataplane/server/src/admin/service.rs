//! The calls of `redshank.admin.v1.Admin`.

use std::time::Duration;

use redshank_engine::{VERSION, stats::hot::Scope};
use redshank_node::Role;
use redshank_proto::v1::{self as api, admin_server::Admin};
use tokio_stream::{StreamExt, wrappers::WatchStream};
use tonic::{Request, Response, Status, codegen::BoxStream};

use super::{
    config::{self, ConfigText},
    reading::Reading,
    roles,
};
use crate::{node::Phase, server::Server};

const MAX_TOP: usize = 1000;
const MAX_WATCH: Duration = Duration::from_secs(60);
const MAX_KEY_BYTES: usize = 256;

type Reply<T> = Result<Response<T>, Status>;

#[derive(Clone, Copy)]
pub struct AdminService(pub &'static Server, pub &'static ConfigText);

impl AdminService {
    fn running(self) -> Result<Self, Status> {
        let status = self.0.node.status();
        let is_running = !status.is_starting() && status.leaving().is_none();
        is_running.then_some(self).ok_or_else(|| Status::unavailable("the server is starting or stopping"))
    }
}

#[tonic::async_trait]
impl Admin for AdminService {
    type WatchStatusStream = BoxStream<api::WatchStatusResponse>;

    async fn get_status(&self, _: Request<api::GetStatusRequest>) -> Reply<api::GetStatusResponse> {
        Ok(Response::new(api::GetStatusResponse { status: Some(status(self.0, self.1)) }))
    }

    async fn watch_status(&self, _: Request<api::WatchStatusRequest>) -> Reply<Self::WatchStatusStream> {
        let Self(server, text) = *self;
        let update = move |_| async move { Ok(api::WatchStatusResponse { status: Some(status(server, text)) }) };
        Ok(Response::new(Box::pin(WatchStream::new(server.node.announcements()).then(update))))
    }

    async fn check_config(&self, request: Request<api::CheckConfigRequest>) -> Reply<api::CheckConfigResponse> {
        let server = self.0;
        let problems = off_thread(move || config::check(server, request.get_ref())).await?;
        Ok(Response::new(api::CheckConfigResponse { problems }))
    }

    async fn apply_config(&self, request: Request<api::ApplyConfigRequest>) -> Reply<api::ApplyConfigResponse> {
        let Self(server, text) = self.running()?;
        Ok(Response::new(off_thread(move || config::apply(server, text, request.into_inner().text.into())).await?))
    }

    async fn restore_settings(&self, _: Request<api::RestoreSettingsRequest>) -> Reply<api::RestoreSettingsResponse> {
        let Self(server, text) = self.running()?;
        let restored = off_thread(move || config::restore(server, text)).await?;
        restored.map_err(|error| Status::failed_precondition(error.to_string()))?;
        Ok(Response::new(api::RestoreSettingsResponse {}))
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

    async fn set_quorum_member(
        &self,
        request: Request<api::SetQuorumMemberRequest>,
    ) -> Reply<api::SetQuorumMemberResponse> {
        roles::set_quorum_member(self.0, request.into_inner()).await?;
        Ok(Response::new(api::SetQuorumMemberResponse {}))
    }

    async fn force_quorum(&self, _: Request<api::ForceQuorumRequest>) -> Reply<api::ForceQuorumResponse> {
        self.0.quorum.force(true).map_err(roles::unchanged)?;
        Ok(Response::new(api::ForceQuorumResponse {}))
    }

    async fn get_top(&self, request: Request<api::GetTopRequest>) -> Reply<api::GetTopResponse> {
        let (engine, count) = (self.0.engine, request.get_ref().count as usize);
        if count > MAX_TOP {
            return Err(Status::invalid_argument(format!("count is more than {MAX_TOP}")));
        }
        let commands = engine.slowest_commands(count).into_iter().map(|it| api::SlowCommand {
            microseconds: it.micros,
            unix_seconds: it.unix_seconds,
            arguments: it.arguments,
            client_address: it.address,
        });
        let keys = off_thread(move || engine.biggest_keys(count)).await?.into_iter().map(|it| api::BigKey {
            key: it.key,
            database: it.db,
            kind: it.kind.into(),
            memory_bytes: it.bytes as u64,
        });
        Ok(Response::new(api::GetTopResponse { commands: commands.collect(), keys: keys.collect() }))
    }

    async fn get_hot_keys(&self, request: Request<api::GetHotKeysRequest>) -> Reply<api::GetHotKeysResponse> {
        let api::GetHotKeysRequest { count, milliseconds } = request.into_inner();
        let (count, duration) = (count as usize, Duration::from_millis(milliseconds.into()));
        if count > MAX_TOP || duration > MAX_WATCH {
            return Err(Status::invalid_argument(format!("count is more than {MAX_TOP}, or the time over a minute")));
        }
        let watch = self.0.engine.watch_keys(Scope { sample: 1, slots: None, duration: Some(duration) });
        tokio::time::sleep(duration).await;
        self.0.engine.stop_watching(&watch);
        let keys = watch.by_nanos(count).into_iter().map(|(key, nanos)| api::HotKey {
            key: key[..key.len().min(MAX_KEY_BYTES)].to_vec(),
            microseconds: nanos.div_ceil(1000),
        });
        let total_microseconds = watch.totals().all.nanos.div_ceil(1000);
        Ok(Response::new(api::GetHotKeysResponse { keys: keys.collect(), total_microseconds }))
    }

    async fn save(&self, _: Request<api::SaveRequest>) -> Reply<api::SaveResponse> {
        let server = self.0;
        if server.sentinel.is_some() {
            return Err(Status::failed_precondition("a sentinel has no data to save"));
        }
        if server.node.phase() != Phase::Serving {
            return Err(Status::unavailable("the server is loading or stopping"));
        }
        // Beginning a save waits for the keyspace, which this thread must not.
        let saved = server.runtime.control.spawn(server.disk.dumps.save()).await;
        saved
            .map_err(|error| Status::internal(error.to_string()))?
            .map_err(|error| Status::internal(error.to_string()))?;
        Ok(Response::new(api::SaveResponse { persistence: Some(persistence(server)) }))
    }
}

async fn off_thread<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T, Status> {
    tokio::task::spawn_blocking(work).await.map_err(|error| Status::internal(error.to_string()))
}

fn status(server: &'static Server, text: &ConfigText) -> api::Status {
    let reading = Reading::take(server);
    let count = |field| reading.number(field).unwrap_or_default() as u64;
    let phase = match server.node.phase() {
        Phase::Loading => api::Phase::Loading,
        Phase::Serving => api::Phase::Serving,
        Phase::Stopping => api::Phase::Stopping,
    };
    let role = match server.node.status().role() {
        _ if server.sentinel.is_some() => api::Role::Sentinel,
        Role::Unassigned => api::Role::Unassigned,
        Role::Replica(_) => api::Role::Replica,
        Role::Primary | Role::Candidate(_) => api::Role::Primary,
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
        replication: server.sentinel.is_none().then(|| server.replication.describe()),
        groups: server.sentinel.as_ref().map(roles::groups).unwrap_or_default(),
        config_digest: text.digest(),
        changed_settings: text.changed(&server.engine.settings()).into_iter().map(|(name, _)| name.into()).collect(),
        roster_revision: server.net.members.roster_revision.lock().clone(),
        users_digest: server.reloads.users.digest(),
        tls_digest: server.reloads.tls.digest(),
        quorum: server.quorum.describe(),
        live_copy: server.transfer.live_copy.describe(),
        // After the digest, so that a file which forbids loads is never shown without the last load that it followed.
        last_load: server.transfer.last_load.describe(),
    }
}

fn persistence(server: &Server) -> api::Persistence {
    let dump = server.disk.dumps.status();
    api::Persistence {
        unsaved_changes: dump.unsaved_changes(server.engine),
        saving: server.disk.dumps.running().is_some(),
        last_save_unix_seconds: dump.last_save.seconds(),
        last_save_error: dump.error.map(|error| error.to_string()).unwrap_or_default(),
    }
}
