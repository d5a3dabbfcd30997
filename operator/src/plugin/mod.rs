//! `kubectl redshank`. It changes only what a user could with kubectl, and follows the operator's work in the status.
//!
//! Progress goes to standard error, and the result to standard output.

mod backups;
mod changes;
mod cli;
mod download;
mod errand;
mod fleet;
mod history;
mod instant;
mod location;
mod restarts;
mod restore;
mod settling;
mod status;
mod text;
mod top;
mod tunnel;
mod upgrade;

use std::{
    io::{self, Write},
    path::PathBuf,
    process::ExitCode,
    time::{Duration, Instant},
};

use clap::{Args, Parser, Subcommand, ValueEnum};
use k8s_openapi::NamespaceResourceScope;
use kube::{
    Api, Client, Config, Resource,
    config::{KubeConfigOptions, Kubeconfig},
};
use serde::Serialize;

use crate::{
    api::{Redshank, RedshankBackup},
    controller::describe,
};

const GLANCE: Duration = Duration::from_millis(500);

/// Looks at and operates Redshank deployments.
#[derive(Parser)]
#[command(name = "kubectl redshank", bin_name = "kubectl redshank", version)]
struct Options {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    common: Common,
}

#[derive(Args)]
struct Common {
    /// The namespace, if not that of the context.
    #[arg(short, long, global = true)]
    namespace: Option<String>,
    /// The kubeconfig's context, if not the current one.
    #[arg(long, global = true)]
    context: Option<String>,
    /// The kubeconfig, if not the usual one.
    #[arg(long, global = true, value_name = "FILE")]
    kubeconfig: Option<PathBuf>,
    /// The form of the result.
    #[arg(short, long, global = true, value_name = "FORMAT", default_value = "text")]
    output: Format,
    /// Ask for the work, and do not wait for it.
    #[arg(long, global = true)]
    no_wait: bool,
    /// Stop waiting after this long. The work goes on.
    #[arg(long, global = true, value_name = "SECONDS")]
    timeout: Option<u64>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Format {
    Text,
    Json,
}

#[derive(Subcommand)]
enum Command {
    /// List the deployments, or show the shards, roles, slots, lag, memory and restarts of one.
    Status {
        /// The Redshank. Left out, all are listed.
        #[arg(conflicts_with_all = ["all_namespaces", "selector"])]
        name: Option<String>,
        #[command(flatten)]
        selection: fleet::Selection,
    },
    /// Show the slowest commands and the biggest keys of all shards.
    Top(top::Top),
    /// Change the image of many deployments, one at a time.
    Upgrade(upgrade::Upgrade),
    /// Move a primary's role to a replica, losing no write.
    Switchover(changes::Switchover),
    /// Make a backup, or download one.
    Backup(backups::Backup),
    /// Restore a backup or an instant, into a new deployment or in place.
    Restore(restore::Restore),
    /// Find in the archive when the data was flushed, or a key was written.
    History(history::History),
    /// Change the shards of a Cluster, or even them out.
    Rebalance(changes::Rebalance),
    /// Run redis-cli or valkey-cli against a member, with its password and its certificate.
    Cli(cli::Cli),
}

/// A sentence for the user.
#[derive(Debug, PartialEq)]
struct Failure(String);

impl From<kube::Error> for Failure {
    fn from(error: kube::Error) -> Self {
        Self(describe(&error))
    }
}

impl From<String> for Failure {
    fn from(text: String) -> Self {
        Self(text)
    }
}

type Result<T = ()> = std::result::Result<T, Failure>;

struct Session {
    client: Client,
    common: Common,
}

/// One look at work that is being waited for.
#[derive(Debug, PartialEq)]
enum Look<T> {
    Done(T),
    Going(String),
}

pub async fn main() -> ExitCode {
    run(Options::parse()).await.unwrap_or_else(|Failure(cause)| {
        eprintln!("error: {cause}");
        ExitCode::FAILURE
    })
}

async fn run(Options { command, common }: Options) -> Result<ExitCode> {
    let choice = KubeConfigOptions { context: common.context.clone(), ..KubeConfigOptions::default() };
    let config = match (&common.kubeconfig, &common.context) {
        (None, None) => Config::infer().await.map_err(|error| error.to_string()),
        (None, Some(_)) => Config::from_kubeconfig(&choice).await.map_err(|error| error.to_string()),
        (Some(path), _) => {
            let file = Kubeconfig::read_from(path).map_err(|error| error.to_string())?;
            Config::from_custom_kubeconfig(file, &choice).await.map_err(|error| error.to_string())
        }
    };
    let mut config = config?;
    config.default_namespace = common.namespace.clone().unwrap_or(config.default_namespace);
    let session = &Session { client: Client::try_from(config)?, common };
    match command {
        Command::Status { name: Some(name), .. } => status::show(session, &name).await?,
        Command::Status { name: None, selection } => fleet::show(session, &selection).await?,
        Command::Top(options) => options.run(session).await?,
        Command::Upgrade(options) => options.run(session).await?,
        Command::Switchover(options) => options.run(session).await?,
        Command::Backup(options) => options.run(session).await?,
        Command::Restore(options) => options.run(session).await?,
        Command::History(options) => options.run(session).await?,
        Command::Rebalance(options) => options.run(session).await?,
        Command::Cli(options) => return options.run(session).await,
    }
    Ok(ExitCode::SUCCESS)
}

impl Session {
    fn api<K: Resource<DynamicType = (), Scope = NamespaceResourceScope>>(&self) -> Api<K> {
        Api::default_namespaced(self.client.clone())
    }

