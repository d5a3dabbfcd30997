//! Adding, removing and reading the members of one set.

use redshank_store::value::{Member, Set};

use crate::Chance;
use crate::commands::{
    prelude::*,
    sampling::{Sample, Source},
    scan,
};

const SADD: Event = Event::set("sadd");
const SREM: Event = Event::set("srem");

pub fn sadd(cx: &mut Timeless, mut args: Args, out: &mut Reply) -> Result {
    let (key, thresholds) = (args.key()?, cx.thresholds());
    out.count(cx.upsert(key, SADD, |set: &mut Set| Ok(args.filter(|member| set.insert(member, &thresholds)).count()))?);
    Ok(())
}

pub fn srem(cx: &mut Timeless, mut args: Args, out: &mut Reply) -> Result {
    let removed = cx.update(args.key()?, SREM, |set: &mut Set| Ok(args.filter(|member| set.remove(member)).count()))?;
    out.count(removed.unwrap_or(0));
    Ok(())
}

pub fn smove(cx: &mut Timeless, mut args: Args, out: &mut Reply) -> Result {
    let (source, destination, member, thresholds) = (args.key()?, args.key()?, args.bytes()?, cx.thresholds());
    let found = cx.read::<Set>(source)?.map(|set| set.contains(member));
    if found.is_some() {
        cx.read::<Set>(destination)?;
    }
    if found == Some(true) && source.bytes() != destination.bytes() {
        cx.update(source, SREM, |set: &mut Set| Ok(set.remove(member)))?;
        cx.upsert(destination, SADD, |set: &mut Set| Ok(set.insert(member, &thresholds)))?;
    }
    out.flag(found == Some(true));
    Ok(())
}

pub fn scard(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    out.count(cx.read::<Set>(args.key()?)?.map_or(0, Set::len));
    Ok(())
}

pub fn sismember(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let (set, member) = (cx.read::<Set>(args.key()?)?, args.bytes()?);
    out.flag(set.is_some_and(|set| set.contains(member)));
    Ok(())
}

pub fn smismember(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let set = cx.read::<Set>(args.key()?)?;
    out.array(args.len());
    args.for_each(|member| out.flag(set.is_some_and(|set| set.contains(member))));
    Ok(())
}

pub fn smembers(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let set = cx.read::<Set>(args.key()?)?;
    out.set(set.map_or(0, Set::len));
    set.into_iter().flat_map(Set::iter).for_each(|member| out.bulk(member));
    Ok(())
}

pub fn sscan(cx: &mut Context, args: Args, out: &mut Reply) -> Result {
    scan::members(cx, args, out, |set: &Set, cursor, scan, out| {
        let mut elements = 0;
        let next = set.scan(cursor, scan.count, |member| {
            if scan.matches(&member) {
                out.bulk(member);
                elements += 1;
            }
        });
        (elements, next)
    })
}

fn source<'a>(
    set: &'a Set,
    chance: Chance,
) -> Source<impl Iterator<Item = Member<'a>>, impl Fn() -> Option<Member<'a>>, impl Fn(Member<'a>) -> Member<'a>> {
    Source { len: set.len(), all: set.iter(), draw: move || chance.member_of(set), name: |member| member }
}

pub fn srandmember(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let key = args.key()?;
    let sample = match args.len() {
        0 => None,
        1 => Some(Sample::read(args, None)?),
        _ => return Err(Error::SYNTAX),
    };
    let (cx, set) = cx.read_shared::<Set>(key)?;
    match (sample, set) {
        (Some(sample), Some(set)) => {
            sample.reply(cx, out, source(set, cx.chance()), |out, member, _| out.bulk(member))?
        }
        (Some(_), None) => out.array(0),
        (None, _) => out.bulk_or_null(set.and_then(|set| cx.chance().member_of(set))),
    }
    Ok(())
}

pub fn spop(mut cx: Rewriter, mut args: Args, out: &mut Reply) -> Result<Effect> {
    /// How many members one logged command removes.
    const BATCH: usize = 1024;
    let (key, chance) = (args.key()?, cx.chance());
    let count = match args.len() {
        0 => None,
        1 => Some(args.size()?),
        _ => return Err(Error::SYNTAX),
    };
    let popped = cx.update(key, Event::set("spop"), |set: &mut Set| {
        let chosen: Vec<Vec<u8>> =
            source(set, chance).distinct(chance, count.unwrap_or(1)).iter().map(|member| member.to_vec()).collect();

        chosen.iter().for_each(|member| _ = set.remove(member));
        Ok(Changed(chosen.len(), (chosen, set.is_empty())))
    })?;
    let (popped, is_gone) = popped.map(|Changed(_, outcome)| outcome).unwrap_or_default();
    match count {
        Some(_) => out.set(popped.len()),
        None if popped.is_empty() => out.null(),
        None => {}
    }
    popped.iter().for_each(|member| out.bulk(member));
    if is_gone && count.is_some() {
        return Ok(cx.log_deletion(key));
    }
    Ok(cx.log_with(|log| {
        for members in popped.chunks(BATCH) {
            log.push(&[b"SREM", key.bytes()].into_iter().chain(members.iter().map(Vec::as_slice)).collect::<Vec<_>>());
        }
    }))
}
