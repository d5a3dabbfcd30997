//! The quoting that inline requests and configuration files share.

/// A quote that is not closed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("unbalanced quotes")]
pub struct UnbalancedQuotes;

/// Splits a line at white space. Double quotes allow `\n`, `\xHH` and the like; single quotes allow only `\'`.
pub fn split(mut line: &[u8]) -> Result<Vec<Vec<u8>>, UnbalancedQuotes> {
    let mut words = Vec::new();
    loop {
        line = line.trim_ascii_start();
        if line.is_empty() {
            return Ok(words);
        }
        let mut word = Vec::new();
        while let Some((&byte, rest)) = line.split_first().filter(|(byte, _)| !byte.is_ascii_whitespace()) {
            line = match byte {
                b'"' | b'\'' => unquote(byte, rest, &mut word)?,
                _ => {
                    word.push(byte);
                    rest
                }
            };
        }
        words.push(word);
    }
}

/// Appends the text up to the closing `mark` to `word`, and returns what follows the mark.
fn unquote<'a>(mark: u8, mut text: &'a [u8], word: &mut Vec<u8>) -> Result<&'a [u8], UnbalancedQuotes> {
    let double = mark == b'"';
    loop {
        let (byte, used) = match *text {
            [] => return Err(UnbalancedQuotes),
            [b'\\', b'x', high, low, ..] if double && let Some(byte) = from_hex(high, low) => (byte, 4),
            [b'\\', escaped, ..] if double => (unescape(escaped), 2),
            [b'\\', b'\'', ..] => (b'\'', 2),
            [byte, ..] if byte == mark => return Ok(&text[1..]),
            [byte, ..] => (byte, 1),
        };
        word.push(byte);
        text = &text[used..];
    }
}

fn from_hex(high: u8, low: u8) -> Option<u8> {
    u8::try_from(char::from(high).to_digit(16)? * 16 + char::from(low).to_digit(16)?).ok()
}

fn unescape(letter: u8) -> u8 {
    match letter {
        b'n' => b'\n',
        b'r' => b'\r',
        b't' => b'\t',
        b'b' => 0x08,
        b'a' => 0x07,
        other => other,
    }
}

/// Writes any bytes as one double-quoted word of printable ASCII, which [`split`] reads back.
pub fn quote(word: &[u8]) -> String {
    let mut quoted = String::from('"');
    for &byte in word {
        match byte {
            b'\'' => quoted.push('\''),
            0x07 => quoted.push_str("\\a"),
            0x08 => quoted.push_str("\\b"),
            _ => quoted.extend(byte.escape_ascii().map(char::from)),
        }
    }
    quoted.push('"');
    quoted
}
