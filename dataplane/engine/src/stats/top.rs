//! The slowest commands and the biggest keys, for whoever is on call.

use std::{cmp::Reverse, collections::BinaryHeap};

use redshank_store::{Cursor, Entry, PartitionId};

use super::LogKind;
use crate::{Engine, now};

/// How many keys are weighed under one lock.
const KEYS_IN_STEP: usize = 512;
const MAX_KEY_BYTES: usize = 256;

#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct BigKey {
    pub bytes: usize,
    pub db: u32,
    /// A long one is cut short.
    pub key: Vec<u8>,
    pub kind: &'static str,
}

pub struct SlowCommand {
    pub micros: u64,
    pub unix_seconds: i64,
    /// As SLOWLOG shows them.
    pub arguments: Vec<Vec<u8>>,
    pub address: String,
}

impl Engine {
    /// Those in the slow log, the slowest first.
    pub fn slowest_commands(&self, count: usize) -> Vec<SlowCommand> {
        let log = self.stats.command_log.lock();
        let mut entries: Vec<_> = log.entries[LogKind::Slow as usize].iter().collect();
        entries.sort_by_key(|entry| Reverse(entry.amount));
        let slowest = entries.into_iter().take(count).map(|entry| SlowCommand {
            micros: entry.amount,
            unix_seconds: entry.second,
            arguments: entry.arguments.clone(),
            address: entry.address.clone(),
        });
        slowest.collect()
    }

    /// The biggest first. It walks all keys in short steps, so it is for a thread that holds no lock.
    pub fn biggest_keys(&self, count: usize) -> Vec<BigKey> {
        let (mut access, mut biggest) = (self.keyspace.background_access(), BinaryHeap::<Reverse<BigKey>>::new());
        for id in PartitionId::all() {
            access.lock([id]);
            for db in access.get(id).data.databases() {
                let (mut cursor, now) = (Some(Cursor::START), now());
                while let Some(from) = cursor {
                    let weigh = |entry: &Entry| {
                        let bytes = entry.memory();
                        let is_big = biggest.len() < count || biggest.peek().is_some_and(|least| least.0.bytes < bytes);
                        if is_big && entry.expiry().is_none_or(|expiry| expiry >= now) {
                            let key = entry.key()[..entry.key().len().min(MAX_KEY_BYTES)].to_vec();
                            biggest.push(Reverse(BigKey { bytes, db: db.0, key, kind: entry.kind().name() }));
                            (biggest.len() > count).then(|| biggest.pop());
                        }
                    };
                    access.lock([id]);
                    cursor = access.get(id).data.scan(db, from, KEYS_IN_STEP, weigh);
                    access.give_way();
                }
            }
        }
        biggest.into_sorted_vec().into_iter().map(|Reverse(key)| key).collect()
    }
}
