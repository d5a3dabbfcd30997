//! Values too large for a snapshot to copy in one step.
//!
//! Such a value is *frozen* instead: it stays in use, remembers the originals of whatever changes, and is read in
//! parts. Its [`Home`] lets the snapshot follow it when its key is renamed, and takes it over when its key is removed.

use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::{
    partition::{DbIndex, Partition},
    retention::{Backlog, Charge},
};
use crate::{Entry, Key, Keyspace, Kind, Millis, value::Field};

/// A value that takes more memory than this is frozen, if its type allows.
const HUGE: usize = 128 * 1024;

/// A structure that can be read as it was at one instant while it goes on changing.
pub trait Freezable {
    /// Marks the instant, and returns the length. The structure thaws by itself if `home` is dropped.
    fn freeze(&mut self, home: Weak<Home>) -> usize;

    fn home(&self) -> Option<&Weak<Home>>;

    /// Adds the next part, and tells whether more follows. After the last one it is no longer frozen.
    fn read(&mut self, part: &mut Part) -> bool;
}

/// Where a frozen value is now. It is locked after a partition, never before one.
pub struct Home {
    place: Mutex<Whereabouts>,
    /// For the originals that the value keeps, and for all of it once it has lost its key.
    pub(crate) charge: Charge,
    /// For the copies of members in the part that is being written.
    pub(crate) part: Charge,
}

enum Whereabouts {
    Key(Box<[u8]>),
    Removed(Entry),
}

/// Some of a huge value: bytes of a string, or members of anything else in no particular order.
#[derive(Default)]
pub struct Part {
    pub bytes: Vec<u8>,
    pub fields: Vec<Field>,
}

/// What a huge value was at the snapshot's instant.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shape {
    pub kind: Kind,
    /// In bytes for a string, and otherwise in members.
    pub len: usize,
    /// For a hash, the earliest deadline of a field.
    pub field_deadline: Option<Millis>,
}

/// A key whose value is to be read with [`Snapshot::read`](crate::Snapshot::read).
pub struct HugeValue {
    pub db: DbIndex,
    pub key: Box<[u8]>,
    pub expiry: Option<Millis>,
    pub stamp: u32,
    pub shape: Shape,
    home: Arc<Home>,
}

fn freezable(entry: &mut Entry) -> Option<&mut dyn Freezable> {
    entry.stored_mut()?.freezable()
}

fn home_of(entry: &mut Entry) -> Option<Arc<Home>> {
    if entry.is_frozen() { freezable(entry)?.home()?.upgrade() } else { None }
}

#[inline]
pub(super) fn is_huge(entry: &Entry) -> bool {
    entry.stored().is_some_and(|value| value.memory() > HUGE)
}

/// Tells the snapshot a frozen value's new key. Returns whether the value is frozen.
pub(super) fn report_move(entry: &mut Entry) -> bool {
    home_of(entry).map(|home| *home.place.lock() = Whereabouts::Key(entry.key().into())).is_some()
}

/// Gives the snapshot a frozen value that has lost its key. Any other entry is returned.
pub(super) fn report_removal(mut entry: Entry) -> Option<Entry> {
    let Some(home) = home_of(&mut entry) else { return Some(entry) };
    home.charge.add(entry.memory());
    *home.place.lock() = Whereabouts::Removed(entry);
    None
}

impl HugeValue {
    pub(super) fn freeze(db: DbIndex, entry: &mut Entry, backlog: &Backlog) -> Option<Self> {
        let (charge, part) = (backlog.lasting_charge(), backlog.working_charge());
        let home = Arc::new(Home { place: Mutex::new(Whereabouts::Key(entry.key().into())), charge, part });
        let len = freezable(entry)?.freeze(Arc::downgrade(&home));
        entry.set_frozen(true);
        let shape = Shape { kind: entry.kind(), len, field_deadline: entry.field_deadline() };
        Some(Self { db, key: entry.key().into(), expiry: entry.expiry(), stamp: entry.stamp(), shape, home })
    }

    pub(super) fn read<P: AsMut<Partition>>(&self, keyspace: &Keyspace<P>, part: &mut Part) -> bool {
        self.home.part.set(0);
        loop {
            let key = match &mut *self.home.place.lock() {
                Whereabouts::Removed(entry) => return read_entry(entry, part),
                Whereabouts::Key(key) => key.clone(),
            };
            let hashed = Key::new(&key);
            let mut access = keyspace.background_access();
            access.lock([hashed.partition()]);
            if let Some(entry) = self.find_in(access.get_mut(hashed.partition()).as_mut(), hashed) {
                let more = read_entry(entry, part);
                access.give_way();
                return more;
            }
            // It moved between the two locks, unless it has been read to its end.
            if matches!(&*self.home.place.lock(), Whereabouts::Key(now) if *now == key) {
                return false;
            }
        }
    }

    fn find_in<'p>(&self, partition: &'p mut Partition, key: Key) -> Option<&'p mut Entry> {
        partition.all_shelves().find_map(|shelf| {
            let place = shelf.find(key)?;
            let entry = &mut shelf.table[place];
            home_of(entry).is_some_and(|home| Arc::ptr_eq(&home, &self.home)).then_some(entry)
        })
    }
}

fn read_entry(entry: &mut Entry, part: &mut Part) -> bool {
    let more = freezable(entry).is_some_and(|value| value.read(part));
    entry.set_frozen(more);
    more
}
