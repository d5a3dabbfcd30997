//! Setting and deleting fields.

use redshank_resp::number::{IntText, parse_int};
use redshank_store::{Millis, value::Hash};

use super::{counted_fields, drop_expired};
use crate::commands::{long_double::LongDouble, prelude::*};

pub const HSET: Event = Event::hash("hset");
const HDEL: Event = Event::hash("hdel");

pub fn hset(cx: &mut Context, args: Args, out: &mut Reply) -> Result {
    out.count(set_fields(cx, args)?);
    Ok(())
}

pub fn hmset(cx: &mut Context, args: Args, out: &mut Reply) -> Result {
    set_fields(cx, args)?;
    out.ok();
    Ok(())
}

/// Returns how many fields are new.
#[inline]
fn set_fields(cx: &mut Context, mut args: Args) -> Result<usize> {
    let (key, thresholds) = (args.key()?, cx.thresholds());
    if !args.len().is_multiple_of(2) {
        return Err(cx.wrong_arity());
    }
    let pairs = args.pairs();
    drop_expired(cx, key, pairs.clone().map(|(name, _)| name));
    let Changed(_, added) = cx.upsert(key, HSET, |hash: &mut Hash| {
        Ok(Changed(pairs.len(), pairs.filter(|(name, value)| hash.set(name, value, None, &thresholds)).count()))
    })?;
    Ok(added)
}

pub fn hsetnx(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let (key, name, value, thresholds) = (args.key()?, args.bytes()?, args.bytes()?, cx.thresholds());
    drop_expired(cx, key, [name].into_iter());
    let set = |hash: &mut Hash| Ok(hash.get(name).is_none() && hash.set(name, value, None, &thresholds));
    out.flag(cx.upsert(key, HSET, set)?);
    Ok(())
}

pub fn hdel(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let (key, horizon) = (args.key()?, cx.horizon());
    // A field that is past its deadline is left to expiry.
    let remove =
        |hash: &mut Hash, name| !hash.deadline(name).is_some_and(|at| at.has_passed(horizon)) && hash.remove(name);
    let removed = cx.update(key, HDEL, |hash: &mut Hash| Ok(args.filter(|name| remove(hash, name)).count()))?;
    out.count(removed.unwrap_or(0));
    Ok(())
}

pub fn hgetdel(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let (key, names) = (args.key()?, counted_fields(args, 1)?);
    drop_expired(cx, key, names.clone());
    out.array(names.len());
    let removed = cx.upsert(key, HDEL, |hash: &mut Hash| {
        let take = |name: &&[u8]| {
            out.bulk_or_null(hash.get(name));
            hash.remove(name)
        };
        Ok(names.filter(take).collect::<Vec<_>>())
    })?;
    if !removed.is_empty() {
        cx.log_as(&[&[b"HDEL", key.bytes()], &removed[..]].concat());
    }
    Ok(())
}

/// Gives a field a value made from its present one. Its deadline is kept, and returned too.
fn map_field<V: AsRef<[u8]>>(
    cx: &mut Context,
    (key, name): (Key, &[u8]),
    event: Event,
    map: impl FnOnce(Option<&[u8]>) -> Result<V>,
) -> Result<(V, Option<Millis>)> {
    let thresholds = cx.thresholds();
    drop_expired(cx, key, [name].into_iter());
    let Changed(_, result) = cx.upsert(key, event, |hash: &mut Hash| {
        let (value, deadline) = (map(hash.get(name))?, hash.deadline(name));
        hash.set(name, value.as_ref(), deadline, &thresholds);
        Ok(Changed(1, (value, deadline)))
    })?;
    Ok(result)
}

pub fn hincrby(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let (key, name, step) = (args.key()?, args.bytes()?, args.int()?);
    let (total, _) = map_field(cx, (key, name), Event::hash("hincrby"), |old| {
        let old = old.map_or(Some(0), parse_int).ok_or(Error::fixed("ERR hash value is not an integer"))?;
        old.checked_add(step).map(IntText::new).ok_or(Error::OVERFLOW)
    })?;
    out.int(total.value());
    Ok(())
}

pub fn hincrbyfloat(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let (key, name, step) = (args.key()?, args.bytes()?, LongDouble::parse(args.bytes()?).ok_or(Error::NOT_A_FLOAT)?);
    if !step.is_finite() {
        return Err(Error::fixed("ERR value is NaN or Infinity"));
    }
    let (total, deadline) = map_field(cx, (key, name), Event::hash("hincrbyfloat"), |old| {
        old.map_or(Some(LongDouble::ZERO), LongDouble::parse)
            .ok_or(Error::fixed("ERR hash value is not a float"))?
            .add(step)
    })?;
    match deadline.map(|deadline| IntText::new(deadline.0)) {
        None => cx.log_as(&[b"HSET", key.bytes(), name, total.as_bytes()]),
        Some(at) => cx.log_as(&[b"HSETEX", key.bytes(), b"PXAT", at.as_ref(), b"FIELDS", b"1", name, total.as_bytes()]),
    }
    out.bulk(total);
    Ok(())
}
