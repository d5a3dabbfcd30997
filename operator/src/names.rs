//! The names and labels of a deployment's objects. Selectors and claims cannot be renamed, so these never change.
//!
//! Servers are grouped in shards, each a StatefulSet. A deployment that is not sharded has shard 0 alone. The
//! sentinels are one more StatefulSet. A *seat* is a member's place in one of these sets, which outlasts its pods.

use std::collections::BTreeMap;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{ObjectMeta, OwnerReference};
use kube::Resource;

use crate::{api::Redshank, build::DATA_VOLUME, manifest::text_digest, marks::Marks};

/// A StatefulSet's name may have 52 characters, which leaves 12 for a suffix.
pub const MAX_NAME: usize = 40;
/// A Job's name may have 63 characters. This also fits a schedule's name with the time of a run.
pub const MAX_BACKUP_NAME: usize = 53;

/// The field manager, the source of events and the value of [`MANAGED_BY`].
pub const OPERATOR: &str = "redshank-operator";
pub const MANAGED_BY: &str = "app.kubernetes.io/managed-by";
pub const INSTANCE: &str = "app.kubernetes.io/instance";
pub const COMPONENT: &str = "app.kubernetes.io/component";
pub const ROLE: &str = "redshank.io/role";
pub const APP: &str = "app.kubernetes.io/name";
pub const OWN_LABELS: [&str; 4] = [APP, INSTANCE, COMPONENT, MANAGED_BY];
pub const ZONE: &str = "topology.kubernetes.io/zone";
const SHARD: &str = "redshank.io/shard";
/// On a Job and its pod: the `Redshank` whose admin API it uses.
pub const JOB_FOR: &str = "redshank.io/job-for";
/// On a backup: the schedule that made it.
pub const SCHEDULE: &str = "redshank.io/schedule";

/// On a pod: a digest of the parts of the spec that it was made from.
pub const REVISION: &str = "redshank.io/revision";
/// On a pod: the same without the settings. While this one is right, the pod may take a change live.
pub const POD_REVISION: &str = "redshank.io/pod-revision";
/// On a pod: the same again without the amounts of CPU and memory. While this one is right, the pod may be resized.
pub const SHAPE: &str = "redshank.io/shape";
/// On a pod: the pod revision to which Kubernetes would not resize it.
pub const RESIZE_REFUSED: &str = "redshank.io/resize-refused";
/// On a pod: it mounts every TLS file that the members' Secret has, or comes to have.
pub const MOUNTS_TLS: &str = "redshank.io/mounts-tls";
/// On a pod of a Cluster: its shard's primary is not moved to spread the primaries.
pub const CHOSEN: &str = "redshank.io/chosen";
/// On a StatefulSet: the image and the TLS status that it was built for. Admission may have changed its template.
pub const IMAGE: &str = "redshank.io/image";
pub const TLS: &str = "redshank.io/tls";
/// On a StatefulSet that hibernates: the size that it had.
pub const AWAKE_SIZE: &str = "redshank.io/awake-size";
/// On a claim, or with no disks on a StatefulSet: a digest of the `spec.restore` from which its data has come.
pub const RESTORED: &str = "redshank.io/restored";
/// On the same objects: the status's record of the restores in place.
pub const RESTORES: &str = "redshank.io/restores";
/// On a `Redshank`: the id of a restore in place that is to let the clients in, whatever the servers hold.
pub const ABANDON_RESTORE: &str = "redshank.io/abandon-restore";
/// On a Secret: the keys that the operator has written.
pub const KEYS: &str = "redshank.io/keys";
/// On a backup or a restore that has ended: its status, which a copy of the resource would lack.
pub const RECORD: &str = "redshank.io/record";
/// On a pod: the digest of a configuration that it cannot take without a restart.
pub const NEEDS_RESTART: &str = "redshank.io/needs-restart";
/// On a pod: changed to have its kubelet bring the mounted credentials up to date at once.
pub const CREDENTIALS: &str = "redshank.io/credentials";
/// On a pod or a backup: what a user wants done with it. The operator removes it when that is done or refused.
pub const REQUEST: &str = "redshank.io/request";
/// On a pod: its image, if that was the operator's default.
pub const DEFAULT_IMAGE: &str = "redshank.io/default-image";

pub const CONTAINER: &str = "server";
pub const RESP_PORT: u16 = 6379;
pub const BUS_PORT: u16 = 16379;
pub const SENTINEL_PORT: u16 = 26379;
pub const HTTP_PORT: u16 = 9121;
pub const ADMIN_PORT: u16 = 9122;

