//! Clients that wait for a key.
//!
//! The thread that changes the key runs the waiting commands again, in their order of arrival and before it lets go of
//! the key, so no later command can get in between. The waiting client's connection then collects its reply.

mod alarms;
mod dismissal;

use std::{
    collections::{HashMap, VecDeque},
    sync::Arc,
    time::Duration,
};

use parking_lot::Mutex;
use redshank_resp::{OwnedRequest, Reply, Request};
use redshank_store::{DbIndex, Key, Kind, Millis, PartitionId};

use crate::{
    Args, Blocked, Context, Engine, Error, Origin, Result, Session, State,
    command::{Command, CommandId},
    journal::Position,
    stats::Gauge,
};

/// What a handler that has found nothing wants to wait for.
pub struct BlockRequest {
    keys: Vec<Box<[u8]>>,
    kind: Kind,
    timeout: Option<Duration>,
    wake_on_removal: bool,
    retry_as: Option<OwnedRequest>,
    retry_at: Option<Millis>,
}

impl BlockRequest {
    /// Runs the command again also when a key is removed or changes type, so that it can fail.
    pub fn wake_on_removal(&mut self) -> &mut Self {
        self.wake_on_removal = true;
        self
    }

    /// Runs the command again also at the upkeep's first tick after this instant.
    pub fn retry_at(&mut self, instant: Option<Millis>) -> &mut Self {
        self.retry_at = instant;
        self
    }

    /// Runs this request, name and all, in place of the original: one with XREAD's `$` resolved, say.
    pub fn retry_as(&mut self, request: OwnedRequest) -> &mut Self {
        self.retry_as = Some(request);
        self
    }
}

struct Waiter {
    db: DbIndex,
    on: BlockRequest,
    command: CommandId,
    request: OwnedRequest,
    /// The partitions of all the command's keys.
    reach: Vec<PartitionId>,
    state: Mutex<WaiterState>,
}

enum WaiterState {
    /// With the session that stands in for the client.
    Waiting(Box<Session>),
    Served {
        reply: Reply,
        written_to: Option<Position>,
    },
}

/// The waiters of one partition, by key.
#[derive(Default)]
pub(crate) struct Waiters {
    queues: HashMap<Box<[u8]>, Queue>,
    /// No queue has an earlier one.
    alarm: Option<Millis>,
}

#[derive(Default)]
struct Queue {
    waiters: VecDeque<Arc<Waiter>>,
    /// How many of them need more than this partition.
    wide: usize,
    woken_by_removal: usize,
    /// When its waiters are to be run again.
    alarm: Option<Millis>,
}

impl Waiters {
    pub fn is_empty(&self) -> bool {
        self.queues.is_empty()
    }

    pub fn has(&self, db: DbIndex, key: &[u8]) -> bool {
        self.queues.get(key).is_some_and(|queue| queue.waiters.iter().any(|waiter| waiter.db == db))
    }

    /// Whether serving this key's waiters could reach other partitions.
    pub fn reach_further(&self, key: &[u8]) -> bool {
        self.queues.get(key).is_some_and(|queue| queue.wide > 0)
    }

    pub fn keys(&self, db: DbIndex) -> impl Iterator<Item = &[u8]> {
        self.queues.keys().map(|key| &**key).filter(move |key| self.has(db, key))
    }
}

/// A blocked command. The connection waits for a signal or the timeout, and then calls [`Engine::end_wait`].
pub struct Wait(Arc<Waiter>);

/// Why a wait ends, if the command has not been served.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WaitEnd {
    Timeout,
    /// CLIENT UNBLOCK with ERROR.
    Unblocked,
    /// The server has become a replica.
    Demoted,
    /// Its keys are now served elsewhere.
    Dismissed,
}

impl Wait {
    pub fn timeout(&self) -> Option<Duration> {
        self.0.on.timeout
    }
}

impl Args<'_> {
    /// A timeout in seconds, where 0 means none.
    pub fn timeout_in_seconds(&mut self, cx: &Context) -> Result<Option<Duration>> {
        let text = self.bytes()?;
        let hexadecimal = || u64::from_str_radix(str::from_utf8(text.strip_prefix(b"0x")?).ok()?, 16).ok();
        let seconds = redshank_resp::number::parse_double(text).or_else(|| hexadecimal().map(|seconds| seconds as f64));
        let millis = (seconds.ok_or(Error::fixed("ERR timeout is not a float or out of range"))? * 1000.0).ceil();
        timeout(if millis >= i64::MAX as f64 { i64::MAX } else { millis as i64 }, cx)
    }

    /// A timeout in milliseconds, where 0 means none.
    pub fn timeout_in_millis(&mut self, cx: &Context) -> Result<Option<Duration>> {
        timeout(self.int_or(i64::MIN..=i64::MAX, "ERR timeout is not an integer or out of range")?, cx)
    }
}

