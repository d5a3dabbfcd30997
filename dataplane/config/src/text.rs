//! Turns the bytes of a configuration file into lines of words, however an editor saved it.

use std::borrow::Cow;
use std::io::{self, Read};

use redshank_resp::words::{self, UnbalancedQuotes};

pub const MAX_FILE_SIZE: usize = 16 << 20;
const UTF8_MARK: &[u8] = b"\xef\xbb\xbf";

pub fn read(source: impl Read) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    source.take(MAX_FILE_SIZE as u64 + 1).read_to_end(&mut bytes)?;
    if bytes.len() > MAX_FILE_SIZE {
        return Err(io::Error::other(format!("the file is larger than {} MB", MAX_FILE_SIZE >> 20)));
    }
    Ok(bytes)
}

/// Converts marked UTF-16 to UTF-8. Anything else stays as it is, since only ASCII has a meaning.
pub fn decode(bytes: &[u8]) -> Cow<'_, [u8]> {
    let unit = match bytes {
        [0xff, 0xfe, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] => u16::from_be_bytes,
        _ => return bytes.into(),
    };
    let units: Vec<_> = bytes[2..].as_chunks().0.iter().copied().map(unit).collect();
    String::from_utf16_lossy(&units).into_bytes().into()
}

/// Splits at LF, CRLF or CR, and drops byte-order marks, which joining files leaves at the start of any line.
pub fn lines(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split_inclusive(|&byte| byte == b'\n')
        .map(|line| line.strip_suffix(b"\n").unwrap_or(line))
        .flat_map(|line| line.strip_suffix(b"\r").unwrap_or(line).split(|&byte| byte == b'\r'))
        .map(|line| line.strip_prefix(UTF8_MARK).unwrap_or(line))
}

/// The words of a line. A comment has none.
pub fn split(line: &[u8]) -> Result<Vec<Vec<u8>>, UnbalancedQuotes> {
    if line.trim_ascii_start().starts_with(b"#") { Ok(Vec::new()) } else { words::split(line) }
}

/// Writes a line that [`split`] reads back.
pub fn join(name: &str, values: &[impl AsRef<[u8]>]) -> Vec<u8> {
    let mut line = Vec::from(name);
    for value in values.iter().map(AsRef::as_ref) {
        line.push(b' ');
        if !value.is_empty() && value.iter().all(|byte| byte.is_ascii_graphic() && !b"\"'\\".contains(byte)) {
            line.extend(value);
        } else {
            line.extend(words::quote(value).as_bytes());
        }
    }
    line
}
