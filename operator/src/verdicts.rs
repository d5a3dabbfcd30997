//! Whether a live object matches its manifest. Only the API server can say, as its defaults, its feature gates and other
//! people's admission rules all change what is applied. A *verdict* is its answer, from an apply or a dry run of one, and
//! holds until the object or the manifest changes.

use std::collections::BTreeMap;

use serde_json::Value;

use crate::{
    manifest::{DIGEST, Kind, Manifest, digest},
    names::annotation,
    observe::Live,
};

#[derive(Clone, Debug, Default)]
pub struct Verdicts(BTreeMap<(Kind, String), Verdict>);

#[derive(Clone, Debug)]
struct Verdict {
    manifest: Option<String>,
    live: String,
    matches: bool,
}

/// A digest of all in an object that an apply can change.
pub fn fingerprint(object: &Value) -> String {
    let mut object = object.clone();
    for field in ["status", "apiVersion", "kind"] {
        object[field] = Value::Null;
    }
    for field in ["resourceVersion", "generation", "managedFields"] {
        object["metadata"][field] = Value::Null;
    }
    digest(object)
}

impl Verdicts {
    /// It is `None` if the API server has to be asked.
    pub fn on(&self, manifest: &Manifest, live: Option<&Live>) -> Option<bool> {
        let Some(live) = live else { return Some(false) };
        let is_current = |it: &&Verdict| it.manifest.as_deref() == manifest.digest() && it.live == live.fingerprint;
        let is_older = annotation(&live.metadata, DIGEST).is_some_and(|applied| Some(applied) != manifest.digest());
        self.0.get(&manifest.key()).filter(is_current).map(|it| it.matches).or(is_older.then_some(false))
    }

    /// `live` is the fingerprint of the object about which the API server has spoken.
    pub fn note(&mut self, manifest: &Manifest, live: String, matches: bool) {
        self.0.insert(manifest.key(), Verdict { manifest: manifest.digest().map(str::to_owned), live, matches });
    }
}
