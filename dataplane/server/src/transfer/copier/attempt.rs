//! One try at a copy, from an empty destination, for one division of the source's slots and one set of primaries of the
//! destination. This is the state that its threads share.

use std::sync::{Arc, OnceLock};

use parking_lot::{Mutex, RwLock, RwLockReadGuard};
use redshank_engine::random_hex;
use redshank_node::{HistoryId, Offset};

use super::{
    Copier,
    fault::Fault,
    layout::{Server, Shard},
    libraries::Libraries,
    outlets::Destination,
};

/// A place in a shard's history.
#[derive(Clone)]
pub struct Point {
    pub id: HistoryId,
    pub offset: Offset,
}

#[derive(Clone, Default)]
pub struct Progress {
    /// The destination has the shard's data as of this. There is none while it has only some of it.
    pub point: Option<Point>,
    pub is_linked: bool,
    /// Why the link last broke, until it is up again.
    pub error: Option<String>,
}

pub struct Attempt {
    pub copier: Arc<Copier>,
    /// By which the destination's primaries know it.
    pub name: String,
    pub destination: Destination,
    /// Their servers change, and their slots do not.
    pub shards: Mutex<Vec<Shard>>,
    /// One for each shard.
    pub progress: Mutex<Vec<Progress>>,
    pub libraries: Mutex<Libraries>,
    /// A link holds it to read while it changes data that counts as whole, so a cut-over can hold them all still.
    pub gate: RwLock<()>,
    ending: OnceLock<Fault>,
}

impl Attempt {
    pub fn new(copier: &Arc<Copier>, shards: Vec<Shard>, destination: Destination) -> Arc<Self> {
        Arc::new(Self {
            copier: copier.clone(),
            name: random_hex(40),
            destination,
            progress: Mutex::new(vec![Progress::default(); shards.len()]),
            libraries: Mutex::new(Libraries::new(shards.len())),
            shards: Mutex::new(shards),
            gate: RwLock::default(),
            ending: OnceLock::new(),
        })
    }

    /// The first cause counts.
    pub fn end(&self, cause: Fault) {
        self.ending.get_or_init(|| cause);
    }

    pub fn ending(&self) -> Option<&Fault> {
        self.ending.get()
    }

    pub fn is_over(&self) -> bool {
        self.ending().is_some() || self.copier.is_stopped()
    }

    pub fn is_whole(&self) -> bool {
        !self.is_over() && self.progress.lock().iter().all(|shard| shard.point.is_some())
    }

    pub fn primary(&self, shard: usize) -> Server {
        self.shards.lock()[shard].primary.clone()
    }

    pub fn begin_step(&self) -> Result<RwLockReadGuard<'_, ()>, Fault> {
        let step = self.gate.read();
        if self.is_over() { Err(Fault::Stopped) } else { Ok(step) }
    }

    /// Comes before a shard's data is replaced.
    pub fn give_up_point(&self, shard: usize) -> Result<(), Fault> {
        let _step = self.begin_step()?;
        self.progress.lock()[shard] = Progress::default();
        Ok(())
    }

    pub fn note_link(&self, shard: usize, point: &Point) {
        self.progress.lock()[shard] = Progress { point: Some(point.clone()), is_linked: true, error: None };
        self.copier.node.announce();
    }

    pub fn note_break(&self, shard: usize, fault: &Fault) {
        let (cause, mut progress) = (fault.to_string(), self.progress.lock());
        progress[shard].is_linked = false;
        let is_news = progress[shard].error.replace(cause.clone()).as_ref() != Some(&cause);
        drop(progress);
        if is_news && !self.is_over() {
            tracing::warn!("The live copy has no link to {cause}");
            self.copier.node.announce();
        }
    }
}
