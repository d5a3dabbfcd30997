//! Fields that expire.

use redshank_resp::number::IntText;
use redshank_store::{Millis, value::Hash};
use smallvec::SmallVec;

use super::{Live, WRONG_COUNT, counted_fields, write::HSET};
use crate::{
    commands::{
        deadline::{Conditions, ExpiryOption, Timing},
        prelude::*,
    },
    stats::Count,
};

const HEXPIRE: Event = Event::hash("hexpire");

/// What became of one field, by the number that the reply gives.
#[derive(Clone, Copy, PartialEq)]
enum Fate {
    Missing = -2,
    HadNoDeadline = -1,
    ConditionFailed = 0,
    Changed = 1,
    Deleted = 2,
}

/// Splits the options off the fields that follow `FIELDS count`.
fn options_and_fields(mut args: Args, width: usize) -> Result<(Args, Result<Args>)> {
    let at = args.clone().take(args.len().saturating_sub(1)).position(|word| word.eq_ignore_ascii_case(b"FIELDS"));
    Ok((args.front(at.ok_or(WRONG_COUNT)?)?, counted_fields(args, width)))
}

/// Logs a command of the form `HEAD... FIELDS count ARGUMENTS...`.
fn log_fields(cx: Rewriter, head: &[&[u8]], width: usize, arguments: &[&[u8]]) -> Effect {
    let count = IntText::new((arguments.len() / width) as i64);
    cx.log_with(|log| log.push(&[head, &[b"FIELDS", count.as_ref()], arguments].concat()))
}

/// Sets or clears the deadlines of fields, where the conditions allow. One that is already due deletes them.
fn set_deadlines(
    mut cx: Rewriter,
    key: Key,
    names: Args,
    deadline: Option<Millis>,
    conditions: Conditions,
) -> Result<(SmallVec<[Fate; 16]>, Effect)> {
    let (thresholds, is_due) = (cx.thresholds(), deadline.is_some_and(|deadline| cx.is_due_already(deadline)));
    let event = if is_due { Event::FIELDS_EXPIRED } else { deadline.map_or(Event::hash("hpersist"), |_| HEXPIRE) };
    let (mut fates, horizon) = (SmallVec::new(), cx.horizon());
    let changed = cx.upsert(key, event, |hash: &mut Hash| {
        let apply = |name: &&[u8]| {
            let fate = match (Live { hash: Some(hash), horizon }.deadline(name), deadline) {
                (None, _) => Fate::Missing,
                (Some(None), None) => Fate::HadNoDeadline,
                (Some(old), Some(new)) if !conditions.allow(old, new) => Fate::ConditionFailed,
                _ if is_due && hash.remove(name) => Fate::Deleted,
                _ => {
                    let value = SmallVec::<[u8; 128]>::from_slice(hash.get(name).unwrap_or_default());
                    hash.set(name, &value, deadline, &thresholds);
                    Fate::Changed
                }
            };
            fates.push(fate);
            matches!(fate, Fate::Changed | Fate::Deleted)
        };
        Ok(names.filter(apply).collect::<Vec<_>>())
    })?;
    let effect = match deadline {
        None => log_fields(cx, &[b"HPERSIST", key.bytes()], 1, &changed),
        Some(at) if !is_due => {
            cx.note_deadlines(key, changed.iter().copied(), at);
            log_fields(cx, &[b"HPEXPIREAT", key.bytes(), IntText::new(at.0).as_ref()], 1, &changed)
        }
        Some(_) => {
            cx.count(Count::ExpiredFields, changed.len());
            cx.log(&[&[b"HDEL", key.bytes()], &changed[..]].concat())
        }
    };
    Ok((fates, effect))
}

fn write_fates(fates: &[Fate], out: &mut Reply) {
    out.array(fates.len());
    fates.iter().for_each(|&fate| out.int(fate as i64));
}

pub fn hexpire(cx: Rewriter, mut args: Args, out: &mut Reply, timing: Timing) -> Result<Effect> {
    let (key, amount) = (args.key()?, args.bytes()?);
    let (options, names) = options_and_fields(args, 1)?;
    let (conditions, names, deadline) = (Conditions::read(options)?, names?, timing.read(amount, 0, &cx)?);
    let (fates, effect) = set_deadlines(cx, key, names, Some(deadline), conditions)?;
    write_fates(&fates, out);
    Ok(effect)
}

pub fn hpersist(cx: Rewriter, mut args: Args, out: &mut Reply) -> Result<Effect> {
    let (key, names) = (args.key()?, counted_fields(args, 1)?);
    let (fates, effect) = set_deadlines(cx, key, names, None, Conditions::default())?;
    write_fates(&fates, out);
    Ok(effect)
}

