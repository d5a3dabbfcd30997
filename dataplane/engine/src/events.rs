//! Keyspace notifications.

use redshank_config::KeyspaceEvents as Class;
use redshank_store::{DbIndex, Key, Kind};

use crate::{Context, pubsub::Topic};

/// What happened to a key, by the name and class that `notify-keyspace-events` knows.
#[derive(Clone, Copy, Debug)]
pub struct Event {
    class: Class,
    name: &'static str,
}

impl PartialEq for Event {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        self.class == other.class && self.name == other.name
    }
}

macro_rules! classes {
    ($($constructor:ident => $class:ident,)*) => {$(
        pub const fn $constructor(name: &'static str) -> Self {
            Self { class: Class::$class, name }
        }
    )*};
}

impl Event {
    /// A change with no notification of its own. The handler may send others with [`Context::notify`].
    pub const SILENT: Self = Self { class: Class::empty(), name: "silent" };
    /// A change that is logged but that nobody is told of, not even WATCH, such as a delivery to a consumer.
    pub const BOOKKEEPING: Self = Self { class: Class::empty(), name: "" };
    pub const DEL: Self = Self::generic("del");
    pub const EXPIRE: Self = Self::generic("expire");
    pub const PERSIST: Self = Self::generic("persist");
    pub const NEW: Self = Self { class: Class::NEW, name: "new" };
    pub const OVERWRITTEN: Self = Self { class: Class::OVERWRITTEN, name: "overwritten" };
    pub const TYPE_CHANGED: Self = Self { class: Class::TYPE_CHANGED, name: "type_changed" };
    pub const KEY_MISS: Self = Self { class: Class::KEY_MISS, name: "keymiss" };
    pub const EXPIRED: Self = Self { class: Class::EXPIRED, name: "expired" };
    pub const FIELDS_EXPIRED: Self = Self { class: Class::EXPIRED, name: "hexpired" };
    pub const EVICTED: Self = Self { class: Class::EVICTED, name: "evicted" };

    classes! {
        generic => GENERIC,
        string => STRING,
        list => LIST,
        set => SET,
        hash => HASH,
        sorted_set => ZSET,
        stream => STREAM,
        array => ARRAY,
        module => MODULE,
    }
}

impl Context<'_> {
    /// Sends a further notification for a change that has gone through the mutation path.
    #[inline]
    pub fn notify(&mut self, event: Event, key: Key) {
        self.notify_in(self.session.db, event, key);
    }

    #[inline]
    pub(crate) fn notify_in(&mut self, db: DbIndex, event: Event, key: Key) {
        if self.settings().notify_keyspace_events.intersects(event.class) {
            self.publish_event(db, event.name.as_bytes(), key.bytes());
        }
    }

    /// Whether anyone may be told that a key's whole value has been replaced.
    #[inline]
    pub(crate) fn notifies_overwrites(&self) -> bool {
        self.settings().notify_keyspace_events.intersects(Class::OVERWRITTEN | Class::TYPE_CHANGED)
    }

    /// `old` is the type that the key had, if it existed.
    pub(crate) fn notify_overwrite(&mut self, db: DbIndex, key: Key, old: Option<Kind>, new: Kind) {
        if let Some(old) = old {
            self.notify_in(db, Event::OVERWRITTEN, key);
            if old != new {
                self.notify_in(db, Event::TYPE_CHANGED, key);
            }
        }
    }

    fn publish_event(&self, db: DbIndex, event: &[u8], key: &[u8]) {
        let forms = [(Class::KEYSPACE, "keyspace", key, event), (Class::KEYEVENT, "keyevent", event, key)];
        for (form, prefix, subject, message) in forms {
            if self.settings().notify_keyspace_events.contains(form) {
                let channel = [format!("__{prefix}@{}__:", db.0).as_bytes(), subject].concat();
                self.publish(Topic::Channel, &channel, message);
            }
        }
    }
}