pub type Labels = BTreeMap<&'static str, String>;

/// One StatefulSet of a deployment.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Set {
    Shard(u32),
    Sentinels,
}

impl Set {
    /// The servers of a deployment that is not sharded.
    pub const SERVERS: Self = Self::Shard(0);

    pub fn seat(self, ordinal: u32) -> Seat {
        Seat { set: self, ordinal }
    }

    pub fn shard(self) -> Option<u32> {
        if let Self::Shard(shard) = self { Some(shard) } else { None }
    }

    pub fn port(self) -> u16 {
        if self == Self::Sentinels { SENTINEL_PORT } else { RESP_PORT }
    }
}

/// A member's place in its StatefulSet, which outlasts its pods.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Seat {
    pub set: Set,
    pub ordinal: u32,
}

/// Identifies one `Redshank`, and names and labels its objects.
#[derive(Clone, Debug)]
pub struct Names {
    pub name: String,
    pub namespace: String,
    pub uid: String,
    pub inherited: Marks,
    /// What follows `.svc` in the names that clients are given.
    pub cluster_domain: Option<String>,
}

impl Names {
    pub fn of(resource: &ObjectMeta) -> Self {
        Self {
            name: resource.name.clone().unwrap_or_default(),
            namespace: resource.namespace.clone().unwrap_or_default(),
            uid: resource.uid.clone().unwrap_or_default(),
            inherited: Marks::default(),
            cluster_domain: None,
        }
    }

    /// The StatefulSet and its PodDisruptionBudget. That of the sentinels names their Service too.
    pub fn set(&self, set: Set) -> String {
        match set {
            Set::Shard(shard) => format!("{}-{shard}", self.name),
            Set::Sentinels => format!("{}-sentinel", self.name),
        }
    }

    pub fn pod(&self, seat: Seat) -> String {
        format!("{}-{}", self.set(seat.set), seat.ordinal)
    }

    /// The seat of the pod with this name, or with this host name.
    pub fn seat(&self, pod: &str) -> Option<Seat> {
        let (set, ordinal) = pod.split('.').next()?.strip_prefix(&self.name)?.strip_prefix('-')?.split_once('-')?;
        let set = if set == "sentinel" { Set::Sentinels } else { Set::Shard(set.parse().ok()?) };
        Some(set.seat(ordinal.parse().ok()?))
    }

    pub fn claim(&self, seat: Seat) -> String {
        format!("{DATA_VOLUME}-{}", self.pod(seat))
    }

    pub fn seat_of_claim(&self, claim: &str) -> Option<Seat> {
        self.seat(claim.strip_prefix(DATA_VOLUME)?.strip_prefix('-')?)
    }

    pub fn trial_pod(&self) -> String {
        format!("{}-trial", self.name)
    }

    /// The headless Service that gives each pod of the set its DNS name.
    pub fn members(&self, set: Set) -> String {
        match set {
            Set::Shard(_) => format!("{}-members", self.name),
            Set::Sentinels => format!("{}-sentinel-members", self.name),
        }
    }

    /// What follows a pod's name in its host name.
    pub fn domain(&self, set: Set) -> String {
        format!("{}.{}.svc", self.members(set), self.namespace)
    }

    /// The name by which the other members and the clients of sentinels know a member.
    pub fn host(&self, seat: Seat) -> String {
        format!("{}.{}", self.pod(seat), self.domain(seat.set))
    }

    /// The Service through which one pod is reached from outside.
    pub fn external(&self, seat: Seat) -> String {
        format!("{}-external", self.pod(seat))
    }

    pub fn seat_of_external(&self, service: &str) -> Option<Seat> {
        self.seat(service.strip_suffix("-external")?)
    }

    pub fn replicas_service(&self) -> String {
        format!("{}-replicas", self.name)
    }

    pub fn config(&self) -> String {
        format!("{}-config", self.name)
    }

    pub fn auth_secret(&self) -> String {
        format!("{}-auth", self.name)
    }

    pub fn admin_secret(&self) -> String {
        format!("{}-admin", self.name)
    }

    /// What the members mount: their users, their own passwords, and the certificate.
    pub fn credentials_secret(&self) -> String {
        format!("{}-credentials", self.name)
    }

    pub fn connection_secret(&self) -> String {
        format!("{}-connection", self.name)
    }

