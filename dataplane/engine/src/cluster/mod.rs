//! The engine in a cluster: which slots it serves, where it sends the clients of others, and what becomes of the keys
//! of slots that come and go.
//!
//! The map and the holds change only while the whole keyspace is held, so a command that has its locks can rely on them.

mod lease;
mod map;
mod routing;
mod strays;
mod usage;

use std::sync::{
    Arc,
    atomic::{AtomicI64, AtomicU8, Ordering::Relaxed},
};

pub use map::{Health, Member, SlotMap};
use parking_lot::Mutex;
use redshank_store::{Slot, SlotSet};
pub(crate) use routing::{Custody, Route, is_redirection};
use tokio::sync::watch;
pub(crate) use usage::METRICS;

use crate::{Address, Context, Engine, Error, Origin, Result, State, pubsub::Topic};

/// What routing needs to know of a slot in the usual cases.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Mark {
    /// The ledger must be consulted.
    Unusual,
    Served,
    Replicated,
}

#[derive(Default)]
struct Ledger {
    map: Arc<SlotMap>,
    /// Slots that are being handed over. Their commands wait.
    held: SlotSet,
    /// Another node's slots whose keys are arriving, and are hidden until the slots are ours.
    staged: SlotSet,
    /// Slots whose keys are hidden and are being deleted.
    doomed: SlotSet,
    /// Under a quorum, the slots whose keys stay, and those that are not served, whatever the map says.
    pinned: SlotSet,
    barred: SlotSet,
    /// Counts the flushes that may have taken staged keys.
    flushes: u64,
}

impl Ledger {
    /// For the stream's notes of the time.
    fn tell_served_slots(&self, engine: &Engine) {
        let Self { map, held, barred, .. } = self;
        let served = Slot::all().filter(|&slot| map.is_mine(slot)).collect::<SlotSet>().without(held).without(barred);
        engine.journal.set_served_slots(&served, !(map.migrating.is_empty() && map.importing.is_empty()));
    }
}

/// It is absent outside cluster mode.
pub(crate) struct Cluster {
    marks: Box<[AtomicU8]>,
    ledger: Mutex<Ledger>,
    /// The Unix time in milliseconds from which writes wait.
    lease: AtomicI64,
    changes: watch::Sender<()>,
    usage: usage::Usage,
}

impl Cluster {
    pub fn new() -> Self {
        redshank_store::arrange_by_slot();
        Self {
            marks: Slot::all().map(|_| AtomicU8::new(Mark::Unusual as u8)).collect(),
            ledger: Mutex::default(),
            lease: AtomicI64::new(i64::MAX),
            changes: watch::Sender::new(()),
            usage: usage::Usage::default(),
        }
    }

    #[inline]
    fn is_marked(&self, slot: Slot, mark: Mark) -> bool {
        self.marks[slot.index()].load(Relaxed) == mark as u8
    }

    fn mark(&self, Ledger { map, held, barred, .. }: &Ledger, slot: Slot) {
        let mark = match map.is_mine(slot) {
            _ if map.health != Health::Up || held.contains(slot) || barred.contains(slot) || map.is_open(slot) => {
                Mark::Unusual
            }
            true => Mark::Served,
            false if map.is_ours(slot) => Mark::Replicated,
            false => Mark::Unusual,
        };
        self.marks[slot.index()].store(mark as u8, Relaxed);
    }
}

impl Engine {
    /// # Panics
    /// Outside cluster mode, as does all that calls it.
    #[inline]
    fn cluster(&self) -> &Cluster {
        self.cluster.as_ref().expect("slots are used only in cluster mode")
    }

    #[inline]
    pub fn is_clustered(&self) -> bool {
        self.cluster.is_some()
    }

    pub fn slot_map(&self) -> Arc<SlotMap> {
        self.cluster.as_ref().map(|cluster| cluster.ledger.lock().map.clone()).unwrap_or_default()
    }

