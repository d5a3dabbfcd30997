//! The next few requests of a pipeline, looked up and hashed together so that their cache misses overlap.

use redshank_resp::Request;
use redshank_store::{Key, Partition};
use smallvec::SmallVec;

use crate::{
    Context, Origin,
    command::{Command, CommandTable, Flags},
};

/// A worker holds its gate for this many requests at most.
const REQUESTS: usize = 32;
/// More keys than this would push each other out of the cache before they are used.
pub(super) const MOST_PREFETCHED: usize = 64;

#[derive(Default)]
pub(super) struct Window<'e, 'r> {
    /// Each request's command, and the index after its last key.
    requests: SmallVec<[(Option<&'e Command>, usize); REQUESTS]>,
    keys: SmallVec<[Key<'r>; MOST_PREFETCHED]>,
    /// The index of a key, and a member that will be looked up in its value.
    members: SmallVec<[(usize, &'r [u8]); REQUESTS]>,
    has_write: bool,
}

impl<'e, 'r> Window<'e, 'r> {
    #[inline]
    pub fn fill(&mut self, commands: &'e CommandTable, origin: Origin, requests: impl Iterator<Item = Request<'r>>) {
        let mut previous: Option<(&[u8], &Command)> = None;
        for request in requests.take(REQUESTS) {
            let name = request.get(0).unwrap_or_default();
            let command = match previous {
                Some((previous_name, command)) if previous_name == name => Some(command),
                _ if origin == Origin::Replay => commands.find_replayed(&request),
                _ => commands.find(&request),
            };
            if let Some(command) = command.filter(|command| command.accepts(request.len())) {
                // A subcommand is not known by the first word alone.
                previous = command.is_plain.then_some((name, command));
                self.has_write |= command.has(Flags::WRITE);
                if command.has(Flags::MEMBER_AT_2 | Flags::MEMBER_AT_3) {
                    let member = request.get(if command.has(Flags::MEMBER_AT_2) { 2 } else { 3 });
                    self.members.push((self.keys.len(), member.unwrap_or_default()));
                }
                command.hash_keys(&request, |key| self.keys.push(key));
            }
            self.requests.push((command, self.keys.len()));
            if self.keys.len() >= MOST_PREFETCHED * 3 / 4 {
                break;
            }
        }
    }

    #[inline]
    pub fn prefetch(&self, cx: &mut Context) {
        if self.keys.is_empty() || !cx.enter() {
            return;
        }
        if self.keys.len() > 1 {
            let keys = &self.keys[..self.keys.len().min(MOST_PREFETCHED)];
            cx.prefetch(keys, &self.members, self.has_write);
        }
        cx.clock.read();
    }

    #[inline]
    pub fn requests(&self) -> impl Iterator<Item = (Option<&'e Command>, &[Key<'r>])> {
        let mut start = 0;
        self.requests.iter().map(move |&(command, end)| (command, &self.keys[std::mem::replace(&mut start, end)..end]))
    }
}

impl Context<'_> {
    /// Brings keys into the cache, and members of them by the index of their key. Each pass reads what the one before it
    /// asked for. It has one partition at a time, and leaves out any that another thread has.
    #[inline]
    pub(super) fn prefetch(&self, keys: &[Key], members: &[(usize, &[u8])], to_write: bool) {
        let (db, access) = (self.session.db, &self.access);
        let members = || members.iter().filter_map(|&(index, member)| Some((*keys.get(index)?, member)));
        for id in keys.iter().map(|key| key.partition()).filter(|_| !access.holds_everything()) {
            if to_write { access.prefetch(id) } else { access.prefetch_to_share(id) }
        }
        keys.iter().for_each(|&key| self.glance(key, |data| data.prefetch_bucket(db, key)));
        keys.iter().for_each(|&key| self.glance(key, |data| data.prefetch_entry(db, key, to_write)));
        members().for_each(|(key, member)| self.glance(key, |data| data.prefetch_member_bucket(db, key, member)));
        members().for_each(|(key, member)| self.glance(key, |data| data.prefetch_member(db, key, member)));
    }

    #[inline(always)]
    fn glance(&self, key: Key, look: impl FnOnce(&Partition)) {
        self.access.glance(key.partition(), |shard| look(&shard.data));
    }
}
