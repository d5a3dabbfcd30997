//! A *line* is one shard's stream with no byte missing, through any failovers, and the bases that lie on it.
//! A gap ends it, and another begins.

use serde::{Deserialize, Serialize};

use crate::{Millis, Offset, Slots, scanner::Note};

/// With more marks, the one that is missed least is dropped.
const MOST_MARKS: usize = 48;
/// What no replica confirms for this long can be restored all the same, until a failover discards it.
const LONGEST_DOUBT: i64 = 20_000;

#[derive(Clone, Debug, Default, Deserialize, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Line {
    /// The shard's id on the cluster bus. It is empty outside a cluster.
    pub shard: String,
    /// What people call the shard.
    pub number: u32,
    /// The last instant that it can give.
    pub until: Millis,
    /// Each begins where the one before ends.
    pub spans: Vec<Span>,
    pub bases: Vec<Base>,
    pub(crate) tenures: Vec<Tenure>,
    /// The points at which it can be cut or resumed, from the last that the replicas have. It ends at the last.
    pub(crate) marks: Vec<Mark>,
    /// The replicas have it this far, so it is never cut shorter.
    pub(crate) replicated: Offset,
    /// Nothing more is added to it.
    pub(crate) is_closed: bool,
}

/// A part of a line that came over one connection. Its segments are numbered from 0, in a folder of their own.
#[derive(Clone, Debug, Default, Deserialize, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Span {
    pub name: String,
    /// The replication id.
    pub history: String,
    pub from: Offset,
    pub to: Offset,
    /// No more than this many are needed.
    pub segments: u64,
    /// Its folder is known to hold nothing after `to`.
    pub is_trimmed: bool,
}

/// A snapshot of all that a server held at a point of the line.
#[derive(Clone, Debug, Default, Deserialize, PartialEq, Serialize)]
pub struct Base {
    pub name: String,
    pub offset: Offset,
    /// The database that the stream has selected there.
    pub database: u32,
    /// No write in it is later.
    pub time: Millis,
    pub bytes: u64,
    pub sha256: String,
}

/// The slots that the shard serves after an instant.
#[derive(Clone, Debug, Deserialize, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Tenure {
    pub time: Millis,
    pub offset: Offset,
    pub slots: Slots,
    /// Some slot is being moved key by key.
    pub is_open: bool,
}

/// The end of a note of the time. Every earlier write lies before it, and no transaction is open there.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Serialize)]
pub(crate) struct Mark {
    pub offset: Offset,
    pub time: Millis,
}

impl Span {
    pub const FOLDER: &str = "log";

    pub fn folder(&self) -> String {
        format!("{}/{}", Self::FOLDER, self.name)
    }

    pub fn file(&self, number: u64) -> String {
        format!("{}/{number:010}", self.folder())
    }
}

impl Base {
    pub const FOLDER: &str = "base";

    pub fn file(&self) -> String {
        format!("{}/{}.rdb", Self::FOLDER, self.name)
    }
}

impl Line {
    pub fn start(&self) -> Offset {
        self.spans.first().map(|span| span.from).unwrap_or_default()
    }

    pub fn end(&self) -> Offset {
        self.spans.last().map(|span| span.to).unwrap_or_default()
    }

    /// The time of its first note.
    pub fn since(&self) -> Option<Millis> {
        self.tenures.first().map(|tenure| tenure.time)
    }

    pub(crate) fn add_note(&mut self, Note { end: offset, time, serves, .. }: Note) {
        let time = self.marks.last().map_or(time, |last| last.time.max(time));
        if let Some((slots, is_open)) = serves
            && self.tenures.last().is_none_or(|last| last.slots != slots || last.is_open != is_open)
        {
            self.tenures.push(Tenure { time, offset, slots, is_open });
        }
        self.spans.last_mut().into_iter().for_each(|span| span.to = offset);
        self.marks.push(Mark { offset, time });
        if self.marks.len() > MOST_MARKS {
            // The marks thin out with their age.
            let loss = |at: &usize| {
                let (before, after) = (self.marks[at - 1].time.0, self.marks[at + 1].time.0);
                (after - before).saturating_mul(1 << 16) / (time.0 - after).saturating_add(500)
            };
            let least = (1..MOST_MARKS).min_by_key(loss).expect("the range is not empty");
            self.marks.remove(least);
        }
    }

    pub(crate) fn confirm(&mut self, replicated: Offset) {
        self.replicated = self.replicated.max(replicated.min(self.end()));
        let passed = self.marks.partition_point(|mark| mark.offset <= self.replicated);
        self.marks.drain(..passed.saturating_sub(1));
    }

    /// A server's clock that is ahead does not make the future restorable.
    pub(crate) fn settle(&mut self, now: Millis, limit: Option<Millis>) {
        let is_sure = |mark: &&Mark| mark.offset <= self.replicated || mark.time <= now.plus(-LONGEST_DOUBT);
        let sure = self.marks.iter().rfind(is_sure).map(|mark| mark.time.min(now)).unwrap_or_default();
        let last = self.marks.last().map(|mark| mark.time).unwrap_or_default();
        self.until = self.until.max(sure).min(limit.map_or(last, |limit| limit.min(last)));
    }

    /// How far it has been confirmed or been restorable.
    pub(crate) fn shown(&self) -> Offset {
        let mark = self.marks.iter().rfind(|mark| mark.time <= self.until);
        mark.map_or(self.replicated, |mark| mark.offset.max(self.replicated))
    }

    /// How far it is also the stream of a server that has this history up to `last`.
    pub(crate) fn shared_with(&self, history: &str, last: Offset) -> Option<Offset> {
        self.spans.iter().rfind(|span| span.history == history).map(|span| span.to.min(last))
    }

    /// Discards what follows `fork`, and ends at the last mark before that.
    pub(crate) fn cut(&mut self, fork: Offset) {
        self.marks.retain(|mark| mark.offset <= fork);
        self.bases.retain(|base| base.offset <= fork);
        let last = self.marks.last().copied().unwrap_or(Mark { offset: Offset(0), time: Millis(0) });
        self.tenures.retain(|tenure| tenure.offset <= last.offset);
        self.spans.retain(|span| span.from < last.offset);
        if let Some(span) = self.spans.last_mut().filter(|span| span.to > last.offset) {
            (span.to, span.is_trimmed) = (last.offset, false);
        }
        (self.until, self.replicated) = (self.until.min(last.time), self.replicated.min(last.offset));
    }

    /// The newest base from which the data at `until` can be reached.
    pub fn base_for(&self, until: Millis) -> Option<&Base> {
        self.bases.iter().rfind(|base| base.time < until)
    }

    pub(crate) fn forget_before(&mut self, since: Millis) {
        let Some(Base { offset, time, .. }) = self.base_for(since).cloned() else { return };
        self.bases.retain(|base| base.offset >= offset);
        let needless = self.spans.partition_point(|span| span.to < offset.min(self.replicated));
        self.spans.drain(..needless);
        self.tenures.drain(..self.tenures.partition_point(|tenure| tenure.time <= time).saturating_sub(1));
    }
}
