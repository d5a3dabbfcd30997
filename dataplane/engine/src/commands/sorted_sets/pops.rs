//! Popping the lowest or highest members of sorted sets.

use redshank_store::value::{End, Scored, ScoredIter, SortedSet};

use super::Layout;
use crate::commands::{popping::MultiPop, prelude::*};

/// Shows the members to `write` and removes them. Tells how many there were, if the key exists.
fn pop(cx: &mut Timeless, key: Key, end: End, count: usize, write: impl FnOnce(ScoredIter)) -> Result<Option<usize>> {
    cx.update(key, Event::sorted_set(if end == End::Front { "zpopmin" } else { "zpopmax" }), |set: &mut SortedSet| {
        let count = count.min(set.len());
        let ranks = if end == End::Front { 0..count } else { set.len() - count..set.len() };
        write(set.range(ranks.clone(), end));
        set.remove_ranks(ranks);
        Ok(count)
    })
}

fn pop_command(end: End) -> &'static [u8] {
    if end == End::Front { b"ZPOPMIN" } else { b"ZPOPMAX" }
}

pub fn zpop(cx: &mut Timeless, mut args: Args, out: &mut Reply, end: End) -> Result {
    let key = args.key()?;
    let (count, layout) = match args.len() {
        0 => (1, Layout::Flat),
        1 => (args.size()?, Layout::of(true, out)),
        _ => return Err(Error::SYNTAX),
    };
    if pop(cx, key, end, count, |members| layout.write(out, members))?.is_none() {
        out.array(0);
    }
    Ok(())
}

pub fn blocking_pop(mut cx: Rewriter, args: Args, out: &mut Reply, end: End) -> Result<Effect> {
    let Some(key) = MultiPop::read_plain(&cx, args, end)?.find::<SortedSet>(&mut cx, out)? else {
        return Ok(cx.unchanged());
    };
    out.array(3);
    out.bulk(key.bytes());
    pop(&mut cx.timeless(), key, end, 1, |members| {
        for Scored { member, score } in members {
            out.bulk(member);
            out.double(score);
        }
    })?;
    Ok(cx.log(&[pop_command(end), key.bytes()]))
}

pub fn zmpop(mut cx: Rewriter, args: Args, out: &mut Reply, blocking: bool) -> Result<Effect> {
    let request = MultiPop::read_counted(&cx, args, ["MIN", "MAX"], blocking)?;
    let Some(key) = request.find::<SortedSet>(&mut cx, out)? else { return Ok(cx.unchanged()) };
    out.array(2);
    out.bulk(key.bytes());
    let taken = pop(&mut cx.timeless(), key, request.end, request.count, |members| Layout::Pairs.write(out, members))?
        .unwrap_or(0);
    Ok(cx.log(&[pop_command(request.end), key.bytes(), itoa::Buffer::new().format(taken).as_bytes()]))
}
