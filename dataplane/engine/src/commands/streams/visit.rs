//! A consumer's turn at its group. Every change to the pending list goes through here, and is logged as it happened.

use redshank_store::{
    Millis,
    value::{
        Stream,
        stream::{Entries, Group, StreamId},
    },
};
use smallvec::SmallVec;

use super::{groups::NEW_CONSUMER, ids::Text, no_such_key_or_group};
use crate::commands::prelude::*;

#[derive(Clone, Copy)]
pub struct Visitor<'a> {
    pub key: Key<'a>,
    pub group: &'a [u8],
    pub consumer: &'a [u8],
}

pub struct Visit<'a> {
    pub entries: &'a Entries,
    pub now: Millis,
    group: &'a mut Group,
    consumer: &'a [u8],
    effects: &'a mut SmallVec<[Effect; 4]>,
}

enum Effect {
    Joined,
    Assigned { id: StreamId, time: Millis, count: u64, last_id: StreamId },
    Dropped(StreamId),
    Moved { last_id: StreamId, entries_read: Option<u64> },
}

impl Visit<'_> {
    pub fn group(&self) -> &Group {
        self.group
    }

    /// Makes an entry pending for this consumer.
    pub fn assign(&mut self, id: StreamId, time: Millis, count: u64) {
        self.group.assign(id, self.consumer, time, count);
        self.effects.push(Effect::Assigned { id, time, count, last_id: self.group.last_id });
    }

    /// Notes that the consumer got something that it did not have.
    pub fn mark_active(&mut self) {
        self.group.consumer_mut(self.consumer).into_iter().for_each(|consumer| consumer.active = Some(self.now));
    }

    /// Forgets a pending entry that the stream no longer has.
    pub fn drop_pending(&mut self, id: StreamId) {
        if self.group.acknowledge(id) {
            self.effects.push(Effect::Dropped(id));
        }
    }

    /// Moves the group past the next entry, which has this id.
    pub fn advance(&mut self, id: StreamId) {
        self.group.advance(id, self.entries);
    }

    /// Moves the group forward without counting what it passes.
    pub fn skip_to(&mut self, id: StreamId) {
        self.group.last_id = self.group.last_id.max(id);
    }
}

impl Visitor<'_> {
    /// Fails unless the key holds a stream with this group.
    pub fn check(self, cx: &mut Context, context: &str) -> Result {
        let exists = cx.read::<Stream>(self.key)?.is_some_and(|stream| stream.groups.contains_key(self.group));
        if exists { Ok(()) } else { Err(no_such_key_or_group(self.key, self.group, context)) }
    }

    /// Runs `work` for the consumer, which is created if need be.
    pub fn visit<R>(self, cx: &mut Context, work: impl FnOnce(&mut Visit) -> R) -> Result<R> {
        let (now, mut effects) = (cx.now(), SmallVec::new());
        let missing = || no_such_key_or_group(self.key, self.group, "");
        let outcome = cx.update(self.key, Event::BOOKKEEPING, |Stream { entries, groups }: &mut Stream| {
            let group = groups.get_mut(self.group).ok_or_else(missing)?;
            match group.consumer_mut(self.consumer) {
                Some(consumer) => consumer.seen = now,
                None => effects.extend(group.add_consumer(self.consumer, now, None).then_some(Effect::Joined)),
            }
            let before = group.last_id;
            let result = work(&mut Visit { entries, now, group, consumer: self.consumer, effects: &mut effects });
            if group.last_id != before {
                effects.push(Effect::Moved { last_id: group.last_id, entries_read: group.entries_read });
            }
            Ok(Changed(effects.len(), result))
        })?;
        if let Some(Effect::Joined) = effects.first() {
            cx.notify(NEW_CONSUMER, self.key);
        }
        if cx.is_logging() {
            // A delivery creates its consumer by itself.
            let is_implied = matches!(effects[..], [Effect::Joined, Effect::Assigned { .. }, ..]);
            effects[usize::from(is_implied)..].iter().for_each(|effect| self.log(cx, effect));
        }
        outcome.map(|Changed(_, result)| result).ok_or_else(missing)
    }

    fn log(self, cx: &mut Context, effect: &Effect) {
        let (key, Self { group, consumer, .. }) = (self.key.bytes(), self);
        let (mut first, mut second) = (itoa::Buffer::new(), itoa::Buffer::new());
        match *effect {
            Effect::Joined => cx.log_as(&[b"XGROUP", b"CREATECONSUMER", key, group, consumer]),
            Effect::Dropped(id) => cx.log_as(&[b"XACK", key, group, Text::of(id).as_ref()]),
            Effect::Moved { last_id, entries_read } => {
                let read = entries_read.map_or("-1", |read| first.format(read.min(i64::MAX as u64))).as_bytes();
                cx.log_as(&[b"XGROUP", b"SETID", key, group, Text::of(last_id).as_ref(), b"ENTRIESREAD", read]);
            }
            Effect::Assigned { id, time, count, last_id } => {
                let (id, last_id) = (Text::of(id), Text::of(last_id));
                let (time, count) = (first.format(time.0).as_bytes(), second.format(count).as_bytes());
                let claim: [&[u8]; _] = [b"XCLAIM", key, group, consumer, b"0", id.as_ref()];
                let options: [&[u8]; _] =
                    [b"TIME", time, b"RETRYCOUNT", count, b"FORCE", b"JUSTID", b"LASTID", last_id.as_ref()];
                cx.log_as(&[&claim[..], &options].concat());
            }
        }
    }
}

/// The count of a delivery that is made once more. It stays within what a client can give.
pub fn once_more(count: u64) -> u64 {
    count.saturating_add(1).min(i64::MAX as u64)
}
