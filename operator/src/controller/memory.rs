//! What is kept of each deployment between its reconciles. All of it can be found out again.

use std::{
    collections::{BTreeMap, HashMap},
    sync::{Arc, Mutex, PoisonError},
};

use futures::channel::mpsc::UnboundedSender;

use super::Context;
use crate::{
    links::{Key, Links},
    observe::zones::Zones,
    secrets::lookout::Lookout,
    verdicts::Verdicts,
};

pub struct Memory {
    pub links: Links,
    pub lookout: Lookout,
    notebooks: Mutex<HashMap<Key, Notebook>>,
}

#[derive(Default)]
pub struct Notes {
    pub verdicts: Verdicts,
    pub zones: Zones,
}

/// One deployment's notes.
#[derive(Clone, Default)]
pub struct Notebook(Arc<Mutex<Notes>>);

impl Notebook {
    pub fn with<T>(&self, work: impl FnOnce(&mut Notes) -> T) -> T {
        work(&mut self.0.lock().unwrap_or_else(PoisonError::into_inner))
    }
}

impl Memory {
    pub fn new(changed: UnboundedSender<Key>) -> Self {
        Self { links: Links::new(changed), lookout: Lookout::default(), notebooks: Mutex::default() }
    }

    pub fn notebook(&self, key: &Key) -> Notebook {
        self.notebooks.lock().unwrap_or_else(PoisonError::into_inner).entry(key.clone()).or_default().clone()
    }

    pub fn forget(&self, context: &Context, key: Key) {
        self.links.forget(&key);
        self.notebooks.lock().unwrap_or_else(PoisonError::into_inner).remove(&key);
        context.metrics.deployment_ready.set(&key, &[], None);
        context.metrics.deployment_blocked.set(&key, &[], None);
        context.metrics.deployment_archiving.set(&key, &[], None);
        self.lookout.expect(key, BTreeMap::new());
    }
}
