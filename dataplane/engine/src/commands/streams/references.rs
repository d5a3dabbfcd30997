//! XDELEX and XACKDEL, which delete entries with regard to the groups that refer to them.

use redshank_store::value::{
    Stream,
    stream::{Groups, References, StreamId},
};

use super::ids;
use crate::commands::prelude::*;

/// The reply for one id.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Fate {
    Unknown = -1,
    Deleted = 1,
    StillNeeded = 2,
}

pub fn policy_named(word: &[u8]) -> Option<References> {
    match word {
        b"KEEPREF" => Some(References::Keep),
        b"DELREF" => Some(References::Delete),
        b"ACKED" => Some(References::Respect),
        _ => None,
    }
}

/// The option to log. Other servers know none but for the default, which needs none.
pub fn name_of(policy: References) -> Option<&'static [u8]> {
    match policy {
        References::Keep => None,
        References::Delete => Some(b"DELREF"),
        References::Respect => Some(b"ACKED"),
    }
}

fn parse(mut args: Args) -> Result<(References, Args)> {
    const TOO_FEW: Error = Error::fixed("ERR The `numids` parameter must match the number of arguments");
    let (mut policy, mut ids) = (None, None);
    while let Some(word) = args.option() {
        match policy_named(&word) {
            Some(named) if policy.is_none() => policy = Some(named),
            None if &*word == b"IDS" && !args.is_empty() => {
                let count = args.int_or(1..=i64::MAX, "ERR Number of IDs must be a positive integer")?;
                ids = Some(args.front(count as usize).map_err(|_| TOO_FEW)?);
            }
            _ => return Err(Error::SYNTAX),
        }
    }
    Ok((policy.unwrap_or_default(), ids.ok_or(Error::fixed("ERR IDS option is required"))?))
}

pub fn xdelex(cx: &mut Timeless, mut args: Args, out: &mut Reply) -> Result {
    delete(cx, args.key()?, None, args, out)
}

pub fn xackdel(cx: &mut Timeless, mut args: Args, out: &mut Reply) -> Result {
    delete(cx, args.key()?, Some(args.bytes()?), args, out)
}

/// With a `group`, it deletes only what it can first acknowledge there.
fn delete(cx: &mut Timeless, key: Key, group: Option<&[u8]>, args: Args, out: &mut Reply) -> Result {
    let exists = cx.read::<Stream>(key)?.is_some_and(|it| group.is_none_or(|name| it.groups.contains_key(name)));
    let (policy, texts) = parse(args)?;
    let mut fates = vec![Fate::Unknown; texts.len()];
    if exists {
        let ids = texts.map(ids::exact).collect::<Result<Vec<_>>>()?;
        cx.update(key, Event::BOOKKEEPING, |Stream { groups, .. }: &mut Stream| {
            let mut changes = 0;
            fates = ids.iter().map(|id| settle(groups, group, policy, *id, &mut changes)).collect();
            Ok(changes)
        })?;
        cx.update(key, Event::stream("xdel"), |Stream { entries, .. }: &mut Stream| {
            let before = entries.len();
            for (id, fate) in ids.iter().zip(&mut fates).filter(|(_, fate)| **fate == Fate::Deleted) {
                // One that was pending counts as deleted even if it had gone before.
                if !entries.remove(*id) && group.is_none() {
                    *fate = Fate::Unknown;
                }
            }
            Ok(before - entries.len())
        })?;
    }
    out.array(fates.len());
    fates.into_iter().for_each(|fate| out.int(fate as i64));
    Ok(())
}

/// Changes the pending lists, and tells what is to become of the entry.
fn settle(groups: &mut Groups, group: Option<&[u8]>, policy: References, id: StreamId, changes: &mut usize) -> Fate {
    if let Some(name) = group {
        if !groups.get_mut(name).is_some_and(|mut group| group.acknowledge(id)) {
            return Fate::Unknown;
        }
        *changes += 1;
    }
    match policy {
        References::Respect if groups.need(id) => return Fate::StillNeeded,
        References::Delete => *changes += usize::from(groups.forget(id)),
        _ => {}
    }
    Fate::Deleted
}
