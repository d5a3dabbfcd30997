//! The gRPC port: its limits, its authentication, and the standard health and reflection services.

use std::{convert::Infallible, sync::Arc, time::Duration};

use hyper::{Request, Response, body::Incoming, header::AUTHORIZATION, server::conn::http2, service::service_fn};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use redshank_config::Config;
use redshank_proto::v1::{
    admin_server::{self, AdminServer},
    archive_server::ArchiveServer,
    cluster_server::ClusterServer,
    data_server::DataServer,
};
use ring::digest::{Digest, SHA256, digest};
use subtle::ConstantTimeEq;
use tokio::net::TcpStream;
use tonic::{Status, body::Body, server::NamedService};
use tonic_health::{
    ServingStatus,
    pb::health_server::{self, HealthServer},
    server::{HealthReporter, HealthService},
};
use tower::{Service, ServiceExt, util::BoxCloneSyncService};

use super::cluster::ClusterService;
use super::{accept::Trust, config::ConfigText, reading::unready, service::AdminService};
use crate::{archive::ArchiveService, net::tls::Port, server::Server, transfer::DataService};

const MAX_MESSAGE: usize = 1 << 20;
/// Health is open to all, so its requests get little room.
const MAX_HEALTH_MESSAGE: usize = 1 << 10;
const MAX_TOKEN: usize = 4 << 10;
const MAX_CALLS_AT_ONCE: u32 = 32;
/// A peer that has been silent this long is pinged, and dropped if it does not answer.
const KEEPALIVE: Duration = Duration::from_secs(30);

type Route = (&'static str, BoxCloneSyncService<Request<Incoming>, Response<Body>, Infallible>);

#[derive(Clone)]
pub struct Api {
    server: &'static Server,
    routes: Arc<[Route]>,
    /// Digests are compared, so that timing tells neither the token nor its length.
    token: Digest,
}

impl Api {
    /// It needs the admin thread's runtime.
    pub fn new(server: &'static Server, text: &'static ConfigText, config: &Config) -> Result<Self, String> {
        let token = read_token(config).map_err(|cause| format!("admin-token-file: {cause}"))?;
        let reporter = HealthReporter::new();
        let health = HealthServer::new(HealthService::from_health_reporter(reporter.clone()));
        tokio::spawn(report_health(server, reporter));
        let reflection = || {
            tonic_reflection::server::Builder::configure()
                .register_encoded_file_descriptor_set(redshank_proto::DESCRIPTORS)
                .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
        };
        let archive =
            ArchiveService { node: server.node, snapshots: server.disk.snapshots, replication: server.replication };
        let routes = [
            route(ArchiveServer::new(archive).max_decoding_message_size(MAX_MESSAGE)),
            route(AdminServer::new(AdminService(server, text)).max_decoding_message_size(MAX_MESSAGE)),
            route(ClusterServer::new(ClusterService::new(server)).max_decoding_message_size(MAX_MESSAGE)),
            route(DataServer::new(DataService(server.transfer)).max_decoding_message_size(MAX_MESSAGE)),
            route(health.max_decoding_message_size(MAX_HEALTH_MESSAGE)),
            route(reflection().build_v1().map_err(|error| error.to_string())?),
            route(reflection().build_v1alpha().map_err(|error| error.to_string())?),
        ];
        Ok(Self { server, routes: routes.into(), token: digest(&SHA256, &token) })
    }

    pub async fn serve(self, stream: TcpStream, trust: Trust) {
        let Ok(stream) = self.server.net.tls.accept(Port::Admin, stream).await else { return };
        let service = service_fn(move |request| self.clone().call(request, trust.clone()));
        let mut options = http2::Builder::new(TokioExecutor::new());
        options.timer(TokioTimer::new()).keep_alive_interval(KEEPALIVE).max_concurrent_streams(MAX_CALLS_AT_ONCE);
        let _ = options.serve_connection(TokioIo::new(stream), service).await;
    }

    async fn call(self, request: Request<Incoming>, trust: Trust) -> Result<Response<Body>, Infallible> {
        let name = request.uri().path().split('/').nth(1).unwrap_or_default();
        if self.is_authentic(&request) {
            trust.grant();
        } else if name != health_server::SERVICE_NAME {
            return Ok(Status::unauthenticated("send `authorization: Bearer TOKEN` with the admin token").into_http());
        }
        match self.routes.iter().find(|(known, _)| *known == name) {
            Some((_, service)) => service.clone().oneshot(request).await,
            None => Ok(Status::unimplemented("there is no such service").into_http()),
        }
    }

    fn is_authentic(&self, request: &Request<Incoming>) -> bool {
        let header = request.headers().get(AUTHORIZATION).and_then(|value| value.as_bytes().split_at_checked(7));
        header.is_some_and(|(scheme, token)| {
            scheme.eq_ignore_ascii_case(b"Bearer ") && digest(&SHA256, token).as_ref().ct_eq(self.token.as_ref()).into()
        })
    }
}

fn route<S>(service: S) -> Route
where
    S: Service<Request<Incoming>, Response = Response<Body>, Error = Infallible, Future: Send>,
    S: NamedService + Clone + Send + Sync + 'static,
{
    (S::NAME, BoxCloneSyncService::new(service))
}

fn read_token(config: &Config) -> Result<Vec<u8>, String> {
    let path = config.dir.join(config.admin_token_file.as_ref().ok_or("admin-port needs it")?);
    let bytes =
        redshank_config::read_text(&path).map_err(|error| format!("cannot read {}: {error}", path.display()))?;
    let token = bytes.strip_suffix(b"\r\n").or(bytes.strip_suffix(b"\n")).unwrap_or(&bytes);
    if !(1..=MAX_TOKEN).contains(&token.len()) || !token.iter().all(u8::is_ascii_graphic) {
        return Err(format!("the token must be 1 to {MAX_TOKEN} printable ASCII characters, with no spaces"));
    }
    Ok(token.to_vec())
}

/// The server as a whole is healthy while it is ready. The admin service is so from the start.
async fn report_health(server: &'static Server, reporter: HealthReporter) {
    let mut phases = server.node.announcements();
    loop {
        let is_serving = unready(server).is_none();
        let status = if is_serving { ServingStatus::Serving } else { ServingStatus::NotServing };
        reporter.set_service_status("", status).await;
        reporter.set_service_status(admin_server::SERVICE_NAME, ServingStatus::Serving).await;
        if phases.changed().await.is_err() {
            return;
        }
    }
}
