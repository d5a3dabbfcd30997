//! The limits on clients' memory that no single request or message can enforce: the time over a soft limit, and
//! `maxmemory-clients`, which bounds the sum.

use std::{
    cmp::Reverse,
    sync::atomic::{AtomicBool, AtomicIsize, Ordering::Relaxed},
};

use parking_lot::Mutex;

use super::ClientClass;
use crate::{Engine, stats::Count};

/// A lower `maxmemory-clients` would leave no client that could raise it again.
const LEAST_LIMIT: usize = 128 << 10;
/// Clients are weighed again only after they have grown by at least this share of the limit, or at the next tick.
const LEAST_GROWTH_SHARE: usize = 32;

#[derive(Default)]
pub(super) struct Oversight {
    /// Some client may be over its soft limit.
    pub has_laggards: AtomicBool,
    /// How much the clients may grow before they are weighed again.
    headroom: AtomicIsize,
    /// Two threads that weighed at once would each evict for the same excess.
    weighing: Mutex<()>,
}

impl Engine {
    /// The periodic check. It looks at no client while there is no `maxmemory-clients` and none is over a soft limit.
    pub fn enforce_client_limits(&self) {
        if self.clients.oversight.has_laggards.swap(false, Relaxed) {
            let limits = self.settings().client_output_buffer_limit;
            // A replica's feed has a check of its own.
            for peer in self.clients.all().iter().filter(|peer| peer.class() != ClientClass::Replica) {
                peer.check_output(self, &limits);
            }
        }
        self.evict_clients();
    }

    /// Has the next check look at every client, as the limits may have changed.
    pub fn review_client_limits(&self) {
        self.clients.oversight.has_laggards.store(true, Relaxed);
        self.clients.oversight.headroom.store(0, Relaxed);
    }

    /// For a connection whose buffers have grown while `maxmemory-clients` is set.
    pub fn note_client_growth(&self, bytes: usize) {
        if self.clients.oversight.headroom.fetch_sub(bytes as isize, Relaxed) <= bytes as isize {
            self.evict_clients();
        }
    }

    /// Closes the largest clients until the rest are under `maxmemory-clients`.
    fn evict_clients(&self) {
        let (settings, oversight) = (self.settings(), &self.clients.oversight);
        let Some(limit) = settings.maxmemory_clients.bytes(settings.maxmemory) else { return };
        let limit = (limit as usize).clamp(LEAST_LIMIT, isize::MAX as usize);
        let Some(_alone) = oversight.weighing.try_lock() else { return };
        let counted =
            self.clients.all().into_iter().filter(|it| matches!(it.class(), ClientClass::Normal | ClientClass::PubSub));
        let mut weighed: Vec<_> = counted.map(|peer| (peer.memory(), peer)).collect();
        let mut total: usize = weighed.iter().map(|(bytes, _)| bytes).sum();
        if total >= limit {
            weighed.retain(|(_, peer)| {
                let profile = peer.profile.lock();
                !profile.no_evict && !profile.is_link
            });
            weighed.sort_unstable_by_key(|(bytes, _)| Reverse(*bytes));
        }
        for (bytes, peer) in weighed {
            if total < limit {
                break;
            }
            let (id, address) = (peer.id.0, &peer.endpoints.remote);
            tracing::info!(
                "Evicting client {id} at {address}, which holds {bytes} bytes: clients are over maxmemory-clients"
            );
            self.stats.add_shared(Count::EvictedClients, 1);
            peer.kill();
            total -= bytes;
        }
        oversight.headroom.store(limit.saturating_sub(total).max(limit / LEAST_GROWTH_SHARE) as isize, Relaxed);
    }
}
