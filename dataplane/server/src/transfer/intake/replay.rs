//! Runs a copier's requests as a replay that is logged on to this primary's replicas and its AOF.

use std::time::Duration;

use redshank_engine::{Context, Flow, Session, State, command::Flags};
use redshank_resp::{Answer, Batch, Limits, Parser, Reply, Request, encode_request};
use redshank_store::{DbIndex, Slot, SlotSet};

use super::{Intake, IntakeError};
use crate::runtime::BUSY_RETRY;

const LIMITS: Limits = Limits { max_bulk: usize::MAX / 2, authenticated: true, inline: false };
/// Nothing runs while the AOF or a snapshot is this far behind, and the replicas may be twice as far.
const MAX_BACKLOG: usize = 16 << 20;
/// A replica that holds the copy up for longer is left to fall behind.
const REPLICA_PATIENCE: Duration = Duration::from_secs(10);

pub struct Replay {
    intake: &'static Intake,
    session: Session,
    /// The bytes that have been applied since the replicas last caught up.
    unconfirmed: usize,
}

impl Replay {
    /// It runs nothing more once the session's peer has been killed.
    pub fn new(intake: &'static Intake, session: Session) -> Self {
        Self { intake, session, unconfirmed: 0 }
    }

    /// Gives the replies. It stops at the first request that fails.
    pub fn run(&mut self, mut input: Vec<u8>) -> Result<Reply, IntakeError> {
        let (engine, mut batch) = (self.intake.runtime.engine, Batch::default());
        let parsed = Parser::default().parse(&mut input, LIMITS, usize::MAX, &mut batch);
        let is_whole = parsed.is_ok() && batch.consumed() == input.len();
        if !is_whole || !(0..batch.len()).all(|index| self.allows(&batch.request(index, &input))) {
            return Err(IntakeError::StrayRequest);
        }
        let (mut next, mut replies) = (0, Reply::default());
        while next < batch.len() {
            if self.session.peer.is_killed() {
                return Err(IntakeError::Ended);
            }
            let is_behind = engine.backlog.bytes().max(engine.journal.file_backlog()) > MAX_BACKLOG;
            // A pause is there to let the replicas' offsets meet.
            let is_paused = engine.state().contains(State::PAUSED) && engine.current_pause().is_some();
            if is_behind
                || is_paused
                || !matches!(engine.run(&mut self.session, &batch, &input, &mut next, &mut replies), Flow::Continue)
            {
                self.intake.disk.aof.wake();
                std::thread::sleep(BUSY_RETRY);
            }
            if let Some(error) = self.session.failure.take() {
                // The rest of the text can quote the command's arguments.
                let start = error.as_bytes().split(|&byte| byte == b',').next().unwrap_or_default();
                return Err(IntakeError::RequestFailed(start.escape_ascii().to_string()));
            }
        }
        self.intake.disk.aof.wake();
        self.unconfirmed += input.len();
        if self.unconfirmed > 2 * MAX_BACKLOG {
            self.unconfirmed = 0;
            self.intake.replicas_catch_up_within(REPLICA_PATIENCE);
        }
        Ok(replies)
    }

    /// Only what concerns data. The caller is a member, which may not manage this server.
    fn allows(&self, request: &Request) -> bool {
        self.intake.runtime.engine.commands.find_replayed(request).is_some_and(|command| {
            let reaches_further = command.has(Flags::SCRIPT) || command.name == "migrate";
            command.name == "select" || (command.has(Flags::WRITE | Flags::READONLY) && !reaches_further)
        })
    }

    pub fn call(&mut self, words: &[&[u8]]) -> Result<Reply, IntakeError> {
        let mut request = Vec::new();
        encode_request(&mut request, words.iter());
        self.run(request)
    }

    pub fn require_room(&mut self) -> Result<(), IntakeError> {
        let is_full = Context::new(self.intake.runtime.engine, &mut self.session).is_over_memory_limit();
        if is_full { Err(IntakeError::Full) } else { Ok(()) }
    }

    /// Removes the keys of some slots, in short steps. A server that is in no cluster has no other way to find them.
    pub fn clear(&mut self, slots: &SlotSet, only: Option<DbIndex>) -> Result<(), IntakeError> {
        let databases = self.intake.runtime.blocking_exclusively(|held| held.census());
        for db in databases.into_keys().filter(|&db| only.is_none_or(|only| only == db)) {
            self.call(&[b"SELECT", db.0.to_string().as_bytes()])?;
            let mut cursor = b"0".to_vec();
            loop {
                let page = self.call(&[b"SCAN", &cursor, b"COUNT", b"1000"])?;
                let (next, keys) = read_page(page.as_bytes()).expect("SCAN answers with a cursor and keys");
                let mut removals = Vec::new();
                for key in keys.iter().filter(|key| slots.contains(Slot::of(key))) {
                    encode_request(&mut removals, [b"UNLINK", &key[..]].iter());
                }
                self.run(removals)?;
                if next == b"0" {
                    break;
                }
                cursor = next;
            }
        }
        Ok(())
    }
}

fn read_page(reply: &[u8]) -> Option<(Vec<u8>, Vec<Vec<u8>>)> {
    let (Answer::Array(pair), _) = Answer::parse(reply).ok()?? else { return None };
    let [Answer::Bulk(cursor), Answer::Array(keys)] = <[Answer; 2]>::try_from(pair).ok()? else { return None };
    let bytes = |key| if let Answer::Bulk(key) = key { Some(key) } else { None };
    Some((cursor, keys.into_iter().filter_map(bytes).collect()))
}
