//! The half of a client that other threads can reach: its description, its mailbox, and the means to close it.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU8, AtomicU64, AtomicUsize, Ordering},
    },
    task::Waker,
};

use parking_lot::Mutex;
use redshank_config::{OutputLimit, OutputLimits};
use redshank_node::Mark;
use redshank_resp::{Protocol, Reply};
use redshank_store::{DbIndex, Millis};

use super::{ClientId, Endpoints, roll::Changed};
use crate::{
    Engine,
    acl::Account,
    blocking::WaitEnd,
    command::CommandId,
    journal::Receipt,
    now,
    stats::{Count, Gauge},
    tracking::TrackingMode,
};

/// Decides a client's output limits, and is its TYPE in CLIENT LIST and CLIENT KILL.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ClientClass {
    Normal,
    PubSub,
    Replica,
    Primary,
}

/// Why a client's next request does not run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Blocked {
    /// It is in a blocking command.
    Waiting,
    /// The same, but it has been told to stop waiting.
    Released(WaitEnd),
    Paused,
}

/// What CLIENT LIST shows. The session brings it up to date after each batch.
#[derive(Default)]
pub(crate) struct Profile {
    pub name: Option<String>,
    pub library_name: Option<String>,
    pub library_version: Option<String>,
    pub account: Option<Arc<Account>>,
    pub db: DbIndex,
    pub last_command: Option<CommandId>,
    pub last_active: Millis,
    pub commands: u64,
    /// Channels, patterns and shard channels.
    pub subscriptions: [usize; 3],
    /// The commands queued in MULTI, and their bytes.
    pub queued: Option<(usize, usize)>,
    pub watched: usize,
    pub tracking: Option<TrackingMode>,
    pub blocked: Option<Blocked>,
    /// It is closed when its wait has ended.
    pub is_closing: bool,
    pub is_monitor: bool,
    pub no_evict: bool,
    /// Another server has opened it, for a quorum, a slot move, a sentinel's watch or a replica's greeting.
    pub(crate) is_link: bool,
    pub no_touch: bool,
    pub is_import_source: bool,
    pub can_redirect: bool,
    pub reads_from_replica: bool,
}

#[derive(Default)]
struct Mailbox {
    bytes: Vec<u8>,
    /// Those of its mail that have not been counted in what its output reveals.
    receipts: Vec<Receipt>,
    waker: Option<Waker>,
    /// Something has happened that the connection has not yet looked at.
    signalled: bool,
    over_soft_limit_since: Option<Millis>,
}

pub struct Peer {
    pub id: ClientId,
    pub endpoints: Endpoints,
    pub(crate) created: Millis,
    pub(crate) profile: Mutex<Profile>,
    mailbox: Mutex<Mailbox>,
    has_mail: AtomicBool,
    has_receipts: AtomicBool,
    /// The last write that its output so far could reveal.
    revealed: AtomicU64,
    killed: AtomicBool,
    retired: AtomicBool,
    resp3: AtomicBool,
    class: AtomicU8,
    /// A key that it watches has changed.
    pub(crate) watch_broken: AtomicBool,
    /// It has come over TCP, and has turned out to have no TLS.
    pub has_declined_tls: AtomicBool,
    /// The bytes of the keys that it watches and of the names that it subscribes to.
    names: AtomicUsize,
    /// Where it says that INFO must look at it, unless no list shows it, and whether it has.
    pub(super) changed: Option<Changed>,
    pub(super) is_noted: AtomicBool,
    /// The part of `unsent` that takes no memory of its own.
    pub(super) lent: AtomicUsize,
    /// The connection keeps these four up to date.
    pub unsent: AtomicUsize,
    pub unparsed: AtomicUsize,
    pub bytes_in: AtomicU64,
    pub bytes_out: AtomicU64,
}

impl Peer {
    pub(super) fn new(id: ClientId, endpoints: Endpoints, changed: Option<Changed>) -> Self {
        let created = now();
        Self {
            id,
            endpoints,
            created,
            profile: Mutex::new(Profile { last_active: created, ..Profile::default() }),
            mailbox: Mutex::default(),
            has_mail: false.into(),
            has_declined_tls: false.into(),
            has_receipts: false.into(),
            revealed: 0.into(),
            killed: false.into(),
            retired: false.into(),
            resp3: false.into(),
            class: (ClientClass::Normal as u8).into(),
            watch_broken: false.into(),
            names: 0.into(),
            changed,
            is_noted: false.into(),
            lent: 0.into(),
            unsent: 0.into(),
            unparsed: 0.into(),
            bytes_in: 0.into(),
            bytes_out: 0.into(),
        }
    }

