//! What a handler works with: its client, the locks that it holds, and the one path by which data changes.

mod chance;
mod change;
mod clock;
mod databases;
mod fields;
mod held;
mod lookup;
mod rewriter;
mod timeless;

pub use chance::Chance;
pub use change::{Changed, Expiry};
pub use held::Held;
use redshank_resp::Reply;
use redshank_store::{Access, DbIndex, Key, Millis, Partition, Slot, value::Thresholds};
pub use rewriter::{Effect, EffectLog, Rewriter};
pub use timeless::Timeless;

use self::clock::Clock;
use crate::{
    Engine, Error, Flow, Origin, Result, Session, Settings, State,
    blocking::BlockRequest,
    command::{Command, Flags},
    journal::{Effects, Reveals},
    shard::Shard,
    stats::{Count, WorkerStats},
};

/// With no output limit set, a reply that repeats elements on request stops at this size.
const MAX_GENERATED_REPLY: usize = 512 << 20;
const MAX_REPLAYED_STRING: usize = 1 << 36;

/// One thread's way to run commands for one session. It lasts for a batch, and releases its locks when dropped.
pub struct Context<'a> {
    pub engine: &'a Engine,
    pub session: &'a mut Session,
    pub(crate) access: Access<'a, Shard>,
    pub(crate) stats: &'a WorkerStats,
    pub(crate) clock: Clock,
    pub(crate) frame: Frame<'a>,
    pub(crate) caller: Caller,
    /// What the current top-level command will add to the journal.
    pub(crate) effects: Effects,
    pub(crate) reveals: Reveals,
    /// Keys that have changed and have blocked clients.
    pub(crate) ready: Vec<(DbIndex, Box<[u8]>)>,
    /// Keys that have changed while some client tracks by prefix, and whether this client changed each.
    pub(crate) broadcasts: Vec<(Box<[u8]>, bool)>,
    pub(crate) block: Option<BlockRequest>,
    /// The command is that of a blocked client, which has run before.
    pub(crate) is_retry: bool,
    /// In a cluster, the slot of the client's command, and whether ASKING came before it.
    pub(crate) slot: Option<Slot>,
    pub(crate) is_asking: bool,
    /// When the command was admitted, the memory was within its limit or could be brought there.
    pub(crate) has_room: bool,
    /// The quorum's lease has been seen to hold during this batch.
    pub(crate) has_tenure: bool,
    /// What the connection must do after this command, other than go on.
    pub(crate) flow: Option<Flow>,
}

/// The command that is running. A transaction or a script has a frame of its own around those of its commands.
#[derive(Clone, Copy, Default)]
pub(crate) struct Frame<'a> {
    pub command: Option<&'a Command>,
    pub flags: Flags,
    pub changes: usize,
    /// The handler has said what to log, so the request itself is not logged.
    pub logged: bool,
    /// The handler fails with the error of a command that it ran.
    pub error_is_counted: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Caller {
    Client,
    Transaction,
    Script,
}

impl<'a> Context<'a> {
    #[inline]
    pub fn new(engine: &'a Engine, session: &'a mut Session) -> Self {
        session.refresh(engine);
        Self {
            engine,
            access: engine.keyspace.access(session.worker),
            stats: engine.stats.worker(session.worker),
            session,
            clock: Clock::start(),
            frame: Frame::default(),
            caller: Caller::Client,
            effects: Effects::default(),
            reveals: Reveals::default(),
            ready: Vec::new(),
            broadcasts: Vec::new(),
            block: None,
            is_retry: false,
            slot: None,
            is_asking: false,
            has_room: true,
            has_tenure: false,
            flow: None,
        }
    }

    #[inline]
    pub fn now(&self) -> Millis {
        self.clock.now()
    }

    #[inline]
    pub fn settings(&self) -> &Settings {
        &self.session.settings
    }

    #[inline]
    pub fn thresholds(&self) -> Thresholds {
        self.settings().thresholds
    }

    /// How long a command may make a string. What a primary has allowed is not refused again.
    pub fn max_string_len(&self) -> usize {
        if self.session.origin == Origin::Client { self.settings().proto_max_bulk_len } else { MAX_REPLAYED_STRING }
    }

    /// The running command's name.
    pub fn name(&self) -> &'static str {
        self.frame.command.map_or("", |command| command.name)
    }

    /// The part of the host that the running command was given to, by [`CommandTable::give`](crate::command::CommandTable::give).
    ///
    /// # Panics
    /// If it was given to none, or to a part of another type.
    pub fn owner<T: 'static>(&self) -> &'static T {
        let owner = self.frame.command.and_then(|command| command.owner.get().copied()?.downcast_ref());
        owner.expect("a host's command is given to its part before any runs")
    }

    /// The error for a number of arguments that the declared arity lets through.
    pub fn wrong_arity(&self) -> Error {
        Error::wrong_arity(self.name())
    }

    /// The error for a subcommand's arguments that make no sense.
    pub fn bad_subcommand(&self) -> Error {
        let (parent, word) = self.name().split_once('|').unwrap_or_default();
        let parent = parent.to_uppercase();
        Error::new(format_args!("unknown subcommand or wrong number of arguments for '{word}'. Try {parent} HELP."))
    }

    /// Whether the command runs inside a transaction or a script, where nothing can wait.
    #[inline]
    pub fn is_nested(&self) -> bool {
        self.caller != Caller::Client
    }

    /// Fails if the reply would pass its limit with `more` bytes. A handler whose reply is not bounded by the data,
    /// like that of SRANDMEMBER with a negative count, asks before it starts and as it goes.
    pub fn check_reply_room(&self, out: &Reply, more: usize) -> Result {
        let hard = self.session.peer.limit(&self.settings().client_output_buffer_limit).hard as usize;
        let size = out.len().saturating_add(more);
        if hard > 0 && size >= hard {
            self.session.peer.kill_for_output(self.engine);
        } else if size <= MAX_GENERATED_REPLY {
            return Ok(());
        }
        Err(Error::OUT_OF_RANGE)
    }

    /// Tells the connection what to do once this command has ended.
    pub fn then(&mut self, flow: Flow) {
        if matches!(flow, Flow::Close) {
            // Whoever hears of the last reply must not find the client still listed.
            self.engine.clients.remove(self.session.peer.id);
        }
        self.flow = Some(flow);
    }

    #[inline]
    pub(crate) fn count(&self, count: Count, amount: usize) {
        self.stats.add(count, amount as u64);
    }

    #[inline]
    fn data(&self, key: Key) -> &Partition {
        &self.access.get(key.partition()).data
    }

    #[inline]
    fn data_mut(&mut self, key: Key) -> &mut Partition {
        &mut self.access.get_mut(key.partition()).data
    }

    /// Takes this worker's gate. Fails if a script is busy.
    #[inline]
    pub(crate) fn enter(&mut self) -> bool {
        self.access.enter(|| self.engine.state().contains(State::BUSY))
    }

    /// Waits for this thread's gate. Until this context is dropped, no other can hold the whole keyspace.
    pub fn take_gate(&mut self) {
        self.access.enter(|| false);
    }

    /// Takes the whole keyspace, until this context is dropped. Fails if a script is busy.
    pub fn lock_everything(&mut self) -> bool {
        if self.effects.are_deferred() {
            self.commit();
        }
        // The gate is given up on the way, and whoever discards the batch's writes meanwhile must know of them.
        self.hold_output();
        self.access.lock_everything(|| self.engine.state().contains(State::BUSY))
    }
}
