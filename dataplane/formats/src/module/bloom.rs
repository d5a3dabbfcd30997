//! Our record of a Bloom filter. Its items are strings that join to make the store's encoding.

use std::io::{self, Read, Write};

use redshank_store::Value;
use redshank_store::value::Bloom;

use super::{END_ITEM, STRING_ITEM, id_of};
use crate::error::{Cause, Result};
use crate::read::input::Input;
use crate::write::output::Output;

pub const ID: u64 = id_of(b"redshk-bf", 0);

pub fn read(input: &mut Input<impl Read>) -> Result<Value> {
    let (mut bytes, mut item) = (Vec::new(), input.length()?);
    while item == STRING_ITEM {
        input.append_string(&mut bytes)?;
        input.allowed(bytes.len() as u64)?;
        item = input.length()?;
    }
    let bloom = Bloom::decode(&bytes).filter(|_| item == END_ITEM);
    Ok(bloom.ok_or(Cause::Damaged("a Bloom filter is malformed"))?.into())
}

pub fn write(out: &mut Output<impl Write>, bloom: &Bloom) -> io::Result<()> {
    out.length(ID);
    let mut outcome = Ok(());
    bloom.encode(|piece| {
        if outcome.is_ok() {
            out.length(STRING_ITEM);
            outcome = out.string(piece);
        }
    });
    out.length(END_ITEM);
    outcome
}
