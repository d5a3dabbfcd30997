//! *Marks* are the labels and annotations that an object gets from `spec.inheritedMetadata`, or for other tools to read.
//!
//! Server-side apply keeps them up on the objects that the operator applies. Pods, claims and Secrets are not applied, so
//! each bears a *stamp* that lists its marks, by which they can be changed and removed.

use std::collections::BTreeMap;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use serde_json::{Map, Value, json};

use crate::{
    api::InheritedMetadata,
    manifest::digest,
    names::{OWN_LABELS, annotation},
};

const STAMP: &str = "redshank.io/marks";

type Pairs = BTreeMap<String, String>;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Marks {
    labels: Pairs,
    annotations: Pairs,
}

impl Marks {
    /// The operator's own keys are left out, as the installed CRD can be older than its rule against them.
    pub fn of(inherited: &InheritedMetadata) -> Self {
        let is_free = |(key, _): &(String, String)| !key.starts_with("redshank.io/") && !OWN_LABELS.contains(&&**key);
        let pairs = |pairs: &Option<Pairs>| pairs.clone().into_iter().flatten().filter(is_free).collect();
        Self { labels: pairs(&inherited.labels), annotations: pairs(&inherited.annotations) }
    }

    /// Adds annotations that the user has not set.
    pub fn annotated(mut self, more: &[(&str, &str)]) -> Self {
        for (key, value) in more {
            self.annotations.entry((*key).to_owned()).or_insert_with(|| (*value).to_owned());
        }
        self
    }

    /// Without the keys that a pod template of the user's sets.
    pub fn yielding_to(mut self, template: Option<&Map<String, Value>>) -> Self {
        if let Some(metadata) = template.and_then(|template| template.get("metadata")) {
            self.labels.retain(|key, _| metadata["labels"][key].is_null());
            self.annotations.retain(|key, _| metadata["annotations"][key].is_null());
        }
        self
    }

    fn stamp(&self) -> Option<String> {
        let keys = |pairs: &Pairs| Vec::from_iter(pairs.keys().cloned());
        let values = || digest(json!([self.labels, self.annotations]));
        let stamp =
            || json!({"labels": keys(&self.labels), "annotations": keys(&self.annotations), "values": values()});
        (*self != Self::default()).then(|| stamp().to_string())
    }

    pub fn stamped(mut self) -> Self {
        self.annotations.extend(self.stamp().map(|stamp| (STAMP.to_owned(), stamp)));
        self
    }

    pub fn metadata(&self) -> ObjectMeta {
        let some = |pairs: &Pairs| Some(pairs.clone()).filter(|pairs| !pairs.is_empty());
        ObjectMeta { labels: some(&self.labels), annotations: some(&self.annotations), ..ObjectMeta::default() }
    }

    /// Gives for each object the merge patch of its metadata, if its stamp is not that of these marks.
    pub fn amendment(&self) -> impl Fn(&ObjectMeta) -> Option<Value> {
        let stamp = self.stamp();
        move |live| {
            let old = annotation(live, STAMP);
            (old != stamp.as_deref()).then_some(())?;
            let old: Value = old.and_then(|old| serde_json::from_str(old).ok()).unwrap_or_default();
            let group = |name: &str, wanted: &Pairs| {
                let before = old[name].as_array().into_iter().flatten().filter_map(Value::as_str);
                let removed = before.map(|key| (key.to_owned(), Value::Null));
                Map::from_iter(removed.chain(wanted.iter().map(|(key, value)| (key.clone(), json!(value)))))
            };
            let mut annotations = group("annotations", &self.annotations);
            annotations.insert(STAMP.to_owned(), json!(stamp));
            Some(json!({"labels": group("labels", &self.labels), "annotations": annotations}))
        }
    }
}
