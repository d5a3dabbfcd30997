//! Packets as bytes. Numbers are big-endian, and texts are padded with zeros.
//!
//! | Offset | Header | Offset | |
//! |---|---|---|---|
//! | 0 | `RCmb`, length (4), version (2) | 2128 | its primary's id |
//! | 10 | first port, type, number of rumours | 2168 | IP (46), number of extensions, 30 unused |
//! | 16 | current epoch, config epoch, offset | 2246 | second port, bus port, flags |
//! | 40 | id, then a bit for each slot | 2252 | state (1), marks (3) |
//!
//! A light header is the first 16 bytes alone. A ping's rumours are followed by its extensions, each with its length
//! (4), its type (2), 2 unused bytes, and a body that is padded to a multiple of 8.

mod read;
mod write;

pub use read::{Malformed, decode, packet_length};
pub use write::encode;

/// How much of a packet tells its length.
pub const PREFIX: usize = 16;
/// The limits of a published message with its channel, and of any other packet.
pub const MAX_PUBLICATION: usize = 1 << 30;
const MAX_PACKET: usize = 8 << 20;

const SIGNATURE: &[u8; 4] = b"RCmb";
const VERSION: u16 = 1;
const HEADER: usize = 2256;
const IP_FIELD: usize = 46;
const LIGHT: u16 = 0x8000;

mod extension {
    pub const HOSTNAME: u16 = 0;
    pub const NICKNAME: u16 = 1;
    pub const BAN: u16 = 2;
    pub const SHARD: u16 = 3;
    pub const CLIENT_IPV4: u16 = 4;
    pub const CLIENT_IPV6: u16 = 5;
    pub const CLIENT_PORT: u16 = 6;
    pub const CLIENT_TLS_PORT: u16 = 7;
    pub const ZONE: u16 = 8;
    /// These two are Redshank's own, and pass only between managed nodes.
    pub const PRESENCE: u16 = 0x5253;
    pub const REMINDER: u16 = 0x5254;
}
