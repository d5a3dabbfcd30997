//! Decides whether a request runs, is queued, waits or is refused. The order of the checks is Valkey's.

use redshank_resp::{Reply, Request, number::parse_int};
use redshank_store::Key;

use crate::{
    Context, Error, Origin, PauseMode, PauseReason, Result, State,
    client::Transaction,
    cluster::{Route, is_redirection},
    command::{Command, Flags},
};

pub(super) enum Verdict {
    /// Its locks are held.
    Run,
    Queue,
    Postpone,
    Refuse(Error),
}

const HEEDED: State = State::LOADING
    .union(State::BUSY)
    .union(State::PAUSED)
    .union(State::WRITES_REFUSED)
    .union(State::REPLICA)
    .union(State::LOCKED_OUT)
    .union(State::STALE);

const UNCONFIRMED: Error = Error::fixed("NOQUORUM No primary has confirmed that a majority has this data.");

impl Context<'_> {
    #[inline]
    pub(super) fn admit(&mut self, command: &Command, request: &Request, keys: &[Key], is_plain: bool) -> Verdict {
        self.try_admit(command, request, keys, is_plain).unwrap_or_else(|error| {
            self.release();
            Verdict::Refuse(error)
        })
    }

    #[inline]
    fn try_admit(&mut self, command: &Command, request: &Request, keys: &[Key], is_plain: bool) -> Result<Verdict> {
        if !command.accepts(request.len()) {
            return Err(Error::wrong_arity(command.name));
        }
        let is_queued = self.session.in_transaction() && !command.has(Flags::NEVER_QUEUED);
        let flags = self.flags_of(command, request);
        let is_client = self.session.origin == Origin::Client;
        if is_client {
            self.check_client(command, request)?;
            self.has_room = self.make_room_for(command);
            if !self.has_room && (flags.contains(Flags::DENYOOM) || is_queued) {
                return Err(self.lacks_memory(command, request, keys, flags));
            }
        } else if command.databases.is_some() && self.session.origin == Origin::Replay {
            self.check_replayed_databases(command, request)?;
        }
        // The state is read with the locks held, so whoever changes it and then takes everything knows that it holds.
        let is_locked = is_queued || self.lock_for((command, request), flags, keys, is_plain);
        let state = self.engine.state();
        if state.intersects(HEEDED | State::CLUSTER | State::QUORUM) && is_client {
            // A function may have been replaced while the locks were awaited.
            let flags = if command.has(Flags::SCRIPT | Flags::EXEC) { self.flags_of(command, request) } else { flags };
            if state.contains(State::LOADING) && self.engine.is_paused_for(PauseReason::Reload) {
                self.release();
                return Ok(Verdict::Postpone);
            }
            let is_routed = state.contains(State::CLUSTER) && is_locked;
            if is_routed && self.route(command, request, keys, flags)? == Route::Held {
                self.wait_for_handover();
                self.release();
                return Ok(Verdict::Postpone);
            }
            if is_routed && !is_queued && self.awaits_lease(flags) {
                self.release();
                return Ok(Verdict::Postpone);
            }
            if state.contains(State::QUORUM) && is_locked && self.awaits_tenure(flags, state)? {
                self.release();
                return Ok(Verdict::Postpone);
            }
            if state.intersects(HEEDED) {
                self.check_state(command, flags, state)?;
            }
            if state.contains(State::WRITES_REFUSED) && state.intersects(State::APPENDING | State::QUORUM) {
                self.check_reading(command, request, keys)?;
            }
            if state.contains(State::PAUSED) && self.is_paused(flags) {
                self.release();
                return Ok(Verdict::Postpone);
            }
            self.session.is_asking = self.session.is_asking && (is_queued || command.name == "multi");
        }
        match (is_locked, is_queued) {
            // A primary's link is closed with everything held, and nothing of it may run after that.
            _ if !is_client && self.session.peer.is_killed() => Ok(Verdict::Postpone),
            // Only the replay of the AOF, which logs nothing, is part of a load. A link or an import waits it out.
            _ if state.contains(State::LOADING) && !is_client && !self.session.audience.is_empty() => {
                Ok(Verdict::Postpone)
            }
            // An import's writes would be in no log.
            _ if !is_client && state.contains(State::QUORUM | State::REPLICA) && self.is_importing() => {
                Ok(Verdict::Postpone)
            }
            (true, true) => Ok(Verdict::Queue),
            (true, false) => Ok(Verdict::Run),
            (false, _) if is_client => Err(self.engine.busy_error()),
            (false, _) => Ok(Verdict::Postpone),
        }
    }

    fn is_importing(&self) -> bool {
        self.session.origin == Origin::Replay && self.session.to_forward.is_none() && !self.session.audience.is_empty()
    }

    /// A replay ends before a request that names a database which is not here, as the copies would differ from then on.
    fn check_replayed_databases(&self, command: &Command, request: &Request) -> Result {
        let mut named = command.databases.into_iter().flat_map(|named| named(request));
        let check = |number| self.database(parse_int(number).ok_or(Error::NOT_AN_INTEGER)?).map(drop);
        named.try_for_each(check).inspect_err(|_| self.session.peer.retire())
    }

    /// A full node still sends away the clients whose keys are elsewhere.
    #[cold]
    fn lacks_memory(&mut self, command: &Command, request: &Request, keys: &[Key], flags: Flags) -> Error {
        let is_routed = self.engine.is_clustered() && self.lock_for((command, request), flags, keys, false);
        is_routed.then(|| self.route(command, request, keys, flags).err()).flatten().unwrap_or(Error::OUT_OF_MEMORY)
    }

    /// The declared flags, with those of the commands or the script that it will run.
    #[inline]
    pub(crate) fn flags_of(&self, command: &Command, request: &Request) -> Flags {
        let may_vary = command.has(Flags::SCRIPT | Flags::EXEC | Flags::EVERYTHING);
        if may_vary { self.varying_flags_of(command, request) } else { command.flags }
    }

    #[inline(never)]
    fn varying_flags_of(&self, command: &Command, request: &Request) -> Flags {
        if command.has(Flags::SCRIPT) {
            return self.script_flags(command, request);
        }
        match &self.session.transaction {
            Some(transaction) if command.has(Flags::EXEC) => {
                let taken_on =
                    Flags::WRITE | Flags::READONLY | Flags::DENYOOM | Flags::MAY_REPLICATE | Flags::EVERYTHING;
                let (any_has, any_lacks) = self.flags_in(transaction);
                (command.flags | (any_has & taken_on)) - (any_lacks & Flags::ANYTIME)
            }
            _ => command.flags_for(request),
        }
    }

    /// The flags that any queued command has, and that any lacks. A script's may have changed since it was queued.
    fn flags_in(&self, transaction: &Transaction) -> (Flags, Flags) {
        let queued = if transaction.any_has.contains(Flags::SCRIPT) { &transaction.queued[..] } else { &[] };
        let (mut any_has, mut any_lacks) = (transaction.any_has, transaction.any_lacks);
        for (id, request) in queued.iter().filter(|(id, _)| self.engine.commands[*id].has(Flags::SCRIPT)) {
            let flags = self.script_flags(&self.engine.commands[*id], &request.as_request());
            any_has |= flags;
            any_lacks |= !flags;
        }
        (any_has, any_lacks)
    }

    #[inline]
    fn check_client(&mut self, command: &Command, request: &Request) -> Result {
        if command.has(Flags::PROTECTED) && !self.settings().enable_debug_command.allows(self.is_local()) {
            return Err(Error::fixed(
                "ERR DEBUG command not allowed. If the enable-debug-command option is set to \"local\", you can run it \
                 from a local connection, otherwise you need to set this option in the configuration file, and then \
                 restart the server.",
            ));
        }
        if self.session.needs_auth() && !command.has(Flags::NO_AUTH) {
            return Err(Error::fixed("NOAUTH Authentication required."));
        }
        if self.session.in_transaction() && command.has(Flags::NO_MULTI) {
            return Err(Error::new(format_args!("Command '{}' not allowed inside a transaction", command.name)));
        }
        self.check_permission(command, request)?;
        if !self.session.subscriptions.is_empty() && !command.has(Flags::SUBSCRIBED) && !self.speaks_resp3() {
            return Err(Error::new(format_args!(
                "Can't execute '{}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this \
                 context",
                command.name
            )));
        }
        Ok(())
    }

    pub(crate) fn is_local(&self) -> bool {
        self.session.peer.endpoints.remote.is_local()
    }

    fn speaks_resp3(&self) -> bool {
        self.session.peer.protocol() == redshank_resp::Protocol::Resp3
    }

    #[cold]
    fn check_state(&self, command: &Command, flags: Flags, state: State) -> Result {
        const DATA: Flags = Flags::WRITE.union(Flags::READONLY).union(Flags::SCRIPT).union(Flags::EXEC);
        if state.contains(State::LOCKED_OUT) && flags.intersects(DATA) {
            return Err(Error::fixed("LOADING The data is being restored"));
        }
        let needs_primary =
            flags.contains(Flags::WRITE) || (flags.contains(Flags::READONLY) && !self.session.reads_from_replica);
        if let (true, Some(primary)) = (self.session.can_redirect && needs_primary, &self.settings().replicaof) {
            return Err(Error::coded(format!("REDIRECT {primary}")));
        }
        if flags.contains(Flags::WRITE) || command.name == "ping" {
            self.engine
                .write_refusal()
                .filter(|error| flags.contains(Flags::WRITE) || error.as_bytes().starts_with(b"MISCONF"))
                .map_or(Ok(()), Err)?;
        }
        if state.contains(State::STALE) && !flags.contains(Flags::STALE) {
            return Err(Error::fixed(
                "MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'.",
            ));
        }
        if state.contains(State::LOADING) && !flags.contains(Flags::LOADING) {
            return Err(Error::fixed("LOADING Redis is loading the dataset in memory"));
        }
        if state.contains(State::BUSY) && !command.has(Flags::ALLOW_BUSY) {
            return Err(self.engine.busy_error());
        }
        Ok(())
    }

    /// A reply that would reveal a write which the log has failed to take, or no majority has, could never be sent.
    #[cold]
    fn check_reading(&self, command: &Command, request: &Request, keys: &[Key]) -> Result {
        let (watermark, seen) = (&self.engine.watermark, self.last_write_seen_by(command, request, keys));
        match (seen > watermark.safe()).then(|| watermark.commit()) {
            Some(commit) if commit.verdict(seen, false) != redshank_node::Verdict::Close => Ok(()),
            Some(commit) if commit.agreement.is_some_and(|it| seen > it.reached) => Err(UNCONFIRMED),
            Some(_) => self.engine.write_refusal().map_or(Ok(()), Err),
            None => Ok(()),
        }
    }

    #[cold]
    fn is_paused(&self, flags: Flags) -> bool {
        let writes = flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE);
        self.engine.current_pause().is_some_and(|pause| writes || pause.mode == PauseMode::All)
    }

    /// Answers a request that will not run. That dooms an open transaction, and a refused EXEC ends it.
    #[cold]
    pub(super) fn refuse(&mut self, command: Option<&Command>, mut error: Error, out: &mut Reply) {
        if let Some(transaction) = &mut self.session.transaction {
            transaction.aborted = true;
            transaction.queued = Vec::new();
        }
        if command.is_some_and(|command| command.has(Flags::EXEC)) {
            self.session.transaction = None;
            self.unwatch_all();
            self.release();
            if !is_redirection(&error) {
                error = Error::quoting("EXECABORT Transaction discarded because of: ", error.message(), "");
            }
        }
        self.session.is_asking &= self.session.in_transaction();
        self.reject(command, &error, out);
    }

    pub(crate) fn reject(&mut self, command: Option<&Command>, error: &Error, out: &mut Reply) {
        if let Some(command) = command {
            self.stats.record_rejection(command.id);
        }
        self.note_failure(error);
        self.write_error(error, out);
    }
}
