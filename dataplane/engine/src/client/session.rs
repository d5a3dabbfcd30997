//! The half of a client that its connection owns.

use std::{any::Any, sync::Arc};

use redshank_resp::{Limits, OwnedRequest};
use redshank_store::{DbIndex, Millis};

use super::{ClientClass, ClientId, Endpoints, Peer};
use crate::{
    Context, Engine, Error, Settings,
    acl::{Account, User},
    command::{CommandId, Flags},
    journal::{Audience, Position},
    pubsub::Subscriptions,
    stats::Count,
    tracking::TrackingMode,
    watch::Watched,
};

/// Where a session's commands come from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    Client,
    /// The server's own work, such as expiry.
    Server,
    /// A primary's stream or the AOF. These commands have already been allowed, and see keys that are past their time.
    Replay,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum ReplyMode {
    #[default]
    On,
    Off,
    SkipNext,
}

/// The commands between MULTI and EXEC.
#[derive(Default)]
pub(crate) struct Transaction {
    pub queued: Vec<(CommandId, OwnedRequest)>,
    pub bytes: usize,
    /// The flags that any queued command has, and those that any lacks.
    pub any_has: Flags,
    pub any_lacks: Flags,
    /// The database that the next queued command will run in.
    pub db: DbIndex,
    /// A command could not be queued, so EXEC will fail.
    pub aborted: bool,
}

pub struct Session {
    pub peer: Arc<Peer>,
    pub origin: Origin,
    pub db: DbIndex,
    /// The journal's end after this client's last write.
    pub written_to: Position,
    /// Who may get its effects.
    pub audience: Audience,
    /// Set for a primary's link: the bytes of its open transaction.
    pub(crate) to_forward: Option<Vec<u8>>,
    /// It has said that it understands REDIRECT, and whether it wants to read from a replica all the same.
    pub(crate) can_redirect: bool,
    pub(crate) reads_from_replica: bool,
    /// Set by ASKING, for the next command or transaction.
    pub(crate) is_asking: bool,
    /// It has changed data since the connection last cleared this.
    pub has_written: bool,
    /// The error of the last replayed command that failed, until the host takes it.
    pub failure: Option<Error>,
    /// Whatever the host keeps for this client.
    pub extension: Option<Box<dyn Any + Send>>,
    pub(crate) worker: usize,
    pub(crate) settings: Arc<Settings>,
    epoch: u64,
    pub(crate) account: Arc<Account>,
    pub(crate) user: Arc<User>,
    pub(crate) authenticated: bool,
    pub(crate) transaction: Option<Box<Transaction>>,
    pub(crate) watched: Vec<Watched>,
    pub(crate) subscriptions: Subscriptions,
    pub(crate) tracking: Option<TrackingMode>,
    /// Set by CLIENT CACHING, for the next command or transaction.
    pub(crate) caching_given: bool,
    pub(crate) reply_mode: ReplyMode,
    pub(crate) no_touch: bool,
    /// In import mode it sees keys that are past their time.
    pub(crate) is_import_source: bool,
    pub(crate) last_command: Option<CommandId>,
    pub(crate) commands: u64,
}

impl Engine {
    /// Admits a client, unless there are `maxclients` already. [`Engine::disconnect`] must follow.
    pub fn connect(&self, worker: usize, endpoints: Endpoints) -> Option<Session> {
        let peer = self.clients.add(endpoints, self.settings().maxclients);
        self.stats.add_shared(if peer.is_some() { Count::Connections } else { Count::RejectedConnections }, 1);
        let session = Session::new(self, worker, peer?, Origin::Client);
        session.peer.profile.lock().account = Some(session.account.clone());
        Some(session)
    }

    /// The session of a replica's link to its primary, which runs on a background thread. What it runs is passed on.
    pub fn connect_primary(&self, endpoints: Endpoints) -> Session {
        let peer = self.clients.add(endpoints, usize::MAX).expect("there is no limit to reach");
        peer.set_class(ClientClass::Primary);
        Session {
            to_forward: Some(Vec::new()),
            db: self.journal.stream_db(),
            ..Session::new(self, self.workers, peer, Origin::Replay)
        }
    }

    /// A session that no client list shows. With no worker, it is for a background thread.
    pub fn internal_session(&self, worker: Option<usize>, origin: Origin) -> Session {
        let peer = Arc::new(Peer::new(ClientId::default(), Endpoints::default(), None));
        Session::new(self, worker.unwrap_or(self.workers), peer, origin)
    }