    pub fn protocol(&self) -> Protocol {
        if self.resp3.load(Ordering::Relaxed) { Protocol::Resp3 } else { Protocol::Resp2 }
    }

    pub(crate) fn set_protocol(&self, protocol: Protocol) {
        self.resp3.store(protocol == Protocol::Resp3, Ordering::Relaxed);
    }

    #[inline]
    pub fn class(&self) -> ClientClass {
        use ClientClass::{Normal, Primary, PubSub, Replica};
        [Normal, PubSub, Replica, Primary][usize::from(self.class.load(Ordering::Relaxed))]
    }

    pub fn set_class(&self, class: ClientClass) {
        self.class.store(class as u8, Ordering::Relaxed);
        self.note_change();
    }

    /// Notes that another server is at the far end, which `maxmemory-clients` must not cut off.
    pub fn mark_as_link(&self) {
        self.profile.lock().is_link = true;
    }

    /// Asks the connection to close at once. It runs no further command.
    pub fn kill(&self) {
        self.killed.store(true, Ordering::Release);
        self.note_change();
        self.signal();
    }

    #[inline]
    pub fn is_killed(&self) -> bool {
        self.killed.load(Ordering::Acquire)
    }

    /// Closes the link of a primary that is no longer followed, or cannot be. Not even what has just run counts in the offset.
    pub fn retire(&self) {
        self.retired.store(true, Ordering::Release);
        self.kill();
    }

    pub fn is_retired(&self) -> bool {
        self.retired.load(Ordering::Acquire)
    }

    #[inline]
    pub(crate) fn reveal(&self, mark: Mark) {
        self.revealed.fetch_max(mark.0, Ordering::AcqRel);
    }

    #[inline]
    pub(crate) fn revealed(&self) -> Mark {
        Mark(self.revealed.load(Ordering::Acquire))
    }

    #[inline]
    pub(crate) fn has_receipts(&self) -> bool {
        self.has_receipts.load(Ordering::Acquire)
    }

    /// Counts the receipts that have been filled in as revealed, and gives the others.
    pub(crate) fn open_receipts(&self) -> Vec<Receipt> {
        if !self.has_receipts() {
            return Vec::new();
        }
        let mut mailbox = self.mailbox.lock();
        self.count_receipts(&mut mailbox);
        self.has_receipts.store(!mailbox.receipts.is_empty(), Ordering::Release);
        mailbox.receipts.clone()
    }

    fn count_receipts(&self, mailbox: &mut Mailbox) {
        mailbox.receipts.retain(|receipt| receipt.mark().map(|mark| self.reveal(mark)).is_none());
    }

    /// Makes the connection look at its state.
    pub fn signal(&self) {
        let mut mailbox = self.mailbox.lock();
        mailbox.signalled = true;
        mailbox.waker.take().into_iter().for_each(Waker::wake);
    }

    /// For a connection that has left its mail where it was when it was last signalled.
    pub fn signal_if_mail(&self) {
        if self.has_mail.load(Ordering::Acquire) {
            self.signal();
        }
    }

    /// Tells whether it has been signalled since the last call. The next signal wakes `waker`.
    pub fn take_signal(&self, waker: &Waker) -> bool {
        let mut mailbox = self.mailbox.lock();
        if !mailbox.waker.as_ref().is_some_and(|known| known.will_wake(waker)) {
            mailbox.waker = Some(waker.clone());
        }
        std::mem::take(&mut mailbox.signalled)
    }

    /// Queues bytes that the client did not ask for just now. A client that has too many unsent is closed instead.
    pub(crate) fn deliver(&self, engine: &Engine, limits: &OutputLimits, bytes: &[u8], receipt: Option<&Receipt>) {
        let mut mailbox = self.mailbox.lock();
        if self.is_killed() {
            return;
        }
        let pending = mailbox.bytes.len() + bytes.len() + self.unsent.load(Ordering::Relaxed);
        if mailbox.exceeds(engine, self.limit(limits), pending) {
            mailbox.bytes = Vec::new();
            drop(mailbox);
            return self.kill_for_output(engine);
        }
        if let Some(receipt) = receipt.filter(|receipt| !mailbox.receipts.iter().any(|known| known.is(receipt))) {
            self.count_receipts(&mut mailbox);
            mailbox.receipts.push(receipt.clone());
            self.has_receipts.store(true, Ordering::Release);
        }
        mailbox.bytes.extend_from_slice(bytes);
        self.has_mail.store(true, Ordering::Release);
        mailbox.signalled = true;
        mailbox.waker.take().into_iter().for_each(Waker::wake);
    }

    /// Moves what has been delivered to the end of the replies.
    #[inline]
    pub fn collect_mail(&self, out: &mut Reply) {
        if self.has_mail.load(Ordering::Acquire) {
            self.empty_mailbox(out);
        }
    }

