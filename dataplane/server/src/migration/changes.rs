//! The changes to some slots since an instant, picked out of the replication stream.

use redshank_engine::{Engine, journal::Reader};
use redshank_formats::append_request;
use redshank_resp::{Batch, Limits, Parser, number::parse_int};
use redshank_store::{Charge, Slot, SlotSet};

use super::protocol::Fault;

const READ_AT_ONCE: usize = 256 * 1024;
const LIMITS: Limits = Limits { max_bulk: usize::MAX / 2, authenticated: true, inline: false };

pub struct Changes {
    reader: Reader,
    input: Vec<u8>,
    parser: Parser,
    /// The databases that the stream and `pending` have selected.
    db: i64,
    pending_db: Option<i64>,
    /// Requests that have not been sent. Transactions are taken apart, as nobody sees the target's copy meanwhile.
    pending: Vec<u8>,
    /// For `input` and `pending`, which are no reason to evict.
    input_charge: Charge,
    pending_charge: Charge,
}

impl Changes {
    /// The stream must select its database before its next effect.
    pub fn new(engine: &Engine, reader: Reader) -> Self {
        Self {
            reader,
            input: Vec::new(),
            parser: Parser::default(),
            db: 0,
            pending_db: None,
            pending: Vec::new(),
            input_charge: engine.backlog.working_charge(),
            pending_charge: engine.backlog.working_charge(),
        }
    }

    /// The bytes that have not been sent.
    pub fn lag(&self) -> usize {
        self.pending.len()
    }

    /// Gives them, with what pays for them.
    pub fn take(&mut self) -> (Vec<u8>, Charge) {
        let fresh = self.pending_charge.another();
        (std::mem::take(&mut self.pending), std::mem::replace(&mut self.pending_charge, fresh))
    }

    /// Reads the stream as far as it goes now.
    pub fn gather(&mut self, engine: &Engine, slots: &SlotSet) -> Result<(), Fault> {
        let (end, mut batch) = (engine.journal.end().stream, Batch::default());
        loop {
            // It is judged before a read, which fails for a reader whose offset only says that it has been cut off.
            let is_last = self.reader.offset() >= end;
            self.input_charge.reserve(&mut self.input, READ_AT_ONCE);
            if !engine.journal.read(&self.reader, READ_AT_ONCE, &mut self.input) {
                return Err(if self.reader.behind(end) > 0 { Fault::Overrun } else { Fault::HistoryChanged });
            }
            self.parser
                .parse(&mut self.input, LIMITS, usize::MAX, &mut batch)
                .map_err(|error| Fault::Protocol(error.to_string()))?;
            for request in (0..batch.len()).map(|index| batch.request(index, &self.input)) {
                let Some(command) = engine.commands.find_replayed(&request) else { continue };
                let mut is_moving = false;
                match command.name {
                    "select" => self.db = request.get(1).and_then(parse_int).unwrap_or(self.db),
                    "flushall" | "flushdb" => return Err(Fault::SourceFlushed),
                    _ => command.visit_keys(&request, |key, _| is_moving |= slots.contains(Slot::of(key))),
                }
                if is_moving {
                    if self.pending_db.replace(self.db) != Some(self.db) {
                        let db = self.db.to_string();
                        append_request(&mut self.pending, &self.pending_charge, [b"SELECT", db.as_bytes()].into_iter());
                    }
                    // The target may know the command by another name than this node's clients do.
                    let name = command.parent().unwrap_or(command.name).as_bytes();
                    let arguments = request.enumerate().map(|(index, it)| if index == 0 { name } else { it });
                    append_request(&mut self.pending, &self.pending_charge, arguments);
                }
            }
            self.input.drain(..batch.consumed());
            if is_last {
                return Ok(());
            }
        }
    }
}