    /// Withdraws all of a client's interests. It fails while a script is busy, and must then be tried again.
    pub fn disconnect(&self, session: &mut Session) -> bool {
        self.clients.remove(session.peer.id);
        let mut cx = Context::new(self, session);
        cx.unsubscribe_all();
        cx.stop_tracking();
        self.monitors.remove(self, &cx.session.peer);
        cx.unwatch_all()
    }
}

impl Session {
    fn new(engine: &Engine, worker: usize, peer: Arc<Peer>, origin: Origin) -> Self {
        // Read first: a change that lands after it is then noticed at the next refresh.
        let epoch = engine.epoch();
        let account = engine.acl.default_account();
        let user = if origin == Origin::Client { account.user() } else { Arc::new(User::unrestricted()) };
        Self {
            peer,
            origin,
            db: DbIndex::default(),
            written_to: Position::default(),
            audience: Audience::all(),
            to_forward: None,
            can_redirect: false,
            reads_from_replica: false,
            is_asking: false,
            has_written: false,
            failure: None,
            extension: None,
            worker,
            settings: engine.settings(),
            epoch,
            authenticated: user.is_open(),
            account,
            user,
            transaction: None,
            watched: Vec::new(),
            subscriptions: Subscriptions::default(),
            tracking: None,
            caching_given: false,
            reply_mode: ReplyMode::On,
            no_touch: false,
            is_import_source: false,
            last_command: None,
            commands: 0,
        }
    }

    /// A session that runs a blocked command for this one, on whichever thread finds that it can be served.
    pub(crate) fn stand_in(&self, engine: &Engine) -> Self {
        Self {
            db: self.db,
            account: self.account.clone(),
            user: self.account.user(),
            authenticated: true,
            no_touch: self.no_touch,
            is_import_source: self.is_import_source,
            can_redirect: self.can_redirect,
            reads_from_replica: self.reads_from_replica,
            tracking: self.tracking.clone(),
            ..Self::new(engine, self.worker, self.peer.clone(), self.origin)
        }
    }

    /// A session that replays some of this one's log. It has the place of a worker, whose gate this one holds.
    pub(crate) fn helper(&self, engine: &Engine, worker: usize) -> Self {
        Self {
            audience: self.audience & Audience::FILE,
            to_forward: self.to_forward.as_ref().map(|_| Vec::new()),
            ..Self::new(engine, worker, self.peer.clone(), self.origin)
        }
    }

    /// Takes up any change to the settings, to its user or to its shard channels.
    #[inline]
    pub(crate) fn refresh(&mut self, engine: &Engine) {
        let epoch = engine.epoch();
        if self.epoch != epoch {
            self.epoch = epoch;
            self.settings = engine.settings();
            self.subscriptions.reconcile(&engine.pubsub, &self.peer);
            if self.origin == Origin::Client {
                self.user = self.account.user();
            }
        }
    }

    pub(crate) fn log_in(&mut self, account: Arc<Account>, authenticated: bool) {
        self.peer.profile.lock().account = Some(account.clone());
        (self.user, self.account, self.authenticated) = (account.user(), account, authenticated);
    }

    /// Whether it must authenticate before anything else.
    #[inline]
    pub fn needs_auth(&self) -> bool {
        !self.authenticated && !self.user.is_open()
    }

    /// The settings as of its latest batch.
    #[inline]
    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// What the client may send next.
    #[inline]
    pub fn limits(&mut self, engine: &Engine) -> Limits {
        self.refresh(engine);
        let max_bulk = if self.origin == Origin::Client { self.settings.proto_max_bulk_len } else { usize::MAX / 2 };
        Limits { max_bulk, authenticated: !self.needs_auth(), inline: true }
    }

    pub fn in_transaction(&self) -> bool {
        self.transaction.is_some()
    }

    /// The bytes of the commands that wait for EXEC.
    #[inline]
    pub fn queued_bytes(&self) -> usize {
        self.transaction.as_ref().map_or(0, |transaction| transaction.bytes)
    }

    /// Brings the peer's description up to date.
    #[inline]
    pub(crate) fn publish(&self, now: Millis) {
        let mut profile = self.peer.profile.lock();
        profile.db = self.db;
        profile.last_command = self.last_command;
        profile.last_active = now;
        profile.commands = self.commands;
        profile.subscriptions = self.subscriptions.counts();
        let queued = self.transaction.as_ref().map(|transaction| (transaction.queued.len(), transaction.bytes));
        if (profile.queued, profile.watched) != (queued, self.watched.len()) {
            (profile.queued, profile.watched) = (queued, self.watched.len());
            self.peer.note_change();
        }
        profile.is_import_source = self.is_import_source;
        (profile.no_touch, profile.can_redirect, profile.reads_from_replica) =
            (self.no_touch, self.can_redirect, self.reads_from_replica);
    }
}