fn timeout(millis: i64, cx: &Context) -> Result<Option<Duration>> {
    let length = u64::try_from(millis).map_err(|_| Error::fixed("ERR timeout is negative"))?;
    millis.checked_add(cx.now().0).ok_or(Error::fixed("ERR timeout is out of range"))?;
    Ok((length > 0).then(|| Duration::from_millis(length)))
}

impl Context<'_> {
    /// Whether the command can wait. If not, its handler answers as for a timeout.
    pub fn can_block(&self) -> bool {
        !self.is_nested() && self.session.origin == Origin::Client
    }

    /// Makes the client wait, with no reply written. The handler runs again whenever one of these keys changes and
    /// holds a `kind`, until it does not call this. On a timeout the client gets a null array.
    pub fn block<'k>(
        &mut self,
        keys: impl IntoIterator<Item = Key<'k>>,
        kind: Kind,
        timeout: Option<Duration>,
    ) -> &mut BlockRequest {
        let mut keys: Vec<Box<[u8]>> = keys.into_iter().map(|key| key.bytes().into()).collect();
        keys.sort_unstable();
        keys.dedup();
        self.block.insert(BlockRequest { keys, kind, timeout, wake_on_removal: false, retry_as: None, retry_at: None })
    }

    /// Queues the client behind the others on each key. The command's locks are still held.
    pub(crate) fn start_waiting(&mut self, mut on: BlockRequest, command: &Command, request: Request) -> Wait {
        let mut reach = Vec::new();
        command.visit_keys(&request, |key, _| reach.push(Key::new(key).partition()));
        reach.sort_unstable();
        reach.dedup();
        let request = on.retry_as.take().unwrap_or_else(|| request.collect());
        let state = Mutex::new(WaiterState::Waiting(Box::new(self.session.stand_in(self.engine))));
        let waiter = Arc::new(Waiter { db: self.session.db, on, command: command.id, request, reach, state });
        for key in &waiter.on.keys {
            let waiters = &mut self.access.get_mut(Key::new(key).partition()).add_interest().waiters;
            let queue = waiters.queues.entry(key.clone()).or_default();
            self.engine.stats.shift(Gauge::BlockingKeys, i64::from(queue.waiters.is_empty()));
            queue.wide += usize::from(waiter.reach.len() > 1);
            let is_first = waiter.on.wake_on_removal && queue.woken_by_removal == 0;
            self.engine.stats.shift(Gauge::BlockingKeysOnRemoval, i64::from(is_first));
            queue.woken_by_removal += usize::from(waiter.on.wake_on_removal);
            queue.waiters.push_back(waiter.clone());
        }
        self.set_alarm(&waiter, waiter.on.retry_at);
        self.session.peer.set_blocked(self.engine, Some(Blocked::Waiting));
        Wait(waiter)
    }

    /// The waiter's locks must be held.
    fn stop_waiting(&mut self, waiter: &Arc<Waiter>) {
        for key in &waiter.on.keys {
            self.access.get_mut(Key::new(key).partition()).withdraw_interest(|interests| {
                let Some(queue) = interests.waiters.queues.get_mut(key) else { return };
                if let Some(index) = queue.waiters.iter().position(|other| Arc::ptr_eq(other, waiter)) {
                    queue.waiters.remove(index);
                    queue.wide -= usize::from(waiter.reach.len() > 1);
                    queue.woken_by_removal -= usize::from(waiter.on.wake_on_removal);
                    let was_last = waiter.on.wake_on_removal && queue.woken_by_removal == 0;
                    self.engine.stats.shift(Gauge::BlockingKeysOnRemoval, -i64::from(was_last));
                }
                if queue.waiters.is_empty() {
                    interests.waiters.queues.remove(key);
                    self.engine.stats.shift(Gauge::BlockingKeys, -1);
                }
            });
        }
    }

    /// Serves the clients that wait for the keys that have changed, and any that those wake in turn.
    #[cold]
    pub(crate) fn serve_waiters(&mut self) {
        // What a log holds for a moment has long been consumed. The end of the load wakes them.
        if self.session.origin == Origin::Replay && self.engine.state().contains(State::LOADING) {
            return self.ready.clear();
        }
        // A key may have expired during the transaction or script that filled it.
        self.clock.advance();
        self.is_retry = true;
        while !self.ready.is_empty() {
            for (db, key) in std::mem::take(&mut self.ready) {
                self.serve_key(db, Key::new(&key));
                self.commit();
            }
        }
        self.is_retry = false;
    }

    fn serve_key(&mut self, db: DbIndex, key: Key) {
        // A write has begun to roam beforehand if it needs to. Expiry, which only removes keys, may not have.
        let holds_enough = self.access.holds(key.partition())
            && !self
                .access
                .get_mut(key.partition())
                .interests()
                .is_some_and(|it| it.waiters.reach_further(key.bytes()));
        if !(holds_enough || (self.access.is_roaming() && self.access.reach(key.partition()))) {
            self.access.insist_on_everything();
        }
        let mut passed_over = 0;
        while let Some(waiter) = self.waiter_at(key, passed_over) {
            let kind =
                self.raw_entry(db, key).filter(|entry| !self.is_expired(entry.expiry())).map(|entry| entry.kind());
            let is_due = waiter.db == db && (waiter.on.wake_on_removal || kind == Some(waiter.on.kind));
            if is_due && self.access.is_roaming() {
                waiter.reach.iter().for_each(|&id| _ = self.access.reach(id));
            }
            passed_over += usize::from(!(is_due && self.serve(&waiter)));
            if kind.is_none() && !self.any_wakes_on_removal(key) {
                break;
            }
        }
    }

    fn waiter_at(&mut self, key: Key, index: usize) -> Option<Arc<Waiter>> {
        self.access.get_mut(key.partition()).interests()?.waiters.queues.get(key.bytes())?.waiters.get(index).cloned()
    }

    fn any_wakes_on_removal(&mut self, key: Key) -> bool {
        let queue = self.access.get_mut(key.partition()).interests().and_then(|it| it.waiters.queues.get(key.bytes()));
        queue.is_some_and(|queue| queue.woken_by_removal > 0)
    }

    /// Runs a waiter's command as its client, and tells whether that ended the wait.
    fn serve(&mut self, waiter: &Arc<Waiter>) -> bool {
        let mut state = waiter.state.lock();
        let WaiterState::Waiting(stand_in) = &mut *state else { return false };
        if stand_in.peer.is_killed() || stand_in.peer.wait_end().is_some() {
            return false;
        }
        let (command, request) = (&self.engine.commands[waiter.command], waiter.request.as_request());
        let mut reply = Reply::default();
        reply.set_protocol(stand_in.peer.protocol());
        std::mem::swap(self.session, stand_in);
        self.session.refresh(self.engine);
        match self.check_permission(command, &request) {
            Ok(()) => _ = self.call(command, request, &[], &mut reply),
            Err(error) => self.reject(Some(command), &error, &mut reply),
        }
        self.commit();
        let again = self.block.take();
        let is_served = again.is_none();
        self.set_alarm(waiter, again.and_then(|it| it.retry_at));
        if is_served {
            self.stop_waiting(waiter);
            self.hold_output();
        }
        std::mem::swap(self.session, stand_in);
        if is_served {
            let (peer, written_to) =
                (stand_in.peer.clone(), Some(stand_in.written_to).filter(|_| stand_in.has_written));
            *state = WaiterState::Served { reply, written_to };
            peer.set_blocked(self.engine, None);
            peer.signal();
        }
        is_served
    }
}