    #[inline(never)]
    fn empty_mailbox(&self, out: &mut Reply) {
        let mut mailbox = self.mailbox.lock();
        self.has_mail.store(false, Ordering::Relaxed);
        out.raw(&std::mem::take(&mut mailbox.bytes));
    }

    pub(crate) fn hold_name(&self, name: &[u8]) {
        self.names.fetch_add(size_of::<Box<[u8]>>() + name.len(), Ordering::Relaxed);
        self.note_change();
    }

    pub(crate) fn release_name(&self, name: &[u8]) {
        self.names.fetch_sub(size_of::<Box<[u8]>>() + name.len(), Ordering::Relaxed);
        self.note_change();
    }

    pub fn name_bytes(&self) -> usize {
        self.names.load(Ordering::Relaxed)
    }

    pub(crate) fn pending_output(&self) -> usize {
        self.mailbox.lock().bytes.len() + self.unsent.load(Ordering::Relaxed)
    }

    #[inline]
    pub(crate) fn limit<'a>(&self, limits: &'a OutputLimits) -> &'a OutputLimit {
        match self.class() {
            ClientClass::Normal | ClientClass::Primary => &limits.normal,
            ClientClass::PubSub => &limits.pubsub,
            ClientClass::Replica => &limits.replica,
        }
    }

    /// Records how much the connection has yet to send, and closes it if that is over its limit.
    pub fn report_unsent(&self, engine: &Engine, limits: &OutputLimits, unsent: usize) {
        if self.unsent.swap(unsent, Ordering::Relaxed) > 0 || unsent > 0 {
            self.check_output(engine, limits);
        }
    }

    pub(super) fn check_output(&self, engine: &Engine, limits: &OutputLimits) {
        let mut mailbox = self.mailbox.lock();
        let pending = self.unsent.load(Ordering::Relaxed) + mailbox.bytes.len();
        if mailbox.exceeds(engine, self.limit(limits), pending) {
            drop(mailbox);
            self.kill_for_output(engine);
        }
    }

    pub(crate) fn kill_for_output(&self, engine: &Engine) {
        if !self.is_killed() {
            tracing::warn!(
                "Closing client {} at {}: it is over client-output-buffer-limit",
                self.id.0,
                self.endpoints.remote
            );
            engine.stats.add_shared(Count::OutputLimitDisconnections, 1);
            self.kill();
        }
    }

    pub(crate) fn is_logged_in_to(&self, account: &Arc<Account>) -> bool {
        self.profile.lock().account.as_ref().is_some_and(|own| Arc::ptr_eq(own, account))
    }

    pub fn set_blocked(&self, engine: &Engine, blocked: Option<Blocked>) {
        let old = std::mem::replace(&mut self.profile.lock().blocked, blocked);
        engine.stats.shift(Gauge::BlockedClients, i64::from(blocked.is_some()) - i64::from(old.is_some()));
    }

    /// Ends the wait of a client that is in a blocking command, and tells whether it was.
    pub fn unblock(&self, end: WaitEnd) -> bool {
        let mut profile = self.profile.lock();
        let was_waiting = profile.blocked == Some(Blocked::Waiting);
        if was_waiting {
            profile.blocked = Some(Blocked::Released(end));
            drop(profile);
            self.signal();
        }
        was_waiting
    }

    /// Whether a wait is over before its timeout, and if the command was not served, why.
    pub fn wait_end(&self) -> Option<WaitEnd> {
        match self.profile.lock().blocked {
            None => Some(WaitEnd::Timeout),
            Some(Blocked::Released(end)) => Some(end),
            Some(Blocked::Waiting | Blocked::Paused) => None,
        }
    }

    /// Whether `timeout` applies to it, and it has sent nothing since `instant`.
    pub fn is_idle_since(&self, instant: Millis) -> bool {
        let profile = self.profile.lock();
        self.class() == ClientClass::Normal
            && profile.blocked.is_none()
            && !profile.is_monitor
            && profile.last_active < instant
    }
}

impl Mailbox {
    fn exceeds(&mut self, engine: &Engine, limit: &OutputLimit, pending: usize) -> bool {
        let reaches = |bytes: u64| bytes > 0 && pending as u64 >= bytes;
        if !reaches(limit.soft) {
            self.over_soft_limit_since = None;
            return reaches(limit.hard);
        }
        engine.clients.oversight.has_laggards.store(true, Ordering::Relaxed);
        let now = now();
        let seconds_over = (now.0 - self.over_soft_limit_since.get_or_insert(now).0) / 1000;
        reaches(limit.hard) || seconds_over > limit.soft_seconds as i64
    }
}
