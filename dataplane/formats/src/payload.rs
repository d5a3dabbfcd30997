//! The payloads of DUMP and FUNCTION DUMP: a body in RDB's encoding, its version (2) and a checksum (8).

use std::io;

use redshank_store::{Value, ValueRef};

use crate::FIRST_ROOM;
use crate::error::{Cause, ReadError, Result, ensure};
use crate::layout::{self, Version, opcode, tag};
use crate::read::ReadOptions;
use crate::read::input::Input;
use crate::read::values::ValueReader;
use crate::write::compact::Packer;
use crate::write::output::Output;
use crate::write::values;

/// Shows as the reply to RESTORE, without the leading `ERR `.
#[derive(Debug, thiserror::Error)]
pub enum RestoreError {
    #[error("DUMP payload version or checksum are wrong")]
    Footer,
    #[error("Bad data format")]
    Body(#[source] ReadError),
}

/// Uses the oldest version that can hold the value. Fails only for one that RDB cannot hold at all.
pub fn dump(value: ValueRef, compress: bool) -> io::Result<Vec<u8>> {
    dump_for(value, compress, None)
}

/// The same, but fields that expire get Redis's record if `reader` is a version of Redis that has one.
pub fn dump_for(value: ValueRef, compress: bool, reader: Option<Version>) -> io::Result<Vec<u8>> {
    let is_for_redis = reader.is_some_and(|version| version.is_redis_from(Version::REDIS_7_4));
    let tag = match values::tag_of(value) {
        tag::VALKEY_HASH_DEADLINES if is_for_redis => tag::REDIS_HASH_DEADLINES,
        tag => tag,
    };
    let (version, mut packer) = (values::version_for(tag), Packer::default());
    seal(version, compress, |out| {
        let compact = packer.pack(out, version, value);
        out.byte(compact.unwrap_or(tag));
        if compact.is_some() { packer.write(out, value) } else { values::value(out, version, tag, value) }
    })
}

pub fn dump_functions(libraries: &[impl AsRef<[u8]>], compress: bool) -> io::Result<Vec<u8>> {
    seal(Version::COMMON, compress, |out| values::functions(out, libraries))
}

fn seal(
    version: Version,
    compress: bool,
    body: impl FnOnce(&mut Output<&mut Vec<u8>>) -> io::Result<()>,
) -> io::Result<Vec<u8>> {
    let mut payload = Vec::with_capacity(FIRST_ROOM);
    let mut out = Output::new(&mut payload, compress);
    body(&mut out)?;
    out.array(version.0.to_le_bytes());
    out.finish(true)?;
    Ok(payload)
}

/// The value may hold hash fields that have expired. It is never an empty collection.
pub fn restore(payload: &[u8], options: ReadOptions) -> std::result::Result<Value, RestoreError> {
    unseal(payload, options, |reader, _| {
        let tag = reader.input.byte()?;
        let value = reader.value(tag)?;
        ensure(!value.is_void(), "a collection is empty")?;
        Ok(value)
    })
}

/// The source of each library.
pub fn restore_functions(payload: &[u8], options: ReadOptions) -> std::result::Result<Vec<Vec<u8>>, RestoreError> {
    unseal(payload, options, |reader, len| {
        let mut libraries = Vec::new();
        while reader.input.offset() < len {
            match reader.input.byte()? {
                opcode::FUNCTION => libraries.push(reader.input.owned_string()?),
                other => return Err(Cause::UnknownType(other)),
            }
        }
        Ok(libraries)
    })
}

fn unseal<T>(
    payload: &[u8],
    options: ReadOptions,
    read: impl FnOnce(&mut ValueReader<&[u8]>, u64) -> Result<T>,
) -> std::result::Result<T, RestoreError> {
    let (summed, stored) = payload.split_last_chunk().ok_or(RestoreError::Footer)?;
    let (body, version) = summed.split_last_chunk().ok_or(RestoreError::Footer)?;
    let version = Version(u16::from_le_bytes(*version));
    let mut checksum = layout::checksum();
    checksum.update(summed);
    if !version.is_readable() || (options.verify_checksum && checksum.finalize() != u64::from_le_bytes(*stored)) {
        return Err(RestoreError::Footer);
    }
    let input = Input::new(body, body.len().min(64 * 1024), options.max_string);
    let mut reader = ValueReader::new(input, version, options.thresholds);
    read(&mut reader, body.len() as u64)
        .map_err(|cause| RestoreError::Body(ReadError { offset: reader.input.offset(), cause }))
}
