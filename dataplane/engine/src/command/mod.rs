//! The one declaration of a command, which dispatch, locking, ACL, COMMAND and the command reference all read.

mod keys;
pub(crate) mod syntax;
mod table;

use std::{any::Any, sync::OnceLock};

use bitflags::bitflags;
pub use keys::{Find, KeySpec, KeyUse, Start};
use redshank_resp::{Reply, Request};
pub use table::CommandTable;

use crate::{Args, Context, Effect, Result, Rewriter, Timeless};

/// Runs with the locks of the declared keys held. If it fails, what it wrote is replaced by the error.
pub type Handler = fn(&mut Context, Args, &mut Reply) -> Result;

/// That of a write which is logged as it was requested, if it changed anything.
pub type VerbatimHandler = fn(&mut Timeless, Args, &mut Reply) -> Result;

/// That of a write which says what to log. It must not fail once it has changed something.
pub type RewritingHandler = fn(Rewriter, Args, &mut Reply) -> Result<Effect>;

/// A handler, by how its changes reach the log.
#[derive(Clone, Copy)]
pub(crate) enum Run {
    /// It changes no data. A host's may, and is logged as it was requested unless it calls [`Context::log_as`].
    Unrestricted(Handler),
    Verbatim(VerbatimHandler),
    Rewritten(RewritingHandler),
}

/// Gives the arguments of a request that name databases, for ACL.
pub type Databases = for<'a> fn(&Request<'a>) -> Vec<&'a [u8]>;

bitflags! {
    /// COMMAND shows these in lower case, as far as [`Flags::SHOWN`].
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Flags: u32 {
        const WRITE = 1;
        const READONLY = 1 << 1;
        /// Refused over `maxmemory`.
        const DENYOOM = 1 << 2;
        const ADMIN = 1 << 3;
        const PUBSUB = 1 << 4;
        const NOSCRIPT = 1 << 5;
        const BLOCKING = 1 << 6;
        /// Allowed while the data loads.
        const LOADING = 1 << 7;
        /// Allowed on a replica that has lost its primary.
        const STALE = 1 << 8;
        const SKIP_MONITOR = 1 << 9;
        const SKIP_COMMANDLOG = 1 << 10;
        const ASKING = 1 << 11;
        const FAST = 1 << 12;
        const NO_AUTH = 1 << 13;
        const NO_MANDATORY_KEYS = 1 << 14;
        const NO_ASYNC_LOADING = 1 << 15;
        const NO_MULTI = 1 << 16;
        const MOVABLEKEYS = 1 << 17;
        /// Allowed while a script has run for too long. Such a handler must not need the keyspace.
        const ALLOW_BUSY = 1 << 18;

        /// It may reach keys that it does not declare, so it takes the whole keyspace.
        const EVERYTHING = 1 << 19;
        /// It is no write, but may add to the log.
        const MAY_REPLICATE = 1 << 20;
        /// Its second argument is a member of its key, and is worth prefetching.
        const MEMBER_AT_2 = 1 << 21;
        /// The same for its third argument.
        const MEMBER_AT_3 = 1 << 22;
        /// Inside MULTI it runs at once.
        const NEVER_QUEUED = 1 << 23;
        /// Allowed on a RESP2 connection that has subscriptions.
        const SUBSCRIBED = 1 << 24;
        /// Refused unless `enable-debug-command` allows it.
        const PROTECTED = 1 << 25;
        /// It runs a script, whose own flags say whether it writes.
        const SCRIPT = 1 << 26;
        /// It touches every database, which matters to users who may use only some.
        const ALL_DBS = 1 << 27;
        /// It runs the queued commands, and so takes on their flags and keys.
        const EXEC = 1 << 28;
        /// It can discard much at once, so the log says who ran it.
        const DESTRUCTIVE = 1 << 29;
        /// It needs [`Flags::EVERYTHING`] only in a transaction or a script. A client's own call gets its worker's gate
        /// if it is `READONLY`, and otherwise no lock, and takes what more it needs.
        const UNOBTRUSIVE = 1 << 31;
    }

    /// The ACL categories.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Category: u32 {
        const KEYSPACE = 1;
        const READ = 1 << 1;
        const WRITE = 1 << 2;
        const SET = 1 << 3;
        const SORTEDSET = 1 << 4;
        const LIST = 1 << 5;
        const HASH = 1 << 6;
        const STRING = 1 << 7;
        const BITMAP = 1 << 8;
        const HYPERLOGLOG = 1 << 9;
        const GEO = 1 << 10;
        const STREAM = 1 << 11;
        const PUBSUB = 1 << 12;
        const ADMIN = 1 << 13;
        const FAST = 1 << 14;
        const SLOW = 1 << 15;
        const BLOCKING = 1 << 16;
        const DANGEROUS = 1 << 17;
        const CONNECTION = 1 << 18;
        const TRANSACTION = 1 << 19;
        const SCRIPTING = 1 << 20;
        const BLOOM = 1 << 21;
        const ARRAY = 1 << 22;
        const JSON = 1 << 23;
        const SEARCH = 1 << 24;
    }
}

