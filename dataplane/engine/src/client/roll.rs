//! What INFO says of the clients, at a cost that does not grow with the idle ones.
//!
//! A client enters its id here when something that counts has changed. A reader looks only at those, and at the few
//! whose buffers hold something, and keeps the sums.

use std::{
    collections::{BTreeSet, HashMap},
    mem,
    sync::{
        Arc,
        atomic::Ordering::{AcqRel, Relaxed},
    },
};

use parking_lot::Mutex;

use super::{ClientClass, ClientId, Clients, Peer};

/// The clients that the next reader must look at. No other lock is taken under it.
pub(super) type Changed = Arc<Mutex<BTreeSet<ClientId>>>;

/// How clients differ from ones that have only just connected.
#[derive(Clone, Copy, Default, PartialEq)]
struct Share {
    /// Replicas, and those that are being closed.
    uncounted: usize,
    subscribed: usize,
    watching: usize,
    memory: usize,
}

#[derive(Default)]
pub(super) struct Roll {
    shares: HashMap<ClientId, Share>,
    sum: Share,
}

#[derive(Default)]
pub(crate) struct Summary {
    /// Without replicas, whose memory is left out too.
    pub connected: usize,
    pub subscribed: usize,
    pub watching: usize,
    pub memory: usize,
    pub largest_input: usize,
    pub largest_output: usize,
}

impl Roll {
    fn set(&mut self, id: ClientId, new: Share) {
        let old = if new == Share::default() { self.shares.remove(&id) } else { self.shares.insert(id, new) };
        let (old, sum) = (old.unwrap_or_default(), self.sum);
        self.sum = Share {
            uncounted: sum.uncounted + new.uncounted - old.uncounted,
            subscribed: sum.subscribed + new.subscribed - old.subscribed,
            watching: sum.watching + new.watching - old.watching,
            memory: sum.memory + new.memory - old.memory,
        };
    }
}

impl Peer {
    /// Has the next INFO look at it. It must follow the change.
    pub(crate) fn note_change(&self) {
        if let Some(changed) = &self.changed
            && !self.is_noted.swap(true, AcqRel)
        {
            changed.lock().insert(self.id);
        }
    }

    /// For the end of a connection's turn: the input that has not run, and how much of the unsent output is values
    /// that the keyspace has lent.
    #[inline]
    pub fn report_buffers(&self, unparsed: usize, lent: usize) {
        self.unparsed.store(unparsed, Relaxed);
        self.lent.store(lent, Relaxed);
        if unparsed > 0 || self.unsent.load(Relaxed) > 0 {
            self.note_change();
        }
    }

    fn share(&self) -> Share {
        if self.is_killed() || self.class() == ClientClass::Replica {
            return Share { uncounted: 1, ..Share::default() };
        }
        let watching = usize::from(self.profile.lock().watched > 0);
        let memory = self.memory().saturating_sub(Self::LEAST_MEMORY + self.lent.load(Relaxed));
        Share { uncounted: 0, subscribed: usize::from(self.class() == ClientClass::PubSub), watching, memory }
    }
}

impl Clients {
    pub(crate) fn remove(&self, id: ClientId) {
        let mut roll = self.roll.lock();
        let Some(peer) = self.peers.lock().remove(&id) else { return };
        roll.set(id, Share::default());
        // It stays marked, so that it never enters again.
        if peer.is_noted.swap(true, AcqRel) {
            self.changed.lock().remove(&id);
        }
    }

    pub(crate) fn summary(&self) -> Summary {
        let (mut roll, mut summary) = (self.roll.lock(), Summary::default());
        let changed = mem::take(&mut *self.changed.lock());
        for id in changed {
            let Some(peer) = self.peers.lock().get(&id).cloned() else { continue };
            peer.is_noted.swap(false, AcqRel);
            // Buffers empty without a word, and a replica's fill so too. They are read before and after the share,
            // so that one which counts them is looked at again.
            let has_buffers = |peer: &Peer| peer.unparsed.load(Relaxed) + peer.pending_output() > 0;
            let (had_buffers, share) = (has_buffers(&peer), peer.share());
            roll.set(id, share);
            if !peer.is_killed() && (had_buffers || has_buffers(&peer) || peer.class() == ClientClass::Replica) {
                summary.largest_input = summary.largest_input.max(peer.unparsed.load(Relaxed));
                summary.largest_output = summary.largest_output.max(peer.pending_output());
                peer.note_change();
            }
        }
        let Share { uncounted, subscribed, watching, memory } = roll.sum;
        let connected = self.count() - uncounted;
        Summary { connected, subscribed, watching, memory: memory + connected * Peer::LEAST_MEMORY, ..summary }
    }
}
