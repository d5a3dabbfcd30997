//! Intersections, unions and differences of sorted sets. A plain set counts as one in which every score is 1.

use foldhash::HashMap;
use redshank_resp::number::parse_double;
use redshank_store::{
    Entry, ValueRef,
    value::{Member, Scored, Set, SortedSet},
};

use super::Layout;
use crate::commands::prelude::*;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Operation {
    Intersection,
    Union,
    Difference,
}

/// What becomes of the result.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Use {
    List,
    Store,
    Count,
}

/// At most one of the two is there.
#[derive(Clone, Copy)]
struct Input<'a> {
    sorted: Option<&'a SortedSet>,
    plain: Option<&'a Set>,
    weight: f64,
    /// AGGREGATE COUNT: every score is taken to be 1.
    only_counts: bool,
}

impl<'a> Input<'a> {
    fn of(entry: Option<&'a Entry>) -> Result<Self> {
        let (sorted, plain) = match entry.map(Entry::value) {
            Some(ValueRef::SortedSet(set)) => (Some(set), None),
            Some(ValueRef::Set(set)) => (None, Some(set)),
            Some(_) => return Err(Error::WRONG_TYPE),
            None => (None, None),
        };
        Ok(Self { sorted, plain, weight: 1.0, only_counts: false })
    }

    fn len(&self) -> usize {
        self.sorted.map_or(0, SortedSet::len) + self.plain.map_or(0, Set::len)
    }

    /// It is NaN for an infinity times zero.
    fn weighted(&self, score: f64) -> f64 {
        if self.only_counts { self.weight } else { score * self.weight }
    }

    fn score(&self, member: &[u8]) -> Option<f64> {
        let plain = || self.plain?.contains(member).then_some(1.0);
        self.sorted.and_then(|set| set.score(member)).or_else(plain).map(|score| self.weighted(score))
    }

    fn iter(self) -> impl Iterator<Item = (Member<'a>, f64)> {
        let sorted = self.sorted.into_iter().flat_map(SortedSet::iter).map(|it| (it.member.into(), it.score));
        let plain = self.plain.into_iter().flat_map(Set::iter).map(|member| (member, 1.0));
        sorted.chain(plain).map(move |(member, score)| (member, zero_for_nan(self.weighted(score))))
    }
}

fn zero_for_nan(score: f64) -> f64 {
    if score.is_nan() { 0.0 } else { score }
}

struct Query<'a> {
    /// The smallest first, except for a difference.
    inputs: Vec<Input<'a>>,
    aggregate: fn(f64, f64) -> f64,
    with_scores: bool,
    limit: usize,
}

impl<'a> Query<'a> {
    fn read(cx: &'a mut Timeless, mut args: Args, operation: Operation, usage: Use) -> Result<Self> {
        let count = usize::try_from(args.int()?).ok().filter(|count| *count > 0);
        let count = count
            .ok_or_else(|| Error::new(format_args!("at least 1 input key is needed for '{}' command", cx.name())))?;
        let keys: Vec<Key> = args.front(count)?.keys().collect();
        let inputs = cx.entries(&keys).into_iter().map(Input::of).collect::<Result<_>>()?;
        let mut query = Self { inputs, aggregate: sum, with_scores: false, limit: 0 };
        let has_arithmetic = operation != Operation::Difference && usage != Use::Count;
        while let Some(word) = args.option() {
            match &*word {
                b"WEIGHTS" if has_arithmetic => {
                    for (input, text) in query.inputs.iter_mut().zip(args.front(count)?) {
                        input.weight = parse_double(text).ok_or(Error::fixed("ERR weight value is not a float"))?;
                    }
                }
                b"AGGREGATE" if has_arithmetic => {
                    let way = args.word()?;
                    query.inputs.iter_mut().for_each(|input| input.only_counts = &*way == b"COUNT");
                    query.aggregate = match &*way {
                        b"SUM" | b"COUNT" => sum,
                        b"MIN" => |so_far, score| if score < so_far { score } else { so_far },
                        b"MAX" => |so_far, score| if score > so_far { score } else { so_far },
                        _ => return Err(Error::SYNTAX),
                    }
                }
                b"WITHSCORES" if usage == Use::List => query.with_scores = true,
                b"LIMIT" if usage == Use::Count => {
                    query.limit = args.int_or(0..=i64::MAX, "ERR LIMIT can't be negative")? as usize;
                }
                _ => return Err(Error::SYNTAX),
            }
        }
        if operation != Operation::Difference {
            query.inputs.sort_by_key(Input::len);
        }
        Ok(query)
    }