impl Engine {
    /// Ends a wait, and writes its reply. It fails while a script is busy, and must then be tried again.
    pub fn end_wait(&self, session: &mut Session, Wait(waiter): &Wait, end: WaitEnd, out: &mut Reply) -> bool {
        let mut cx = Context::new(self, session);
        let is_waiting = || matches!(*waiter.state.lock(), WaiterState::Waiting(_));
        if is_waiting() {
            if !cx.enter() {
                return false;
            }
            cx.access.lock(waiter.reach.iter().copied());
        }
        cx.session.commands += 1;
        if let WaiterState::Served { reply, written_to } = &*waiter.state.lock() {
            cx.session.written_to = written_to.unwrap_or(cx.session.written_to);
            cx.session.has_written |= written_to.is_some();
            out.raw(reply.as_bytes());
        } else {
            cx.stop_waiting(waiter);
            cx.session.peer.set_blocked(self, None);
            cx.end_unserved(waiter, end, out);
        }
        cx.session.publish(cx.now());
        true
    }
}

impl WaitEnd {
    /// The error that the client gets, unless it gets the reply of a timeout.
    pub fn error(self) -> Option<Error> {
        match self {
            Self::Timeout => None,
            Self::Unblocked => Some(Error::fixed("UNBLOCKED client unblocked via CLIENT UNBLOCK")),
            Self::Demoted => Some(Error::fixed(
                "UNBLOCKED force unblock from blocking operation, instance state changed (master -> replica?)",
            )),
            Self::Dismissed => Some(Error::fixed("CLUSTERDOWN The cluster is down")),
        }
    }
}
