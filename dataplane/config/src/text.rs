//! The one reader for the files that users write, however an editor saved them, and the words of a configuration's lines.

use std::borrow::Cow;
use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::path::Path;

use redshank_resp::words::{self, UnbalancedQuotes};

const MAX_CONFIG_SIZE: u64 = 16 << 20;
/// An ACL file can be long, as the server writes it too.
const MAX_TEXT_SIZE: u64 = 512 << 20;
const UTF8_MARK: &[u8] = b"\xef\xbb\xbf";

/// Reads a file that a user may have written. A byte-order mark is dropped, and UTF-16 becomes UTF-8.
pub fn read_text(path: impl AsRef<Path>) -> io::Result<Vec<u8>> {
    decode(&read_at_most(File::open(path)?, MAX_TEXT_SIZE)?).map(Cow::into_owned)
}

/// The same for a password, whose bytes may be random ones that only begin like UTF-16.
pub fn read_secret(path: &Path) -> io::Result<Vec<u8>> {
    let bytes = read_at_most(File::open(path)?, MAX_CONFIG_SIZE)?;
    let is_chance = match &bytes[..] {
        [0xff, 0xfe, 0, 0, ..] | [0xff, 0xfe, .., b'\n', 0] | [0xfe, 0xff, .., 0, b'\n'] => false,
        [0xff, 0xfe, rest @ ..] | [0xfe, 0xff, rest @ ..] => !is_unmarked_utf16(rest),
        _ => false,
    };
    if is_chance { Ok(bytes) } else { decode(&bytes).map(Cow::into_owned) }
}

/// The same for a file of lines, which come back with no white space around them, and each ended by LF.
pub fn read_lines(path: impl AsRef<Path>) -> io::Result<Vec<u8>> {
    Ok(lines(&read_text(path)?).flat_map(|line| [line.trim_ascii(), b"\n"]).collect::<Vec<_>>().concat())
}

/// What to add to the refusal of a line, if it holds a character that looks like a plain one or like nothing.
pub fn hidden_cause(line: &[u8]) -> &'static str {
    let cause = |letter| match letter {
        '\u{a0}' | '\u{202f}' => Some("; the line holds a no-break space, so type its spaces again"),
        '\u{200b}' | '\u{feff}' => Some("; the line holds a zero-width space, so type it again"),
        '\u{2018}' | '\u{2019}' | '\u{201c}' | '\u{201d}' => {
            Some("; the line holds curly quotes, so use straight ones")
        }
        '\x1b' => Some("; the line holds a terminal's colour codes"),
        _ => None,
    };
    String::from_utf8_lossy(line).chars().find_map(cause).unwrap_or_default()
}

/// The bytes of a configuration, undecoded.
pub fn read(source: impl Read) -> io::Result<Vec<u8>> {
    read_at_most(source, MAX_CONFIG_SIZE)
}

fn read_at_most(source: impl Read, most: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    source.take(most + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > most {
        return Err(io::Error::other(format!("the file is larger than {} MB", most >> 20)));
    }
    Ok(bytes)
}

/// Drops a byte-order mark, converts marked UTF-16 to UTF-8, and names the other wide encodings. Anything else stays as
/// it is, since only ASCII has a meaning.
pub fn decode(bytes: &[u8]) -> io::Result<Cow<'_, [u8]>> {
    let refuse = |what| io::Error::new(ErrorKind::InvalidData, format!("the file is {what}; save it as UTF-8"));
    let unit = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => return Err(refuse("in UTF-32")),
        [0xff, 0xfe, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] => u16::from_be_bytes,
        _ if is_unmarked_utf16(bytes) => return Err(refuse("in UTF-16 with no byte-order mark")),
        _ => return Ok(bytes.strip_prefix(UTF8_MARK).unwrap_or(bytes).into()),
    };
    let (pairs, rest) = bytes[2..].as_chunks();
    let text = String::from_utf16(&pairs.iter().copied().map(unit).collect::<Vec<_>>()).ok();
    Ok(text.filter(|_| rest.is_empty()).ok_or_else(|| refuse("only partly in UTF-16"))?.into_bytes().into())
}

/// In UTF-16 each ASCII character has one zero byte.
fn is_unmarked_utf16(bytes: &[u8]) -> bool {
    let pairs = bytes.as_chunks::<2>().0;
    pairs.iter().filter(|[first, second]| (*first == 0) != (*second == 0)).count() > pairs.len() / 2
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
