//! MONITOR: a line for each command, sent to every client that has asked.

use std::{fmt::Write, sync::Arc};

use parking_lot::RwLock;
use redshank_config::OutputLimits;
use redshank_resp::{Reply, Request, words};

use crate::{Address, Context, Engine, Peer, State, command::Command, context::Caller};

#[derive(Default)]
pub(crate) struct Monitors(RwLock<Vec<Arc<Peer>>>);

impl Monitors {
    pub fn add(&self, engine: &Engine, peer: &Arc<Peer>) {
        if !std::mem::replace(&mut peer.profile.lock().is_monitor, true) {
            let mut monitors = self.0.write();
            monitors.push(peer.clone());
            engine.set_state(State::MONITORED, true);
        }
    }

    pub fn remove(&self, engine: &Engine, peer: &Peer) {
        if std::mem::take(&mut peer.profile.lock().is_monitor) {
            let mut monitors = self.0.write();
            monitors.retain(|monitor| monitor.id != peer.id);
            engine.set_state(State::MONITORED, !monitors.is_empty());
        }
    }
}

impl Context<'_> {
    #[cold]
    pub(crate) fn feed_monitors(&self, command: &Command, request: &Request) {
        let micros = self.clock.micros();
        let source = match (self.caller, &self.session.peer.endpoints.remote) {
            (Caller::Script, _) => "lua".into(),
            (_, Address::Unix(path)) => format!("unix:{path}"),
            (_, address) => address.to_string(),
        };
        let mut line = format!("{}.{:06} [{} {source}]", micros / 1_000_000, micros % 1_000_000, self.session.db.0);
        command.redacted(request).for_each(|argument| _ = write!(line, " {}", words::quote(argument)));
        let mut encoded = Reply::default();
        encoded.status(&line);
        // Like a subscriber, a monitor is sent what others do, so it has a subscriber's limit.
        let limits = self.settings().client_output_buffer_limit;
        for monitor in self.engine.monitors.0.read().iter() {
            monitor.deliver(
                self.engine,
                &OutputLimits { normal: limits.pubsub, ..limits },
                encoded.as_bytes(),
                self.receipt(),
            );
        }
    }
}