impl Flags {
    pub const SHOWN: Self = Self::from_bits_retain(Self::EVERYTHING.bits() - 1);
    /// Allowed whatever state the data is in.
    pub const ANYTIME: Self = Self::LOADING.union(Self::STALE);
}

impl Category {
    /// By its name in any letter case, without the `@`.
    pub fn named(name: &[u8]) -> Option<Self> {
        Self::from_name(&String::from_utf8_lossy(name).to_ascii_uppercase())
    }
}

/// A command's place in the table, which is also its place in statistics and permissions.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct CommandId(pub(crate) u16);

impl CommandId {
    #[inline]
    pub fn index(self) -> usize {
        usize::from(self.0)
    }
}

/// Which arguments are channels, for ACL.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Channels {
    First,
    All,
    AllPatterns,
}

pub struct Command {
    pub id: CommandId,
    /// In lower case. A subcommand's is like `config|get`.
    pub name: &'static str,
    /// The number of arguments with the name, or if negative the least number.
    pub arity: i32,
    pub flags: Flags,
    pub categories: Category,
    pub group: &'static str,
    pub summary: &'static str,
    /// Its arguments, in the notation of the `syntax` module.
    pub syntax: &'static str,
    pub keys: Vec<KeySpec>,
    /// Hints for cluster clients, with spaces between.
    pub tips: &'static str,
    pub subcommands: Vec<CommandId>,
    /// It neither is nor has a subcommand.
    pub(crate) is_plain: bool,
    pub(crate) handler: Run,
    /// What a host's handler works on.
    pub(crate) owner: OnceLock<&'static (dyn Any + Send + Sync)>,
    pub(crate) find_keys: Option<keys::Finder>,
    /// Tells whether a request reaches only its declared keys, though the command has [`Flags::EVERYTHING`].
    keeps_to_its_keys: Option<fn(&Request) -> bool>,
    pub(crate) channels: Option<Channels>,
    pub(crate) databases: Option<Databases>,
    /// Tells whether the argument at an index is a secret, which no log may show.
    pub(crate) is_secret: Option<fn(&Request, usize) -> bool>,
}

/// Begins the declaration of a command that changes no data. Writes have [`verbatim`] and [`rewritten`].
pub fn command(name: &'static str, arity: i32, flags: Flags, handler: Handler) -> Command {
    declare(name, arity, flags, Run::Unrestricted(handler))
}

/// Begins the declaration of a write that is logged as it was requested, and so has neither clock nor chance.
pub fn verbatim(name: &'static str, arity: i32, flags: Flags, handler: VerbatimHandler) -> Command {
    declare(name, arity, flags, Run::Verbatim(handler))
}

/// Begins the declaration of a write that says what to log.
pub fn rewritten(name: &'static str, arity: i32, flags: Flags, handler: RewritingHandler) -> Command {
    declare(name, arity, flags, Run::Rewritten(handler))
}

fn declare(name: &'static str, arity: i32, flags: Flags, handler: Run) -> Command {
    Command {
        id: CommandId::default(),
        name,
        arity,
        flags,
        categories: Category::empty(),
        group: "",
        summary: "",
        syntax: "",
        keys: Vec::new(),
        tips: "",
        subcommands: Vec::new(),
        is_plain: !name.contains('|'),
        handler,
        owner: OnceLock::new(),
        find_keys: None,
        keeps_to_its_keys: None,
        channels: None,
        databases: None,
        is_secret: None,
    }
}

/// Declares a command that is only a name for its subcommands, such as `config`.
pub fn container(name: &'static str) -> Command {
    command(name, -2, Flags::empty(), |_, _, _| Err(crate::Error::SYNTAX))
}

/// Declares a `NAME|help` subcommand, which lists its siblings with their summaries.
pub fn help(name: &'static str) -> Command {
    command(name, 2, Flags::ANYTIME, crate::commands::help).about("Lists the subcommands.")
}

/// Puts commands in a group of the reference, and in an ACL category.
pub fn family(group: &'static str, category: Category, commands: impl IntoIterator<Item = Command>) -> Vec<Command> {
    let join = |command: Command| {
        let is_container = command.arity == -2 && command.flags.is_empty();
        Command { group, ..command }.category(if is_container { Category::empty() } else { category })
    };
    commands.into_iter().map(join).collect()
}

impl Command {
    /// One sentence for COMMAND DOCS, HELP and the reference.
    pub fn about(self, summary: &'static str) -> Self {
        Self { summary, ..self }
    }

