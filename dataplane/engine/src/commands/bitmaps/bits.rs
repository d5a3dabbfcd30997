//! Single bits, and counting, searching and combining them.

use std::ops::Range;

use redshank_store::{Value, value::LongString, vectors};

use super::{SETBIT, offset};
use crate::commands::prelude::*;

fn mask(offset: usize) -> u8 {
    0x80 >> (offset % 8)
}

fn is_set(bytes: &[u8], offset: usize) -> bool {
    bytes.get(offset / 8).is_some_and(|byte| byte & mask(offset) != 0)
}

pub fn getbit(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let (key, offset) = (args.key()?, offset(&cx.timeless(), args.bytes()?, 1)?);
    out.flag(is_set(cx.string(key)?.unwrap_or_default(), offset));
    Ok(())
}

pub fn setbit(cx: &mut Timeless, mut args: Args, out: &mut Reply) -> Result {
    let (key, offset) = (args.key()?, offset(cx, args.bytes()?, 1)?);
    let bit = args.int_or(0..=1, "ERR bit is not an integer or out of range")? == 1;
    let Changed(_, old) = cx.upsert(key, SETBIT, |string: &mut LongString| {
        let (index, old) = (offset / 8, is_set(string.as_bytes(), offset));
        let changes = old != bit || index >= string.as_bytes().len();
        if changes {
            string.range_mut(index..index + 1)[0] ^= if old == bit { 0 } else { mask(offset) };
        }
        Ok(Changed(usize::from(changes), old))
    })?;
    out.flag(old);
    Ok(())
}

/// `[start [end [BYTE | BIT]]]`
struct Span {
    first: i64,
    last: Option<i64>,
    /// How many bits an index counts.
    unit: usize,
}

impl Span {
    fn read(mut args: Args) -> Result<Self> {
        if args.len() > 3 {
            return Err(Error::SYNTAX);
        }
        let first = if args.is_empty() { 0 } else { args.int()? };
        let unit = match args.clone().nth(1) {
            Some(word) if word.eq_ignore_ascii_case(b"BIT") => 1,
            Some(word) if !word.eq_ignore_ascii_case(b"BYTE") => return Err(Error::SYNTAX),
            _ => 8,
        };
        Ok(Self { first, last: (!args.is_empty()).then(|| args.int()).transpose()?, unit })
    }

    /// An index before the start means the start, even as the last one.
    fn bits(&self, bytes: &[u8]) -> Range<usize> {
        let len = bytes.len() * 8 / self.unit;
        let resolve =
            |index: i64| if index < 0 { len.saturating_sub(index.unsigned_abs() as usize) } else { index as usize };
        let end = len.min(resolve(self.last.unwrap_or(-1)) + 1);
        resolve(self.first).min(end) * self.unit..end * self.unit
    }
}

/// Splits a range of bits into those before the first whole word, the whole words, and those after.
fn by_words(bytes: &[u8], bits: Range<usize>) -> (Range<usize>, &[[u8; 8]], Range<usize>) {
    let start = bits.start.next_multiple_of(8).min(bits.end);
    let words = bytes[start / 8..bits.end / 8].as_chunks().0;
    (bits.start..start, words, start + 64 * words.len()..bits.end)
}

pub fn bitcount(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let (key, span) = (args.key()?, Span::read(args)?);
    let bytes = cx.string(key)?.unwrap_or_default();
    let is_reversed = span.last.is_some_and(|last| last < span.first && span.first < 0);
    let (head, words, tail) = by_words(bytes, if is_reversed { 0..0 } else { span.bits(bytes) });
    out.count(vectors::count_ones(words) + head.chain(tail).filter(|offset| is_set(bytes, *offset)).count());
    Ok(())
}

pub fn bitpos(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let (key, bit) = (args.key()?, args.int()?);
    let bit = (0..=1).contains(&bit).then_some(bit == 1).ok_or(Error::fixed("ERR The bit argument must be 1 or 0."))?;
    let span = Span::read(args)?;
    let Some(bytes) = cx.string(key)? else {
        out.int(if bit { -1 } else { 0 });
        return Ok(());
    };
    let bits = span.bits(bytes);
    let (head, words, _) = by_words(bytes, bits.clone());
    let passed = words.iter().take_while(|word| **word == [if bit { 0 } else { 0xff }; 8]).count();
    let found = head.clone().chain(head.end + 64 * passed..bits.end).find(|offset| is_set(bytes, *offset) == bit);
    let past_the_end = (!bit && span.last.is_none() && !bits.is_empty()).then_some(bits.end);
    out.int(found.or(past_the_end).map_or(-1, |offset| offset as i64));
    Ok(())
}

fn combine(sources: &[&[u8]], operation: impl Fn(u8, u8) -> u8) -> Vec<u8> {
    let mut result = vec![0; sources.iter().map(|source| source.len()).max().unwrap_or(0)];
    result[..sources[0].len()].copy_from_slice(sources[0]);
    for source in &sources[1..] {
        let (shared, rest) = result.split_at_mut(source.len());
        shared.iter_mut().zip(*source).for_each(|(byte, other)| *byte = operation(*byte, *other));
        rest.iter_mut().for_each(|byte| *byte = operation(*byte, 0));
    }
    result
}

/// Combines the first source with the union of the others.
fn against_rest(sources: &[&[u8]], operation: impl Fn(u8, u8) -> u8) -> Vec<u8> {
    combine(&[sources[0], &combine(&sources[1..], |a, b| a | b)], operation)
}

/// The bits that exactly one source has.
fn unique(sources: &[&[u8]]) -> Vec<u8> {
    let len = sources.iter().map(|source| source.len()).max().unwrap_or(0);
    let (mut once, mut ever) = (vec![0; len], vec![0; len]);
    for source in sources {
        for ((once, ever), byte) in once.iter_mut().zip(&mut ever).zip(*source) {
            *once = (*once & !byte) | (byte & !*ever);
            *ever |= byte;
        }
    }
    once
}

pub fn bitop(cx: &mut Timeless, mut args: Args, out: &mut Reply) -> Result {
    let operation: fn(&[&[u8]]) -> Vec<u8> = match &*args.word()? {
        name @ (b"DIFF" | b"DIFF1" | b"ANDOR") if args.len() < 3 => {
            return Err(Error::quoting("ERR BITOP ", name, " must be called with at least two source keys."));
        }
        b"DIFF" => |sources| against_rest(sources, |first, rest| first & !rest),
        b"DIFF1" => |sources| against_rest(sources, |first, rest| !first & rest),
        b"ANDOR" => |sources| against_rest(sources, |first, rest| first & rest),
        b"ONE" => unique,
        b"AND" => |sources| combine(sources, |a, b| a & b),
        b"OR" => |sources| combine(sources, |a, b| a | b),
        b"XOR" => |sources| combine(sources, |a, b| a ^ b),
        b"NOT" if args.len() == 2 => |sources| sources[0].iter().map(|byte| !byte).collect(),
        b"NOT" => return Err(Error::new("BITOP NOT must be called with a single source key.")),
        _ => return Err(Error::SYNTAX),
    };
    let (destination, keys) = (args.key()?, args.keys().collect::<Vec<_>>());
    let sources = cx.entries(&keys).into_iter().map(|entry| entry.map_or(Some(&[][..]), |entry| entry.as_string()));
    let result = operation(&sources.collect::<Option<Vec<_>>>().ok_or(Error::WRONG_TYPE)?);
    out.count(result.len());
    match result.is_empty() {
        true => _ = cx.delete(destination),
        false => cx.store(destination, Value::String(result), Event::string("set")),
    }
    Ok(())
}
