//! Values of module types: a type id, then tagged items up to an end mark. A server that lacks a type refuses it by name.

pub mod bloom;
pub mod json;
pub mod suggestions;
pub mod vector_set;

use std::io::Read;

use redshank_store::Value;

use crate::error::{Cause, Result};
use crate::read::input::Input;

const END_ITEM: u64 = 0;
const SIGNED_ITEM: u64 = 1;
const UNSIGNED_ITEM: u64 = 2;
const FLOAT_ITEM: u64 = 3;
const DOUBLE_ITEM: u64 = 4;
const STRING_ITEM: u64 = 5;

const ALPHABET: &[u8; 64] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";

/// A type's id is nine characters of six bits, then a version of ten.
pub fn name(id: u64) -> String {
    (0..9).map(|place| char::from(ALPHABET[(id >> (58 - 6 * place)) as usize & 0x3f])).collect()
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

/// Whether Redshank has this type, in this version.
pub fn is_known(id: u64) -> bool {
    reader::<&[u8]>(id).is_some()
}

type ReadValue<R> = fn(&mut Input<R>, u64) -> Result<Value>;

fn reader<R: Read>(id: u64) -> Option<ReadValue<R>> {
    match id {
        bloom::ID => Some(|input, _| bloom::read(input)),
        id if json::can_read(id) => Some(json::read),
        id if vector_set::can_read(id) => Some(vector_set::read),
        id if suggestions::can_read(id) => Some(suggestions::read),
        _ => None,
    }
}

/// Reads the items that follow a type's id, and their end mark.
pub fn read(input: &mut Input<impl Read>, id: u64) -> Result<Value> {
    reader(id).ok_or_else(|| refusal(id))?(input, id)
}

/// The id of a type with a name of nine characters.
const fn id_of(name: &[u8; 9], version: u64) -> u64 {
    let (mut id, mut at) = (0, 0);
    while at < name.len() {
        let mut digit = 0;
        while ALPHABET[digit] != name[at] {
            digit += 1;
        }
        (id, at) = (id << 6 | digit as u64, at + 1);
    }
    id << 10 | version
}

#[test]
fn an_id_spells_its_name() {
    assert_eq!(bloom::ID, 0xade7_6c86_4f9b_7c00);
    assert!(matches!(refusal(bloom::ID), Cause::Module(name) if name == "redshk-bf"));
}
