//! A *fleet* is the pods that one StatefulSet is to have: a shard's servers, or the sentinels.

use k8s_openapi::{
    api::{
        apps::v1::{
            StatefulSet, StatefulSetPersistentVolumeClaimRetentionPolicy, StatefulSetSpec, StatefulSetUpdateStrategy,
        },
        core::v1::{PersistentVolumeClaimSpec, VolumeResourceRequirements},
    },
    apimachinery::pkg::{
        api::resource::Quantity,
        apis::meta::v1::{LabelSelector, ObjectMeta},
    },
};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use super::{DATA_VOLUME, Stance, config, overrides, pod};
use crate::{
    api::{Durability, RedshankSpec, Resources, Storage, TlsMode, Topology},
    manifest::{Kind, Manifest, digest},
    marks::Marks,
    names::{IMAGE, Names, Set, TLS, owned},
    progress::Progress,
    quantity,
};

/// The amounts that Kubernetes can change in a running pod.
const RESIZABLE: [&str; 2] = ["cpu", "memory"];

#[derive(Clone, Debug)]
pub struct Fleet {
    pub set: Set,
    pub size: u32,
    pub revision: Revision,
    pub config: config::Config,
    /// Those of its pods.
    pub marks: Marks,
    pub resources: Option<Resources>,
    /// A pod that does not mount every TLS file must be replaced.
    pub needs_tls_mounts: bool,
    pub(super) template: Value,
    pub(super) claim: Option<ClaimTemplate>,
    /// The annotations of its StatefulSet.
    notes: [(&'static str, String); 2],
}

/// Digests of what the user asked for, never of what is built from it: an operator that builds pods differently must
/// still find the running ones up to date. A field that is not set adds nothing, so fields can be added.
#[derive(Clone, Debug)]
pub struct Revision {
    pub whole: String,
    /// Of the part that a server cannot take by itself.
    pub pod: String,
    /// Of the part that only a new pod can take.
    pub shape: String,
}

#[derive(Clone, Debug, Serialize)]
pub(super) struct ClaimTemplate {
    metadata: ObjectMeta,
    spec: PersistentVolumeClaimSpec,
}

/// What the fleets of one deployment are built from.
pub(super) struct Mould<'a> {
    pub names: &'a Names,
    pub spec: &'a RedshankSpec,
    pub image: &'a str,
    pub stance: &'a Stance<'a>,
}

impl Mould<'_> {
    pub fn shards(&self, sets: impl Iterator<Item = Set>, memory_limit: Option<u64>) -> Result<Vec<Fleet>, Progress> {
        let Self { names, spec, stance, .. } = *self;
        let config = config::server(names, spec, memory_limit, stance.durability.filed, stance.tls)?;
        let mut settings = json!(spec.settings);
        if stance.durability.filed == Durability::Quorum {
            settings["durability"] = json!("quorum");
        }
        if spec.archive.is_some() {
            settings[config::TIMESTAMPS] = json!("yes");
        }
        let patch = spec.pod_template.as_ref();
        let revision = self.revision(json!(spec.resources), patch, settings);
        let shard = |set| {
            let (size, claim) =
                (spec.replica_count().saturating_add(1), spec.storage.as_ref().map(|it| self.claim(it)));
            Ok(Fleet { size, claim, ..self.fleet(set, &revision, &config, patch)? })
        };
        sets.map(shard).collect()
    }

    pub fn sentinels(&self) -> Result<Fleet, Progress> {
        let sentinel = self.spec.sentinel.clone().unwrap_or_default();
        let settings = json!({
            "quorum": sentinel.quorum(),
            "downAfterMilliseconds": sentinel.down_after_milliseconds,
            "failoverTimeoutMilliseconds": sentinel.failover_timeout_milliseconds,
            "parallelSyncs": sentinel.parallel_syncs,
            "group": sentinel.group,
        });
        let patch = sentinel.pod_template.as_ref();
        let revision = self.revision(json!(sentinel.resources), patch, settings);
        let config = config::sentinel(self.names, self.spec, &sentinel, self.stance.tls);
        let fleet = self.fleet(Set::Sentinels, &revision, &config, patch)?;
        Ok(Fleet { size: sentinel.count, resources: sentinel.resources.clone(), ..fleet })
    }

    fn fleet(
        &self,
        set: Set,
        revision: &Revision,
        config: &config::Config,
        patch: Option<&Map<String, Value>>,
    ) -> Result<Fleet, Progress> {
        let Self { names, spec, image, stance } = *self;
        let (field, hints): (_, &[_]) = match set {
            // The cluster autoscaler would otherwise keep a node for the sake of a sentinel's scratch folder.
            Set::Sentinels => (
                "spec.sentinel.podTemplate",
                &[("cluster-autoscaler.kubernetes.io/safe-to-evict-local-volumes", DATA_VOLUME)],
            ),
            Set::Shard(_) => ("spec.podTemplate", &[]),
        };
        let marks = names.inherited.clone().annotated(hints).yielding_to(patch);
        let template = pod::template(self, set, revision, &marks);
        let template = overrides::merge(template, field, patch, &overrides::MEMBER)?;
        if spec.topology != Topology::Standalone {
            overrides::keep_host_name(field, &template)?;
        }
        Ok(Fleet {
            set,
            size: 0,
            revision: revision.clone(),
            config: config.clone(),
            marks,
            resources: spec.resources.clone(),
            needs_tls_mounts: stance.tls.member_certificate
                || matches!(stance.tls.mode, TlsMode::Accepted | TlsMode::Preferred),
            template,
            claim: None,
            notes: [(IMAGE, image.to_owned()), (TLS, json!(stance.tls).to_string())],
        })
    }

