//! A node takes writes only while its host keeps vouching for the slot map.
//!
//! After a freeze the workers can wake before the host's thread does, with a map that the cluster has long replaced. They
//! see from the time that the host's word has run out, and make writes wait. It is the time of day, which each command
//! reads anyway, and which goes on while a machine is suspended.

use std::sync::atomic::Ordering::SeqCst;

use redshank_store::Millis;

use super::Health;
use crate::{Context, Engine, Flow, LateReply, command::Flags, now};

impl Engine {
    /// Writes that come later than `until` wait for a renewal, or for a map that refuses them. At first there is no limit.
    pub fn lease_writes(&self, until: Millis) {
        let cluster = self.cluster();
        // The workers all read this word, so it is left alone unless it changes.
        if cluster.lease.load(SeqCst) != until.0 {
            let old = cluster.lease.swap(until.0, SeqCst);
            if until.0 > old && now().0 >= old {
                cluster.changes.send_replace(());
            }
        }
    }
}

impl Context<'_> {
    /// Has a write that has been routed here wait if the lease has lapsed, and tells whether it must.
    #[inline]
    pub(crate) fn awaits_lease(&mut self, flags: Flags) -> bool {
        flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE) && self.has_lease_lapsed() && self.wait_for_lease()
    }

    #[inline]
    pub(super) fn has_lease_lapsed(&self) -> bool {
        self.clock.micros() as i64 >= self.engine.cluster().lease.load(SeqCst).saturating_mul(1000)
    }

    #[cold]
    fn wait_for_lease(&mut self) -> bool {
        // Subscribing comes before the second look, so that no renewal is missed. A renewal goes by the time as it is now,
        // which is before the command's if the clock has been set back.
        let mut changes = self.engine.slot_changes();
        let map = self.engine.slot_map();
        let has_lapsed = now().0 >= self.engine.cluster().lease.load(SeqCst);
        let must_wait = has_lapsed && map.health == Health::Up && map.primary.is_none();
        if must_wait {
            self.then(Flow::Await(Box::pin(async move {
                let _ = changes.changed().await;
                Box::new(|_: &mut _| {}) as LateReply
            })));
        }
        must_wait
    }
}
