//! The spec of a new deployment, from what is known of the old one. Whatever it does not take over is named.

use clap::{Args, ValueEnum};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::{
    api::{Durability, RedshankSpec, Topology, recorded::OMITTED},
    job::origin::Origin,
    manifest::without_nulls,
    plugin::Result,
};

/// These would claim the old deployment's addresses and names.
const NOT_SHARED: [&str; 4] = ["/service", "/externalAccess", "/tls/secretName", "/tls/altNames"];

/// These choose what runs, what it mounts and where the data goes, which is not for whoever can write to a store.
const NOT_FROM_A_STORE: [&str; 5] = ["/image", "/podTemplate", "/jobPodTemplate", "/sentinel/podTemplate", "/archive"];

#[derive(Args, Default)]
pub struct Shape {
    /// The topology, if not that of the old deployment.
    #[arg(long, ignore_case = true)]
    topology: Option<Kind>,
    /// The number of shards, if not that of the old deployment.
    #[arg(long)]
    shards: Option<u32>,
    /// The number of replicas of each primary.
    #[arg(long)]
    replicas: Option<u32>,
    /// The size of each volume, such as 1Gi.
    #[arg(long, value_name = "SIZE")]
    storage: Option<String>,
    /// Have no volumes. Where the old spec is unknown, this or --storage is needed.
    #[arg(long, conflicts_with = "storage")]
    no_storage: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum Kind {
    Standalone,
    Sentinel,
    Cluster,
}

impl Shape {
    /// The spec without `restore`, and warnings.
    pub fn spec(&self, origin: Origin) -> Result<(Value, Vec<String>)> {
        let old = origin.spec.as_ref().map(RedshankSpec::deserialize).transpose();
        let old = old.map_err(|error| format!("the recorded spec cannot be read: {error}"))?;
        let mut notes = Vec::new();
        if old.is_none() {
            let cause = "the old deployment is gone, and its spec was not recorded";
            if self.storage.is_none() && !self.no_storage {
                return Err(format!("{cause}; give --storage or --no-storage").into());
            }
            notes.push(format!("{cause}, so the new one has no TLS, users, settings or limits"));
        }
        let omitted =
            origin.spec.iter().filter_map(|spec| spec[OMITTED].as_array()).flatten().filter_map(Value::as_str);
        notes.extend(omitted.map(|path| format!("{path} was not recorded, as it could hold a secret")));

        let topology = match self.topology {
            Some(Kind::Standalone) => Topology::Standalone,
            Some(Kind::Sentinel) => Topology::Sentinel,
            Some(Kind::Cluster) => Topology::Cluster,
            None if self.shards.is_some() => Topology::Cluster,
            None => origin.topology.or(old.as_ref().map(|old| old.topology)).unwrap_or_default(),
        };
        let is_alike = old.as_ref().is_some_and(|old| old.topology == topology);
        let old_shards = origin.shards.or(old.as_ref().and_then(|old| old.shards)).filter(|shards| *shards > 1);
        let mut spec = old.map_or(json!({}), |old| json!(old));
        let topical = ["/replicas", "/sentinel", "/rebalance"].into_iter().filter(|_| !is_alike);
        let durability = (topology == Topology::Standalone).then_some("/durability");
        for pointer in NOT_SHARED.into_iter().chain(topical).chain(durability) {
            if spec.pointer_mut(pointer).is_some_and(|field| !field.take().is_null()) {
                notes.push(format!("spec{} is not taken over", pointer.replace('/', ".")));
            }
        }
        ["paused", "hibernate", "restore"].into_iter().for_each(|field| spec[field] = json!(null));
        if !is_alike && spec["durability"] == json!(Durability::Quorum) {
            spec["replicas"] = json!(Durability::FEWEST_REPLICAS);
        }
        let shards = self.shards.or((topology == Topology::Cluster).then(|| old_shards.unwrap_or(3)));
        (spec["topology"], spec["shards"]) = (json!(topology), json!(shards));
        self.replicas.into_iter().for_each(|replicas| spec["replicas"] = json!(replicas));
        self.storage.iter().for_each(|size| spec["storage"]["size"] = json!(size));
        if self.no_storage {
            spec["storage"] = json!(null);
        }
        Ok((without_nulls(spec), notes))
    }
}

/// Takes out of a spec what is not to be believed of a store, and gives warnings.
pub fn distrust(spec: &mut Value) -> Vec<String> {
    let mut notes = Vec::new();
    for pointer in NOT_FROM_A_STORE {
        if spec.pointer_mut(pointer).is_some_and(|field| !field.take().is_null()) {
            let field = pointer.replace('/', ".");
            notes.push(format!("spec{field} is not taken over, as whoever can write to the store could have set it"));
        }
    }
    *spec = without_nulls(spec.take());
    notes
}

#[cfg(test)]
mod tests {
    use super::*;

