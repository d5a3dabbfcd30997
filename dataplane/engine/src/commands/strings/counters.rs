//! Strings as numbers.

use redshank_resp::number::{IntText, parse_int};

use crate::commands::{long_double::LongDouble, prelude::*};

pub fn incr(cx: &mut Timeless, mut args: Args, out: &mut Reply) -> Result {
    add(cx, args.key()?, 1, out)
}

pub fn decr(cx: &mut Timeless, mut args: Args, out: &mut Reply) -> Result {
    add(cx, args.key()?, -1, out)
}

pub fn incrby(cx: &mut Timeless, mut args: Args, out: &mut Reply) -> Result {
    add(cx, args.key()?, args.int()?, out)
}

pub fn decrby(cx: &mut Timeless, mut args: Args, out: &mut Reply) -> Result {
    add(cx, args.key()?, args.int()?.checked_neg().ok_or(Error::fixed("ERR decrement would overflow"))?, out)
}

#[inline]
fn add(cx: &mut Timeless, key: Key, step: i64, out: &mut Reply) -> Result {
    let total = cx.map_string(key, Event::string("incrby"), |old| {
        let old = old.map_or(Some(0), parse_int).ok_or(Error::NOT_AN_INTEGER)?;
        old.checked_add(step).map(IntText::new).ok_or(Error::OVERFLOW)
    })?;
    out.int(total.value());
    Ok(())
}

pub fn incrbyfloat(mut cx: Rewriter, mut args: Args, out: &mut Reply) -> Result<Effect> {
    let (key, step) = (args.key()?, args.bytes()?);
    let total = cx.map_string(key, Event::string("incrbyfloat"), |old| {
        let old = old.map_or(Some(LongDouble::ZERO), LongDouble::parse).ok_or(Error::NOT_A_FLOAT)?;
        old.add(LongDouble::parse(step).ok_or(Error::NOT_A_FLOAT)?)
    })?;
    out.bulk(&total);
    Ok(cx.log(&[b"SET", key.bytes(), total.as_bytes(), b"KEEPTTL"]))
}
