//! Takes a batch of requests through prefetch, admission, locks and their handlers.

mod admission;
mod call;
mod locking;
mod replay;
mod window;

use std::{any::Any, future::Future, pin::Pin};

use redshank_resp::{Batch, Reply, Request};
use redshank_store::Key;

pub(crate) use self::replay::MOST_THREADS as REPLAY_THREADS;
pub use self::replay::Replayer;
use self::{admission::Verdict, window::Window};
use crate::{
    Context, Engine, Origin, Session, Wait,
    client::ReplyMode,
    command::{Command, Flags},
    context::Caller,
};

/// A batch is cut short once this many bytes of replies wait to be sent.
pub const FLUSH_AT: usize = 256 * 1024;

/// Writes the reply of a command that has waited for something outside the keyspace.
pub type LateReply = Box<dyn FnOnce(&mut Reply) + Send>;

/// What the connection does next. In every case it first sends the replies so far.
pub enum Flow {
    /// Go on with the next request.
    Continue,
    Close,
    /// The last request is blocked on keys.
    Blocked(Wait),
    /// The next request has not run. Try it again when a pause ends.
    Paused,
    /// The last request's reply comes from this future, or the next request waits for it. It is dropped if the client
    /// leaves.
    Await(Pin<Box<dyn Future<Output = LateReply> + Send>>),
    /// The connection is no longer a client's: the host knows from this value what to make of it.
    Takeover(Box<dyn Any + Send>),
}

impl Engine {
    /// Runs some of the requests from `*next` on, and advances it past them.
    pub fn run(&self, session: &mut Session, batch: &Batch, input: &[u8], next: &mut usize, out: &mut Reply) -> Flow {
        self.run_some(session, (batch, input), next, batch.len(), out)
    }

    /// The same, for those before `end`.
    fn run_some(
        &self,
        session: &mut Session,
        (batch, input): (&Batch, &[u8]),
        next: &mut usize,
        end: usize,
        out: &mut Reply,
    ) -> Flow {
        let mut cx = Context::new(self, session);
        let mut window = Window::default();
        window.fill(&self.commands, cx.session.origin, (*next..end).map(|index| batch.request(index, input)));
        window.prefetch(&mut cx);
        cx.session.peer.collect_mail(out);
        let flush_at = out.len() + FLUSH_AT;
        for (command, keys) in window.requests() {
            if cx.session.peer.is_killed() {
                cx.then(Flow::Close);
            } else if cx.step(command, batch.request(*next, input), keys, out) {
                *next += 1;
                if cx.session.to_forward.is_some() {
                    cx.forward(&input[batch.start_of(*next - 1)..batch.start_of(*next)]);
                }
            }
            if cx.flow.is_some() || out.len() > flush_at {
                break;
            }
        }
        cx.commit();
        cx.seal();
        cx.access.leave();
        cx.session.publish(cx.now());
        cx.flow.take().unwrap_or(Flow::Continue)
    }
}

impl<'a> Context<'a> {
    /// Deals with one request, and tells whether it has been used up.
    #[inline]
    fn step(&mut self, command: Option<&'a Command>, request: Request, keys: &[Key], out: &mut Reply) -> bool {
        let reply_mode = self.session.reply_mode;
        self.session.last_command = command.map(|command| command.id);
        let may_defer = command.is_some_and(|command| self.touches_only_keys(command, keys));
        if !may_defer && self.effects.are_deferred() {
            self.release();
        }
        let verdict = match command {
            Some(command) => self.admit(command, &request, keys, may_defer),
            None if is_http(&request) => {
                tracing::debug!("Closing client {}: it sent an HTTP request", self.session.peer.id.0);
                self.then(Flow::Close);
                return true;
            }
            None => Verdict::Refuse(self.engine.commands.unknown(&request)),
        };
        // The client must learn of keys that were evicted for this command before it gets the reply.
        self.session.peer.collect_mail(out);
        let start = out.len();
        match (verdict, command) {
            (Verdict::Run, Some(command)) => self.run(command, request, keys, may_defer, out),
            (Verdict::Queue, Some(command)) => self.queue(command, request, out),
            (Verdict::Refuse(error), _) => self.refuse(command, error, out),
            _ => {
                self.flow.get_or_insert(Flow::Paused);
                return false;
            }
        }
        if reply_mode != ReplyMode::On {
            self.hide_reply(command, reply_mode, start, out);
        }
        self.session.peer.collect_mail(out);
        true
    }

