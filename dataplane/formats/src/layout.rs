//! The numbers that RDB gives to versions, records and types.

use std::fmt;

/// The two vendors share versions up to 11. From type 22 on, they give the same numbers to different things.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Version(pub u16);

impl Version {
    /// Redis 5 and 6.
    pub const REDIS_6: Self = Self(9);
    /// What Redis 7.0 writes, and every later Redis and Valkey reads.
    pub const COMMON: Self = Self(10);
    /// Redis 7.2 and Valkey 7.2.
    pub const REDIS_7_2: Self = Self(11);
    /// Redis 7.4 to 8.4.
    pub const REDIS_7_4: Self = Self(12);
    pub const REDIS_8_6: Self = Self(13);
    pub const REDIS_8_8: Self = Self(14);
    pub const VALKEY_9: Self = Self(80);

    pub(crate) fn is_valkey(self) -> bool {
        self >= Self::VALKEY_9
    }

    pub(crate) fn is_readable(self) -> bool {
        matches!(self, Self(1..=14) | Self::VALKEY_9)
    }

    /// Whether it is that version of Redis's, or a later one.
    pub(crate) fn is_redis_from(self, first: Self) -> bool {
        self >= first && !self.is_valkey()
    }

    pub(crate) fn has_checksum(self) -> bool {
        self.0 >= 5
    }

    pub(crate) fn header(self) -> String {
        if self.is_valkey() { format!("VALKEY{:03}", self.0) } else { format!("REDIS{:04}", self.0) }
    }

    pub(crate) fn from_header(header: &[u8]) -> Option<Self> {
        let digits = header.strip_prefix(b"REDIS").or(header.strip_prefix(b"VALKEY"))?;
        Some(Self(str::from_utf8(digits).ok()?.parse().ok()?)).filter(|version| version.header().as_bytes() == header)
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} RDB version {}", if self.is_valkey() { "Valkey" } else { "Redis" }, self.0)
    }
}

/// What an eviction policy knows about a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Usage {
    IdleSeconds(u64),
    Frequency(u8),
}

/// An aux field of our own, which other servers pass over. It comes before a stream in a version 10 file, and gives
/// each consumer's active time in eight little-endian bytes.
pub const ACTIVE_TIMES: &[u8] = b"redshank-active-times";

pub fn checksum() -> crc_fast::Digest {
    crc_fast::Digest::new(crc_fast::CrcAlgorithm::Crc64Redis)
}

/// The first byte of a record that is not a key.
pub mod opcode {
    /// Valkey's.
    pub const SLOT_IMPORT: u8 = 243;
    /// Redis's.
    pub const KEY_METADATA: u8 = 243;
    pub const SLOT_INFO: u8 = 244;
    pub const FUNCTION: u8 = 245;
    pub const FUNCTION_PRERELEASE: u8 = 246;
    pub const MODULE_AUX: u8 = 247;
    pub const IDLE: u8 = 248;
    pub const FREQUENCY: u8 = 249;
    pub const AUX: u8 = 250;
    pub const RESIZE_DB: u8 = 251;
    pub const EXPIRY_MILLIS: u8 = 252;
    pub const EXPIRY_SECONDS: u8 = 253;
    pub const SELECT_DB: u8 = 254;
    pub const END: u8 = 255;
}

/// The first byte of a key's record, or of a payload.
pub mod tag {
    pub const STRING: u8 = 0;
    pub const LIST: u8 = 1;
    pub const SET: u8 = 2;
    pub const ZSET_TEXT_SCORES: u8 = 3;
    pub const HASH: u8 = 4;
    pub const ZSET: u8 = 5;
    pub const MODULE_PRERELEASE: u8 = 6;
    pub const MODULE: u8 = 7;
    pub const HASH_ZIPMAP: u8 = 9;
    pub const LIST_ZIPLIST: u8 = 10;
    pub const SET_INTSET: u8 = 11;
    pub const ZSET_ZIPLIST: u8 = 12;
    pub const HASH_ZIPLIST: u8 = 13;
    pub const LIST_OF_ZIPLISTS: u8 = 14;
    pub const STREAM_1: u8 = 15;
    pub const HASH_LISTPACK: u8 = 16;
    pub const ZSET_LISTPACK: u8 = 17;
    pub const LIST_OF_LISTPACKS: u8 = 18;
    pub const STREAM_2: u8 = 19;
    pub const SET_LISTPACK: u8 = 20;
    pub const STREAM_3: u8 = 21;
    pub const VALKEY_HASH_DEADLINES: u8 = 22;
    pub const REDIS_HASH_DEADLINES_PRERELEASE: u8 = 22;
    pub const REDIS_HASH_LISTPACK_DEADLINES_PRERELEASE: u8 = 23;
    pub const REDIS_HASH_DEADLINES: u8 = 24;
    pub const REDIS_HASH_LISTPACK_DEADLINES: u8 = 25;
    /// With the producers' record of what they have added.
    pub const STREAM_4: u8 = 26;
    /// Also with the pending entries that no consumer owns.
    pub const STREAM_5: u8 = 27;
    pub const ARRAY: u8 = 28;
}

/// The kinds of node in a list of listpacks.
pub mod node {
    /// One element as it is.
    pub const PLAIN: u64 = 1;
    pub const PACKED: u64 = 2;
}

/// The flags of an entry of a stream.
pub mod entry_flag {
    pub const DELETED: i64 = 1;
    pub const SAME_NAMES: i64 = 2;
}

/// The first byte of a length that needs more than 14 bits, or of a string in a special form.
pub mod prefix {
    pub const LENGTH_32: u8 = 0x80;
    pub const LENGTH_64: u8 = 0x81;
    pub const INT_8: u8 = 0xc0;
    pub const INT_16: u8 = 0xc1;
    pub const INT_32: u8 = 0xc2;
    pub const LZF: u8 = 0xc3;
}
