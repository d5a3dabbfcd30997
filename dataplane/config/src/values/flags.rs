//! Settings that take a set of flags.

use bitflags::bitflags;

use crate::syntax::{OneOf, Parsed, Syntax, code_list, joined, not_one_of, words_of};

bitflags! {
    /// The classes of keyspace notifications, and the channels that carry them.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct KeyspaceEvents: u32 {
        const KEYSPACE = 1;
        const KEYEVENT = 1 << 1;
        const GENERIC = 1 << 2;
        const STRING = 1 << 3;
        const LIST = 1 << 4;
        const SET = 1 << 5;
        const HASH = 1 << 6;
        const ZSET = 1 << 7;
        const EXPIRED = 1 << 8;
        const EVICTED = 1 << 9;
        const STREAM = 1 << 10;
        const MODULE = 1 << 11;
        const KEY_MISS = 1 << 12;
        const NEW = 1 << 13;
        const ARRAY = 1 << 14;
        const OVERWRITTEN = 1 << 15;
        const TYPE_CHANGED = 1 << 16;
    }

    /// How a signal shuts the server down. Empty means as a plain SHUTDOWN does.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct ShutdownFlags: u8 {
        const SAVE = 1;
        const NOSAVE = 1 << 1;
        const NOW = 1 << 2;
        const FORCE = 1 << 3;
        const SAFE = 1 << 4;
        const FAILOVER = 1 << 5;
    }

    /// The TLS versions on offer. Empty means both.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct TlsProtocols: u8 {
        const TLS_1_2 = 1;
        const TLS_1_3 = 1 << 1;
    }
}

impl KeyspaceEvents {
    /// What the letter `A` stands for.
    pub const ALL_CLASSES: Self = Self::all().difference(
        Self::KEYSPACE
            .union(Self::KEYEVENT)
            .union(Self::KEY_MISS)
            .union(Self::NEW)
            .union(Self::OVERWRITTEN)
            .union(Self::TYPE_CHANGED),
    );

    /// In the order in which CONFIG GET writes them.
    const LETTERS: &[(u8, Self)] = &[
        (b'A', Self::ALL_CLASSES),
        (b'g', Self::GENERIC),
        (b'$', Self::STRING),
        (b'l', Self::LIST),
        (b's', Self::SET),
        (b'h', Self::HASH),
        (b'z', Self::ZSET),
        (b'x', Self::EXPIRED),
        (b'e', Self::EVICTED),
        (b't', Self::STREAM),
        (b'd', Self::MODULE),
        (b'a', Self::ARRAY),
        (b'n', Self::NEW),
        (b'o', Self::OVERWRITTEN),
        (b'c', Self::TYPE_CHANGED),
        (b'K', Self::KEYSPACE),
        (b'E', Self::KEYEVENT),
        (b'm', Self::KEY_MISS),
    ];
}

pub struct EventLetters;

impl Syntax for EventLetters {
    type Value = KeyspaceEvents;

    fn parse(&self, text: &[u8]) -> Parsed<KeyspaceEvents> {
        if let Some(&letter) = text.iter().find(|letter| b"STIV".contains(letter)) {
            return Err(format!("Redshank sends no events about a hash's fields; leave out '{}'", char::from(letter)));
        }
        let class = |wanted| KeyspaceEvents::LETTERS.iter().find(|(letter, _)| letter == wanted).map(|found| found.1);
        let events: Option<_> = text.iter().map(class).collect();
        Ok(events.ok_or("Invalid event class character. Use 'Ag$lshzxeKEtmdnoca'.")?)
    }

    fn show(&self, value: &KeyspaceEvents) -> Vec<u8> {
        let (mut left, mut letters) = (*value, Vec::new());
        for &(letter, events) in KeyspaceEvents::LETTERS {
            if left.contains(events) {
                left.remove(events);
                letters.push(letter);
            }
        }
        letters
    }

    fn describe(&self) -> String {
        "letters of `Ag$lshzxeKEtmdnoca`".into()
    }
}

pub struct ShutdownWords;

const SHUTDOWN_WORDS: &[&str] = &["default", "save", "nosave", "now", "force", "safe", "failover"];

impl Syntax for ShutdownWords {
    type Value = ShutdownFlags;
    const WORDS: bool = true;

    fn parse(&self, text: &[u8]) -> Parsed<ShutdownFlags> {
        let words = words_of(text);
        if words.is_empty() {
            return Err(not_one_of(SHUTDOWN_WORDS));
        }
        let mut flags = ShutdownFlags::empty();
        for word in words {
            flags |= ShutdownFlags::from_name(&OneOf(SHUTDOWN_WORDS).parse(word)?.to_uppercase()).unwrap_or_default();
        }
        if flags.contains(ShutdownFlags::SAVE | ShutdownFlags::NOSAVE) {
            return Err("shutdown options SAVE and NOSAVE can't be used simultaneously".into());
        }
        Ok(flags)
    }

    fn show(&self, value: &ShutdownFlags) -> Vec<u8> {
        if value.is_empty() { "default".into() } else { joined(value.iter_names().map(|flag| flag.0.to_lowercase())) }
    }

    fn describe(&self) -> String {
        format!("any of {}", code_list(SHUTDOWN_WORDS))
    }
}

pub struct TlsVersions;

const TLS_VERSIONS: &[&str] = &["TLSv1.2", "TLSv1.3"];

impl Syntax for TlsVersions {
    type Value = TlsProtocols;
    const WORDS: bool = true;

    fn parse(&self, text: &[u8]) -> Parsed<TlsProtocols> {
        let version = |word| match OneOf(TLS_VERSIONS).parse(word)? {
            "TLSv1.2" => Ok(TlsProtocols::TLS_1_2),
            _ => Ok(TlsProtocols::TLS_1_3),
        };
        words_of(text).into_iter().map(version).collect()
    }

    fn show(&self, value: &TlsProtocols) -> Vec<u8> {
        joined(TlsProtocols::all().iter().zip(TLS_VERSIONS).filter(|pair| value.contains(pair.0)).map(|pair| pair.1))
    }

    fn describe(&self) -> String {
        format!("any of {}", code_list(TLS_VERSIONS))
    }
}