    async fn redshank(&self, name: &str) -> Result<Redshank> {
        let missing = || format!("there is no Redshank {name} in the namespace {}", self.client.default_namespace());
        Ok(self.api().get_opt(name).await?.ok_or_else(missing)?)
    }

    async fn backup(&self, name: &str) -> Result<RedshankBackup> {
        Ok(self.api().get_opt(name).await?.ok_or_else(|| format!("there is no RedshankBackup {name}"))?)
    }

    /// A line for the user to paste, which reaches the same Kubernetes cluster and namespace.
    fn command(&self, words: &str) -> String {
        let kubeconfig = self.common.kubeconfig.as_ref().map(|path| ("--kubeconfig", path.display().to_string()));
        let context = self.common.context.clone().map(|name| ("--context", name));
        let options = [kubeconfig, context, Some(("-n", self.client.default_namespace().to_owned()))];
        let options = options.into_iter().flatten().map(|(option, value)| format!("{option} {} ", text::quote(&value)));
        format!("kubectl redshank {}{words}", options.collect::<String>())
    }

    fn print_manifest(&self, resource: &impl Serialize) {
        self.print(&serde_yaml::to_string(resource).unwrap_or_default(), resource);
    }

    /// A reader that has gone, such as `head`, is no error.
    fn print(&self, text: &str, json: &impl Serialize) {
        let text = if self.common.output == Format::Json {
            serde_json::to_string_pretty(json).unwrap_or_default()
        } else {
            text.to_owned()
        };
        let _ = writeln!(io::stdout(), "{}", text.trim_end());
    }

    /// Looks until the work is done, and shows each new message. It gives `None` if it is not to wait.
    async fn wait<T>(&self, look: impl AsyncFn() -> Result<Look<T>>) -> Result<Option<T>> {
        if self.common.no_wait {
            return Ok(None);
        }
        let (started, mut last) = (Instant::now(), String::new());
        loop {
            let seconds = started.elapsed().as_secs();
            match look().await? {
                Look::Done(outcome) => return Ok(Some(outcome)),
                Look::Going(message) if message != last => {
                    eprintln!("[{}:{:02}] {message}", seconds / 60, seconds % 60);
                    last = message;
                }
                Look::Going(_) if self.common.timeout.is_some_and(|limit| seconds >= limit) => {
                    return Err(format!("gave up waiting, but the work goes on: {last}").into());
                }
                Look::Going(_) => {}
            }
            tokio::time::sleep(GLANCE).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parses(line: &str) -> bool {
        Options::try_parse_from(["redshank"].into_iter().chain(line.split(' '))).is_ok()
    }

    #[test]
    fn status_takes_a_name_or_a_selection() {
        assert!(parses("status") && parses("status cache -o json") && parses("status -A -l tier=gold"));
        assert!(!parses("status cache -A") && !parses("status cache -l tier=gold"));
    }

    #[test]
    fn an_upgrade_reaches_every_deployment_only_if_told_to() {
        assert!(parses("upgrade --image a:2 --all -A --dry-run") && parses("upgrade --image a:2 -l tier=gold"));
        for rest in ["", " -A", " --selector=", " --selector=\t", " --all -l tier=gold"] {
            assert!(!parses(&format!("upgrade --image a:2{rest}")), "{rest}");
        }
    }

    #[test]
    fn top_asks_for_no_more_than_a_server_gives() {
        assert!(parses("top cache") && parses("top cache --count 1000"));
        assert!(!parses("top cache --count 0") && !parses("top cache --count 1001"));
    }

    #[test]
    fn the_options_of_a_bucket_need_one() {
        assert!(parses("backup cache --s3 b --credentials-secret s --virtual-hosted --checksums"));
        assert!(!parses("backup cache --checksums") && !parses("backup cache --virtual-hosted"));
        assert!(parses("backup cache --gcs b --service-account a") && parses("backup cache --volume v"));
        for rest in [
            "--s3 b",
            "--gcs b --credentials-secret s --region r",
            "--volume v --credentials-secret s",
            "--volume v --schedule nightly",
            "--volume v --azure a/c --credentials-secret s",
        ] {
            assert!(!parses(&format!("backup cache {rest}")), "{rest}");
        }
    }

    #[test]
    fn a_download_takes_no_destination() {
        assert!(parses("backup download monday here") && !parses("backup download monday here --volume v"));
    }

    #[test]
    fn a_restore_has_one_source_and_in_place_no_new_shape() {
        for rest in [
            "--backup monday --topology cluster --shards 2 --no-storage",
            "--in-place --until 10m",
            "--in-place --backup monday",
            "--from old --until 2027-01-05T09:30:00Z",
            "--volume v/archive --until 1h --job-image operator",
            "--s3 b/monday --credentials-secret s",
        ] {
            assert!(parses(&format!("restore cache {rest}")), "{rest}");
        }
        for rest in [
            "--in-place",
            "--from old",
            "--from old --volume v",
            "--from old --backup monday",
            "--backup monday --until 10m",
            "--backup monday --volume v",
            "--in-place --until 09:30",
            "--in-place --until 10m --shards 2",
            "--in-place --until 10m --from old",
            "--in-place --volume v",
        ] {
            assert!(!parses(&format!("restore cache {rest}")), "{rest}");
        }
    }
}
