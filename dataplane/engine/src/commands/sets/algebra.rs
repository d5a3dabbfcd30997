//! Intersections, unions and differences of sets. A missing key is an empty set.

use foldhash::HashSet;
use redshank_store::value::{Member, Set};
use smallvec::SmallVec;

use crate::commands::prelude::*;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Operation {
    Intersection,
    Union,
    Difference,
}

/// The most members that are sifted together.
const BLOCK: usize = 256;
/// With up to this many sets, working on each in turn is quicker than making a table of all their members.
const FEW: usize = 4;

/// Gives `take` the members of `set` that all the others have, or else that none has, until it has had `enough`.
fn sift<'a>(set: &'a Set, others: &[&Set], keeps_present: bool, enough: usize, mut take: impl FnMut(&[Member<'a>])) {
    let (mut room, mut taken) = (enough.min(BLOCK), 0);
    let mut block = Vec::with_capacity(room.min(set.len()));
    let mut flush = |block: &mut Vec<Member<'a>>| {
        for other in others {
            if block.is_empty() {
                break;
            }
            other.sift(block, keeps_present);
        }
        take(block);
        taken += block.len();
        block.clear();
        (taken < enough).then_some(())
    };
    let push = |member| {
        block.push(member);
        if block.len() < room {
            return Some(());
        }
        room = BLOCK.min(2 * room);
        flush(&mut block)
    };
    if set.iter().try_for_each(push).is_some() {
        flush(&mut block);
    }
}

/// The sets of an intersection, the smallest first. There are none if one is missing.
fn by_size(sets: Vec<Option<&Set>>) -> Vec<&Set> {
    let mut sets: Vec<&Set> = sets.into_iter().collect::<Option<_>>().unwrap_or_default();
    sets.sort_by_key(|set| set.len());
    sets
}

fn intersection<'a>(sets: &[&'a Set]) -> Vec<Member<'a>> {
    let Some((smallest, others)) = sets.split_first() else { return Vec::new() };
    let mut members = Vec::new();
    sift(smallest, others, true, usize::MAX, |found| members.extend_from_slice(found));
    members
}

fn union<'a>(sets: &[&'a Set]) -> Vec<Member<'a>> {
    let largest = sets.iter().map(|set| set.len()).max().unwrap_or(0);
    if sets.len() > FEW || !sets.iter().all(|set| set.is_quick_to_search()) {
        let mut seen = HashSet::with_capacity_and_hasher(largest, <_>::default());
        return sets.iter().flat_map(|set| set.iter()).filter(|member| seen.insert(*member)).collect();
    }
    let mut members = Vec::with_capacity(sets.iter().map(|set| set.len()).sum());
    for (at, set) in sets.iter().enumerate() {
        sift(set, &sets[..at], false, usize::MAX, |found| members.extend_from_slice(found));
    }
    members
}

fn difference<'a>(first: &'a Set, others: &[&'a Set]) -> Vec<Member<'a>> {
    // With many small sets, one look in all of their members is quicker than a look in each set.
    if first.len().saturating_mul(others.len()) > 4 * others.iter().map(|set| set.len()).sum::<usize>() {
        let excluded: HashSet<Member> = others.iter().flat_map(|set| set.iter()).collect();
        return first.iter().filter(|member| !excluded.contains(member)).collect();
    }
    let mut members = Vec::new();
    sift(first, others, false, usize::MAX, |found| members.extend_from_slice(found));
    members
}

/// The result in rising order, if the sets are few and all kept as integers. They need not be spelled out to be compared.
fn of_integers(sets: &[&Set], operation: Operation) -> Option<Vec<i64>> {
    let (first, others) =
        sets.split_first().filter(|_| sets.len() <= FEW && sets.iter().all(|set| set.integers().is_some()))?;
    let mut values: Vec<i64> = first.integers()?.collect();
    for other in others {
        match operation {
            Operation::Union => values.extend(other.integers()?),
            _ => values.retain(|value| other.has_integer(*value) == (operation == Operation::Intersection)),
        }
    }
    if operation == Operation::Union {
        values.sort();
        values.dedup();
    }
    Some(values)
}

enum Combined<'a> {
    Integers(Vec<i64>),
    Members(Vec<Member<'a>>),
}

fn combine<'a>(cx: &'a mut Timeless, keys: Args, operation: Operation) -> Result<Combined<'a>> {
    let sets = cx.read_all::<Set>(&keys.keys().collect::<SmallVec<[_; 4]>>())?;
    let sets = match operation {
        Operation::Intersection => by_size(sets),
        Operation::Difference if sets[0].is_none() => Vec::new(),
        _ => sets.into_iter().flatten().collect(),
    };
    if let Some(values) = of_integers(&sets, operation) {
        return Ok(Combined::Integers(values));
    }
    Ok(Combined::Members(match (operation, &sets[..]) {
        (Operation::Intersection, _) => intersection(&sets),
        (Operation::Union, _) => {
            let mut members = union(&sets);
            // Sets of integers list theirs in order, and users have come to expect that of a union too.
            if members.iter().all(|member| member.as_stored_integer().is_some()) {
                members.sort_unstable_by_key(Member::as_stored_integer);
            }
            members
        }
        (Operation::Difference, [first, others @ ..]) => difference(first, others),
        (Operation::Difference, []) => Vec::new(),
    }))
}

pub fn list(cx: &mut Context, args: Args, out: &mut Reply, operation: Operation) -> Result {
    match combine(&mut cx.timeless(), args, operation)? {
        Combined::Integers(values) => {
            out.set(values.len());
            values.into_iter().for_each(|value| out.bulk(itoa::Buffer::new().format(value)));
        }
        Combined::Members(members) => {
            out.set(members.len());
            members.iter().for_each(|member| out.bulk(member));
        }
    }
    Ok(())
}

pub fn store(cx: &mut Timeless, mut args: Args, out: &mut Reply, operation: Operation) -> Result {
    let (destination, thresholds) = (args.key()?, cx.thresholds());
    let set = match combine(cx, args, operation)? {
        Combined::Integers(values) => Set::of_integers(&values, &thresholds).unwrap_or_else(|| {
            Set::of_distinct(&values.into_iter().map(Member::from).collect::<Vec<_>>(), &thresholds)
        }),
        Combined::Members(members) => Set::of_distinct(&members, &thresholds),
    };
    out.count(set.len());
    let event = match operation {
        Operation::Intersection => "sinterstore",
        Operation::Union => "sunionstore",
        Operation::Difference => "sdiffstore",
    };
    cx.store(destination, set, Event::set(event));
    Ok(())
}

pub fn sintercard(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let count = args.int_or(1..=i64::MAX, "ERR numkeys should be greater than 0")? as usize;
    let keys =
        args.front(count).map_err(|_| Error::fixed("ERR Number of keys can't be greater than number of args"))?;
    let mut limit = 0;
    while args.accept("LIMIT") {
        limit = args.int_or(0..=i64::MAX, "ERR LIMIT can't be negative")? as usize;
    }
    args.end()?;
    let sets = by_size(cx.read_all::<Set>(&keys.keys().collect::<SmallVec<[_; 4]>>())?);
    let (limit, mut count) = (if limit == 0 { usize::MAX } else { limit }, 0);
    if let Some((smallest, others)) = sets.split_first() {
        sift(smallest, others, true, limit, |found| count += found.len());
    }
    out.count(count.min(limit));
    Ok(())
}
