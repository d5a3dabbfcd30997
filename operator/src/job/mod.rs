//! What runs in the pod of a backup, a restore or a purge. It talks to the members and to the store, and never to
//! Kubernetes: it is told its task, and leaves its result as the container's termination message.

pub mod archive;
mod backup;
mod failure;
pub(crate) mod handout;
pub(crate) mod inventory;
pub(crate) mod origin;
mod restore;
pub mod state;
mod store;
pub(crate) mod verify;

use std::{
    fs,
    net::{IpAddr, SocketAddr},
    path::PathBuf,
};

use k8s_openapi::jiff::Timestamp;
use serde::{Deserialize, Serialize};
use tokio::signal::unix::{SignalKind, signal};

pub use self::failure::Failure;
use self::store::Store;
use crate::{
    admin::{Admin, Trust},
    api::{Place, Topology, Volume},
    build::config::{FOLDER, TOKEN_FILE},
    names::ADMIN_PORT,
    secrets::{AUTHORITIES, certificates},
};

pub const TASK_VARIABLE: &str = "REDSHANK_TASK";
/// A folder that stands for the top of the pod's files, for running outside one.
const ROOT_VARIABLE: &str = "REDSHANK_JOB_ROOT";
pub const VOLUME_FOLDER: &str = "/files";
/// An empty folder with room for one backup, for [`Work::RestoreInstant`].
pub const SCRATCH_FOLDER: &str = "/scratch";
/// The archiver records the spec that it finds in this file as JSON, and follows its changes.
pub const SPEC_FILE: &str = "/etc/spec/spec.json";
/// Where the credentials of any cloud's store are.
pub const S3_FOLDER: &str = "/etc/s3";
const RESULT_FILE: &str = "/dev/termination-log";

/// A failure is a sentence for a condition.
type Result<T, E = String> = std::result::Result<T, E>;

#[derive(Clone, Debug, Deserialize, PartialEq, Serialize)]
pub struct Task {
    pub place: Place,
    /// What the members' certificate must be valid for, if they have one.
    pub server_name: Option<String>,
    pub work: Work,
}

#[derive(Clone, Debug, Deserialize, PartialEq, Serialize)]
pub enum Work {
    Backup {
        /// As NAMESPACE/NAME.
        redshank: String,
        topology: Topology,
        shards: Vec<Copies>,
        /// For the manifest, without its secrets.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        spec: Option<serde_json::Value>,
    },
    Restore {
        /// The place is an RDB file or a folder of such, and not a backup's folder.
        is_file: bool,
        /// More of those, by their paths from the top of the bucket or the volume.
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        more: Vec<String>,
        primaries: Vec<Target>,
        /// Each primary then gives it as that of its last load.
        #[serde(default)]
        token: String,
        /// The data is loaded even if it does not fit.
        #[serde(default)]
        ignores_maxmemory: bool,
    },
    Purge,
    /// Writes to the archive at the place until it is stopped.
    Archive(archive::Subject),
    /// Makes a backup of what the archive at the place held at an instant. `into` is in the same store.
    Replay {
        until: Timestamp,
        into: Box<Place>,
    },
    /// The same in [`SCRATCH_FOLDER`], and then a restore of that.
    RestoreInstant {
        until: Timestamp,
        primaries: Vec<Target>,
        #[serde(default)]
        token: String,
    },
    /// Reads all of the backup at the place, and fails unless it is whole.
    Verify,
    /// Searches the archive at the place.
    Find(archive::Query),
    /// Prints what the backup or the archive at the place knows of its deployment.
    Describe {
        is_archive: bool,
    },
    /// Sends the backup at the place to the one client that has the token with this SHA-256.
    HandOut {
        token_digest: String,
    },
}

#[derive(Clone, Debug, Deserialize, PartialEq, Serialize)]
pub struct Copies {
    pub primary: Target,
    pub replica: Option<Target>,
}

#[derive(Clone, Debug, Deserialize, PartialEq, Serialize)]
pub struct Target {
    pub pod: String,
    pub ip: IpAddr,
}

/// What a Job that has succeeded reports.
#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq, Serialize)]
pub struct Totals {
    pub keys: u64,
    pub bytes: u64,
}

/// Where a file or a folder of the pod is.
fn mounted(path: &str) -> PathBuf {
    std::env::var_os(ROOT_VARIABLE).map_or("/".into(), PathBuf::from).join(path.trim_start_matches('/'))
}