    /// A user's name that a Secret could not have gets a digest, so that no two share one.
    pub fn connection_secret_of(&self, user: &str) -> String {
        let is_plain = |letter: char| letter.is_ascii_lowercase() || letter.is_ascii_digit() || letter == '-';
        if user.chars().all(is_plain) && !user.ends_with('-') {
            return format!("{}-{user}", self.connection_secret());
        }
        let plain = user.to_ascii_lowercase().replace(|letter| !is_plain(letter), "-");
        format!("{}-{plain}-{}", self.connection_secret(), &text_digest(user)[..8])
    }

    /// The operator's authority, and the certificate that it has issued.
    pub fn authority_secret(&self) -> String {
        format!("{}-ca", self.name)
    }

    pub fn certificate_secret(&self) -> String {
        format!("{}-tls", self.name)
    }

    pub fn network_policy(&self) -> String {
        format!("{}-ingress", self.name)
    }

    pub fn restore_job(&self) -> String {
        format!("{}-restore", self.name)
    }

    /// Its Deployment and its ConfigMap.
    pub fn archiver(&self) -> String {
        format!("{}-archive", self.name)
    }

    pub fn archiver_selector(&self) -> Labels {
        Labels::from([(JOB_FOR, self.name.clone()), (COMPONENT, "archive".to_owned())])
    }

    /// The host name of a Service of this namespace.
    pub fn service_host(&self, service: &str) -> String {
        format!("{service}.{}.svc", self.namespace)
    }

    /// A name that ends in `.svc`, as clients are told it.
    pub fn for_clients(&self, host: String) -> String {
        self.cluster_domain.iter().fold(host, |host, domain| format!("{host}.{domain}"))
    }

    /// Selects every pod of the deployment.
    pub fn selector(&self) -> Labels {
        Labels::from([(APP, "redshank".to_owned()), (INSTANCE, self.name.clone())])
    }

    pub fn server_selector(&self) -> Labels {
        with(self.selector(), COMPONENT, "server")
    }

    pub fn set_selector(&self, set: Set) -> Labels {
        match set {
            Set::Shard(shard) => with(self.server_selector(), SHARD, &shard.to_string()),
            Set::Sentinels => with(self.selector(), COMPONENT, "sentinel"),
        }
    }

    pub fn role_selector(&self, role: &str) -> Labels {
        with(self.server_selector(), ROLE, role)
    }

    /// The metadata of an object that the resource owns.
    pub fn metadata(&self, name: &str) -> ObjectMeta {
        let mut metadata = self.inherited.metadata();
        metadata.labels.get_or_insert_default().extend(owned(with(self.selector(), MANAGED_BY, OPERATOR)));
        ObjectMeta {
            name: Some(name.to_owned()),
            namespace: Some(self.namespace.clone()),
            owner_references: Some(vec![OwnerReference { controller: Some(true), ..self.owner() }]),
            ..metadata
        }
    }

    pub fn owner(&self) -> OwnerReference {
        OwnerReference {
            api_version: Redshank::api_version(&()).into(),
            kind: Redshank::kind(&()).into(),
            name: self.name.clone(),
            uid: self.uid.clone(),
            ..OwnerReference::default()
        }
    }

    /// Whether an object is this resource's. One that has no owner counts only if the operator made it for this
    /// name, as after `kubectl delete --cascade=orphan`.
    pub fn owns(&self, object: &ObjectMeta) -> bool {
        match object.owner_references.as_deref().unwrap_or_default() {
            [] => self.labelled(object),
            owners => owners.iter().any(|owner| owner.uid == self.uid),
        }
    }

    pub fn labelled(&self, object: &ObjectMeta) -> bool {
        let has = |key, value| object.labels.as_ref().and_then(|labels| labels.get(key)).is_some_and(|v| v == value);
        has(MANAGED_BY, OPERATOR) && has(INSTANCE, self.name.as_str())
    }
}

pub fn with(mut labels: Labels, key: &'static str, value: &str) -> Labels {
    labels.insert(key, value.to_owned());
    labels
}

pub fn owned(labels: Labels) -> BTreeMap<String, String> {
    labels.into_iter().map(|(key, value)| (key.to_owned(), value)).collect()
}

/// As a request to the API server takes them.
pub fn selecting(labels: &Labels) -> String {
    labels.iter().map(|(key, value)| format!("{key}={value}")).collect::<Vec<_>>().join(",")
}

pub fn annotation<'a>(object: &'a ObjectMeta, key: &str) -> Option<&'a str> {
    object.annotations.as_ref()?.get(key).map(String::as_str)
}
