//! The `redshank-operator` program.

use std::{
    error::Error,
    io::Write,
    net::{Ipv4Addr, Ipv6Addr},
    process::ExitCode,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

use clap::{Parser, Subcommand};
use k8s_openapi::jiff::Timestamp;
use kube::{Api, Client, Config, client::ClientBuilder};
use redshank_operator::{
    api,
    controller::{self, Context, Site},
    http, job,
    leader::Election,
    metrics::Metrics,
};
use tokio::{
    net::TcpListener,
    signal::unix::{SignalKind, signal},
};
use tower::util::MapRequestLayer;
use tracing::Level;
use tracing_subscriber::{filter::Targets, prelude::*};

/// Runs Redshank deployments on Kubernetes.
#[derive(Parser)]
#[command(version)]
struct Options {
    #[command(subcommand)]
    command: Option<Command>,

    /// Serve this namespace alone, instead of all.
    #[arg(long, value_name = "NAMESPACE")]
    watch_namespace: Option<String>,

    /// The server image of new resources that name none.
    #[arg(long, value_name = "IMAGE", default_value = concat!("localhost/redshank:", env!("CARGO_PKG_VERSION")))]
    default_image: String,

    /// The image of the Jobs that back up and restore, which is this program's own.
    #[arg(long, value_name = "IMAGE", default_value = concat!("localhost/redshank-operator:", env!("CARGO_PKG_VERSION")))]
    job_image: String,

    /// The Lease, in the operator's own namespace, on which its replicas elect a leader.
    #[arg(long, value_name = "NAME", default_value = "redshank-operator")]
    lease: String,

    /// The port of /metrics, /livez and /readyz.
    #[arg(long, value_name = "PORT", default_value_t = 8080)]
    http_port: u16,

    /// error, warn, info or debug.
    #[arg(long, value_name = "LEVEL", default_value = "info")]
    log_level: Level,
}

#[derive(Subcommand)]
enum Command {
    /// Print the CustomResourceDefinitions.
    Crds,
    /// Carry out a backup, a restore or a purge. The operator starts this in a Job.
    Job,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let options = Options::parse();
    // Libraries stay at warnings, because their debug output can quote a Secret.
    let levels = Targets::new().with_default(Level::WARN).with_target("redshank_operator", options.log_level);
    tracing_subscriber::registry().with(tracing_subscriber::fmt::layer().with_target(false)).with(levels).init();
    let result = match options.command {
        Some(Command::Job) => job::run().await.map_err(Into::into),
        Some(Command::Crds) => print_crds(),
        None => operate(options).await,
    };
    if let Err(error) = &result {
        eprintln!("redshank-operator: {error}");
    }
    ExitCode::from(u8::from(result.is_err()))
}

fn print_crds() -> Result<(), Box<dyn Error>> {
    let documents = api::crds().iter().map(api::crd_yaml).collect::<Result<Vec<_>, _>>()?;
    Ok(std::io::stdout().write_all(documents.join("---\n").as_bytes())?)
}

async fn operate(options: Options) -> Result<(), Box<dyn Error>> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);

    let (metrics, ready) = (Arc::new(Metrics::new()?), Arc::new(AtomicBool::new(false)));
    tokio::spawn(http::serve(listen(options.http_port).await?, metrics.clone(), ready.clone()));

    let config = Config::infer().await?;
    let host = std::env::var("HOSTNAME").unwrap_or_else(|_| "redshank-operator".to_owned());
    let identity = format!("{host}_{:x}", Timestamp::now().as_nanosecond());
    let leases = Api::default_namespaced(Client::try_from(config.clone())?);
    let mut election = Election::new(leases, options.lease, identity.clone());
    let context = Arc::new(Context {
        site: Site { namespace: config.default_namespace.clone(), job_image: options.job_image },
        client: counting_client(config, &metrics)?,
        namespace: options.watch_namespace,
        default_image: options.default_image,
        identity,
        metrics,
    });
    let namespace = context.namespace.as_deref().unwrap_or("(all)");
    tracing::info!(version = env!("CARGO_PKG_VERSION"), namespace, "starting");

    tokio::select! {
        () = lead(context, &mut election, &ready) => return Err("lost the Lease, and stopped reconciling".into()),
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
    }
    tracing::info!("stopping");
    election.resign().await;
    Ok(())
}

/// Returns if this process became the leader and no longer is.
async fn lead(context: Arc<Context>, election: &mut Election, ready: &AtomicBool) {
    context.await_access().await;
    ready.store(true, Ordering::Relaxed);
    election.win().await;
    tracing::info!("elected leader");
    context.metrics.leader.set(1);
    tokio::select! {
        () = election.hold() => {}
        () = controller::run(context) => {}
    }
}

/// Listens on both address families where the host has them.
async fn listen(port: u16) -> Result<TcpListener, String> {
    match TcpListener::bind((Ipv6Addr::UNSPECIFIED, port)).await {
        Ok(listener) => Ok(listener),
        Err(_) => TcpListener::bind((Ipv4Addr::UNSPECIFIED, port)).await,
    }
    .map_err(|error| format!("cannot listen on port {port}: {error}"))
}

fn counting_client(config: Config, metrics: &Metrics) -> kube::Result<Client> {
    let requests = metrics.api_requests.clone();
    let count = MapRequestLayer::new(move |request: hyper::Request<kube::client::Body>| {
        requests.with_label_values(&[request.method().as_str()]).inc();
        request
    });
    Ok(ClientBuilder::try_from(config)?.with_layer(&count).build())
}
