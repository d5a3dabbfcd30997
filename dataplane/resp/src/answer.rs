//! Reads the RESP2 replies of another server.

use crate::number::parse_int;

const MAX_DEPTH: usize = 4;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Answer {
    Status(String),
    Error(String),
    Int(i64),
    Bulk(Vec<u8>),
    Null,
    Array(Vec<Answer>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("it sent a reply that is not RESP2")]
pub struct MalformedAnswer;

impl Answer {
    /// The first reply and its length, or nothing until all of it is there. The caller bounds the input.
    pub fn parse(input: &[u8]) -> Result<Option<(Self, usize)>, MalformedAnswer> {
        let mut rest = input;
        Ok(Self::take(&mut rest, MAX_DEPTH)?.map(|answer| (answer, input.len() - rest.len())))
    }

    fn take(input: &mut &[u8], depth: usize) -> Result<Option<Self>, MalformedAnswer> {
        let Some(end) = memchr::memchr(b'\n', input) else { return Ok(None) };
        let [marker, line @ .., b'\r'] = &input[..end] else { return Err(MalformedAnswer) };
        *input = &input[end + 1..];
        let text = || String::from_utf8_lossy(line).into_owned();
        Ok(Some(match (marker, parse_int(line)) {
            (b'+', _) => Self::Status(text()),
            (b'-', _) => Self::Error(text()),
            (b':', Some(number)) => Self::Int(number),
            (b'$' | b'*', Some(-1)) => Self::Null,
            (b'$', Some(length @ 0..)) => {
                let Some((bytes, rest)) = input.split_at_checked(length as usize + 2) else { return Ok(None) };
                *input = rest;
                Self::Bulk(bytes.strip_suffix(b"\r\n").ok_or(MalformedAnswer)?.into())
            }
            (b'*', Some(length @ 0..)) if depth > 0 => {
                let items = (0..length).map(|_| Self::take(input, depth - 1)).collect::<Result<Option<_>, _>>()?;
                let Some(items) = items else { return Ok(None) };
                Self::Array(items)
            }
            _ => return Err(MalformedAnswer),
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reply_is_read_only_when_it_is_whole() {
        let bytes = b"*5\r\n:1\r\n$3\r\na\nb\r\n$-1\r\n+OK\r\n*1\r\n-ERR no\r\n";
        (0..bytes.len()).for_each(|end| assert_eq!(Answer::parse(&bytes[..end]), Ok(None)));
        let (status, inner) = (Answer::Status("OK".into()), Answer::Array(vec![Answer::Error("ERR no".into())]));
        let whole = Answer::Array(vec![Answer::Int(1), Answer::Bulk(b"a\nb".into()), Answer::Null, status, inner]);
        assert_eq!(Answer::parse(&[bytes, &b":2"[..]].concat()), Ok(Some((whole, bytes.len()))));
    }

    #[test]
    fn nonsense_and_deep_nesting_are_refused_and_a_huge_length_allocates_nothing() {
        for bytes in ["?\r\n", "\r\n", ":x\r\n", "$1\r\nabc", "$-2\r\n", "+a\n", &"*1\r\n".repeat(9)] {
            assert_eq!(Answer::parse(bytes.as_bytes()), Err(MalformedAnswer), "{bytes:?}");
        }
        for marker in ['$', '*'] {
            assert_eq!(Answer::parse(format!("{marker}{}\r\n", i64::MAX).as_bytes()), Ok(None));
        }
    }
}
