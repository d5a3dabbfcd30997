//! Values of module types: a type id, then tagged items up to an end mark. Our Bloom filters are written as one, which
//! other servers refuse by name.

use std::io::{self, Read, Write};

use redshank_store::Value;
use redshank_store::value::Bloom;

use crate::error::{Cause, Result};
use crate::read::input::Input;
use crate::write::output::Output;

const END_ITEM: u64 = 0;
const SIGNED_ITEM: u64 = 1;
const UNSIGNED_ITEM: u64 = 2;
const FLOAT_ITEM: u64 = 3;
const DOUBLE_ITEM: u64 = 4;
const STRING_ITEM: u64 = 5;

/// The type `redshk-bf`, in version 0. Its items are strings that join to make the store's encoding.
pub const BLOOM_ID: u64 = 0xade7_6c86_4f9b_7c00;

/// A type's id is nine characters of six bits, then a version of ten.
pub fn name(id: u64) -> String {
    let alphabet: Vec<char> = ('A'..='Z').chain('a'..='z').chain('0'..='9').chain(['-', '_']).collect();
    (0..9).map(|place| alphabet[(id >> (58 - 6 * place)) as usize & 0x3f]).collect()
}

pub fn refusal(id: u64) -> Cause {
    Cause::Module(name(id))
}

/// Passes over items up to their end mark. Their tags give their sizes, so that needs no knowledge of the module.
pub fn skip_items(input: &mut Input<impl Read>) -> Result<()> {
    loop {
        match input.length()? {
            END_ITEM => return Ok(()),
            SIGNED_ITEM | UNSIGNED_ITEM => _ = input.length()?,
            FLOAT_ITEM => _ = input.array::<4>()?,
            DOUBLE_ITEM => _ = input.array::<8>()?,
            STRING_ITEM => _ = input.owned_string()?,
            _ => return Err(Cause::Damaged("a module's data has an item of an unknown kind")),
        }
    }
}

pub fn read(input: &mut Input<impl Read>) -> Result<Value> {
    match input.length()? {
        BLOOM_ID => read_bloom(input),
        other => Err(refusal(other)),
    }
}

pub fn read_bloom(input: &mut Input<impl Read>) -> Result<Value> {
    let (mut bytes, mut item) = (Vec::new(), input.length()?);
    while item == STRING_ITEM {
        input.append_string(&mut bytes)?;
        input.allowed(bytes.len() as u64)?;
        item = input.length()?;
    }
    let bloom = Bloom::decode(&bytes).filter(|_| item == END_ITEM);
    Ok(bloom.ok_or(Cause::Damaged("a Bloom filter is malformed"))?.into())
}

pub fn write_bloom(out: &mut Output<impl Write>, bloom: &Bloom) -> io::Result<()> {
    out.length(BLOOM_ID);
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

#[test]
fn the_bloom_id_spells_its_name() {
    assert!(matches!(refusal(BLOOM_ID), Cause::Module(name) if name == "redshk-bf"));
}
