//! Ends the waits of clients whose keys are no longer served here, and tells them where to go.

use foldhash::HashSet;
use redshank_resp::Reply;
use redshank_store::PartitionId;

use super::{WaitEnd, Waiter, WaiterState};
use crate::{Blocked, Context, Error, Held, Peer, Session, command::Flags};

impl Held<'_, '_> {
    /// Closes the clients that wait for keys.
    pub fn close_waiters(&mut self) {
        self.visit_waiters(|_, _, client| client.peer.kill());
    }

    /// Deals with the blocked clients of a primary that has become a replica. The settings must name its new primary.
    ///
    /// A READONLY client that waits to read stays. One that waits for keys and can be redirected is. Any other gets an
    /// error, and outside a cluster is closed, as it would go on writing to a replica.
    pub fn dismiss_after_demotion(&mut self) {
        let (engine, mut staying) = (self.engine, HashSet::default());
        let turn_out = |peer: &Peer| {
            let mut profile = peer.profile.lock();
            profile.is_closing |= profile.blocked == Some(Blocked::Waiting) && !engine.is_clustered();
            drop(profile);
            peer.unblock(WaitEnd::Demoted);
        };
        self.visit_waiters(|_, waiter, client| {
            if client.reads_from_replica && !engine.commands[waiter.command].has(Flags::WRITE) {
                staying.insert(client.peer.id.0);
            } else if client.can_redirect {
                client.peer.unblock(WaitEnd::Demoted);
            } else {
                turn_out(&client.peer);
            }
        });
        // Those that are still blocked are in WAIT, which the offsets of another history must not satisfy.
        engine.clients.all().iter().filter(|peer| !staying.contains(&peer.id.0)).for_each(|peer| turn_out(peer));
    }
}

impl Peer {
    /// Whether its connection must be closed, once the reply that ends its wait has been sent.
    pub fn is_closing(&self) -> bool {
        self.profile.lock().is_closing
    }
}

impl Context<'_> {
    /// Shows each key that is waited for, with the wait and its client. Everything must be held.
    fn visit_waiters(&mut self, mut visit: impl FnMut(&[u8], &Waiter, &Session)) {
        for id in PartitionId::all() {
            for (key, queue) in self.access.get_mut(id).interests().into_iter().flat_map(|it| &it.waiters.queues) {
                for waiter in &queue.waiters {
                    if let WaiterState::Waiting(stand_in) = &*waiter.state.lock() {
                        visit(key, waiter, stand_in);
                    }
                }
            }
        }
    }

    /// Ends the waits for keys that `must_leave`, which is also told whether the client reads from replicas.
    /// Everything must be held.
    pub(crate) fn dismiss_waiters(&mut self, must_leave: impl Fn(&[u8], bool) -> bool) {
        self.visit_waiters(|key, _, client| {
            if must_leave(key, client.reads_from_replica) {
                client.peer.unblock(WaitEnd::Dismissed);
            }
        });
    }

    pub(super) fn end_unserved(&mut self, waiter: &Waiter, end: WaitEnd, out: &mut Reply) {
        let redirection = matches!(end, WaitEnd::Demoted | WaitEnd::Dismissed).then(|| self.redirect(waiter)).flatten();
        self.stats.record_call(waiter.command, 0, end != WaitEnd::Timeout, false);
        match redirection.or(end.error()) {
            Some(error) => self.write_error(&error, out),
            None => out.null_array(),
        }
    }

    fn redirect(&self, waiter: &Waiter) -> Option<Error> {
        if self.engine.is_clustered() {
            return self.reroute(&self.engine.commands[waiter.command], &waiter.request.as_request());
        }
        // The session's own copy of the settings may be from before it waited for the locks.
        let settings = self.engine.settings();
        let primary = settings.replicaof.as_ref().filter(|_| self.session.can_redirect)?;
        Some(Error::coded(format!("REDIRECT {primary}")))
    }
}