    /// Whether a request touches nothing but its keys, so that it may run while effects are deferred.
    #[inline]
    fn touches_only_keys(&self, command: &Command, keys: &[Key]) -> bool {
        const FURTHER: Flags =
            Flags::EVERYTHING.union(Flags::SCRIPT).union(Flags::BLOCKING).union(Flags::PUBSUB).union(Flags::ADMIN);
        !keys.is_empty()
            && command.has(Flags::WRITE | Flags::READONLY)
            && !command.has(FURTHER)
            && self.session.origin == Origin::Client
            && !self.session.in_transaction()
            && self.session.tracking.is_none()
    }

    #[inline]
    fn run(&mut self, command: &'a Command, request: Request, keys: &[Key], may_defer: bool, out: &mut Reply) {
        self.clock.advance();
        let caching_was_given = self.session.caching_given;
        self.call(command, request.clone(), keys, out);
        if let Some(on) = self.block.take() {
            let wait = self.start_waiting(on, command, request);
            self.then(Flow::Blocked(wait));
        }
        if !(may_defer && self.ready.is_empty() && self.broadcasts.is_empty() && self.defer()) {
            self.finish();
        }
        if self.session.tracking.is_some() {
            self.session.caching_given &= !caching_was_given || self.session.in_transaction();
            if self.enter() {
                self.limit_tracked_keys();
            }
        }
    }

    /// Ends a top-level command: logs it, tells the clients that must know, and releases its partitions.
    #[inline]
    pub(crate) fn finish(&mut self) {
        self.commit();
        if !self.ready.is_empty() {
            self.serve_waiters();
        }
        if !self.broadcasts.is_empty() {
            self.broadcast_changes();
        }
        self.access.unlock();
    }

    /// How many bytes of replies close the client. A script's commands, and replayed ones, have no such limit.
    #[inline]
    pub(crate) fn output_limit(&self) -> usize {
        let hard = self.session.peer.limit(&self.settings().client_output_buffer_limit).hard as usize;
        let applies = hard > 0 && self.session.origin == Origin::Client && self.caller != Caller::Script;
        if applies { hard } else { usize::MAX }
    }

    /// Closes a client whose replies have passed the hard limit, and drops them. A command that can repeat a value as
    /// often as the request likes calls it as it goes.
    #[inline]
    pub(crate) fn enforce_output_limit(&mut self, out: &mut Reply) {
        if out.len() >= self.output_limit() {
            self.session.peer.kill_for_output(self.engine);
            out.truncate(0);
        }
    }

    /// CLIENT REPLY hides replies, but not the pushes that subscribing gives.
    #[cold]
    fn hide_reply(&mut self, command: Option<&Command>, before: ReplyMode, start: usize, out: &mut Reply) {
        let name = command.map_or("", |command| command.name);
        let turned_on = self.session.reply_mode == ReplyMode::On;
        if !turned_on && !name.ends_with("subscribe") {
            out.truncate(start);
        }
        if before == ReplyMode::SkipNext && self.session.reply_mode == before && name != "client|reply" {
            self.session.reply_mode = ReplyMode::On;
        }
    }
}

/// A web page can make a browser post to this port, and the lines of the body would then run as commands.
fn is_http(request: &Request) -> bool {
    request.get(0).is_some_and(|name| name.eq_ignore_ascii_case(b"POST") || name.eq_ignore_ascii_case(b"Host:"))
}
