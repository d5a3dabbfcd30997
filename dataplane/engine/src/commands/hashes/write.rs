//! Setting and deleting fields.

use redshank_resp::number::{IntText, parse_int};
use redshank_store::{Millis, value::Hash};
use smallvec::SmallVec;

use super::counted_fields;
use crate::commands::{long_double::LongDouble, prelude::*};

pub const HSET: Event = Event::hash("hset");
const HDEL: Event = Event::hash("hdel");

pub fn hset(cx: &mut Timeless, args: Args, out: &mut Reply) -> Result {
    out.count(set_fields(cx, args)?);
    Ok(())
}

pub fn hmset(cx: &mut Timeless, args: Args, out: &mut Reply) -> Result {
    set_fields(cx, args)?;
    out.ok();
    Ok(())
}

/// Returns how many fields are new.
#[inline]
fn set_fields(cx: &mut Timeless, mut args: Args) -> Result<usize> {
    let (key, thresholds) = (args.key()?, cx.thresholds());
    if !args.len().is_multiple_of(2) {
        return Err(cx.wrong_arity());
    }
    let pairs = args.pairs();
    let names = pairs.clone().map(|(name, _)| name);
    let Changed(_, added) = cx.upsert_fields(key, names, HSET, |hash: &mut Hash| {
        Ok(Changed(pairs.len(), pairs.filter(|(name, value)| hash.set(name, value, None, &thresholds)).count()))
    })?;
    Ok(added)
}

pub fn hsetnx(cx: &mut Timeless, mut args: Args, out: &mut Reply) -> Result {
    let (key, name, value, thresholds) = (args.key()?, args.bytes()?, args.bytes()?, cx.thresholds());
    let set = |hash: &mut Hash| Ok(hash.get(name).is_none() && hash.set(name, value, None, &thresholds));
    out.flag(cx.upsert_fields(key, [name], HSET, set)?);
    Ok(())
}

/// A field that is past its deadline is left to expiry, as in Valkey. So it is left out of the log too.
pub fn hdel(mut cx: Rewriter, mut args: Args, out: &mut Reply) -> Result<Effect> {
    let (key, horizon) = (args.key()?, cx.horizon());
    let mut effect = SmallVec::<[&[u8]; 8]>::from_slice(&[b"HDEL", key.bytes()]);
    let removed = cx.update(key, HDEL, |hash: &mut Hash| {
        effect.extend(args.filter(|name| hash.deadline(name).is_none_or(|at| !at.has_passed(horizon))));
        Ok(effect[2..].iter().filter(|name| hash.remove(name)).count())
    })?;
    out.count(removed.unwrap_or(0));
    Ok(cx.log(&effect))
}

pub fn hgetdel(mut cx: Rewriter, mut args: Args, out: &mut Reply) -> Result<Effect> {
    let (key, names) = (args.key()?, counted_fields(args, 1)?);
    out.array(names.len());
    let removed = cx.upsert_fields(key, names.clone(), HDEL, |hash: &mut Hash| {
        let take = |name: &&[u8]| {
            out.bulk_or_null(hash.get(name));
            hash.remove(name)
        };
        Ok(names.filter(take).collect::<Vec<_>>())
    })?;
    Ok(cx.log(&[&[b"HDEL", key.bytes()], &removed[..]].concat()))
}

/// Gives a field a value made from its present one. Its deadline is kept, and returned too.
fn map_field<V: AsRef<[u8]>>(
    cx: &mut Timeless,
    (key, name): (Key, &[u8]),
    event: Event,
    map: impl FnOnce(Option<&[u8]>) -> Result<V>,
) -> Result<(V, Option<Millis>)> {
    let thresholds = cx.thresholds();
    let Changed(_, result) = cx.upsert_fields(key, [name], event, |hash: &mut Hash| {
        let (value, deadline) = (map(hash.get(name))?, hash.deadline(name));
        hash.set(name, value.as_ref(), deadline, &thresholds);
        Ok(Changed(1, (value, deadline)))
    })?;
    Ok(result)
}

pub fn hincrby(cx: &mut Timeless, mut args: Args, out: &mut Reply) -> Result {
    let (key, name, step) = (args.key()?, args.bytes()?, args.int()?);
    let (total, _) = map_field(cx, (key, name), Event::hash("hincrby"), |old| {
        let old = old.map_or(Some(0), parse_int).ok_or(Error::fixed("ERR hash value is not an integer"))?;
        old.checked_add(step).map(IntText::new).ok_or(Error::OVERFLOW)
    })?;
    out.int(total.value());
    Ok(())
}

pub fn hincrbyfloat(mut cx: Rewriter, mut args: Args, out: &mut Reply) -> Result<Effect> {
    let (key, name, step) = (args.key()?, args.bytes()?, LongDouble::parse(args.bytes()?).ok_or(Error::NOT_A_FLOAT)?);
    if !step.is_finite() {
        return Err(Error::fixed("ERR value is NaN or Infinity"));
    }
    let (total, deadline) = map_field(&mut cx.timeless(), (key, name), Event::hash("hincrbyfloat"), |old| {
        old.map_or(Some(LongDouble::ZERO), LongDouble::parse)
            .ok_or(Error::fixed("ERR hash value is not a float"))?
            .add(step)
    })?;
    out.bulk(&total);
    Ok(match deadline.map(|deadline| IntText::new(deadline.0)) {
        None => cx.log(&[b"HSET", key.bytes(), name, total.as_bytes()]),
        Some(at) => cx.log(&[b"HSETEX", key.bytes(), b"PXAT", at.as_ref(), b"FIELDS", b"1", name, total.as_bytes()]),
    })
}