    fn claim(&self, storage: &Storage) -> ClaimTemplate {
        let metadata = self.names.inherited.clone().stamped().metadata();
        ClaimTemplate {
            metadata: ObjectMeta { name: Some(DATA_VOLUME.to_owned()), ..metadata },
            spec: PersistentVolumeClaimSpec {
                access_modes: Some(vec!["ReadWriteOnce".to_owned()]),
                storage_class_name: storage.storage_class_name.clone(),
                resources: Some(asking_for(storage.size.clone())),
                ..PersistentVolumeClaimSpec::default()
            },
        }
    }

    /// The topology is no part of it, so that a Standalone server keeps its pod when it gets sentinels.
    fn revision(&self, resources: Value, pod_template: Option<&Map<String, Value>>, settings: Value) -> Revision {
        let mut parts = json!({
            "image": self.image,
            "imagePullPolicy": self.spec.image_pull_policy,
            "imagePullSecrets": self.spec.image_pull_secrets,
            "resources": resources,
            "scheduling": self.spec.scheduling,
            "podTemplate": pod_template,
        });
        let (pod, mut shape) = (digest(parts.clone()), parts.clone());
        for (side, name) in ["requests", "limits"].into_iter().flat_map(|side| RESIZABLE.map(|name| (side, name))) {
            shape.pointer_mut(&format!("/resources/{side}/{name}")).into_iter().for_each(|it| *it = json!("any"));
        }
        parts["settings"] = settings;
        Revision { whole: digest(parts), pod, shape: digest(shape) }
    }
}

fn asking_for(size: Quantity) -> VolumeResourceRequirements {
    VolumeResourceRequirements { requests: Some([("storage".to_owned(), size)].into()), limits: None }
}

impl Fleet {
    /// A StatefulSet's claim template cannot change, so one that exists keeps its size and its marks. Its claims are amended instead.
    pub fn keep_claim_template(&mut self, live: &Value) {
        let live = &live["spec"]["volumeClaimTemplates"][0];
        if let (Some(claim), Some(size)) = (&mut self.claim, live["spec"]["resources"]["requests"]["storage"].as_str())
        {
            let ObjectMeta { name, labels, annotations, .. } =
                ObjectMeta::deserialize(&live["metadata"]).unwrap_or_default();
            claim.metadata = ObjectMeta { name, labels, annotations, ..ObjectMeta::default() };
            claim.spec.resources = Some(asking_for(Quantity(size.to_owned())));
        }
    }

    pub fn memory_limit(&self) -> Option<u64> {
        quantity::parse(&self.resources.as_ref()?.limits.as_ref()?.get("memory")?.0).map(|bytes| bytes as u64)
    }

    /// The amounts that a running pod is to be given. A request that is left out follows its limit, as it does in a new pod.
    pub fn amounts(&self) -> Value {
        let (wanted, mut amounts) = (json!(self.resources), json!({}));
        for name in RESIZABLE {
            let (request, limit) = (&wanted["requests"][name], &wanted["limits"][name]);
            amounts["requests"][name] = if request.is_null() { limit } else { request }.clone();
            amounts["limits"][name] = limit.clone();
        }
        crate::manifest::without_nulls(amounts)
    }

    /// The size is given, because the planner takes a set to its wanted size only when that is safe.
    pub fn stateful_set(&self, names: &Names, size: u32) -> Manifest {
        let retain = || Some("Retain".to_owned());
        let spec = StatefulSetSpec {
            replicas: Some(size.try_into().unwrap_or(i32::MAX)),
            service_name: Some(names.members(self.set)),
            selector: LabelSelector {
                match_labels: Some(owned(names.set_selector(self.set))),
                match_expressions: None,
            },
            pod_management_policy: Some("Parallel".to_owned()),
            update_strategy: Some(StatefulSetUpdateStrategy {
                type_: Some("OnDelete".to_owned()),
                rolling_update: None,
            }),
            persistent_volume_claim_retention_policy: Some(StatefulSetPersistentVolumeClaimRetentionPolicy {
                when_deleted: retain(),
                when_scaled: retain(),
            }),
            ..StatefulSetSpec::default()
        };
        let metadata = ObjectMeta { annotations: Some(owned(self.notes.clone().into())), ..ObjectMeta::default() };
        let mut body = json!(StatefulSet { metadata, spec, status: None });
        body["spec"]["template"] = self.template.clone();
        body["spec"]["volumeClaimTemplates"] = json!(self.claim.as_ref().map(|claim| [claim]));
        Manifest::new(names, Kind::StatefulSet, names.set(self.set), body)
    }
}
