//! Intersections, unions and differences of sets. A missing key is an empty set.

use foldhash::HashSet;
use redshank_store::value::{Member, Set};

use crate::commands::prelude::*;

#[derive(Clone, Copy)]
pub enum Operation {
    Intersection,
    Union,
    Difference,
}

fn intersection<'a>(sets: Vec<Option<&'a Set>>) -> impl Iterator<Item = Member<'a>> {
    let mut sets: Vec<&Set> = sets.into_iter().collect::<Option<_>>().unwrap_or_default();
    sets.sort_by_key(|set| set.len());
    let smallest = sets.first().copied().into_iter().flat_map(Set::iter);
    smallest.filter(move |member| sets[1..].iter().all(|set| set.contains(member)))
}

fn union<'a>(sets: &[Option<&'a Set>]) -> Vec<Member<'a>> {
    let mut seen = HashSet::default();
    let mut members: Vec<_> = sets.iter().flatten().flat_map(|set| set.iter()).filter(|it| seen.insert(*it)).collect();
    // Sets of integers list theirs in order, and users have come to expect that of a union too.
    if members.iter().all(|member| member.as_stored_integer().is_some()) {
        members.sort_unstable_by_key(Member::as_stored_integer);
    }
    members
}

fn difference<'a>(first: &'a Set, others: &[Option<&'a Set>]) -> Vec<Member<'a>> {
    let others = || others.iter().flatten();
    // With many small sets, one look in all of their members is quicker than a look in each set.
    if first.len().saturating_mul(others().count()) > 4 * others().map(|set| set.len()).sum::<usize>() {
        let excluded: HashSet<Member> = others().flat_map(|set| set.iter()).collect();
        return first.iter().filter(|member| !excluded.contains(member)).collect();
    }
    first.iter().filter(|member| !others().any(|set| set.contains(member))).collect()
}

fn combine<'a>(cx: &'a mut Timeless, keys: Args, operation: Operation) -> Result<Vec<Member<'a>>> {
    let sets = cx.read_all::<Set>(&keys.keys().collect::<Vec<_>>())?;
    Ok(match (operation, &sets[..]) {
        (Operation::Intersection, _) => intersection(sets).collect(),
        (Operation::Union, _) => union(&sets),
        (Operation::Difference, [Some(first), others @ ..]) => difference(first, others),
        (Operation::Difference, _) => Vec::new(),
    })
}

pub fn list(cx: &mut Context, args: Args, out: &mut Reply, operation: Operation) -> Result {
    let cx = &mut cx.timeless();
    let members = combine(cx, args, operation)?;
    out.set(members.len());
    members.into_iter().for_each(|member| out.bulk(member));
    Ok(())
}

pub fn store(cx: &mut Timeless, mut args: Args, out: &mut Reply, operation: Operation) -> Result {
    let (destination, thresholds, mut set) = (args.key()?, cx.thresholds(), Set::default());
    combine(cx, args, operation)?.iter().for_each(|member| _ = set.insert(member, &thresholds));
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
    let members = intersection(cx.read_all::<Set>(&keys.keys().collect::<Vec<_>>())?);
    out.count(members.take(if limit == 0 { usize::MAX } else { limit }).count());
    Ok(())
}
