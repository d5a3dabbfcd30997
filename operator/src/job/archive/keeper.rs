//! The archiver: what its loops share, and their start. They run on one thread, and hold no borrow across a wait.
//!
//! [`members`] finds the servers, [`follow`] feeds their streams to the recorder, [`commit`] stores what that gives,
//! [`bases`] takes snapshots, and [`sweep`] deletes what the catalog no longer names.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
    convert::Infallible,
    time::Duration,
};

use redshank_archive::{Catalog, Recorder};
use tokio::{sync::Notify, time::sleep};

use super::{Subject, bases, commit, fence::take_over, follow, members::Members, sweep, telling::Teller};
use crate::{
    api::Topology,
    job::{Result, Task, Totals, store::Store},
};

const RETRY: Duration = Duration::from_secs(3);

/// What can fail by itself. The first that does is reported.
#[derive(Clone, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub enum Duty {
    Storing,
    Finding,
    Following(String),
    TakingBase(String),
    Sweeping,
}

pub struct Keeper<'a> {
    pub subject: &'a Subject,
    pub store: Store,
    pub members: Members<'a>,
    pub recorder: RefCell<Recorder>,
    /// The catalog that the store has, and the one that it may have by now.
    pub stored: RefCell<Catalog>,
    pub storing: RefCell<Catalog>,
    /// No earlier archiver's catalog can be the stored one any more, so its files may be deleted.
    pub is_established: Cell<bool>,
    /// The bytes of the streams that are in memory, and a signal for each change of that.
    pub buffered: Cell<usize>,
    pub buffer_changed: Notify,
    /// The name of a base that is being written.
    pub pending_base: RefCell<Option<String>>,
    pub teller: Teller,
    troubles: RefCell<BTreeMap<Duty, String>>,
    names: Cell<u64>,
}

impl Keeper<'_> {
    /// For a span or a base. It begins with the writer, so no two archivers choose the same.
    pub fn new_name(&self) -> String {
        format!("{}-{}", self.recorder.borrow().catalog().writer.0, self.names.replace(self.names.get() + 1))
    }

    /// Notes how a duty has fared. A cause is logged once.
    pub fn note(&self, duty: Duty, trouble: Option<String>) {
        let mut troubles = self.troubles.borrow_mut();
        match trouble {
            Some(cause) if troubles.get(&duty) != Some(&cause) => {
                tracing::warn!("{cause}");
                troubles.insert(duty, cause);
            }
            Some(_) => {}
            None => _ = troubles.remove(&duty),
        }
        self.teller.set_trouble(troubles.values().next().cloned());
    }

    pub fn is_store_failing(&self) -> bool {
        self.troubles.borrow().contains_key(&Duty::Storing)
    }
}

/// Returns only if another archiver has taken over.
pub async fn keep(task: &Task, store: Store, subject: &Subject) -> Result<Totals> {
    let teller = Teller::start().await?;
    let (writer, found) = loop {
        match take_over(&store).await {
            Ok(taken) => break taken,
            // A catalog that cannot be read is never written over, as the sweep would then delete the archive.
            Err(cause) => {
                tracing::warn!("{cause}");
                teller.store_errors.inc();
                teller.set_trouble(Some(cause));
            }
        }
        sleep(RETRY).await;
    };
    teller.set_trouble(None);
    teller.set_windows(&found.windows());
    let catalog = Catalog {
        redshank: subject.redshank.clone(),
        is_clustered: subject.topology == Topology::Cluster,
        writer,
        ..found.clone()
    };
    tracing::info!("archiving {} to {}", subject.redshank, store.describe(""));
    let keeper = &Keeper {
        subject,
        store,
        members: Members::new(task, subject),
        recorder: Recorder::new(catalog).into(),
        stored: found.into(),
        storing: RefCell::default(),
        is_established: Cell::new(false),
        buffered: Cell::new(0),
        buffer_changed: Notify::new(),
        pending_base: RefCell::default(),
        teller,
        troubles: RefCell::default(),
        names: Cell::new(0),
    };
    let never = |never: Infallible| match never {};
    tokio::select! {
        cause = commit::run(keeper) => Err(cause),
        end = keeper.members.watch(|trouble| keeper.note(Duty::Finding, trouble)) => never(end),
        end = follow::run(keeper) => never(end),
        end = bases::run(keeper) => never(end),
        end = sweep::run(keeper) => never(end),
    }
}
