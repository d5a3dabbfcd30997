//! What a reconcile can do.

use k8s_openapi::{apimachinery::pkg::apis::meta::v1::ObjectMeta, jiff::Timestamp};
use redshank_proto::v1::{
    AppointRequest, CutOverMode, FollowRequest, SetQuorumMemberRequest, SetRosterRequest, SwitchoverRequest,
};
use serde_json::{Value, json};

use crate::{
    admin::ClusterCall,
    api::{Operation, RestoreLog, RestoreStatus, SecretKey, TlsStatus},
    build::config::Config,
    manifest::{Kind, Manifest},
    observe::Member,
    progress::Progress,
    secrets::{Hidden, Values},
};

/// All its steps are taken at once, and none depends on another. Only the main one can be an operation.
#[derive(Debug)]
pub struct Plan {
    pub step: Step,
    pub beside: Vec<Step>,
}

impl Plan {
    pub fn steps(&self) -> impl Iterator<Item = &Step> {
        [&self.step].into_iter().chain(&self.beside)
    }
}

impl From<Step> for Plan {
    fn from(step: Step) -> Self {
        Self { step, beside: Vec::new() }
    }
}

/// A merge patch of one object.
#[derive(Clone, Debug, PartialEq)]
pub struct Amendment {
    pub kind: Kind,
    pub name: String,
    pub patch: Value,
}

impl Amendment {
    /// It does not reach a successor of the same name.
    pub fn of_metadata(kind: Kind, object: &ObjectMeta, mut metadata: Value) -> Self {
        object.uid.iter().for_each(|uid| metadata["uid"] = json!(uid));
        Self { kind, name: object.name.clone().unwrap_or_default(), patch: json!({"metadata": metadata}) }
    }

    pub fn of_pod(pod: &Member, metadata: Value) -> Self {
        Self::of_metadata(Kind::Pod, &pod.metadata, metadata)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Step {
    /// Change nothing, and say why.
    Hold(Progress),
    /// Create Secrets with new random values.
    Generate(Vec<SecretKey>),
    /// Make a new authority, and keep those of the old that are still valid.
    AddAuthority {
        old: Option<Values>,
        now: Timestamp,
    },
    /// Make a new certificate.
    Issue {
        authority: Option<Values>,
        hosts: Vec<String>,
        now: Timestamp,
    },
    /// Mark these pods, so that their kubelets give them the new credentials.
    Prompt(Vec<(PodRef, String)>),
    Amend(Vec<Amendment>),
    /// Ask the API server whether these manifests would change the live objects with these fingerprints.
    Verify(Vec<(Manifest, String)>),
    /// Write the next stage of TLS to the status, and do no more.
    Encrypt(TlsStatus),
    /// Change a running pod's CPU and memory to those of this pod revision.
    Resize {
        pod: PodRef,
        amounts: Value,
        revision: String,
    },
    /// Have a server put back the settings that a client has changed.
    RestoreSettings {
        pod: String,
        settings: String,
    },
    /// Have these servers save, and if all can, scale the StatefulSets to nothing.
    Hibernate {
        servers: Vec<String>,
        sets: Vec<Amendment>,
    },
    /// Delete a claim that has no volume, unless it has changed since this version, and the pod that waits for it.
    DropClaim {
        name: String,
        version: Option<String>,
        pod: PodRef,
    },
    /// Write how far the restore has got to the status, and do no more.
    Record(Option<RestoreStatus>, Progress),
    /// The same for the restores in place.
    Log(Box<RestoreLog>, Progress),
    /// Create a restore's Job, or the backup of what it replaces.
    Launch(Manifest),
    /// Have a server copy one outside.
    Follow {
        pod: String,
        request: Hidden<FollowRequest>,
    },
    CutOver {
        pod: String,
        mode: CutOverMode,
    },
    /// Apply these in order, or none of them if a dry run refuses one.
    Publish(Vec<Manifest>),
    /// Start the trial pod. Where that is forbidden, as by a quota, publish untried.
    TryImage {
        pod: Manifest,
        untried: Vec<Manifest>,
    },
    EndTrial,
    /// Set or remove the role labels of these pods, in order.
    Label(Vec<(PodRef, Option<&'static str>)>),
    /// Tell these pods who the members are.
    SetRoster {
        pods: Vec<String>,
        roster: SetRosterRequest,
    },
    /// Have these pods take a configuration live, each with any lines of its own. Each is then marked with the revision, or as needing a restart.
    Configure {
        pods: Vec<(PodRef, String)>,
        config: Config,
        revision: Option<String>,
    },
    /// Remove a user's request from a pod. It has been met, unless a reason is given.
    Dismiss {
        pod: PodRef,
        refusal: Option<Progress>,
        /// The shard's primary is to stay where the user has put it.
        pins: bool,
    },
    /// Write the operation to the status, and do no more.
    Announce(Operation),
    /// Delete the pod, so that its StatefulSet makes it anew.
    Restart {
        operation: Operation,
        save_first: bool,
    },
    /// Ask a sentinel to move the primary's role, with no loss.
    Switchover {
        operation: Operation,
        sentinel: String,
        request: SwitchoverRequest,
    },
    /// Ask a sentinel to make a member the primary, where there is none.
    Appoint {
        operation: Operation,
        sentinel: String,
        request: AppointRequest,
    },
    /// Make these calls to the nodes of a Cluster, none of which disturbs a client.
    Form(Vec<(String, ClusterCall)>),
    /// Have a node of a Cluster change a primary or move slots.
    Call {
        operation: Operation,
        node: String,
        call: ClusterCall,
    },
    /// Have a primary remove a member of its quorum for good, or let it be admitted again.
    SetQuorumMember {
        primary: String,
        request: SetQuorumMemberRequest,
    },
    /// Have the primary of a lost quorum go on with what it has. Acknowledged writes may be missing from that.
    ForceQuorum(Operation),
    /// Delete these objects in order. Volumes are never among them.
    Remove(Vec<(Kind, String)>),
}

impl Step {
    pub fn operation(&self) -> Option<&Operation> {
        match self {
            // The nodes report a move from here on, and one that fails must not pass for announced again.
            Self::Call { call: ClusterCall::MoveSlots(_), .. } => None,
            Self::Announce(operation)
            | Self::ForceQuorum(operation)
            | Self::Restart { operation, .. }
            | Self::Switchover { operation, .. }
            | Self::Call { operation, .. }
            | Self::Appoint { operation, .. } => Some(operation),
            _ => None,
        }
    }

    /// Whether it only keeps up with the pods, and says nothing of how far the deployment is from its spec.
    pub fn is_upkeep(&self) -> bool {
        matches!(self, Self::Label(_) | Self::SetRoster { .. } | Self::Prompt(_))
    }
}

/// One pod, and not its successor of the same name.
#[derive(Clone, Debug, PartialEq)]
pub struct PodRef {
    pub name: String,
    pub uid: String,
}

impl From<&Member> for PodRef {
    fn from(pod: &Member) -> Self {
        Self { name: pod.name().to_owned(), uid: pod.uid().to_owned() }
    }
}
