//! Reads a replication stream in batches, up to an instant and without what only a live replica needs.

use std::io::Read;

use redshank_engine::journal::noted_time;
use redshank_resp::{Batch, Limits, Parser, Request};
use redshank_store::Millis;

const READ_SIZE: u64 = 60 << 10;
const LIMITS: Limits = Limits { max_bulk: isize::MAX as usize / 2, authenticated: true, inline: false };

pub struct Requests {
    pub input: Vec<u8>,
    pub batch: Batch,
}

#[derive(PartialEq)]
pub enum Ending {
    /// A note of that instant or a later one has come.
    Reached,
    Input,
}

pub fn time_of(request: &Request) -> Option<Millis> {
    request.get(1).filter(|_| request.len() == 2 && request.get(0) == Some(b"PING")).and_then(noted_time)
}

/// They concern roles and the moves of slots, and change no key.
fn is_for_replicas(request: &Request) -> bool {
    matches!(request.get(0), Some(b"CLUSTER" | b"REPLCONF"))
}

pub fn read(
    mut source: impl Read,
    until: Millis,
    mut take: impl FnMut(Requests) -> Result<(), String>,
) -> Result<Ending, String> {
    let (mut input, mut parser) = (Vec::new(), Parser::default());
    let invalid = |error| format!("the stream is not valid: {error}");
    loop {
        input.reserve(READ_SIZE as usize);
        if source.by_ref().take(READ_SIZE).read_to_end(&mut input).map_err(|error| error.to_string())? == 0 {
            return input.is_empty().then_some(Ending::Input).ok_or("the stream ends inside a command".into());
        }
        let mut batch = Batch::default();
        parser.parse(&mut input, LIMITS, usize::MAX, &mut batch).map_err(invalid)?;
        if batch.is_empty() {
            continue;
        }
        let rest = input.split_off(batch.consumed());
        let mut whole = std::mem::replace(&mut input, rest);
        let request = |index| batch.request(index, &whole);
        let cut = (0..batch.len()).position(|index| time_of(&request(index)).is_some_and(|time| time >= until));
        if cut.is_some() || (0..batch.len()).any(|index| is_for_replicas(&request(index))) {
            let kept = (0..cut.unwrap_or(batch.len())).filter(|&index| !is_for_replicas(&request(index)));
            whole =
                kept.map(|index| &whole[batch.start_of(index)..batch.start_of(index + 1)]).collect::<Vec<_>>().concat();
            Parser::default().parse(&mut whole, LIMITS, usize::MAX, &mut batch).map_err(invalid)?;
        }
        take(Requests { input: whole, batch })?;
        if cut.is_some() {
            return Ok(Ending::Reached);
        }
    }
}
