//! A client's line in CLIENT LIST. Clients parse it strictly, so it has Valkey's fields in Valkey's order.

use std::sync::atomic::Ordering::Relaxed;

use redshank_resp::Protocol;
use redshank_store::Millis;

use super::{Address, ClientClass, Peer, Profile};
use crate::{Context, Engine, tracking::TrackingMode};

impl Peer {
    pub(super) const LEAST_MEMORY: usize = size_of::<Self>() + size_of::<super::Session>();

    pub(crate) fn flags(&self, profile: &Profile) -> String {
        let tracking = profile.tracking.as_ref();
        let flags = [
            ('O', profile.is_monitor),
            ('S', self.class() == ClientClass::Replica),
            ('M', self.class() == ClientClass::Primary),
            ('P', self.class() == ClientClass::PubSub),
            ('x', profile.queued.is_some()),
            ('b', profile.blocked.is_some()),
            ('t', tracking.is_some()),
            ('R', tracking.is_some_and(|mode| mode.redirect_broken)),
            ('B', tracking.is_some_and(|mode| !mode.prefixes().is_empty())),
            ('d', self.watch_broken.load(Relaxed)),
            ('U', matches!(self.endpoints.remote, Address::Unix(_))),
            ('r', profile.reads_from_replica),
            ('e', profile.no_evict),
            ('T', profile.no_touch),
            ('I', profile.is_import_source),
        ];
        let set: String = flags.into_iter().filter_map(|(letter, is_set)| is_set.then_some(letter)).collect();
        if set.is_empty() { "N".into() } else { set }
    }

    /// The bytes that its buffers hold, and the names that it watches, tracks or subscribes to.
    pub(crate) fn memory(&self) -> usize {
        let prefixes: usize =
            self.profile.lock().tracking.iter().flat_map(TrackingMode::prefixes).map(|prefix| prefix.len()).sum();
        self.listed_memory() + prefixes
    }

    /// `tot-mem`, which leaves out the text of tracked prefixes, as Valkey's does.
    fn listed_memory(&self) -> usize {
        let buffers = self.unparsed.load(Relaxed) + self.pending_output();
        let queued = self.profile.lock().queued.map_or(0, |(_, bytes)| bytes);
        Self::LEAST_MEMORY + buffers + queued + self.name_bytes()
    }

    /// Connections share their buffers and arguments are never copied, so the fields about those are zero.
    pub(crate) fn describe(&self, engine: &Engine, now: Millis) -> String {
        let (output, memory) = (self.pending_output(), self.listed_memory());
        let profile = self.profile.lock();
        let [channels, patterns, shard_channels] = profile.subscriptions;
        let text = |text: &Option<String>| text.clone().unwrap_or_default();
        let fields: [(&str, &dyn std::fmt::Display); 35] = [
            ("id", &self.id.0),
            ("addr", &self.endpoints.remote),
            ("laddr", &self.endpoints.local),
            ("fd", &self.endpoints.descriptor),
            ("name", &text(&profile.name)),
            ("age", &((now.0 - self.created.0).max(0) / 1000)),
            ("idle", &((now.0 - profile.last_active.0).max(0) / 1000)),
            ("flags", &self.flags(&profile)),
            ("capa", &if profile.can_redirect { "r" } else { "" }),
            ("db", &profile.db.0),
            ("sub", &channels),
            ("psub", &patterns),
            ("ssub", &shard_channels),
            ("multi", &profile.queued.map_or(-1, |(commands, _)| commands as i64)),
            ("watch", &profile.watched),
            ("qbuf", &self.unparsed.load(Relaxed)),
            ("qbuf-free", &0),
            ("argv-mem", &0),
            ("multi-mem", &profile.queued.map_or(0, |(_, bytes)| bytes)),
            ("rbs", &0),
            ("rbp", &0),
            ("obl", &0),
            ("oll", &usize::from(output > 0)),
            ("omem", &output),
            ("tot-mem", &memory),
            ("events", &if output > 0 { "rw" } else { "r" }),
            ("cmd", &profile.last_command.map_or("NULL", |id| engine.commands[id].name)),
            ("user", &profile.account.as_ref().map_or("(superuser)".into(), |account| account.display_name())),
            ("redir", &TrackingMode::shown_redirect(profile.tracking.as_ref())),
            ("resp", &if self.protocol() == Protocol::Resp3 { 3 } else { 2 }),
            ("lib-name", &text(&profile.library_name)),
            ("lib-ver", &text(&profile.library_version)),
            ("tot-net-in", &self.bytes_in.load(Relaxed)),
            ("tot-net-out", &self.bytes_out.load(Relaxed)),
            ("tot-cmds", &profile.commands),
        ];
        fields.map(|(name, value)| format!("{name}={value}")).join(" ")
    }
}

impl Context<'_> {
    pub(crate) fn describe_self(&self) -> String {
        self.session.publish(self.now());
        self.session.peer.describe(self.engine, self.now())
    }
}
