//! What the protocol knows of a member's log, and what it puts there.

use redshank_node::Offset;

use crate::{Roster, Term};

/// The term in which a shard was founded. The terms and offsets of two shards have nothing to do with each other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ShardId(pub Term);

/// The entry that begins a term or changes the roster. It holds from when it is in a log, committed or not.
/// A snapshot must carry the last one.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Charter {
    pub shard: ShardId,
    pub term: Term,
    /// Where the term's first charter begins, and where this one does.
    pub term_at: Offset,
    pub at: Offset,
    pub roster: Roster,
}

/// Where a log ends. Of two logs of a shard, the higher has every committed write that the other has.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Position {
    pub term: Term,
    pub offset: Offset,
}

/// Its offsets are at the ends of entries.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Log {
    /// The last. Without one the data is in no shard.
    pub charter: Option<Charter>,
    pub end: Offset,
    /// How much of this log the member would have after any restart in which it keeps its id.
    pub stored: Offset,
}

impl Log {
    pub fn shard(&self) -> Option<ShardId> {
        self.charter.as_ref().map(|charter| charter.shard)
    }

    pub fn position(&self) -> Position {
        self.charter.as_ref().map(|charter| Position { term: charter.term, offset: self.end }).unwrap_or_default()
    }

    /// Whether it could have anything to do with a member of that shard, or of none.
    pub(crate) fn concerns(&self, shard: Option<ShardId>) -> bool {
        self.shard().zip(shard).is_none_or(|(own, other)| own == other)
    }
}
