//! Decides what a request must hold, and takes it. Each of these fails if a script is busy.

use std::cell::Cell;

use redshank_resp::Request;
use redshank_store::{Access, Key};

use crate::{
    Context, State,
    command::{Command, Flags},
    scripting::Reach,
    shard::Shard,
};

impl Context<'_> {
    /// `is_plain` says that the request touches nothing but its keys.
    #[inline]
    pub(super) fn lock_for(
        &mut self,
        (command, request): (&Command, &Request),
        flags: Flags,
        keys: &[Key],
        is_plain: bool,
    ) -> bool {
        if self.access.holds_everything() {
            return true;
        }
        if flags.contains(Flags::EVERYTHING) {
            if command.has(Flags::UNOBTRUSIVE) {
                return !command.has(Flags::READONLY) || self.lock_keys(&[], flags);
            }
            return self.lock_as_far_as(Reach::Everything, keys, flags);
        }
        if is_plain && !flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE) && !self.effects.are_deferred() {
            return self.share_keys(keys, flags);
        }
        if command.has(Flags::SCRIPT) {
            return self.enter_in_time() && self.lock_as_far_as(self.script_reach(command, request), keys, flags);
        }
        if command.has(Flags::EXEC) {
            return self.enter_in_time() && self.lock_for_transaction(flags);
        }
        // A command with no keys still waits for whoever has everything, unless it may run beside a busy script.
        (keys.is_empty() && command.has(Flags::ALLOW_BUSY)) || self.lock_keys(keys, flags)
    }

    /// Locks the keys of the queued commands, and the watched ones.
    fn lock_for_transaction(&mut self, flags: Flags) -> bool {
        let (transaction, watched) = (self.session.transaction.take(), std::mem::take(&mut self.session.watched));
        let mut keys: Vec<Key> = watched.iter().map(|watched| Key::new(&watched.key)).collect();
        let mut reach = Reach::Declared;
        for (id, request) in transaction.iter().flat_map(|transaction| &transaction.queued) {
            let (command, request) = (&self.engine.commands[*id], request.as_request());
            command.visit_keys(&request, |key, _| keys.push(Key::new(key)));
            if command.has(Flags::SCRIPT) {
                reach = reach.max(self.script_reach(command, &request));
            }
        }
        let is_held = self.lock_as_far_as(reach, &keys, flags);
        (self.session.transaction, self.session.watched) = (transaction, watched);
        is_held
    }

    #[inline]
    fn lock_as_far_as(&mut self, reach: Reach, keys: &[Key], flags: Flags) -> bool {
        match reach {
            Reach::Declared => self.lock_keys(keys, flags),
            Reach::AnyKey => self.roam_from(keys),
            Reach::Everything => {
                let is_held = self.lock_everything();
                // The wait for the others is no part of the command's duration.
                self.clock.read();
                is_held
            }
        }
    }

    #[inline]
    fn enter_in_time(&mut self) -> bool {
        let was_in = self.access.is_in();
        if !was_in && self.enter() {
            self.clock.read();
        }
        self.access.is_in()
    }

    /// Takes partitions, and reads the clock if it had to wait. A script can keep them until a key or a lease has lapsed.
    #[inline]
    fn take_in_time(&mut self, take: impl FnOnce(&mut Access<Shard>, &dyn Fn() -> bool) -> bool) -> bool {
        let (engine, has_waited) = (self.engine, Cell::new(false));
        let is_held = take(&mut self.access, &|| {
            has_waited.set(true);
            engine.state().contains(State::BUSY)
        });
        if has_waited.get() {
            self.clock.read();
        }
        is_held
    }

    #[inline]
    fn lock_keys(&mut self, keys: &[Key], flags: Flags) -> bool {
        if !self.enter_in_time() {
            return false;
        }
        let partitions = keys.iter().map(|key| key.partition());
        if !(self.effects.are_deferred() && self.access.try_lock_more(partitions.clone())) {
            self.commit();
            if !self.take_in_time(|access, give_up| access.lock_unless(partitions, give_up)) {
                return false;
            }
        }
        let mut wakes_others = |key: &Key| {
            self.access.get_mut(key.partition()).interests().is_some_and(|it| it.waiters.reach_further(key.bytes()))
        };
        let may_write = flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE);
        !(may_write && keys.iter().any(&mut wakes_others)) || self.roam_from(keys)
    }

    /// Holds keys beside other readers, unless one has lapsed and has to be removed.
    #[inline]
    fn share_keys(&mut self, keys: &[Key], flags: Flags) -> bool {
        let partitions = keys.iter().map(|key| key.partition());
        if !(self.enter_in_time() && self.take_in_time(|access, give_up| access.share(partitions, give_up))) {
            return false;
        }
        self.clock.advance();
        let has_lapsed = |&key: &Key| {
            let (data, db) = (self.partition(key.partition()), self.session.db);
            data.has_expiring_beside(db, key) && self.raw_entry(db, key).is_some_and(|it| self.is_expired(it.expiry()))
        };
        !keys.iter().any(has_lapsed) || self.lock_keys(keys, flags)
    }

    /// Holds these keys, and the right to take others.
    fn roam_from(&mut self, keys: &[Key]) -> bool {
        self.commit();
        let is_held = self.take_in_time(|access, give_up| {
            access.roam(give_up) && keys.iter().all(|it| access.reach_unless(it.partition(), give_up))
        });
        if !is_held {
            self.access.unlock();
        }
        is_held
    }
}