pub fn httl(cx: &mut Context, mut args: Args, out: &mut Reply, timing: Timing) -> Result {
    let (key, now) = (args.key()?, cx.now());
    let names = counted_fields(args, 1).map_err(|error| if error == WRONG_COUNT { Error::SYNTAX } else { error })?;
    let hash = Live::read(cx, key)?;
    out.array(names.len());
    for deadline in names.map(|name| hash.deadline(name)) {
        out.int(deadline.map_or(-2, |deadline| deadline.map_or(-1, |deadline| timing.show(deadline, now))));
    }
    Ok(())
}

pub fn hgetex(mut cx: Rewriter, mut args: Args, out: &mut Reply) -> Result<Effect> {
    let (key, (mut options, names), mut option) = (args.key()?, options_and_fields(args, 1)?, ExpiryOption::None);
    while let Some(word) = options.option() {
        option.take(&word, &mut options, ExpiryOption::Persist)?;
    }
    let (names, expiry) = (names?, option.resolve(Expiry::Keep, 0, &cx));
    let hash = Live::read(&mut cx, key)?;
    out.array(names.len());
    names.clone().for_each(|name| out.bulk_or_null(hash.get(name)));
    match expiry? {
        Expiry::Keep => Ok(cx.unchanged()),
        expiry => {
            set_deadlines(cx, key, names, expiry.applied_to(None), Conditions::default()).map(|(_, effect)| effect)
        }
    }
}

pub fn hsetex(mut cx: Rewriter, mut args: Args, out: &mut Reply) -> Result<Effect> {
    let (key, (mut options, pairs), mut option) = (args.key()?, options_and_fields(args, 2)?, ExpiryOption::None);
    // Whether the key, and whether the fields, must exist.
    let mut required = [None; 2];
    while let Some(word) = options.option() {
        match &*word {
            word @ (b"NX" | b"XX" | b"FNX" | b"FXX") => {
                let must_exist = word.ends_with(b"XX");
                if required[word.len() - 2].replace(must_exist) == Some(!must_exist) {
                    return Err(Error::SYNTAX);
                }
            }
            word => option.take(word, &mut options, ExpiryOption::KeepTtl)?,
        }
    }
    let (arguments, expiry) = (pairs?, option.resolve(Expiry::Clear, 0, &cx));
    let (hash, mut names) = (Live::read(&mut cx, key)?, arguments.clone().step_by(2));
    if required[0].is_some_and(|must_exist| hash.hash.is_some() != must_exist) {
        out.flag(false);
        return Ok(cx.unchanged());
    }
    let holds = required[1].is_none_or(|must_exist| names.all(|name| hash.get(name).is_some() == must_exist));
    let expiry = expiry?;
    out.flag(holds);
    if holds { set_with_expiry(cx, key, arguments, expiry) } else { Ok(cx.unchanged()) }
}

fn set_with_expiry(mut cx: Rewriter, key: Key, arguments: Args, expiry: Expiry) -> Result<Effect> {
    let (thresholds, pairs) = (cx.thresholds(), arguments.clone().pairs());
    cx.remove_lapsed_among(key, pairs.clone().map(|(name, _)| name));
    if matches!(expiry, Expiry::At(deadline) if cx.is_due_already(deadline)) {
        let names = pairs.map(|(name, _)| name);
        if cx.read::<Hash>(key)?.is_some_and(|hash| names.clone().any(|name| hash.get(name).is_some())) {
            cx.notify(HSET, key);
            cx.notify(HEXPIRE, key);
        }
        let remove = |hash: &mut Hash| Ok(names.filter(|name| hash.remove(name)).collect::<Vec<_>>());
        let removed = cx.update(key, Event::FIELDS_EXPIRED, remove)?.unwrap_or_default();
        cx.count(Count::ExpiredFields, arguments.len() / 2);
        return Ok(cx.log(&[&[b"HDEL", key.bytes()], &removed[..]].concat()));
    }
    cx.upsert(key, HSET, |hash: &mut Hash| {
        let set = |(name, value)| hash.set(name, value, expiry.applied_to(hash.deadline(name)), &thresholds);
        Ok(pairs.map(set).collect::<Vec<_>>())
    })?;
    let arguments: Vec<_> = arguments.collect();
    Ok(match expiry {
        Expiry::Clear => log_fields(cx, &[b"HSETEX", key.bytes()], 2, &arguments),
        Expiry::Keep => log_fields(cx, &[b"HSETEX", key.bytes(), b"KEEPTTL"], 2, &arguments),
        Expiry::At(at) => {
            cx.note_deadlines(key, arguments.iter().copied().step_by(2), at);
            cx.notify(HEXPIRE, key);
            log_fields(cx, &[b"HSETEX", key.bytes(), b"PXAT", IntText::new(at.0).as_ref()], 2, &arguments)
        }
    })
}
