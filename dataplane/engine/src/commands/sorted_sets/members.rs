//! Adding, removing and looking up the members of a sorted set.

use redshank_resp::number::{DoubleText, parse_double};
use redshank_store::value::{End, Scored, SortedSet};
use smallvec::SmallVec;

use crate::Chance;
use crate::commands::{
    prelude::*,
    sampling::{Sample, Source},
    scan,
};

/// The options of ZADD.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct AddOptions {
    pub only_new: bool,
    pub only_existing: bool,
    pub only_higher: bool,
    pub only_lower: bool,
    /// The reply counts changed members too.
    pub count_changed: bool,
    pub increment: bool,
}

impl AddOptions {
    #[inline]
    fn read(args: &mut Args, increment: bool) -> Result<Self> {
        let mut options = Self { increment, ..Self::default() };
        while args.peek(0).and_then(<[u8]>::first).is_some_and(u8::is_ascii_alphabetic) {
            let option = match &*args.clone().word()? {
                b"NX" => &mut options.only_new,
                b"XX" => &mut options.only_existing,
                b"GT" => &mut options.only_higher,
                b"LT" => &mut options.only_lower,
                b"CH" => &mut options.count_changed,
                b"INCR" => &mut options.increment,
                _ => break,
            };
            *option = args.next().is_some();
        }
        let conditions = u8::from(options.only_new) + u8::from(options.only_higher) + u8::from(options.only_lower);
        Err(Error::fixed(match args.len() {
            len if len == 0 || len % 2 == 1 => return Err(Error::SYNTAX),
            _ if options.only_new && options.only_existing => {
                "ERR XX and NX options at the same time are not compatible"
            }
            _ if conditions > 1 => "ERR GT, LT, and/or NX options at the same time are not compatible",
            3.. if options.increment => "ERR INCR option supports a single increment-element pair",
            _ => return Ok(options),
        }))
    }

    /// The score that a member gets, unless a condition leaves it alone.
    fn new_score(self, old: Option<f64>, given: f64) -> Result<Option<f64>> {
        let Some(old) = old else { return Ok((!self.only_existing).then_some(given)) };
        let new = if self.increment { old + given } else { given };
        if new.is_nan() && !self.only_new {
            return Err(Error::fixed("ERR resulting score is not a number (NaN)"));
        }
        let is_refused = self.only_new || (self.only_higher && new <= old) || (self.only_lower && new >= old);
        Ok((!is_refused).then_some(new))
    }
}

/// Adds the members and writes the reply of ZADD.
#[inline]
pub fn add_all(cx: &mut Timeless, key: Key, options: AddOptions, members: &[Scored], out: &mut Reply) -> Result {
    let (event, thresholds) = (Event::sorted_set(if options.increment { "zincr" } else { "zadd" }), cx.thresholds());
    let (mut added, mut changed, mut last_score) = (0, 0, None);
    cx.upsert(key, event, |set: &mut SortedSet| {
        for &Scored { member, score } in members {
            let is_plain = options == AddOptions::default();
            last_score = if is_plain { Some(score) } else { options.new_score(set.score(member), score)? };
            let Some(score) = last_score else { continue };
            let old = set.set(member, score, &thresholds);
            added += usize::from(old.is_none());
            changed += usize::from(old != Some(score));
        }
        Ok(changed)
    })?;
    match options.increment {
        true => score_or_null(out, last_score),
        false => out.count(if options.count_changed { changed } else { added }),
    }
    Ok(())
}

#[inline]
pub fn zadd(cx: &mut Timeless, mut args: Args, out: &mut Reply, increment: bool) -> Result {
    let (key, options) = (args.key()?, AddOptions::read(&mut args, increment)?);
    let mut members = SmallVec::<[Scored; 4]>::new();
    for (score, member) in args.pairs() {
        members.push(Scored { member, score: parse_double(score).ok_or(Error::NOT_A_FLOAT)? });
    }
    add_all(cx, key, options, &members, out)
}

pub fn zrem(cx: &mut Timeless, mut args: Args, out: &mut Reply) -> Result {
    let key = args.key()?;
    let remove = |set: &mut SortedSet| Ok(args.filter(|member| set.remove(member)).count());
    out.count(cx.update(key, Event::sorted_set("zrem"), remove)?.unwrap_or(0));
    Ok(())
}

pub fn zcard(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    out.count(cx.read::<SortedSet>(args.key()?)?.map_or(0, SortedSet::len));
    Ok(())
}

fn score_or_null(out: &mut Reply, score: Option<f64>) {
    match score {
        Some(score) => out.double(score),
        None => out.null(),
    }
}

pub fn zscore(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let (set, member) = (cx.read::<SortedSet>(args.key()?)?, args.bytes()?);
    score_or_null(out, set.and_then(|set| set.score(member)));
    Ok(())
}

pub fn zmscore(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let set = cx.read::<SortedSet>(args.key()?)?;
    out.array(args.len());
    args.for_each(|member| score_or_null(out, set.and_then(|set| set.score(member))));
    Ok(())
}

pub fn zrank(cx: &mut Context, mut args: Args, out: &mut Reply, from: End) -> Result {
    if args.len() > 3 {
        return Err(cx.wrong_arity());
    }
    let (key, member, with_score) = (args.key()?, args.bytes()?, args.accept("WITHSCORE"));
    args.end()?;
    let found = cx.read::<SortedSet>(key)?.and_then(|set| {
        set.rank(member).map(|(rank, score)| (if from == End::Front { rank } else { set.len() - 1 - rank }, score))
    });
    match (found, with_score) {
        (Some((rank, score)), true) => {
            out.array(2);
            out.count(rank);
            out.double(score);
        }
        (Some((rank, _)), false) => out.count(rank),
        (None, true) => out.null_array(),
        (None, false) => out.null(),
    }
    Ok(())
}

pub fn zscan(cx: &mut Context, args: Args, out: &mut Reply) -> Result {
    scan::members(cx, args, out, |set: &SortedSet, cursor, scan, out| {
        let mut members = 0;
        let next = set.scan(cursor, scan.count, |Scored { member, score }| {
            if scan.matches(member) {
                members += 1;
                out.bulk(member);
                if !scan.names_only {
                    out.bulk(DoubleText::new(score).as_bytes());
                }
            }
        });
        (if scan.names_only { members } else { 2 * members }, next)
    })
}

pub fn zrandmember(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let key = args.key()?;
    let sample = (!args.is_empty()).then(|| Sample::read(args, Some("WITHSCORES"))).transpose()?;
    let (cx, set) = cx.read_shared::<SortedSet>(key)?;
    match (sample, set) {
        (Some(sample), Some(set)) => {
            sample.reply(cx, out, source(set, cx.chance()), |out, Scored { member, score }, with_score| {
                out.bulk(member);
                if with_score {
                    out.double(score);
                }
            })?
        }
        (Some(_), None) => out.array(0),
        (None, _) => out.bulk_or_null(set.and_then(|set| cx.chance().scored_of(set)).map(|scored| scored.member)),
    }
    Ok(())
}

fn source<'a>(
    set: &'a SortedSet,
    chance: Chance,
) -> Source<impl Iterator<Item = Scored<'a>>, impl Fn() -> Option<Scored<'a>>, impl Fn(Scored<'a>) -> &'a [u8]> {
    Source {
        len: set.len(),
        all: set.iter(),
        draw: move || chance.scored_of(set),
        name: |scored: Scored<'a>| scored.member,
    }
}
