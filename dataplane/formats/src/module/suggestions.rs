//! RediSearch's record of a dictionary of suggestions: a count, then each text and its score. Version 1 adds a payload
//! to each, and version 2 a count of documents, which suggestions do not use. Every string ends with a zero byte.

use std::io::{self, Read, Write};

use redshank_store::Value;
use redshank_store::value::{Suggestion, Suggestions};

use super::{DOUBLE_ITEM, END_ITEM, STRING_ITEM, UNSIGNED_ITEM, id_of};
use crate::error::{Cause, Result};
use crate::read::input::Input;
use crate::write::output::Output;

const PLAIN: u64 = id_of(b"trietype0", 0);
const WITH_PAYLOADS: u64 = id_of(b"trietype0", 1);
const WITH_COUNTS: u64 = id_of(b"trietype0", 2);
const MALFORMED: &str = "a dictionary of suggestions is malformed";

pub fn can_read(id: u64) -> bool {
    (PLAIN..=WITH_COUNTS).contains(&id)
}

pub fn read(input: &mut Input<impl Read>, id: u64) -> Result<Value> {
    let (mut suggestions, mut text, mut payload) = (Suggestions::default(), Vec::new(), Vec::new());
    for _ in 0..unsigned(input)? {
        string(input, &mut text)?;
        expect(input, DOUBLE_ITEM)?;
        let score = f64::from_le_bytes(input.array()?) as f32;
        if id >= WITH_PAYLOADS {
            string(input, &mut payload)?;
        }
        if id >= WITH_COUNTS {
            unsigned(input)?;
        }
        suggestions.set(Suggestion { text: &text, score, payload: &payload }).map_err(|_| Cause::Damaged(MALFORMED))?;
    }
    expect(input, END_ITEM)?;
    Ok(suggestions.into())
}

fn expect(input: &mut Input<impl Read>, item: u64) -> Result<()> {
    if input.length()? == item { Ok(()) } else { Err(Cause::Damaged(MALFORMED)) }
}

fn unsigned(input: &mut Input<impl Read>) -> Result<u64> {
    expect(input, UNSIGNED_ITEM)?;
    input.length()
}

fn string(input: &mut Input<impl Read>, into: &mut Vec<u8>) -> Result<()> {
    expect(input, STRING_ITEM)?;
    input.string(into)?;
    into.pop().map(drop).ok_or(Cause::Damaged(MALFORMED))
}

/// In version 1, so that older releases of RediSearch can read it too.
pub fn write(out: &mut Output<impl Write>, suggestions: &Suggestions) -> io::Result<()> {
    out.length(WITH_PAYLOADS);
    out.length(UNSIGNED_ITEM);
    out.count(suggestions.count());
    for Suggestion { text, score, payload } in suggestions.iter() {
        out.length(STRING_ITEM);
        out.string(&[text, &[0]].concat())?;
        out.length(DOUBLE_ITEM);
        out.array(f64::from(score).to_le_bytes());
        out.length(STRING_ITEM);
        out.string(&[payload, &[0]].concat())?;
    }
    out.length(END_ITEM);
    Ok(())
}
