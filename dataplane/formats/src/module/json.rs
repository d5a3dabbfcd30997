//! RedisJSON's record of a document. Version 3, which is written, is its text as one string. Version 2 follows that with
//! the name of an index. Version 0, of RedisJSON 1, is a tree of tagged items.

use std::io::{self, Read, Write};

use redshank_json::{Document, Error, MAX_DEPTH, MAX_SIZE};
use redshank_store::Value;
use redshank_store::value::Json;

use super::{DOUBLE_ITEM, END_ITEM, SIGNED_ITEM, STRING_ITEM, UNSIGNED_ITEM, id_of};
use crate::error::{Cause, Result, ensure};
use crate::read::input::Input;
use crate::write::output::Output;

const TREE: u64 = id_of(b"ReJSON-RL", 0);
const TEXT_AND_INDEX: u64 = id_of(b"ReJSON-RL", 2);
const TEXT: u64 = id_of(b"ReJSON-RL", 3);

/// Far above what a client can build, because a document's memory depends on how it was built.
const MAX_LOADED: usize = 8 * MAX_SIZE;
/// A larger document is not compressed. Its text is made twice, first for its length, so that it is never held whole.
const MAX_BUFFERED: usize = 128 << 10;
const MALFORMED: &str = "a JSON document is malformed";

/// The tags of version 0.
mod tag {
    pub const NULL: u64 = 1;
    pub const STRING: u64 = 1 << 1;
    pub const FLOAT: u64 = 1 << 2;
    pub const INTEGER: u64 = 1 << 3;
    pub const BOOL: u64 = 1 << 4;
    pub const OBJECT: u64 = 1 << 5;
    pub const ARRAY: u64 = 1 << 6;
    pub const MEMBER: u64 = 1 << 7;
}

pub fn can_read(id: u64) -> bool {
    matches!(id, TREE | TEXT_AND_INDEX | TEXT)
}

pub fn read(input: &mut Input<impl Read>, id: u64) -> Result<Value> {
    let mut text = Vec::new();
    if id == TREE {
        append_tree(input, &mut text, 0)?;
    } else {
        text = string(input)?;
    }
    if id == TEXT_AND_INDEX && integer(input)? > 0 {
        string(input)?;
        string(input)?;
    }
    ensure(input.length()? == END_ITEM, MALFORMED)?;
    match Document::parse_within(&text, MAX_LOADED) {
        Ok(document) => Ok(Json::from(document).into()),
        Err(Error::TooDeep) => Err(too_deep()),
        Err(Error::TooLarge) => Err(Cause::Unsupported("a JSON document of over 2 GB")),
        Err(_) => Err(Cause::Damaged(MALFORMED)),
    }
}

fn too_deep() -> Cause {
    Cause::Unsupported("a JSON document that nests over 127 deep")
}

fn string(input: &mut Input<impl Read>) -> Result<Vec<u8>> {
    ensure(input.length()? == STRING_ITEM, MALFORMED)?;
    input.owned_string()
}

fn integer(input: &mut Input<impl Read>) -> Result<u64> {
    ensure(matches!(input.length()?, SIGNED_ITEM | UNSIGNED_ITEM), MALFORMED)?;
    input.length()
}

fn append_quoted(input: &mut Input<impl Read>, text: &mut Vec<u8>) -> Result<()> {
    let bytes = string(input)?;
    let string = str::from_utf8(&bytes).map_err(|_| Cause::Damaged(MALFORMED))?;
    Document::string(string).root().write_text(text);
    Ok(())
}

/// Turns a value of version 0, which `depth` containers enclose, into text.
fn append_tree(input: &mut Input<impl Read>, text: &mut Vec<u8>, depth: usize) -> Result<()> {
    let scalar = match integer(input)? {
        tag::NULL => Document::null(),
        tag::BOOL => Document::bool(string(input)? == b"1"),
        tag::INTEGER => Document::int(integer(input)? as i64),
        tag::FLOAT => {
            ensure(input.length()? == DOUBLE_ITEM, MALFORMED)?;
            Document::float(f64::from_le_bytes(input.array()?)).ok_or(Cause::Damaged(MALFORMED))?
        }
        tag::STRING => return append_quoted(input, text),
        tag::ARRAY | tag::OBJECT if depth == MAX_DEPTH => return Err(too_deep()),
        kind @ (tag::ARRAY | tag::OBJECT) => return append_children(input, text, depth, kind == tag::OBJECT),
        _ => return Err(Cause::Damaged(MALFORMED)),
    };
    scalar.root().write_text(text);
    Ok(())
}

fn append_children(input: &mut Input<impl Read>, text: &mut Vec<u8>, depth: usize, is_object: bool) -> Result<()> {
    text.push(if is_object { b'{' } else { b'[' });
    for nth in 0..integer(input)? {
        text.extend((nth > 0).then_some(b','));
        if is_object {
            ensure(integer(input)? == tag::MEMBER, MALFORMED)?;
            append_quoted(input, text)?;
            text.push(b':');
        }
        append_tree(input, text, depth + 1)?;
        input.allowed(text.len() as u64)?;
    }
    text.push(if is_object { b'}' } else { b']' });
    Ok(())
}

pub fn write(out: &mut Output<impl Write>, value: &Json) -> io::Result<()> {
    let root = value.document().root();
    out.length(TEXT);
    out.length(STRING_ITEM);
    if root.memory() <= MAX_BUFFERED {
        let mut text = Vec::with_capacity(2 * root.memory());
        root.write_text(&mut text);
        out.string(&text)?;
    } else {
        let (mut len, mut outcome) = (0, Ok(()));
        root.write_parts(|part| len += part.len());
        out.count(len);
        root.write_parts(|part| {
            if outcome.is_ok() {
                outcome = out.raw(part);
            }
        });
        outcome?;
    }
    out.length(END_ITEM);
    Ok(())
}
