//! Reads logged commands, and tells a tail that a crash tore off from damage.

use std::io::{self, Read};

use redshank_resp::{Batch, Limits, Parser, Request};

const READ_SIZE: usize = 256 * 1024;
const BATCH: usize = 2048;
const LIMITS: Limits = Limits { max_bulk: isize::MAX as usize / 2, authenticated: true, inline: false };

#[derive(Debug, thiserror::Error)]
#[error("at offset {offset}: {cause}")]
pub struct LogError {
    pub offset: u64,
    /// The end of the last whole command or transaction before it.
    pub whole_until: u64,
    pub cause: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    Whole,
    /// The file ends inside a command or a transaction, which begins at this offset.
    Torn(u64),
}

pub enum Item<'a> {
    /// A batch, and its input.
    Commands(&'a Batch, &'a [u8]),
    /// A line such as `#TS:1700000000`, without its `#`, and the end of the last whole command or transaction before it.
    Annotation { text: &'a [u8], whole_until: u64 },
}

pub struct CommandReader<R> {
    source: R,
    has_ended: bool,
    buffer: Vec<u8>,
    /// Where the input of `batch` begins: in the buffer, and in the file.
    start: usize,
    offset: u64,
    parser: Parser,
    batch: Batch,
    /// Where the open transaction begins.
    transaction: Option<u64>,
}

impl<R: Read> CommandReader<R> {
    /// `offset` is where `source` is in its file.
    pub fn new(source: R, offset: u64) -> Self {
        let (buffer, parser, batch) = Default::default();
        Self { source, has_ended: false, buffer, start: 0, offset, parser, batch, transaction: None }
    }

    /// Passes all the commands to `run`, a batch and its input at a time. Each is first shown to `is_known`.
    pub fn read(
        self,
        is_known: impl Fn(&Request) -> bool,
        mut run: impl FnMut(&Batch, &[u8]),
    ) -> Result<Ending, LogError> {
        self.read_annotated(is_known, |item| {
            if let Item::Commands(batch, input) = item {
                run(batch, input);
            }
        })
    }

    /// The same, with the annotations between them.
    pub fn read_annotated(
        mut self,
        is_known: impl Fn(&Request) -> bool,
        mut take: impl FnMut(Item),
    ) -> Result<Ending, LogError> {
        loop {
            let parsed = self.parser.parse(&mut self.buffer[self.start..], LIMITS, BATCH, &mut self.batch);
            self.vet_batch(&is_known)?;
            take(Item::Commands(&self.batch, &self.buffer[self.start..]));
            self.skip(self.batch.consumed());
            let rest = &self.buffer[self.start..];
            match (parsed, rest.first()) {
                (Err(error), _) => return self.end_at_fault(error.to_string()),
                _ if self.batch.len() == BATCH => {}
                (_, Some(b'#')) if let Some(end) = rest.iter().position(|&byte| byte == b'\n') => {
                    let whole_until = self.transaction.unwrap_or(self.offset);
                    take(Item::Annotation { text: rest[1..end].trim_ascii_end(), whole_until });
                    self.skip(end + 1);
                }
                (_, Some(b'*' | b'#') | None) if self.has_ended => return self.end(),
                (_, Some(b'*' | b'#') | None) => self.fill().map_err(|error| self.error(0, error.to_string()))?,
                (_, Some(_)) => return self.end_at_fault("no command begins here".into()),
            }
        }
    }

    fn vet_batch(&mut self, is_known: impl Fn(&Request) -> bool) -> Result<(), LogError> {
        for index in 0..self.batch.len() {
            let (request, start) = (self.batch.request(index, &self.buffer[self.start..]), self.batch.start_of(index));
            let name = request.get(0).unwrap_or_default();
            if !is_known(&request) {
                let shown = name[..name.len().min(40)].escape_ascii();
                return Err(self.error(start, format!("'{shown}' is no command, or has the wrong number of arguments")));
            }
            match (name.eq_ignore_ascii_case(b"MULTI"), name.eq_ignore_ascii_case(b"EXEC"), self.transaction) {
                (true, _, None) => self.transaction = Some(self.offset + start as u64),
                (_, true, Some(_)) => self.transaction = None,
                (true, ..) | (_, true, _) => return Err(self.error(start, "MULTI and EXEC do not pair up".into())),
                _ => {}
            }
        }
        Ok(())
    }

    fn skip(&mut self, len: usize) {
        (self.start, self.offset) = (self.start + len, self.offset + len as u64);
    }

    fn fill(&mut self) -> io::Result<()> {
        self.buffer.drain(..std::mem::take(&mut self.start));
        self.has_ended = self.source.by_ref().take(READ_SIZE as u64).read_to_end(&mut self.buffer)? == 0;
        Ok(())
    }

    fn error(&self, ahead: usize, cause: String) -> LogError {
        let offset = self.offset + ahead as u64;
        LogError { offset, whole_until: self.transaction.unwrap_or(offset), cause }
    }

    /// After a loss of power, a file can end in zeros where its last blocks were never written. That is a torn tail too.
    fn end_at_fault(mut self, cause: String) -> Result<Ending, LogError> {
        let (error, mut tail) = (self.error(0, cause), self.buffer.split_off(self.start));
        let Some(zeros) = tail
            .iter()
            .rposition(|&byte| byte != 0)
            .map_or(Some(0), |last| Some(last + 1).filter(|&it| it < tail.len()))
        else {
            return Err(error);
        };
        tail.truncate(zeros);
        let is_unfinished = Parser::default().parse(&mut tail, LIMITS, 1, &mut self.batch).is_ok()
            && matches!(tail.first(), None | Some(b'*' | b'#'));
        let only_zeros_follow = io::BufReader::new(self.source).bytes().all(|byte| byte.is_ok_and(|byte| byte == 0));
        if is_unfinished && only_zeros_follow { Ok(Ending::Torn(error.whole_until)) } else { Err(error) }
    }

    fn end(mut self) -> Result<Ending, LogError> {
        if ends_with_a_command(&mut self.buffer[self.start..]) {
            return Err(self.error(0, "a length runs past the end of the file, though whole commands follow it".into()));
        }
        let is_whole = self.start == self.buffer.len() && self.transaction.is_none();
        Ok(if is_whole { Ending::Whole } else { Ending::Torn(self.transaction.unwrap_or(self.offset)) })
    }
}

/// Whether the rest of an unfinished command ends with a whole one. Then its length is wrong, and the file is not torn.
fn ends_with_a_command(tail: &mut [u8]) -> bool {
    const TRIES: usize = 16;
    let starts: Vec<_> =
        (2..tail.len()).rev().filter(|&index| tail[index - 2..=index] == *b"\r\n*").take(TRIES).collect();
    starts.into_iter().any(|start| {
        let mut batch = Batch::default();
        let parsed = Parser::default().parse(&mut tail[start..], LIMITS, 1, &mut batch);
        parsed.is_ok() && batch.len() == 1 && start + batch.consumed() == tail.len()
    })
}
