//! Sends the keys and the writes of one shard of the source to the primaries that have their slots.
//!
//! It passes on only what concerns that shard's slots, so the destination holds a mirror of each shard, and no link
//! touches another's keys. A write that it cannot pass on is a fault.

use std::{io, sync::Arc};

use redshank_engine::command::Flags;
use redshank_formats::write_key_requests;
use redshank_resp::{Request, number::parse_int};
use redshank_store::{DbIndex, Entry, SLOTS, Slot, SlotSet};

use super::{
    attempt::Attempt,
    fault::{Fault, Sign},
    libraries::Shelf,
    outlets::{Outlets, PATIENT},
    spanning::Spanning,
};
use crate::transfer::intake::Call;

pub struct Router {
    attempt: Arc<Attempt>,
    shard: usize,
    slots: SlotSet,
    pub outlets: Outlets,
    /// What the stream has selected, which may not exist here.
    pub selected: i64,
}

impl Router {
    pub fn new(attempt: &Arc<Attempt>, shard: usize) -> Self {
        let slots = attempt.shards.lock()[shard].slots.clone();
        Self { attempt: attempt.clone(), shard, slots, outlets: Outlets::new(attempt, PATIENT), selected: 0 }
    }

    fn database(&self, db: i64) -> Result<DbIndex, Fault> {
        let settings = self.attempt.copier.runtime.engine.settings();
        let setting = if settings.cluster_enabled { "cluster-databases" } else { "databases" };
        let index = u32::try_from(db).ok().filter(|&index| (index as usize) < settings.databases);
        index.map(DbIndex).ok_or(Fault::NoDatabase { db, setting })
    }

    /// A key of a slot that the shard does not have is left out: no client of the source can reach it.
    pub fn add_key(&mut self, db: DbIndex, entry: &Entry) -> Result<(), Fault> {
        if !self.slots.contains(Slot::of(entry.key())) {
            return Ok(());
        }
        let (db, to) = (self.database(db.0.into())?, self.outlets.owner(entry.key()));
        let (charge, mut sent) = (self.attempt.copier.runtime.engine.backlog.working_charge(), Ok(()));
        let written = write_key_requests(db, entry, charge, |bytes| {
            sent = self.outlets.add_with(to, db, |requests| requests.extend_from_slice(bytes));
            sent.as_ref().copied().map_err(|_| io::ErrorKind::Other.into())
        });
        let address = || self.attempt.shards.lock()[self.shard].primary.address.clone();
        sent.and(written.map_err(|cause| Fault::Source { address: address(), cause }))
    }

    /// Removes the shard's keys from one database, or from all.
    pub fn clear(&mut self, only: Option<DbIndex>) -> Result<(), Fault> {
        if self.slots.len() < SLOTS {
            return self.clear_slots(&self.slots.clone(), only);
        }
        let flush: &[u8] = if only.is_some() { b"FLUSHDB" } else { b"FLUSHALL" };
        self.outlets.places().try_for_each(|to| self.outlets.add(to, only.unwrap_or_default(), &[flush, b"ASYNC"]))
    }

    fn clear_slots(&mut self, slots: &SlotSet, only: Option<DbIndex>) -> Result<(), Fault> {
        self.outlets.call_each(|primary| primary.slots.overlaps(slots).then(|| Call::Clear(slots.clone(), only)))
    }

    pub fn change_functions(&mut self, change: impl FnOnce(&mut Shelf) -> Result<(), Fault>) -> Result<(), Fault> {
        let mut libraries = self.attempt.libraries.lock();
        change(&mut libraries.shelves[self.shard])?;
        libraries.publish(&mut self.outlets)
    }

    /// For the definitions of indexes, which every primary needs.
    pub fn tell_all(&mut self, words: &[&[u8]]) -> Result<(), Fault> {
        self.outlets.places().try_for_each(|to| self.outlets.add(to, DbIndex(0), words))
    }

