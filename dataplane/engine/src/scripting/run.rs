//! Runs one script: admits its commands, and declares it busy when it takes too long.

use std::{
    sync::atomic::Ordering::Relaxed,
    time::{Duration, Instant},
};

use redshank_lua::{Handle, ScriptFlags, Server, Style, Vm};
use redshank_resp::{Reply, Request};
use redshank_store::{Key, Slot};
use smallvec::SmallVec;

use super::busy::{Busy, HAS_WRITTEN, IS_REPLAYED};
use crate::{
    Args, Context, Error, Origin, Result, State,
    command::{Category, Channels, Command, Flags},
    context::Caller,
    journal::Audience,
};

/// A script or a function that is ready to run.
#[derive(Clone, Copy)]
pub struct Program {
    pub handle: Handle,
    pub style: Style,
    pub flags: Option<ScriptFlags>,
}

/// The arguments of a script command.
pub struct Invocation<'a> {
    pub all: Args<'a>,
    pub keys: Args<'a>,
    pub arguments: Args<'a>,
}

impl Context<'_> {
    /// It must hold what its [`Reach`](super::Reach) asks for.
    #[inline]
    pub(crate) fn run_script(&mut self, vm: &mut Vm, program: Program, call: Invocation, out: &mut Reply) -> Result {
        let declared = program.flags.unwrap_or_default();
        let is_read_only = self.frame.flags.contains(Flags::READONLY);
        if is_read_only && program.flags.is_some_and(|flags| !flags.contains(ScriptFlags::NO_WRITES)) {
            return Err(Error::fixed("ERR Can not execute a script with write flag using *_ro command."));
        }
        let is_client = self.session.origin == Origin::Client;
        if is_client && declared.contains(ScriptFlags::NO_CLUSTER) && self.engine.is_clustered() {
            return Err(Error::fixed("ERR Can not run script on cluster, 'no-cluster' flag is set."));
        }
        let lacks_memory = is_client
            && !declared.contains(ScriptFlags::ALLOW_OOM)
            && self.is_over_memory_limit()
            && (self.is_nested() || !self.has_room);
        let (db, caller) = (self.session.db, std::mem::replace(&mut self.caller, Caller::Script));
        let mut run = Run {
            started: self.clock.reading,
            slot: self.slot,
            may_cross_slots: program.flags.is_none_or(|flags| flags.contains(ScriptFlags::ALLOW_CROSS_SLOT_KEYS)),
            cx: self,
            style: program.style,
            arguments: call.all,
            is_client,
            is_read_only: is_read_only || declared.contains(ScriptFlags::NO_WRITES),
            lacks_memory,
            has_written: false,
            is_busy: false,
        };
        let result = vm.run((program.handle, program.style), [call.keys, call.arguments], &mut run, out);
        if run.is_busy {
            self.engine.change_busy(|all| all.retain(|busy| busy.worker != self.session.worker));
        }
        (self.session.db, self.caller, self.effects.skipped) = (db, caller, Audience::empty());
        result.map_err(|failure| {
            self.frame.error_is_counted = failure.is_from_command;
            Error::coded(failure.message)
        })
    }
}

type Keys<'q> = SmallVec<[Key<'q>; 4]>;

struct Run<'r, 'a> {
    cx: &'r mut Context<'a>,
    style: Style,
    arguments: Args<'r>,
    /// A reading of the context's clock.
    started: u64,
    /// In a cluster, that of its declared keys, or else of the first key that it uses.
    slot: Option<Slot>,
    may_cross_slots: bool,
    is_client: bool,
    is_read_only: bool,
    /// As of the start. Once the script has written, it may finish.
    lacks_memory: bool,
    has_written: bool,
    is_busy: bool,
}

