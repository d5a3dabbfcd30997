//! The `redshank-operator` program.

use std::{
    collections::BTreeSet,
    error::Error,
    io::Write,
    net::{Ipv4Addr, Ipv6Addr},
    pin::pin,
    process::ExitCode,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    thread,
    time::Duration,
};

use clap::{Parser, Subcommand};
use futures::future::{join_all, select_all};
use k8s_openapi::jiff::Timestamp;
use kube::{Api, Client, Config, client::ClientBuilder};
use redshank_operator::{
    api::{self, LogFormat},
    controller::{self, Context, Operator, Platform, Site},
    http, job,
    leader::{Duty, Election},
    metrics::Metrics,
};
use tokio::{
    net::TcpListener,
    signal::unix::{SignalKind, signal},
    sync::{oneshot, watch},
};
use tower::util::MapRequestLayer;
use tracing::Level;
use tracing_subscriber::{filter::Targets, prelude::*};

/// How long the API server may be silent before its connection counts as dead.
const PATIENCE: Duration = Duration::from_secs(15);

/// Runs Redshank deployments on Kubernetes.
#[derive(Parser)]
#[command(version)]
struct Options {
    #[command(subcommand)]
    command: Option<Command>,

    /// Serve this namespace instead of all. It can be given more than once.
    #[arg(long, value_name = "NAMESPACE")]
    watch_namespace: Vec<String>,

    /// What follows .svc in the names that clients are given, such as cluster.local.
    #[arg(long, value_name = "DOMAIN", value_parser = domain)]
    cluster_domain: Option<String>,

    /// Whether pods leave their user and group to the platform. Left out, OpenShift is detected.
    #[arg(long, value_name = "BOOL")]
    openshift: Option<bool>,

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

    /// That of the operator and its Jobs.
    #[arg(long, value_name = "FORMAT", default_value = "text")]
    log_format: LogFormat,
}

fn domain(text: &str) -> Result<String, &'static str> {
    let is_label =
        |label: &str| !label.is_empty() && label.bytes().all(|it| matches!(it, b'a'..=b'z' | b'0'..=b'9' | b'-'));
    text.split('.').all(is_label).then(|| text.to_owned()).ok_or("it must be a DNS name in lower case")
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
    let (lines, format) = (tracing_subscriber::fmt::layer().with_target(false), options.log_format);
    let lines = match format {
        LogFormat::Text => lines.boxed(),
        LogFormat::Json => lines.json().flatten_event(true).with_span_list(false).boxed(),
    };
    tracing_subscriber::registry().with(lines).with(levels).init();
    let result = match options.command {
        Some(Command::Job) => job::carry_out().await.map_err(Into::into),
        Some(Command::Crds) => print_crds(),
        None => operate(options).await,
    };
    match (&result, format) {
        (Ok(()), _) => {}
        (Err(error), LogFormat::Text) => eprintln!("redshank-operator: {error}"),
        (Err(error), LogFormat::Json) => tracing::error!("{error}"),
    }
    let code = |error: Box<dyn Error>| error.downcast_ref().map_or(1, job::Failure::exit_code);
    ExitCode::from(result.err().map_or(0, code))
}

fn print_crds() -> Result<(), Box<dyn Error>> {
    let documents = api::all_crds().iter().map(api::crd_yaml).collect::<Result<Vec<_>, _>>()?;
    Ok(std::io::stdout().write_all(documents.join("---\n").as_bytes())?)
}