    /// Its arguments, for COMMAND DOCS.
    pub fn takes(self, syntax: &'static str) -> Self {
        Self { syntax, ..self }
    }

    /// Adds ACL categories beyond those that follow from its family and its flags.
    pub fn category(self, category: Category) -> Self {
        Self { categories: self.categories | category, ..self }
    }

    pub fn tips(self, tips: &'static str) -> Self {
        Self { tips, ..self }
    }

    /// Its first argument is a key.
    pub fn key(self, usage: KeyUse) -> Self {
        self.key_at(1, usage)
    }

    pub fn key_at(self, index: usize, usage: KeyUse) -> Self {
        self.spec(KeySpec { usage, start: Start::Index(index), find: Find::ONE })
    }

    /// Every `step`th argument from `first` on is a key, as far as `last`, where -1 is the last argument.
    pub fn keys(self, first: usize, last: i32, step: usize, usage: KeyUse) -> Self {
        let last = if last < 0 { last } else { last - first as i32 };
        self.spec(KeySpec { usage, start: Start::Index(first), find: Find::Range { last, step, limit: 0 } })
    }

    /// The argument at `index` says how many keys follow it.
    pub fn counted_keys(self, index: usize, usage: KeyUse) -> Self {
        self.spec(KeySpec { usage, start: Start::Index(index), find: Find::Counted { step: 1 } })
    }

    pub fn spec(mut self, spec: KeySpec) -> Self {
        self.keys.push(spec);
        self
    }

    /// Finds the keys where the specs cannot do so exactly. They then serve COMMAND alone.
    pub fn find_keys(self, finder: keys::Finder) -> Self {
        Self { find_keys: Some(finder), ..self }
    }

    /// Spares the requests that pass this test the command's [`Flags::EVERYTHING`].
    pub(crate) fn keeps_to_its_keys_if(self, test: fn(&Request) -> bool) -> Self {
        Self { keeps_to_its_keys: Some(test), ..self }
    }

    /// The declared flags, less [`Flags::EVERYTHING`] if this request does not need it.
    #[inline]
    pub(crate) fn flags_for(&self, request: &Request) -> Flags {
        let is_spared = self.has(Flags::EVERYTHING) && self.keeps_to_its_keys.is_some_and(|test| test(request));
        if is_spared { self.flags - Flags::EVERYTHING } else { self.flags }
    }

    pub fn channels(self, channels: Channels) -> Self {
        Self { channels: Some(channels), ..self }
    }

    pub fn databases(self, databases: Databases) -> Self {
        Self { databases: Some(databases), ..self }
    }

    pub fn secrets(self, is_secret: fn(&Request, usize) -> bool) -> Self {
        Self { is_secret: Some(is_secret), ..self }
    }

    #[inline]
    pub fn has(&self, flags: Flags) -> bool {
        self.flags.intersects(flags)
    }

    #[inline]
    pub fn accepts(&self, arguments: usize) -> bool {
        let least = self.arity.unsigned_abs() as usize;
        arguments == least || (self.arity < 0 && arguments > least)
    }

    /// Whether it may change data, and has not said how that is logged. A script's commands each answer for themselves.
    pub(crate) fn hides_its_effect(&self) -> bool {
        let changes_data = self.has(Flags::WRITE | Flags::MAY_REPLICATE) && !self.has(Flags::SCRIPT | Flags::PUBSUB);
        changes_data && matches!(self.handler, Run::Unrestricted(_))
    }

    /// The container's name, if this is a subcommand.
    pub fn parent(&self) -> Option<&'static str> {
        self.name.split_once('|').map(|(parent, _)| parent)
    }

    /// The arguments as logs may show them.
    pub(crate) fn redacted<'a>(&self, request: &Request<'a>) -> impl ExactSizeIterator<Item = &'a [u8]> {
        request.clone().enumerate().map(move |(index, argument)| {
            if self.is_secret.is_some_and(|is_secret| is_secret(request, index)) { b"(redacted)" } else { argument }
        })
    }

    /// Adds the categories and flags that follow from the rest of the declaration.
    fn complete(&mut self) {
        let implied = [
            (Flags::WRITE, Category::WRITE),
            (Flags::ADMIN, Category::ADMIN | Category::DANGEROUS),
            (Flags::PUBSUB, Category::PUBSUB),
            (Flags::BLOCKING, Category::BLOCKING),
            (Flags::FAST, Category::FAST),
        ];
        for (flag, category) in implied {
            self.categories |= if self.has(flag) { category } else { Category::empty() };
        }
        self.categories.set(Category::READ, self.has(Flags::READONLY) && !self.has(Flags::SCRIPT));
        self.categories.set(Category::SLOW, !self.has(Flags::FAST));
        self.flags.set(Flags::MOVABLEKEYS, self.keys.iter().any(KeySpec::is_movable));
    }
}