    fn of(spec: Value) -> Origin {
        Origin { spec: Some(spec), ..Origin::default() }
    }

    #[test]
    fn a_copy_is_awake_and_takes_no_address_or_certificate_from_its_source() {
        let old = json!({
            "hibernate": true, "paused": true, "service": {"type": "LoadBalancer"}, "storage": {"size": "1Gi"},
            "tls": {"mode": "Preferred", "secretName": "public"},
        });
        let (spec, notes) = Shape::default().spec(of(old)).unwrap();
        assert_eq!(spec, json!({"topology": "Standalone", "storage": {"size": "1Gi"}, "tls": {"mode": "Preferred"}}));
        assert_eq!(notes, ["spec.service is not taken over", "spec.tls.secretName is not taken over"]);
    }

    #[test]
    fn a_recorded_spec_is_taken_over_and_its_gaps_are_named() {
        let old = json!({"topology": "Cluster", "shards": 4, "tls": {}, "resources": {"limits": {"memory": "1Gi"}}});
        let mut recorded = old.clone();
        recorded[OMITTED] = json!(["spec.podTemplate.metadata.annotations"]);
        let (spec, notes) = Shape::default().spec(of(recorded)).unwrap();
        assert_eq!(spec, old);
        assert_eq!(notes, ["spec.podTemplate.metadata.annotations was not recorded, as it could hold a secret"]);
        assert!(Shape::default().spec(of(json!({"storage": 1}))).unwrap_err().0.contains("cannot be read"));
    }

    #[test]
    fn a_store_chooses_no_image_and_no_pod_template() {
        let template = json!({"spec": {"volumes": [{"name": "other", "secret": {"secretName": "other"}}]}});
        let recorded = json!({
            "topology": "Sentinel", "image": "other", "podTemplate": template, "jobPodTemplate": template,
            "sentinel": {"podTemplate": template}, "storage": {"size": "1Gi"},
            "archive": {"destination": {"volume": {"claimName": "other"}}},
        });
        let (mut spec, _) = Shape::default().spec(of(recorded)).unwrap();
        let notes = distrust(&mut spec);
        assert!(!spec.to_string().contains("other") && !spec.to_string().contains("null"), "{spec}");
        assert_eq!((notes.len(), &spec["storage"]["size"]), (5, &json!("1Gi")));
        assert!(notes[3].starts_with("spec.sentinel.podTemplate is not taken over"));
    }

    #[test]
    fn with_no_spec_the_user_decides_on_storage_and_is_told_what_is_missing() {
        let origin = Origin { spec: None, topology: Some(Topology::Cluster), shards: Some(2) };
        assert!(Shape::default().spec(origin.clone()).unwrap_err().0.ends_with("give --storage or --no-storage"));
        let (spec, notes) = Shape { no_storage: true, ..Shape::default() }.spec(origin).unwrap();
        assert_eq!(spec, json!({"topology": "Cluster", "shards": 2}));
        assert!(notes[0].ends_with("has no TLS, users, settings or limits"));
    }
}