    /// Takes one request of the stream, other than MULTI, EXEC and REPLCONF.
    pub fn add_request(&mut self, request: Request) -> Result<(), Fault> {
        let (engine, words) = (self.attempt.copier.runtime.engine, request.clone().collect::<Vec<_>>());
        let is = |name: &str| words[0].eq_ignore_ascii_case(name.as_bytes());
        if is("cluster") || is("trimslots") || is("sflush") {
            return self.add_slot_command(&words);
        }
        let unknown = || Fault::UnknownCommand(name_of(&words[..1]));
        let command =
            engine.commands.find_replayed(&request).filter(|it| it.accepts(words.len())).ok_or_else(unknown)?;
        match command.name {
            // Messages and the cache of scripts are no data.
            "ping" | "publish" | "spublish" | "script|load" | "script|flush" => return Ok(()),
            "select" => return parse_int(words[1]).map(|db| self.selected = db).ok_or_else(unknown),
            "flushall" => return self.clear(None),
            // A database that does not exist here has had no keys.
            "flushdb" => return self.database(self.selected).map_or(Ok(()), |db| self.clear(Some(db))),
            "swapdb" if engine.is_clustered() => return Err(Fault::Swapped),
            name if command.parent() == Some("function") => {
                return self.change_functions(|shelf| shelf.follow(name, &words[2..]));
            }
            "ft._define" => return self.tell_all(&[b"FT._MERGE", words[1]]),
            // Each of Redis's shards logs these, and the deletion of each document of a dropped index.
            "ft._createifnx" | "ft._alterifnx" | "ft._aliasaddifnx" | "ft._aliasdelifx" | "ft.aliasupdate"
            | "ft.synupdate" | "ft.dictadd" | "ft.dictdel" => {
                return if self.shard == 0 { self.tell_all(&words) } else { Ok(()) };
            }
            "ft._dropindexifx" | "ft._dropifx" if self.shard > 0 => return Ok(()),
            "ft._dropindexifx" | "ft._dropifx" => return self.tell_all(&[b"FT._DROPINDEXIFX", words[1]]),
            _ => {}
        }
        let mut keys = Vec::new();
        command.visit_keys(&request, |key, usage| keys.push((key, usage)));
        if keys.is_empty() || !command.has(Flags::WRITE | Flags::MAY_REPLICATE) || command.has(Flags::SCRIPT) {
            return Err(unknown());
        }
        let db = self.database(self.selected)?;
        if let Some(slot) = keys.iter().map(|(key, _)| Slot::of(key)).find(|&slot| !self.slots.contains(slot)) {
            // Keys that a slot has left behind still expire, and are cleared away.
            let is_stray = |(key, _): &(&[u8], _)| !self.slots.contains(Slot::of(key));
            let is_sweeping = matches!(command.name, "del" | "unlink" | "hdel") && keys.iter().all(is_stray);
            return if is_sweeping { Ok(()) } else { Err(Fault::Resharded(Sign::Import(slot))) };
        }
        let to = self.outlets.owner(keys[0].0);
        // SORT reaches keys that it does not name, but in a cluster only those of its own slot.
        let reaches_further = command.name == "sort" && self.slots.len() == SLOTS;
        if reaches_further || keys[1..].iter().any(|(key, _)| self.outlets.owner(key) != to) {
            return Spanning { outlets: &mut self.outlets, db }.run(command.name, &words, &keys);
        }
        self.outlets.add(to, db, &words)
    }

    fn add_slot_command(&mut self, words: &[&[u8]]) -> Result<(), Fault> {
        let name = name_of(&words[..words.len().min(2)]);
        match (&*name, words.get(2..).unwrap_or_default()) {
            ("CLUSTER FLUSHSLOT", [slot, ..]) => {
                let slot = parse_int(slot).and_then(Slot::new).filter(|&slot| self.slots.contains(slot));
                self.clear_slots(&slot.into_iter().collect(), None)
            }
            // Redshank tells its replicas these with or without a move. The keys of a move come and go as writes.
            ("CLUSTER SYNCSLOTS", [b"STAGED" | b"DOUBTS" | b"CLAIM", ..]) => Ok(()),
            _ => Err(Fault::Resharded(Sign::Command(name))),
        }
    }
}

/// A command's name, fit to be shown.
fn name_of(words: &[&[u8]]) -> String {
    let word = |word: &&[u8]| word[..word.len().min(32)].to_ascii_uppercase().escape_ascii().to_string();
    words.iter().map(word).collect::<Vec<_>>().join(" ")
}
