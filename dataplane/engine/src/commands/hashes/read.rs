//! Reading fields.

use std::collections::HashSet;

use redshank_store::value::{FieldRef, Hash};

use super::Live;
use crate::commands::{prelude::*, scan};

pub fn hget(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    out.bulk_or_null(Live::read(cx, args.key()?)?.get(args.bytes()?));
    Ok(())
}

pub fn hmget(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let hash = Live::read(cx, args.key()?)?;
    out.array(args.len());
    args.for_each(|name| out.bulk_or_null(hash.get(name)));
    Ok(())
}

pub fn hexists(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    out.flag(Live::read(cx, args.key()?)?.get(args.bytes()?).is_some());
    Ok(())
}

pub fn hstrlen(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    out.count(Live::read(cx, args.key()?)?.get(args.bytes()?).map_or(0, <[u8]>::len));
    Ok(())
}

/// Like DBSIZE, it counts what has expired until that is removed, and so takes constant time.
pub fn hlen(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    out.count(cx.read::<Hash>(args.key()?)?.map_or(0, Hash::len));
    Ok(())
}

pub fn hgetall(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let hash = Live::read(cx, args.key()?)?;
    out.map(hash.len());
    hash.iter().for_each(|field| {
        out.bulk(field.name);
        out.bulk(field.value);
    });
    Ok(())
}

pub fn list(cx: &mut Context, mut args: Args, out: &mut Reply, part: fn(FieldRef<'_>) -> &[u8]) -> Result {
    let hash = Live::read(cx, args.key()?)?;
    out.array(hash.len());
    hash.iter().for_each(|field| out.bulk(part(field)));
    Ok(())
}

pub fn hscan(cx: &mut Context, args: Args, out: &mut Reply) -> Result {
    let horizon = cx.horizon();
    scan::members(cx, args, out, |hash: &Hash, cursor, scan, out| {
        let (live, mut elements) = (Live { hash: Some(hash), horizon }, 0);
        let next = hash.scan(cursor, scan.count, |field| {
            if scan.matches(field.name) && live.keeps(field.deadline) {
                let parts = &[field.name, field.value][..if scan.names_only { 1 } else { 2 }];
                parts.iter().for_each(|part| out.bulk(part));
                elements += parts.len();
            }
        });
        (elements, next)
    })
}

pub fn hrandfield(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let key = args.key()?;
    if args.is_empty() {
        out.bulk_or_null(random_fields(Live::read(cx, key)?).next().map(|field| field.name));
        return Ok(());
    }
    let (count, with_values) = (args.int_in(-i64::MAX..=i64::MAX)?, args.accept("WITHVALUES"));
    args.end()?;
    if with_values && count.abs() > i64::MAX / 2 {
        return Err(Error::OUT_OF_RANGE);
    }
    let (wanted, len) = (count.unsigned_abs() as usize, Live::read(cx, key)?.len());
    let count_given = if count < 0 && len > 0 { wanted } else { wanted.min(len) };
    cx.check_reply_room(out, count_given.saturating_mul(6))?;
    let hash = Live { hash: cx.raw_entry(cx.session.db, key).and_then(|entry| entry.get()), horizon: cx.horizon() };
    out.array(if with_values && !out.is_resp3() { count_given * 2 } else { count_given });
    let mut write = |field: FieldRef| {
        if with_values && out.is_resp3() {
            out.array(2);
        }
        out.bulk(field.name);
        if with_values {
            out.bulk(field.value);
        }
        if count < 0 { cx.check_reply_room(out, 0) } else { Ok(()) }
    };
    let mut seen = HashSet::new();
    match count < 0 || wanted < len / 3 {
        true => {
            random_fields(hash).filter(|it| count < 0 || seen.insert(it.name)).take(count_given).try_for_each(write)
        }
        false if wanted >= len => hash.iter().take(count_given).try_for_each(write),
        false => fastrand::choose_multiple(hash.iter(), wanted).into_iter().try_for_each(&mut write),
    }
}

/// Random fields without end, unless there are none.
fn random_fields(live: Live<'_>) -> impl Iterator<Item = FieldRef<'_>> {
    // Where most fields have expired, drawing until a live one turns up could take long.
    let is_mostly_live = live.hash.is_some_and(|hash| live.len() > hash.len() / 4);
    let listed: Vec<_> = if is_mostly_live { Vec::new() } else { live.iter().collect() };
    let draw = move || if is_mostly_live { live.hash?.random() } else { fastrand::choice(&listed).copied() };
    std::iter::from_fn(draw).filter(move |field| live.keeps(field.deadline))
}
