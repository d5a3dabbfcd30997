//! Runs one handler, for a client, a transaction or a script, and records that it ran.

use redshank_resp::{Reply, Request};
use redshank_store::Key;

use crate::{
    Args, Context, Error, Origin, Rewriter, State,
    command::{Command, Flags, Run},
    context::Frame,
    journal::Audience,
    stats::{Count, hot::Cost},
};

impl<'a> Context<'a> {
    /// Runs a command that has been admitted and has its locks, and tells whether it succeeded.
    /// `keys` are its keys if they have been hashed.
    #[inline]
    pub(crate) fn call(&mut self, command: &'a Command, request: Request, keys: &[Key], out: &mut Reply) -> bool {
        let (reply_start, started) = (out.len(), self.clock.reading);
        let frame = Frame { command: Some(command), flags: command.flags, ..Frame::default() };
        let outer = std::mem::replace(&mut self.frame, frame);
        if command.has(Flags::SKIP_MONITOR) {
            // A script is shown before the commands that it runs.
            self.show_to_monitors(command, &request);
        }
        let mut arguments = request.clone();
        arguments.split_off_front(if command.is_plain || request.len() == 1 { 1 } else { 2 });
        let args = Args::new(arguments, keys);
        let result = match command.handler {
            Run::Unrestricted(handler) => handler(self, args, out),
            Run::Verbatim(handler) => handler(&mut self.timeless(), args, out),
            Run::Rewritten(handler) => handler(Rewriter::new(self), args, out).map(drop).inspect_err(|_| {
                debug_assert_eq!(self.frame.changes, 0, "{} made a change, and logged none", command.name);
            }),
        };
        if let Err(error) = &result {
            out.truncate(reply_start);
            self.note_failure(error);
            if self.frame.error_is_counted { out.error(error.as_bytes()) } else { self.write_error(error, out) }
        }
        let frame = std::mem::replace(&mut self.frame, outer);
        if self.is_guarded() {
            self.note_command(command, &request, keys, frame.changes > 0);
        }
        if frame.changes > 0 {
            self.count(Count::Changes, frame.changes);
            self.session.has_written = true;
            if !frame.logged {
                self.log_own(Audience::all(), request.clone());
            }
        }
        let nanos = self.clock.read() - started;
        if self.block.is_none() {
            self.record(command, &request, nanos, out.len().saturating_sub(reply_start), result.is_err());
        }
        if !command.has(Flags::SKIP_MONITOR) && !self.is_retry {
            self.show_to_monitors(command, &request);
        }
        result.is_ok()
    }

    #[inline]
    fn record(&mut self, command: &Command, request: &Request, nanos: u64, reply_size: usize, failed: bool) {
        self.session.commands += 1;
        if command.has(Flags::ADMIN | Flags::DESTRUCTIVE) {
            if command.has(Flags::DESTRUCTIVE) && !failed {
                self.log_destruction(command);
            }
            self.session.refresh(self.engine);
        }
        let settings = self.settings();
        self.stats.record_call(command.id, nanos, failed, settings.latency_tracking);
        if nanos >= settings.notable_nanos || request.size().max(reply_size) >= settings.notable_bytes {
            self.record_notable(command, request, nanos, reply_size);
        }
        if let Some(slot) = self.slot {
            self.meter(slot, [nanos, request.size() as u64, reply_size as u64]);
        }
        if self.engine.state().contains(State::WATCHING_KEYS) {
            self.show_to_watches(command, request, Cost { nanos, bytes: (request.size() + reply_size) as u64 });
        }
        if self.session.tracking.is_some() {
            self.remember_reads(command, request);
        }
    }

    #[inline]
    fn show_to_monitors(&self, command: &Command, request: &Request) {
        if self.engine.state().contains(State::MONITORED) && !command.has(Flags::ADMIN) {
            self.feed_monitors(command, request);
        }
    }

    /// Writes an error and counts it. A handler uses this for one that is only an element of its reply.
    #[cold]
    pub fn write_error(&mut self, error: &Error, out: &mut Reply) {
        self.engine.stats.record_error(error.as_bytes());
        if self.session.origin == Origin::Replay {
            self.report_replay_error(error);
        }
        // The client came through an address that lags behind a failover, and would stay on this replica for good.
        let is_misled = error.as_bytes().starts_with(b"READONLY") && self.settings().is_run_by_sentinels();
        if is_misled && self.session.origin == Origin::Client {
            self.then(crate::Flow::Close);
        }
        out.error(error.as_bytes());
    }

    #[cold]
    pub(super) fn note_failure(&mut self, error: &Error) {
        if self.session.origin == Origin::Replay {
            self.session.failure = Some(error.clone());
        }
    }

    /// A logged command succeeded where it first ran, so this copy may now differ from the original.
    fn report_replay_error(&self, error: &Error) {
        self.engine.stats.add_shared(Count::UnexpectedErrors, 1);
        if self.engine.stats.total(Count::UnexpectedErrors).is_power_of_two() {
            // The rest of the text can quote the command's arguments.
            let start = error.as_bytes().split(|&byte| byte == b',').next().unwrap_or_default();
            tracing::warn!(
                "A command from the primary or the AOF failed, so the data may differ: {}",
                start.escape_ascii()
            );
        }
    }
}
