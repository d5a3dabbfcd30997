//! A consumer's turn at its group. Every change to the pending list goes through here, and is logged as it happened.

use redshank_store::{
    Millis,
    value::{
        Stream,
        stream::{Delivery, Entries, Group, StreamId},
    },
};
use smallvec::SmallVec;

use super::{groups::NEW_CONSUMER, ids::Text, no_such_key_or_group};
use crate::{EffectLog, commands::prelude::*};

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
    steps: &'a mut SmallVec<[Step; 4]>,
}

enum Step {
    Joined,
    Assigned { id: StreamId, time: Millis, count: u64, last_id: StreamId },
    Dropped(StreamId),
    Moved { last_id: StreamId, entries_read: Option<u64> },
}

/// What one visit did.
#[must_use]
pub struct Visited<'a> {
    visitor: Visitor<'a>,
    steps: SmallVec<[Step; 4]>,
}

impl<'a> Visit<'a> {
    pub fn group(&self) -> &Group {
        self.group
    }

    /// The pending entries in the order in which they can be claimed. The stream may no longer have some.
    pub fn longest_idle(&mut self) -> impl Iterator<Item = (StreamId, &Delivery)> {
        self.group.longest_idle()
    }

    /// Makes an entry pending for this consumer.
    pub fn assign(&mut self, id: StreamId, time: Millis, count: u64) {
        self.group.assign(id, self.consumer, time, count);
        self.steps.push(Step::Assigned { id, time, count, last_id: self.group.last_id });
    }

    /// Notes that the consumer got something that it did not have.
    pub fn mark_active(&mut self) {
        self.group.consumer_mut(self.consumer).into_iter().for_each(|consumer| consumer.active = Some(self.now));
    }

    /// Forgets a pending entry that the stream no longer has.
    pub fn drop_pending(&mut self, id: StreamId) {
        if self.group.acknowledge(id) {
            self.steps.push(Step::Dropped(id));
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

impl<'a> Visitor<'a> {
    /// Fails unless the key holds a stream with this group.
    pub fn check(self, cx: &mut Context, context: &str) -> Result {
        let exists = cx.read::<Stream>(self.key)?.is_some_and(|stream| stream.groups.contains_key(self.group));
        if exists { Ok(()) } else { Err(no_such_key_or_group(self.key, self.group, context)) }
    }

    /// Runs `work` for the consumer, which is created if need be.
    pub fn visit(self, cx: &mut Context, work: impl FnOnce(&mut Visit)) -> Result<Visited<'a>> {
        let (now, mut steps) = (cx.now(), SmallVec::new());
        let missing = || no_such_key_or_group(self.key, self.group, "");
        let outcome = cx.update(self.key, Event::BOOKKEEPING, |Stream { entries, groups, .. }: &mut Stream| {
            let group = &mut *groups.get_mut(self.group).ok_or_else(missing)?;
            match group.consumer_mut(self.consumer) {
                Some(consumer) => consumer.seen = now,
                None => steps.extend(group.add_consumer(self.consumer, now, None).then_some(Step::Joined)),
            }
            let before = group.last_id;
            work(&mut Visit { entries, now, group, consumer: self.consumer, steps: &mut steps });
            if group.last_id != before {
                steps.push(Step::Moved { last_id: group.last_id, entries_read: group.entries_read });
            }
            Ok(steps.len())
        })?;
        if let Some(Step::Joined) = steps.first() {
            cx.notify(NEW_CONSUMER, self.key);
        }
        outcome.map(|_| Visited { visitor: self, steps }).ok_or_else(missing)
    }
}

impl Visited<'_> {
    pub fn log(&self, log: &mut EffectLog) {
        // A delivery creates its consumer by itself.
        let is_implied = matches!(self.steps[..], [Step::Joined, Step::Assigned { .. }, ..]);
        self.steps[usize::from(is_implied)..].iter().for_each(|step| self.log_step(log, step));
    }

    fn log_step(&self, log: &mut EffectLog, step: &Step) {
        let (key, Visitor { group, consumer, .. }) = (self.visitor.key.bytes(), self.visitor);
        let (mut first, mut second) = (itoa::Buffer::new(), itoa::Buffer::new());
        match *step {
            Step::Joined => log.push(&[b"XGROUP", b"CREATECONSUMER", key, group, consumer]),
            Step::Dropped(id) => log.push(&[b"XACK", key, group, Text::of(id).as_ref()]),
            Step::Moved { last_id, entries_read } => {
                let read = entries_read.map_or("-1", |read| first.format(read.min(i64::MAX as u64))).as_bytes();
                log.push(&[b"XGROUP", b"SETID", key, group, Text::of(last_id).as_ref(), b"ENTRIESREAD", read]);
            }
            Step::Assigned { id, time, count, last_id } => {
                let (id, last_id) = (Text::of(id), Text::of(last_id));
                let (time, count) = (first.format(time.0).as_bytes(), second.format(count).as_bytes());
                let claim: [&[u8]; _] = [b"XCLAIM", key, group, consumer, b"0", id.as_ref()];
                let options: [&[u8]; _] =
                    [b"TIME", time, b"RETRYCOUNT", count, b"FORCE", b"JUSTID", b"LASTID", last_id.as_ref()];
                log.push(&[&claim[..], &options].concat());
            }
        }
    }
}

/// Whether it has been pending for that many milliseconds, or has been released.
pub fn is_idle(delivery: &Delivery, min_idle: i64, now: Millis) -> bool {
    min_idle <= 0 || delivery.is_released() || now.0.saturating_sub(delivery.time.0) >= min_idle
}

/// The count of a delivery that is made once more. It stays within what a client can give.
pub fn once_more(count: u64) -> u64 {
    count.saturating_add(1).min(i64::MAX as u64)
}
