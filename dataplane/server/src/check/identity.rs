//! Tells a damaged dump or log from a file that is neither, which no cut may touch.

use std::{
    fs::File,
    io::{self, Read},
    path::Path,
};

use redshank_formats::aof::starts_with_rdb;

/// Where a file's signature lies, the signature, and what it says that the file is.
const SIGNATURES: &[(usize, &[u8], &str)] = &[
    (0, b"\x1f\x8b", "compressed with gzip; unpack it first"),
    (0, b"\x28\xb5\x2f\xfd", "compressed with zstd; unpack it first"),
    (0, b"\xfd7zXZ", "compressed with xz; unpack it first"),
    (0, b"BZh", "compressed with bzip2; unpack it first"),
    (0, b"\x04\x22\x4d\x18", "compressed with lz4; unpack it first"),
    (0, b"PK\x03\x04", "a zip archive; unpack it first"),
    (257, b"ustar", "a tar archive; unpack it first"),
    (0, b"\xef\xbb\xbf", "marked as UTF-8 text, so an editor has saved it; use the original"),
    (0, b"\xff\xfe", "marked as UTF-16 text, so an editor or a shell has converted it; use the original"),
];

/// Refuses a file that does not begin as a dump or a log does, or that is named as a dump and is none.
pub fn confirm(path: &Path, is_in_manifest: bool) -> Result<(), String> {
    let mut start = Vec::new();
    let unreadable = |error: io::Error| format!("Cannot read {}: {error}", path.display());
    File::open(path).and_then(|file| file.take(512).read_to_end(&mut start)).map_err(unreadable)?;
    let is_named = |ending: &str| path.as_os_str().as_encoded_bytes().ends_with(ending.as_bytes());
    let is_signed =
        |(at, signature, _): &&(usize, &[u8], &str)| start.get(*at..).is_some_and(|it| it.starts_with(signature));
    let cause = match start.first() {
        _ if starts_with_rdb(&start) => return Ok(()),
        None if is_named(".aof") || (is_in_manifest && !is_named(".rdb")) => return Ok(()),
        Some(b'*' | b'#') if !is_named(".rdb") && !start[1..].starts_with(b"EDIS0") => return Ok(()),
        // A crash can leave zeros in place of the first writes.
        Some(0) if is_named(".incr.aof") => return Ok(()),
        None => "empty",
        Some(_) => {
            SIGNATURES.iter().find(is_signed).map_or("no dump and no log, or its first bytes are damaged", |it| it.2)
        }
    };
    Err(format!("{} is not valid: it is {cause}. Nothing has been changed.", path.display()))
}