impl Run<'_, '_> {
    #[inline]
    fn admit<'q>(&mut self, command: &Command, request: &Request<'q>, keys: &mut Keys<'q>) -> Result {
        let cx = &*self.cx;
        if !command.accepts(request.len()) {
            return Err(Error::fixed("ERR Wrong number of args calling command from script"));
        }
        let is_excused = || {
            cx.engine.scripting.allows_any_command.load(Relaxed) && !command.categories.contains(Category::SCRIPTING)
        };
        if command.has(Flags::NOSCRIPT) && !is_excused() {
            return Err(Error::fixed("ERR This Redis command is not allowed from script"));
        }
        let state = cx.engine.state();
        if self.is_client && state.contains(State::STALE) && !command.has(Flags::STALE) {
            return Err(Error::fixed("ERR Can not execute the command on a stale replica"));
        }
        if let Some(denial) = cx.denial(command, request) {
            let reason = denial.message(&cx.session.account.name, command, false);
            return Err(Error::quoting("ERR ACL failure in script: ", &reason, ""));
        }
        if self.is_read_only && command.has(Flags::WRITE | Flags::MAY_REPLICATE) {
            return Err(Error::fixed("ERR Write commands are not allowed from read-only scripts."));
        }
        if !cx.access.holds_everything() {
            self.reach_keys(command, request, keys)?;
        }
        let cx = &*self.cx;
        if self.is_client && state.contains(State::CLUSTER) {
            cx.route_for_script(command, request, (!self.may_cross_slots).then_some(&mut self.slot))?;
        }
        if self.has_written || !command.has(Flags::WRITE) {
            return Ok(());
        }
        if self.is_client && state.contains(State::WRITES_REFUSED) {
            cx.engine.write_refusal().map_or(Ok(()), Err)?;
        }
        if self.lacks_memory && command.has(Flags::DENYOOM) {
            return Err(Error::OUT_OF_MEMORY);
        }
        self.begin_writing()
    }

    /// Locks a command's keys. A channel counts as one, so that the messages of two scripts do not interleave.
    #[inline]
    fn reach_keys<'q>(&mut self, command: &Command, request: &Request<'q>, keys: &mut Keys<'q>) -> Result {
        command.hash_keys(request, |key| keys.push(key));
        let channel = request.get(1).filter(|_| command.channels == Some(Channels::First)).map(Key::new);
        let mut is_held = !command.has(Flags::EVERYTHING);
        for key in keys.iter().chain(&channel) {
            is_held = is_held && self.cx.access.reach(key.partition());
        }
        debug_assert!(is_held, "a script has gone further than its survey says");
        if is_held { Ok(()) } else { Err(Error::fixed("ERR The script has reached a key that it could not lock")) }
    }

    /// Looks at its record, if it is busy.
    fn with_record<R>(&self, look: impl FnOnce(&mut Busy) -> R) -> Option<R> {
        let mut all = self.is_busy.then(|| self.cx.engine.scripting.busy.lock())?;
        all.iter_mut().find(|busy| busy.worker == self.cx.session.worker).map(look)
    }

    /// A kill and a first write exclude each other, whichever comes first.
    #[inline]
    fn begin_writing(&mut self) -> Result {
        let is_killed = |busy: &mut Busy| {
            busy.refusal = busy.refusal.take().or((!busy.is_killed).then_some(HAS_WRITTEN));
            busy.is_killed
        };
        if self.with_record(is_killed) == Some(true) {
            return Err(Error::fixed(self.kill_message()));
        }
        self.has_written = true;
        Ok(())
    }

    fn kill_message(&self) -> &'static str {
        match self.style {
            Style::Eval => "ERR Script killed by user with SCRIPT KILL.",
            Style::Function => "ERR Script killed by user with FUNCTION KILL.",
        }
    }

    #[cold]
    fn become_busy(&mut self, elapsed: Duration) {
        let engine = self.cx.engine;
        tracing::warn!("A script is still running after {} ms. Other clients now get BUSY.", elapsed.as_millis());
        let busy = Busy {
            worker: self.cx.session.worker,
            style: self.style,
            request: [self.cx.name().as_bytes()].into_iter().chain(self.arguments.clone()).collect(),
            started: Instant::now() - elapsed,
            refusal: if self.is_client { self.has_written.then_some(HAS_WRITTEN) } else { Some(IS_REPLAYED) },
            is_killed: false,
        };
        self.is_busy = true;
        engine.change_busy(|all| all.push(busy));
        engine.host.release_worker();
    }
}

impl Server for Run<'_, '_> {
    fn call(&mut self, request: Request, out: &mut Reply) {
        let Some(command) = self.cx.engine.commands.find(&request) else {
            let commands = &self.cx.engine.commands;
            let error = match request.get(0).and_then(|name| commands.called(name)) {
                Some(_) => commands.unknown(&request),
                None => Error::fixed("ERR Unknown command called from script"),
            };
            return self.cx.reject(None, &error, out);
        };
        let mut keys = Keys::new();
        match self.admit(command, &request, &mut keys) {
            Ok(()) => {
                self.cx.clock.read();
                self.cx.call(command, request, &keys, out);
            }
            Err(error) => self.cx.reject(Some(command), &error, out),
        }
    }

    fn permits(&self, request: Request) -> Option<bool> {
        let (command, session) = (self.cx.engine.commands.find(&request)?, &self.cx.session);
        Some(command.accepts(request.len()) && session.user.check(command, &request, session.db).is_ok())
    }

    fn replicate(&mut self, to_file: bool, to_replicas: bool) {
        // A member's data is its log, whole.
        if self.cx.engine.state().contains(State::QUORUM) {
            return;
        }
        self.cx.effects.skipped.set(Audience::FILE, !to_file);
        self.cx.effects.skipped.set(Audience::REPLICAS, !to_replicas);
    }

    fn poll(&mut self) -> Result<(), &'static str> {
        if self.is_busy {
            let is_killed = self.with_record(|busy| busy.is_killed) == Some(true);
            return if is_killed { Err(self.kill_message()) } else { Ok(()) };
        }
        let elapsed = Duration::from_nanos(self.cx.clock.read() - self.started);
        let threshold = self.cx.settings().busy_reply_threshold;
        if threshold > 0 && elapsed >= Duration::from_millis(threshold) {
            self.become_busy(elapsed);
        }
        Ok(())
    }
}
