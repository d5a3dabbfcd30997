//! Live copies with a cluster on either side, from real Valkey and Redis.

mod clusters;
mod contents;
mod cut_overs;
mod destinations;
mod load;
mod single;
mod tls;

use std::fs;

use redshank_proto::v1::{self as api, CutOverMode, admin_client::AdminClient, data_client::DataClient};
use tonic::{Response, Status, transport::Channel};

use crate::{
    cluster::Cluster,
    harness::{
        PATIENCE, Program, Server,
        admin::{TOKEN, signed},
        free_port, wait_until,
    },
};

const QUICK_SYNC: &[&str] = &["--repl-diskless-sync-delay", "0"];

/// The servers that are moved into. The first runs the copier.
struct Destination {
    cluster: Cluster,
    admin_port: u16,
}

impl Destination {
    fn lone(options: &[&str]) -> Self {
        let (mut cluster, admin_port) = (Cluster::new(&[]), free_port());
        cluster
            .nodes
            .push(Program::redshank().prepare(&[&["--admin-load", "yes", "--threads", "2"], options].concat()));
        start_with_admin_api(&mut cluster.nodes[0], admin_port);
        Self { cluster, admin_port }
    }

    /// Its nodes are managed members, which log in to each other with the rights that the operator gives them.
    fn sharded(shards: usize, replicas: usize, options: &[&str]) -> Self {
        let user = "--user member on >secret +psync +replconf +ping +member|at +cluster|syncslots";
        let usual = format!("--admin-load yes --deployment-id new --primaryuser member --primaryauth secret {user}");
        let mut cluster = Cluster::new(&[&usual.split(' ').collect::<Vec<_>>(), options].concat());
        let admin_port = free_port();
        for at in 0..shards * (1 + replicas) {
            let name = format!("127.0.0.{}", at + 10);
            let node = cluster.prepare(&Program::redshank(), &["--member-name", &name, "--bind", &name, "127.0.0.1"]);
            if at == 0 {
                start_with_admin_api(node, admin_port)
            } else {
                node.start()
            }
            if at + 1 == shards {
                cluster.join(shards);
            } else if at >= shards {
                (0..at).for_each(|other| cluster.meet(at, other));
                let replicate = format!("CLUSTER REPLICATE {}", cluster.id(at % shards));
                wait_until("it knows its primary", || cluster.nodes[at].run(&replicate) == "OK");
            }
        }
        cluster.settle();
        Self { cluster, admin_port }
    }

    fn call<T>(&self, call: impl AsyncFnOnce(Channel) -> Result<Response<T>, Status>) -> Result<T, Status> {
        let endpoint = Channel::from_shared(format!("http://127.0.0.1:{}", self.admin_port)).unwrap().timeout(PATIENCE);
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        runtime.block_on(async { call(endpoint.connect_lazy()).await }).map(Response::into_inner)
    }

    fn follow(&self, source: &Server) {
        self.follow_as(request("127.0.0.1", source.port));
    }

    fn follow_as(&self, request: api::FollowRequest) {
        self.call(async |channel| DataClient::new(channel).follow(signed(request)).await).unwrap();
    }

    fn copy(&self) -> api::LiveCopy {
        let request = signed(api::GetStatusRequest {});
        let response = self.call(async |channel| AdminClient::new(channel).get_status(request).await);
        response.unwrap().status.unwrap().live_copy.unwrap()
    }

    #[track_caller]
    fn wait_for_link(&self) {
        wait_until("the copy is in sync", || self.copy().linked);
    }

    #[track_caller]
    fn wait_for_error(&self, text: &str) {
        wait_until(&format!("the copy reports: {text}"), || self.copy().error.contains(text));
    }

    fn try_cut_over(&self, mode: CutOverMode) -> Result<(), String> {
        let request = signed(api::CutOverRequest { mode: mode.into() });
        let response = self.call(async |channel| DataClient::new(channel).cut_over(request).await);
        response.map(drop).map_err(|status| status.message().to_owned())
    }

    /// Tries again and again, as the operator does.
    #[track_caller]
    fn cut_over_when_possible(&self) {
        wait_until("the cut-over succeeds", || self.try_cut_over(CutOverMode::StopWrites).is_ok());
    }
}

fn start_with_admin_api(server: &mut Server, port: u16) {
    server.arguments.extend(["--admin-port", &port.to_string(), "--admin-token-file", "token"].map(String::from));
    fs::write(server.path("token"), TOKEN).unwrap();
    server.start();
}

/// Each has a revision of its own.
fn request(host: &str, port: u16) -> api::FollowRequest {
    let endpoints = vec![api::Endpoint { host: host.into(), port: port.into() }];
    api::FollowRequest { revision: fastrand::u64(..).to_string(), endpoints, ..api::FollowRequest::default() }
}

/// The bus is quick to spread news, as tests wait for that. Redis 7.0 has no setting for it.
fn cluster_of(program: &Program, shards: usize, replicas: usize) -> Cluster {
    let is_old = Program::redis().is_some_and(|redis| redis.0 == program.0);
    let options: &[&str] = if is_old { &[] } else { &["--cluster-ping-interval", "200"] };
    Cluster::form_of(&vec![program.clone(); shards * (1 + replicas)], shards, options)
}

fn full_syncs(server: &Server) -> u32 {
    server.info("sync_full").parse().unwrap()
}
