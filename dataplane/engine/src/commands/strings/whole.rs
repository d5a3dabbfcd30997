//! Getting and setting whole strings.

use redshank_store::{Entry, value::LongString};

use redshank_resp::Request;
use smallvec::SmallVec;

use super::conditions::{Comparison, Condition};
use crate::commands::{
    deadline::{ExpiryOption, Timing},
    prelude::*,
};

const SET: Event = Event::string("set");
pub const PXAT: &[u8] = b"PXAT";

pub fn get(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    write_string(cx.entry(args.key()?), out)
}

#[inline(always)]
fn write_string(entry: Option<&Entry>, out: &mut Reply) -> Result {
    match entry.and_then(|entry| entry.get::<LongString>()?.lendable()) {
        Some(value) => out.lent_bulk(value),
        None => out.bulk_or_null(entry.map(|entry| entry.as_string().ok_or(Error::WRONG_TYPE)).transpose()?),
    }
    Ok(())
}

pub fn mget(cx: &mut Context, args: Args, out: &mut Reply) -> Result {
    out.array(args.len());
    for key in args.keys() {
        write_string(cx.entry(key), out).unwrap_or_else(|_| out.null());
        cx.enforce_output_limit(out);
    }
    Ok(())
}

pub fn getdel(mut cx: Rewriter, mut args: Args, out: &mut Reply) -> Result<Effect> {
    let key = args.key()?;
    out.bulk_or_null(cx.string(key)?);
    cx.delete(key);
    Ok(cx.log(&[b"DEL", key.bytes()]))
}

pub fn getex(mut cx: Rewriter, mut args: Args, out: &mut Reply) -> Result<Effect> {
    let (key, mut option) = (args.key()?, ExpiryOption::None);
    while let Some(word) = args.option() {
        option.take(&word, &mut args, ExpiryOption::Persist)?;
    }
    let expiry = option.resolve(Expiry::Keep, 1, &cx)?;
    let Some(entry) = cx.entry(key) else {
        out.null();
        return Ok(cx.unchanged());
    };
    out.bulk(entry.as_string().ok_or(Error::WRONG_TYPE)?);
    Ok(match expiry {
        Expiry::At(instant) => cx.end_with_expiry(key, instant),
        Expiry::Clear if entry.expiry().is_some() => {
            cx.set_expiry(key, None);
            cx.log(&[b"PERSIST", key.bytes()])
        }
        Expiry::Clear | Expiry::Keep => cx.unchanged(),
    })
}

pub fn getset(mut cx: Rewriter, mut args: Args, out: &mut Reply) -> Result<Effect> {
    let (key, value) = (args.key()?, args.bytes()?);
    out.bulk_or_null(cx.string(key)?);
    Ok(write(cx, key, value, Expiry::Clear, PXAT))
}

pub fn set(mut cx: Rewriter, mut args: Args, out: &mut Reply) -> Result<Effect> {
    let (key, value) = (args.key()?, args.bytes()?);
    if args.is_empty() {
        cx.set_string(key, value, Expiry::Clear, SET);
        out.ok();
        return Ok(cx.log(&[b"SET", key.bytes(), value]));
    }
    let pxat = pxat_as_written(&args);
    let (mut condition, mut option, mut wants_old) = (Condition::default(), ExpiryOption::None, false);
    while let Some(word) = args.option() {
        match &*word {
            b"NX" => condition.require(false, &cx)?,
            b"XX" => condition.require(true, &cx)?,
            b"GET" => wants_old = true,
            word => match Comparison::named(word) {
                Some(comparison) => condition.compare(comparison, args.bytes()?, &cx)?,
                None => option.take(word, &mut args, ExpiryOption::KeepTtl)?,
            },
        }
    }
    let expiry = option.resolve(Expiry::Clear, 1, &cx)?;
    let holds = condition.holds(&mut cx, key)?;
    match (wants_old, holds) {
        (true, _) => out.bulk_or_null(cx.string(key)?),
        (false, true) => out.ok(),
        (false, false) => out.null(),
    }
    Ok(if holds { write(cx, key, value, expiry, pxat) } else { cx.unchanged() })
}

/// SET tells of the old value only with GET or a comparison, so only then does ACL ask for read permission.
pub fn key_of_set(request: &Request, report: &mut dyn FnMut(usize, K)) {
    let reads = request.len() > 3
        && request.clone().skip(3).any(|word| word.eq_ignore_ascii_case(b"GET") || Comparison::named(word).is_some());
    report(1, if reads { K::RW | K::ACCESS | K::UPDATE } else { K::OW | K::UPDATE });
}