/// The admin token, and what to trust, as the files have them now.
fn credentials(task: &Task) -> Result<(Vec<u8>, Option<Trust>)> {
    let read = |file| fs::read(mounted(FOLDER).join(file)).map_err(|error| format!("cannot read {file}: {error}"));
    let trust = |name: &String| read(AUTHORITIES).map(|authorities| Trust { authorities, name: name.clone() });
    Ok((read(TOKEN_FILE)?, task.server_name.as_ref().map(trust).transpose()?))
}

/// A member that has been reached, and is the one that was meant.
struct Peer {
    pod: String,
    admin: Admin,
}

impl Peer {
    async fn reach(task: &Task, target: &Target) -> Result<Self> {
        let (token, trust) = credentials(task)?;
        let admin = Admin::patient(SocketAddr::new(target.ip, ADMIN_PORT), &token, trust.as_ref());
        let peer =
            Self { pod: target.pod.clone(), admin: admin.map_err(|error| format!("pod {}: {error}", target.pod))? };
        let is_it = peer.admin.status().await.map_err(|error| peer.blame(error))?.hostname == target.pod;
        // A lone server may have been given another host name, and has no peer to be mistaken for.
        let is_alone = match &task.work {
            Work::Backup { shards, .. } => shards.len() == 1 && shards[0].replica.is_none(),
            Work::Restore { primaries, .. } | Work::RestoreInstant { primaries, .. } => primaries.len() == 1,
            _ => true,
        };
        if is_it || is_alone { Ok(peer) } else { Err(peer.blame("another member has its address now")) }
    }

    fn blame(&self, cause: impl std::fmt::Display) -> String {
        format!("pod {}: {cause}", self.pod)
    }
}

/// As [`carry_out`], with only the sentence of a failure.
pub async fn run() -> Result<()> {
    Ok(carry_out().await?)
}

/// Carries out the task in the environment.
pub async fn carry_out() -> Result<(), Failure> {
    let _ = certificates::provider().install_default();
    let mut terminate = signal(SignalKind::terminate()).map_err(|error| error.to_string())?;
    let outcome = tokio::select! {
        outcome = work() => outcome,
        _ = terminate.recv() => Err(Failure::Mishap("its pod was stopped".to_owned())),
    };
    let text = outcome.as_ref().map_or_else(Failure::to_string, |totals| serde_json::json!(totals).to_string());
    if let Err(error) = fs::write(mounted(RESULT_FILE), text) {
        tracing::warn!("cannot write {RESULT_FILE}: {error}");
    }
    outcome.map(|totals| tracing::info!(totals.keys, totals.bytes, "done"))
}

async fn work() -> Result<Totals, Failure> {
    let text =
        std::env::var(TASK_VARIABLE).map_err(|_| format!("{TASK_VARIABLE} is not set; the operator starts this"))?;
    let task: Task = serde_json::from_str(&text).map_err(|error| format!("{TASK_VARIABLE}: {error}"))?;
    let store = Store::open(&task.place, &mounted(VOLUME_FOLDER))?;
    Ok(match &task.work {
        Work::Backup { redshank, topology, shards, spec } => {
            backup::run(&task, &store, redshank, *topology, shards, spec.as_ref()).await?
        }
        Work::Restore { is_file, primaries, .. } => restore::run(&task, &store, *is_file, primaries).await?,
        Work::Purge => store.clear().await.map(|()| Totals::default())?,
        Work::Archive(subject) => archive::keep(&task, store, subject).await?,
        Work::Replay { until, into } => {
            archive::replay(&store, *until, &Store::open(into, &mounted(VOLUME_FOLDER))?).await?
        }
        Work::RestoreInstant { until, primaries, .. } => {
            let volume = Volume { claim_name: "scratch".to_owned(), path: Some("instant".to_owned()) };
            let scratch = Store::open(&Place { volume: Some(volume), ..Place::default() }, &mounted(SCRATCH_FOLDER))?;
            archive::replay(&store, *until, &scratch).await?;
            restore::run(&task, &scratch, false, primaries).await?
        }
        Work::Verify => verify::run(&store).await?,
        Work::Describe { is_archive } => origin::print(&store, *is_archive).await?,
        Work::HandOut { token_digest } => handout::run(&store, token_digest).await?,
        Work::Find(query) => archive::find(&store, query).await?,
    })
}