    /// Wakes when the map or the holds change after this call, a lapsed lease is renewed, or a slot's keys are all discarded.
    pub fn slot_changes(&self) -> watch::Receiver<()> {
        self.cluster().changes.subscribe()
    }

    /// Gives this node's subscribers a message that was published on another.
    pub fn deliver_from_cluster(&self, channel: &[u8], message: &[u8], shard: bool) {
        let topic = if shard { Topic::ShardChannel } else { Topic::Channel };
        Context::new(self, &mut self.internal_session(None, Origin::Server)).publish(topic, channel, message);
    }
}

impl Context<'_> {
    pub fn require_cluster(&self) -> Result {
        self.engine.is_clustered().then_some(()).ok_or(Error::fixed("ERR This instance has cluster support disabled"))
    }

    pub fn is_tls_client(&self) -> bool {
        let peer = &self.session.peer;
        matches!(peer.endpoints.local, Address::Tcp(local) if local.port() == self.settings().tls_port)
            && !peer.has_declined_tls.load(std::sync::atomic::Ordering::Relaxed)
    }

    /// Serves by this map from now on. Everything must be held.
    pub fn install_slot_map(&mut self, map: SlotMap) {
        debug_assert!(self.access.holds_everything());
        let cluster = self.engine.cluster();
        let mut ledger = cluster.ledger.lock();
        if *ledger.map == map {
            return;
        }
        let map = Arc::new(map);
        let old = std::mem::replace(&mut ledger.map, map.clone());
        Slot::all().for_each(|slot| cluster.mark(&ledger, slot));
        ledger.tell_served_slots(self.engine);
        self.review_strays(&mut ledger, &old);
        drop(ledger);
        for slot in Slot::all().filter(|&slot| old.is_ours(slot) != map.is_ours(slot)) {
            cluster.usage.reset(slot);
        }
        self.dismiss_waiters(|key, reads_from_replica| {
            let slot = Slot::of(key);
            let is_served = map.is_mine(slot) || (reads_from_replica && map.is_ours(slot));
            map.health != Health::Up || !(is_served || map.importing.contains_key(&slot))
        });
        self.revoke_shard_channels(|channel| !map.is_ours(Slot::of(channel)));
        cluster.changes.send_replace(());
    }

    /// Makes the commands for these slots wait, or lets them go on. Everything must be held.
    pub fn hold_slots(&mut self, slots: &SlotSet, is_held: bool) {
        debug_assert!(self.access.holds_everything());
        let cluster = self.engine.cluster();
        let mut ledger = cluster.ledger.lock();
        for slot in slots.iter() {
            ledger.held.set(slot, is_held);
            cluster.mark(&ledger, slot);
        }
        ledger.tell_served_slots(self.engine);
        self.engine.set_state(State::HOLDING, !ledger.held.is_empty());
        cluster.changes.send_replace(());
    }

    /// Keeps the keys of the `pinned` slots even if the map gives them to another shard, and makes the commands for the
    /// `barred` ones wait if it gives them to this one. Everything must be held.
    pub fn overrule_map(&mut self, pinned: SlotSet, barred: SlotSet) {
        debug_assert!(self.access.holds_everything());
        let cluster = self.engine.cluster();
        let mut ledger = cluster.ledger.lock();
        ledger.pinned = pinned;
        if std::mem::replace(&mut ledger.barred, barred) != ledger.barred {
            Slot::all().for_each(|slot| cluster.mark(&ledger, slot));
            ledger.tell_served_slots(self.engine);
            cluster.changes.send_replace(());
        }
    }

    /// In all databases. The slot's partition must be held.
    pub fn keys_in_slot(&self, slot: Slot) -> usize {
        let partition = self.partition(slot.partition());
        partition.databases().map(|db| partition.slot_len(db, slot)).sum()
    }

    /// In all databases. Everything must be held.
    pub fn key_count(&self) -> usize {
        self.partitions().flat_map(|partition| partition.databases().map(|db| partition.len(db))).sum()
    }
}