/// Sets a string, and logs that with no condition and with an absolute expiry.
#[inline]
fn write(mut cx: Rewriter, key: Key, value: &[u8], expiry: Expiry, pxat: &[u8]) -> Effect {
    match expiry {
        Expiry::At(instant) if cx.is_due_already(instant) => cx.end_with_expiry(key, instant),
        _ => {
            store(&mut cx, key, value, expiry);
            log_with_expiry(cx, [b"SET", key.bytes(), value], expiry, pxat)
        }
    }
}

#[inline]
fn store(cx: &mut Context, key: Key, value: &[u8], expiry: Expiry) {
    cx.set_string(key, value, expiry, SET);
    if let Expiry::At(_) = expiry {
        cx.notify(Event::EXPIRE, key);
    }
}

/// The log keeps the client's spelling, as Valkey's does.
fn pxat_as_written<'a>(options: &Args<'a>) -> &'a [u8] {
    options.clone().find(|word| word.eq_ignore_ascii_case(PXAT)).unwrap_or(PXAT)
}

#[inline]
pub fn log_with_expiry<'a>(
    cx: Rewriter,
    head: impl IntoIterator<Item = &'a [u8]>,
    expiry: Expiry,
    pxat: &[u8],
) -> Effect {
    cx.log_with(|log| {
        let mut digits = itoa::Buffer::new();
        let mut words = SmallVec::<[&[u8]; 5]>::new();
        head.into_iter().for_each(|word| words.push(word));
        match expiry {
            Expiry::Clear => {}
            Expiry::Keep => words.push(b"KEEPTTL"),
            Expiry::At(instant) => words.extend([pxat, digits.format(instant.0).as_bytes()]),
        }
        log.push(&words);
    })
}

pub fn setex(cx: Rewriter, mut args: Args, out: &mut Reply, timing: Timing) -> Result<Effect> {
    let (key, instant) = (args.key()?, timing.read(args.bytes()?, 1, &cx)?);
    out.ok();
    Ok(write(cx, key, args.bytes()?, Expiry::At(instant), PXAT))
}

/// Keys and their values, which must be whole pairs.
fn pairs<'a>(cx: &Timeless, mut args: Args<'a>) -> Result<impl Iterator<Item = (Key<'a>, &'a [u8])> + Clone + use<'a>> {
    if !args.len().is_multiple_of(2) {
        return Err(cx.wrong_arity());
    }
    Ok(std::iter::from_fn(move || Some((args.key().ok()?, args.next()?))))
}

pub fn mset(cx: &mut Timeless, args: Args, out: &mut Reply) -> Result {
    pairs(cx, args)?.for_each(|(key, value)| cx.set_string(key, value, Expiry::Clear, SET));
    out.ok();
    Ok(())
}

pub fn msetnx(cx: &mut Timeless, args: Args, out: &mut Reply) -> Result {
    let pairs = pairs(cx, args)?;
    let all_free = !pairs.clone().any(|(key, _)| cx.exists(key));
    pairs.filter(|_| all_free).for_each(|(key, value)| cx.set_string(key, value, Expiry::Clear, SET));
    out.flag(all_free);
    Ok(())
}

pub fn msetex(mut cx: Rewriter, mut args: Args, out: &mut Reply) -> Result<Effect> {
    let all = args.clone();
    let count = args.int_or(1..=i32::MAX.into(), "ERR invalid numkeys value or out of range")? as usize;
    let pairs = pairs(&cx.timeless(), args.front(count * 2)?)?;
    let (logged, pxat) = ([&b"MSETEX"[..]].into_iter().chain(all.take(1 + count * 2)), pxat_as_written(&args));
    let (mut condition, mut option) = (Condition::default(), ExpiryOption::None);
    while let Some(word) = args.option() {
        match &*word {
            b"NX" => condition.require(false, &cx)?,
            b"XX" => condition.require(true, &cx)?,
            word => option.take(word, &mut args, ExpiryOption::KeepTtl)?,
        }
    }
    let expiry = option.resolve(Expiry::Clear, 1, &cx)?;
    let holds = pairs.clone().all(|(key, _)| condition.holds(&mut cx, key) == Ok(true));
    if holds {
        pairs.for_each(|(key, value)| store(&mut cx, key, value, expiry));
    }
    out.flag(holds);
    Ok(log_with_expiry(cx, logged, expiry, pxat))
}
