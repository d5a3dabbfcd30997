//! Counts RESP2 replies as their bytes come, and keeps none.

use anyhow::{Result, bail, ensure};

#[derive(Default)]
pub struct Replies {
    /// Values whose first line has yet to end. An array adds its elements.
    owed: usize,
    /// Bytes of a bulk string that are yet to come.
    to_skip: usize,
    /// The start of a line that a read has cut.
    cut: Vec<u8>,
}

impl Replies {
    pub fn expect(&mut self, replies: usize) {
        self.owed += replies;
    }

    pub fn are_complete(&self) -> bool {
        self.owed == 0 && self.to_skip == 0
    }

    /// Fails on an error reply, and on one that was not expected.
    pub fn take(&mut self, mut bytes: &[u8]) -> Result<()> {
        loop {
            let skipped = self.to_skip.min(bytes.len());
            (self.to_skip, bytes) = (self.to_skip - skipped, &bytes[skipped..]);
            let Some(end) = bytes.iter().position(|byte| *byte == b'\n') else {
                self.cut.extend_from_slice(bytes);
                return Ok(());
            };
            if self.cut.is_empty() {
                self.take_line(&bytes[..end])?;
            } else {
                let line = [&std::mem::take(&mut self.cut), &bytes[..end]].concat();
                self.take_line(&line)?;
            }
            bytes = &bytes[end + 1..];
        }
    }

    fn take_line(&mut self, line: &[u8]) -> Result<()> {
        let number = |digits: &[u8]| digits.iter().fold(0, |sum, digit| sum * 10 + usize::from(digit & 15));
        ensure!(self.owed > 0, "the server sent more than was asked: {}", line.escape_ascii());
        self.owed -= 1;
        match line {
            [b'+' | b':', ..] | [b'$' | b'*', b'-', ..] => {}
            [b'$', digits @ .., b'\r'] => self.to_skip = number(digits) + 2,
            [b'*', digits @ .., b'\r'] => self.owed += number(digits),
            _ => bail!("the server answered {}", line.trim_ascii_end().escape_ascii()),
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::Replies;

    #[test]
    fn replies_end_with_their_last_byte_however_they_are_cut() {
        let bytes = b"+OK\r\n$-1\r\n*2\r\n*0\r\n:-12\r\n*-1\r\n$0\r\n\r\n$10\r\n-ERR\r\n*3\r\n\r\n";
        for size in 1..=bytes.len() {
            let mut replies = Replies::default();
            replies.expect(6);
            for piece in bytes.chunks(size) {
                assert!(!replies.are_complete());
                replies.take(piece).unwrap();
            }
            assert!(replies.are_complete());
        }
    }

    #[test]
    fn an_error_or_a_reply_too_many_is_a_failure() {
        for bytes in [&b"*1\r\n-ERR no\r\n"[..], b":1\r\n:2\r\n"] {
            let mut replies = Replies::default();
            replies.expect(1);
            assert!(replies.take(bytes).is_err());
        }
    }
}
