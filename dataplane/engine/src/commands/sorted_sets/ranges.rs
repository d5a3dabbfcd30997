//! Counting, listing, storing and removing ranges of a sorted set.

use redshank_store::value::{End, ScoredIter, SortedSet};

use super::{
    Layout,
    bounds::{Bounds, By},
};
use crate::commands::prelude::*;

/// What ZRANGE and its like ask for.
struct Query<'a> {
    bounds: Bounds<'a>,
    from: End,
    skip: usize,
    most: usize,
    with_scores: bool,
}

impl<'a> Query<'a> {
    /// `form` is what the command's name has settled already, if it is one of the old forms.
    fn read(mut args: Args<'a>, form: Option<(By, End)>, may_have_scores: bool) -> Result<Self> {
        let (first, last) = (args.bytes()?, args.bytes()?);
        let ((mut by, mut from), mut with_scores, (mut offset, mut count)) = (form.unzip(), false, (0, -1));
        while let Some(word) = args.option() {
            match &*word {
                b"WITHSCORES" if may_have_scores => with_scores = true,
                b"LIMIT" if args.len() >= 2 => (offset, count) = (args.int()?, args.int()?),
                b"REV" if from.is_none() => from = Some(End::Back),
                b"BYLEX" if by.is_none() => by = Some(By::Lex),
                b"BYSCORE" if by.is_none() => by = Some(By::Score),
                _ => return Err(Error::SYNTAX),
            }
        }
        let (by, from) = (by.unwrap_or(By::Rank), from.unwrap_or(End::Front));
        if by == By::Rank && count != -1 {
            return Err(Error::new(
                "syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX",
            ));
        }
        if by == By::Lex && with_scores {
            return Err(Error::new("syntax error, WITHSCORES not supported in combination with BYLEX"));
        }
        let [skip, most] = [offset, count].map(|number| usize::try_from(number).unwrap_or(usize::MAX));
        let skip = if by == By::Rank { 0 } else { skip };
        Ok(Self { bounds: Bounds::parse(by, first, last, from)?, from, skip, most, with_scores })
    }

    fn run<'s>(&self, set: &'s SortedSet) -> ScoredIter<'s> {
        let ranks = self.bounds.ranks(set);
        let skip = self.skip.min(ranks.len());
        let len = self.most.min(ranks.len() - skip);
        let start = if self.from == End::Front { ranks.start + skip } else { ranks.end - skip - len };
        set.range(start..start + len, self.from)
    }
}

pub fn list(cx: &mut Context, mut args: Args, out: &mut Reply, form: Option<(By, End)>) -> Result {
    let (key, query) = (args.key()?, Query::read(args, form, true)?);
    match cx.read::<SortedSet>(key)? {
        Some(set) => Layout::of(query.with_scores, out).write(out, query.run(set)),
        None => out.array(0),
    }
    Ok(())
}

pub fn zrangestore(cx: &mut Timeless, mut args: Args, out: &mut Reply) -> Result {
    let (destination, source, thresholds) = (args.key()?, args.key()?, cx.thresholds());
    let query = Query::read(args, None, false)?;
    let set = super::collect(cx.read::<SortedSet>(source)?.into_iter().flat_map(|set| query.run(set)), &thresholds);
    out.count(set.len());
    cx.store(destination, set, Event::sorted_set("zrangestore"));
    Ok(())
}

pub fn count(cx: &mut Context, mut args: Args, out: &mut Reply, by: By) -> Result {
    let (key, bounds) = (args.key()?, Bounds::parse(by, args.bytes()?, args.bytes()?, End::Front)?);
    out.count(cx.read::<SortedSet>(key)?.map_or(0, |set| bounds.ranks(set).len()));
    Ok(())
}

pub fn remove(cx: &mut Timeless, mut args: Args, out: &mut Reply, by: By) -> Result {
    let (key, bounds) = (args.key()?, Bounds::parse(by, args.bytes()?, args.bytes()?, End::Front)?);
    let removed = cx.update(key, Event::sorted_set(cx.name()), |set: &mut SortedSet| {
        let ranks = bounds.ranks(set);
        set.remove_ranks(ranks.clone());
        Ok(ranks.len())
    })?;
    out.count(removed.unwrap_or(0));
    Ok(())
}
