//! The *lookout* notices a change to a Secret that a deployment uses. It asks for each by name, so the operator needs no right to list
//! or watch Secrets, and holds none that it does not use.

use std::{
    collections::{BTreeMap, HashMap},
    sync::{Mutex, PoisonError},
    time::Duration,
};

use futures::{StreamExt, channel::mpsc::UnboundedSender, stream};
use k8s_openapi::api::core::v1::Secret;
use kube::{Api, Client};

use crate::links::Key;

const INTERVAL: Duration = Duration::from_secs(10);

/// The resource version of each Secret as the last reconcile saw it, if it existed.
type Versions = BTreeMap<String, Option<String>>;

#[derive(Default)]
pub struct Lookout(Mutex<HashMap<Key, Versions>>);

impl Lookout {
    pub fn expect(&self, key: Key, versions: Versions) {
        let mut all = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if versions.is_empty() {
            all.remove(&key)
        } else {
            all.insert(key, versions)
        };
    }

    pub async fn run(&self, client: &Client, changed: UnboundedSender<Key>) {
        loop {
            tokio::time::sleep(INTERVAL).await;
            let all = self.0.lock().unwrap_or_else(PoisonError::into_inner).clone();
            let look = async |(key, versions): (Key, Versions)| {
                let api = Api::<Secret>::namespaced(client.clone(), &key.0);
                for (name, version) in versions {
                    let found = api.get_metadata_opt(&name).await;
                    if found.is_ok_and(|found| found.and_then(|it| it.metadata.resource_version) != version) {
                        return drop(changed.unbounded_send(key));
                    }
                }
            };
            stream::iter(all).for_each_concurrent(4, look).await;
        }
    }
}
