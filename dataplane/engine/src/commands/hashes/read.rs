//! Reading fields.

use redshank_store::value::{FieldRef, Hash};

use super::Live;
use crate::Chance;
use crate::commands::{
    prelude::*,
    sampling::{Sample, Source},
    scan,
};

pub fn hget(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    out.bulk_or_null(Live::read(cx, args.key()?)?.get(args.bytes()?));
    Ok(())
}

pub fn hmget(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let (limit, hash) = (cx.output_limit(), Live::read(cx, args.key()?)?);
    out.array(args.len());
    while let Some(name) = args.next().filter(|_| out.len() < limit) {
        out.bulk_or_null(hash.get(name));
    }
    cx.enforce_output_limit(out);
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
    let sample = (!args.is_empty()).then(|| Sample::read(args, Some("WITHVALUES"))).transpose()?;
    let (cx, hash) = cx.read_shared(key)?;
    let live = Live { hash, horizon: cx.horizon() };
    let Some(sample) = sample else {
        out.bulk_or_null(drawer(live, cx.chance())().map(|field| field.name));
        return Ok(());
    };
    let source = Source { len: live.len(), all: live.iter(), draw: drawer(live, cx.chance()), name: name_of };
    sample.reply(cx, out, source, |out, field, with_value| {
        out.bulk(field.name);
        if with_value {
            out.bulk(field.value);
        }
    })
}

fn name_of(field: FieldRef<'_>) -> &[u8] {
    field.name
}

/// Gives a random field each time, unless there are none.
fn drawer<'a>(live: Live<'a>, chance: Chance) -> impl Fn() -> Option<FieldRef<'a>> {
    // Where most fields have expired, drawing until a live one turns up could take long.
    let mostly_live = live.hash.filter(|hash| live.len() > hash.len() / 4);
    let listed: Vec<_> = if mostly_live.is_some() { Vec::new() } else { live.iter().collect() };
    move || match mostly_live {
        Some(hash) => std::iter::from_fn(|| chance.field_of(hash)).find(|field| live.keeps(field.deadline)),
        None => chance.one_of(&listed).copied(),
    }
}
