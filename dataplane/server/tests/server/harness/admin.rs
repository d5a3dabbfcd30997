//! Talks to a server's HTTP port and admin API.

use std::{
    fs,
    io::{Read, Write},
    net::TcpStream,
};

use redshank_proto::v1::{self as api, admin_client::AdminClient};
use tonic::{Request, Response, Status, transport::Channel};
use tonic_health::pb::{HealthCheckRequest, health_check_response::ServingStatus, health_client::HealthClient};

use super::{PATIENCE, Program, Server, free_port};

pub const TOKEN: &str = "the-admin-token";

/// A server with its HTTP port and its admin API on.
pub struct Managed {
    pub server: Server,
    pub http: u16,
    pub grpc: u16,
}

impl Managed {
    pub fn prepare(options: &[&str]) -> Self {
        let (http, grpc) = (free_port(), free_port());
        let ports = ["--http-port", &http.to_string(), "--admin-port", &grpc.to_string()];
        let server = Program::redshank().prepare(&[&ports, &["--admin-token-file", "token"][..], options].concat());
        fs::write(server.path("token"), format!("{TOKEN}\n")).unwrap();
        Self { server, http, grpc }
    }

    pub fn start(options: &[&str]) -> Self {
        let mut managed = Self::prepare(options);
        managed.server.start();
        managed
    }

    /// The status code and the body of the answer to these bytes, if there is one.
    pub fn exchange(&self, request: &[u8]) -> Option<(u16, String)> {
        let (mut stream, mut answer) = (TcpStream::connect(("127.0.0.1", self.http)).ok()?, String::new());
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        let _ = stream.write_all(request);
        let _ = stream.read_to_string(&mut answer);
        Some((answer.get(9..12)?.parse().ok()?, answer.split_once("\r\n\r\n")?.1.to_owned()))
    }

    pub fn get(&self, path: &str) -> (u16, String) {
        self.exchange(format!("GET {path} HTTP/1.1\r\nHost: test\r\n\r\n").as_bytes()).unwrap_or_default()
    }

    pub fn metric(&self, series: &str) -> Option<f64> {
        self.get("/metrics").1.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' ')?.parse().ok())
    }

    pub fn channel(&self) -> Channel {
        Channel::from_shared(format!("http://127.0.0.1:{}", self.grpc)).unwrap().timeout(PATIENCE).connect_lazy()
    }

    pub fn admin(&self) -> AdminClient<Channel> {
        AdminClient::new(self.channel())
    }

    /// Makes a call from a test that has no runtime.
    pub fn call<T>(
        &self,
        call: impl AsyncFnOnce(AdminClient<Channel>) -> Result<Response<T>, Status>,
    ) -> Result<T, Status> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        runtime.block_on(async { call(self.admin()).await }).map(Response::into_inner)
    }

    pub fn status_now(&self) -> api::Status {
        self.call(async |mut admin| admin.get_status(signed(api::GetStatusRequest {})).await).unwrap().status.unwrap()
    }

    pub async fn status(&self) -> api::Status {
        self.admin().get_status(signed(api::GetStatusRequest {})).await.unwrap().into_inner().status.unwrap()
    }

    pub async fn health(&self) -> ServingStatus {
        HealthClient::new(self.channel()).check(HealthCheckRequest::default()).await.unwrap().get_ref().status()
    }
}

pub fn with_header<T>(message: T, authorization: &str) -> Request<T> {
    let mut request = Request::new(message);
    request.metadata_mut().insert("authorization", authorization.parse().unwrap());
    request
}

pub fn signed<T>(message: T) -> Request<T> {
    with_header(message, &format!("Bearer {TOKEN}"))
}