    fn intersection(&self) -> impl Iterator<Item = (Member<'a>, f64)> {
        self.inputs[0].iter().filter_map(|(member, score)| {
            let add = |so_far, input: &Input| Some((self.aggregate)(so_far, input.score(&member)?));
            Some((member, self.inputs[1..].iter().try_fold(score, add)?))
        })
    }

    fn union(&self) -> HashMap<Member<'a>, f64> {
        let mut scores = HashMap::default();
        scores.reserve(self.inputs.last().map_or(0, Input::len));
        for (member, score) in self.inputs.iter().flat_map(|input| input.iter()) {
            scores.entry(member).and_modify(|so_far| *so_far = (self.aggregate)(*so_far, score)).or_insert(score);
        }
        scores
    }

    fn difference(&self) -> Vec<(Member<'a>, f64)> {
        let (first, others) = (self.inputs[0], &self.inputs[1..]);
        // With many small inputs, going through them is quicker than a look in each for every member.
        if first.len().saturating_mul(others.len()) > 4 * (first.len() + others.iter().map(Input::len).sum::<usize>()) {
            let mut scores: HashMap<_, _> = first.iter().collect();
            others.iter().flat_map(|input| input.iter()).for_each(|(member, _)| _ = scores.remove(&member));
            return scores.into_iter().collect();
        }
        first.iter().filter(|(member, _)| others.iter().all(|input| input.score(member).is_none())).collect()
    }

    /// The result, in the order of a sorted set.
    fn run(&self, operation: Operation) -> Vec<(Member<'a>, f64)> {
        let mut members: Vec<_> = match operation {
            Operation::Intersection => self.intersection().collect(),
            Operation::Union => self.union().into_iter().collect(),
            Operation::Difference => self.difference(),
        };
        members.sort_unstable_by(|(a, a_score), (b, b_score)| {
            (a_score + 0.0).total_cmp(&(b_score + 0.0)).then_with(|| a[..].cmp(b))
        });
        members
    }
}

fn sum(so_far: f64, score: f64) -> f64 {
    zero_for_nan(so_far + score)
}

fn scored<'a>(members: &'a [(Member, f64)]) -> impl ExactSizeIterator<Item = Scored<'a>> {
    members.iter().map(|(member, score)| Scored { member, score: *score })
}

pub fn list(cx: &mut Context, args: Args, out: &mut Reply, operation: Operation) -> Result {
    let cx = &mut cx.timeless();
    let query = Query::read(cx, args, operation, Use::List)?;
    Layout::of(query.with_scores, out).write(out, scored(&query.run(operation)));
    Ok(())
}

pub fn store(cx: &mut Timeless, mut args: Args, out: &mut Reply, operation: Operation) -> Result {
    let (destination, thresholds) = (args.key()?, cx.thresholds());
    let set = super::collect(scored(&Query::read(cx, args, operation, Use::Store)?.run(operation)), &thresholds);
    out.count(set.len());
    cx.store(destination, set, Event::sorted_set(cx.name()));
    Ok(())
}

pub fn zintercard(cx: &mut Context, args: Args, out: &mut Reply) -> Result {
    let cx = &mut cx.timeless();
    let query = Query::read(cx, args, Operation::Intersection, Use::Count)?;
    out.count(query.intersection().take(if query.limit == 0 { usize::MAX } else { query.limit }).count());
    Ok(())
}
