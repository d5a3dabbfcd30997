//! Why input could not be read.

use std::io;

use crate::{ForeignKeys, Version};

#[derive(Debug, thiserror::Error)]
#[error("at offset {offset}: {cause}")]
pub struct ReadError {
    /// How many bytes had been read when the fault came to light.
    pub offset: u64,
    pub cause: Cause,
}

#[derive(Debug, thiserror::Error)]
pub enum Cause {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("the data ends too early")]
    Truncated,
    #[error("this is not an RDB file")]
    NotRdb,
    #[error("{0} is not supported; Redis RDB versions 1 to 14 and Valkey RDB version 80 are")]
    UnknownVersion(Version),
    #[error("record type {0} is not known")]
    UnknownType(u8),
    #[error("the data belongs to the module type '{0}', which is not supported")]
    Module(String),
    #[error("it has data of modules, which is not supported: {0}; `rdb-skip-module-keys yes` loads the rest")]
    ModuleKeys(Box<ForeignKeys>),
    #[error("{0} cannot be loaded")]
    Unsupported(&'static str),
    #[error("a string is longer than the limit of {0} bytes")]
    TooLong(usize),
    #[error("the data is damaged: {0}")]
    Damaged(&'static str),
    #[error("the data is damaged: its checksum is {actual:016x}, but {stored:016x} was written")]
    Checksum { stored: u64, actual: u64 },
}

pub type Result<T> = std::result::Result<T, Cause>;

#[inline]
pub fn ensure(holds: bool, damage: &'static str) -> Result<()> {
    if holds { Ok(()) } else { Err(Cause::Damaged(damage)) }
}