async fn operate(options: Options) -> Result<(), Box<dyn Error>> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let mut stopped = pin!(async {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
        tracing::info!("stopping");
    });
    let (metrics, ready) = (Arc::new(Metrics::new()?), Arc::new(AtomicBool::new(false)));
    tokio::spawn(http::serve(listen(options.http_port).await?, metrics.clone(), ready.clone()));

    let config = Config::infer().await?;
    let host = std::env::var("HOSTNAME").unwrap_or_else(|_| "redshank-operator".to_owned());
    let identity = format!("{host}_{:x}", Timestamp::now().as_nanosecond());
    let namespace = if options.watch_namespace.is_empty() { "(all)".into() } else { options.watch_namespace.join(",") };
    tracing::info!(version = env!("CARGO_PKG_VERSION"), namespace, "starting");
    let operators = tokio::select! {
        operators = prepare(&options, &config, &identity, &metrics) => operators?,
        () = &mut stopped => return Ok(()),
    };
    ready.store(true, Ordering::Relaxed);

    // On a thread of its own, so that no amount of planning costs the Lease.
    let ((report, duties), (resign, resigned)) = (watch::channel(Duty::Wait), oneshot::channel::<()>());
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let elector = thread::spawn(move || {
        runtime.block_on(async move {
            let mut election =
                Election::new(Api::default_namespaced(Client::try_from(config)?), options.lease, identity);
            tokio::select! {
                () = election.campaign(&report) => {}
                _ = resigned => election.resign().await,
            }
            Ok::<_, kube::Error>(())
        })
    });
    let is_deposed = tokio::select! {
        () = serve(&operators, duties, &metrics) => true,
        () = stopped => false,
    };
    drop(resign);
    elector.join().map_err(|_| "the election has failed")??;
    if is_deposed { Err("lost the Lease, and stopped reconciling".into()) } else { Ok(()) }
}

/// Returns one operator for each namespace, once the first of them may read its resources.
async fn prepare(
    options: &Options,
    config: &Config,
    identity: &str,
    metrics: &Arc<Metrics>,
) -> kube::Result<Vec<Arc<Operator>>> {
    let client = counting_client(config, PATIENCE, metrics)?;
    let watcher = counting_client(config, PATIENCE + Duration::from_secs(controller::WATCH_SECONDS.into()), metrics)?;
    let platform = Platform {
        assigns_users: match options.openshift {
            Some(is_openshift) => is_openshift,
            None => is_openshift(&client).await,
        },
        cluster_domain: options.cluster_domain.clone(),
        log_format: options.log_format,
    };
    let mut namespaces: BTreeSet<_> = options.watch_namespace.iter().cloned().map(Some).collect();
    namespaces.extend(namespaces.is_empty().then_some(None));
    let operator = |namespace| {
        let context = Arc::new(Context {
            site: Site { namespace: config.default_namespace.clone(), job_image: options.job_image.clone() },
            client: client.clone(),
            namespace,
            default_image: options.default_image.clone(),
            identity: identity.to_owned(),
            metrics: metrics.clone(),
        });
        Arc::new(Operator { context, watcher: watcher.clone(), platform: platform.clone() })
    };
    let operators: Vec<_> = namespaces.into_iter().map(operator).collect();
    select_all(operators.iter().map(|operator| Box::pin(operator.context.await_access()))).await;
    Ok(operators)
}

async fn is_openshift(client: &Client) -> bool {
    loop {
        match client.list_api_groups().await {
            Ok(list) => return list.groups.iter().any(|group| group.name == "security.openshift.io"),
            Err(error) => tracing::warn!("cannot list the API groups: {error}"),
        }
        tokio::time::sleep(Duration::from_secs(2)).await;
    }
}

/// Does what the election says, until that has ended.
async fn serve(operators: &[Arc<Operator>], mut duties: watch::Receiver<Duty>, metrics: &Metrics) {
    loop {
        let (duty, all) = (*duties.borrow_and_update(), operators.iter().cloned());
        let work = async {
            match duty {
                Duty::Wait => {}
                Duty::StandIn => {
                    tracing::info!("the leader is silent, so this replica keeps the role labels right");
                    join_all(all.map(Operator::stand_in)).await;
                }
                Duty::Lead => {
                    tracing::info!("elected leader");
                    metrics.leader.set(1);
                    join_all(all.map(Operator::lead)).await;
                }
            }
            std::future::pending().await
        };
        tokio::select! {
            biased;
            change = duties.changed() => if change.is_err() { return },
            () = work => {}
        }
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

fn counting_client(config: &Config, patience: Duration, metrics: &Metrics) -> kube::Result<Client> {
    let mut config = config.clone();
    (config.connect_timeout, config.write_timeout) = (Some(PATIENCE), Some(PATIENCE));
    (config.read_timeout, config.reset_reader_on_write) = (Some(patience), true);
    let requests = metrics.api_requests.clone();
    let count = MapRequestLayer::new(move |request: hyper::Request<kube::client::Body>| {
        requests.with_label_values(&[request.method().as_str()]).inc();
        request
    });
    Ok(ClientBuilder::try_from(config)?.with_layer(&count).build())
}
