//! What changes when both ends of a link have `durability quorum`.
//!
//! The replica says which log it has, and the other end which one it offers. Each refuses a copy that could take away a
//! committed write. A member is then sent writes before they are committed, and acknowledges them as they come.

use redshank_engine::{Engine, Error, Result, State};
use redshank_node::{Node as Machine, Offset};
use redshank_quorum::{Position, ShardId, Term, Text};

use super::replica::Greeting;
use crate::quorum::{self, Claim};

impl Greeting {
    /// Whether it is fed as a member now.
    pub fn is_member(&self, engine: &Engine) -> bool {
        self.claim.is_some() && engine.state().contains(State::QUORUM)
    }
}

/// Fails unless this server may feed that replica. A member may copy any other, whatever their roles.
pub fn check_feeding(engine: &Engine, status: &Machine, greeting: &Greeting) -> Result {
    let own = quorum::charter(engine).filter(|_| status.require_whole().is_ok());
    if !(status.can_feed() || (greeting.is_member(engine) && own.is_some())) {
        return Err(Error::fixed("NOMASTERLINK Can't SYNC while not connected with my master"));
    }
    let Some((Some(shard), position)) = greeting.claim else { return Ok(()) };
    Err(Error::fixed(match own {
        None => "NOQUORUM The replica's data is in a quorum, and this server's is in none",
        Some(own) if own.shard != shard => {
            "NOQUORUM The replica's data is in another quorum. QUORUM FORGET gives it up"
        }
        Some(own) if (Position { term: own.term, offset: engine.journal.end().offset() }) < position => {
            "NOQUORUM The replica has a higher log than this server"
        }
        Some(_) => return Ok(()),
    }))
}

/// Whether a replica at this offset can go on from there. One that has no charter must not have passed any.
pub fn may_continue(engine: &Engine, greeting: &Greeting, offset: Offset) -> bool {
    let is_blank = greeting.claim.is_some_and(|(shard, _)| shard.is_none());
    !is_blank || quorum::charter(engine).is_none_or(|it| it.shard == ShardId(it.term) && offset <= it.term_at)
}

/// What follows CONTINUE or FULLRESYNC for a member: the shard and the term of this log, each after a space.
pub fn offer(engine: &Engine, greeting: &Greeting) -> String {
    let mut words = String::new();
    quorum::charter(engine)
        .filter(|_| greeting.is_member(engine))
        .into_iter()
        .for_each(|it| (it.shard, it.term).write(&mut words));
    words
}

/// The log that such words offer, if it ends at `offset` or later.
pub fn read_offer(words: &[&str], offset: Offset) -> Claim {
    let offer = <(ShardId, Term)>::from_text(words.join(" ").as_bytes());
    offer.map(|(shard, term)| (Some(shard), Position { term, offset })).unwrap_or_default()
}

/// A member reveals none of the data that it has loaded until something later is committed.
pub fn welcome(engine: &Engine) {
    if engine.state() & (State::QUORUM | State::PAUSED) == State::QUORUM {
        engine.journal.tell_replicas(&["PING"]);
    }
}
