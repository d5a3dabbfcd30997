//! Pushing, popping and moving at the ends of lists.

use redshank_store::{
    Kind,
    value::{End, List, Thresholds},
};

use crate::commands::{
    popping::{self, EndWords, MultiPop},
    prelude::*,
};

const ENDS: EndWords = ["LEFT", "RIGHT"];

#[inline]
fn push_event(end: End) -> Event {
    Event::list(if end == End::Front { "lpush" } else { "rpush" })
}

#[inline]
fn pop_event(end: End) -> Event {
    Event::list(if end == End::Front { "lpop" } else { "rpop" })
}

fn pop_command(end: End) -> &'static [u8] {
    if end == End::Front { b"LPOP" } else { b"RPOP" }
}

/// Gives the new length.
#[inline]
fn push_all(list: &mut List, end: End, elements: Args, thresholds: &Thresholds) -> Changed<usize> {
    let count = elements.len();
    elements.for_each(|element| list.push(end, element, thresholds));
    Changed(count, list.len())
}

#[inline]
pub fn push(cx: &mut Timeless, mut args: Args, out: &mut Reply, end: End) -> Result {
    let (key, thresholds) = (args.key()?, cx.thresholds());
    out.count(cx.upsert(key, push_event(end), |list| Ok(push_all(list, end, args, &thresholds)))?.1);
    Ok(())
}

pub fn pushx(cx: &mut Timeless, mut args: Args, out: &mut Reply, end: End) -> Result {
    let (key, thresholds) = (args.key()?, cx.thresholds());
    let pushed = cx.update(key, push_event(end), |list| Ok(push_all(list, end, args, &thresholds)))?;
    out.count(pushed.map_or(0, |Changed(_, len)| len));
    Ok(())
}

/// Pops into the reply: an array with a count, and otherwise one element. Tells how many, if the key exists.
#[inline]
fn pop_into(cx: &mut Timeless, key: Key, end: End, count: Option<usize>, out: &mut Reply) -> Result<Option<usize>> {
    let thresholds = cx.thresholds();
    cx.update(key, pop_event(end), |list: &mut List| {
        let taken = count.unwrap_or(1).min(list.len());
        if count.is_some() {
            out.array(taken);
        }
        list.iter_from(end, 0).take(taken).for_each(|element| out.bulk(element));
        list.trim(end, taken, &thresholds);
        Ok(taken)
    })
}

pub fn pop(cx: &mut Timeless, mut args: Args, out: &mut Reply, end: End) -> Result {
    let key = args.key()?;
    let count = match args.len() {
        0 => None,
        1 => Some(args.size()?),
        _ => return Err(cx.wrong_arity()),
    };
    match (pop_into(cx, key, end, count, out)?, count) {
        (None, None) => out.null(),
        (None, Some(_)) => out.null_array(),
        _ => {}
    }
    Ok(())
}

pub fn blocking_pop(mut cx: Rewriter, args: Args, out: &mut Reply, end: End) -> Result<Effect> {
    let Some(key) = MultiPop::read_plain(&cx, args, end)?.find::<List>(&mut cx, out)? else {
        return Ok(cx.unchanged());
    };
    out.array(2);
    out.bulk(key.bytes());
    pop_into(&mut cx.timeless(), key, end, None, out)?;
    Ok(cx.log(&[pop_command(end), key.bytes()]))
}

pub fn lmpop(mut cx: Rewriter, args: Args, out: &mut Reply, blocking: bool) -> Result<Effect> {
    let pop = MultiPop::read_counted(&cx, args, ENDS, blocking)?;
    let Some(key) = pop.find::<List>(&mut cx, out)? else { return Ok(cx.unchanged()) };
    out.array(2);
    out.bulk(key.bytes());
    let taken = pop_into(&mut cx.timeless(), key, pop.end, Some(pop.count), out)?.unwrap_or(0);
    Ok(cx.log(&[pop_command(pop.end), key.bytes(), itoa::Buffer::new().format(taken).as_bytes()]))
}

/// Also BLMOVE, which has a timeout after the same arguments.
pub fn lmove(mut cx: Rewriter, mut args: Args, out: &mut Reply) -> Result<Effect> {
    let keys = [args.key()?, args.key()?];
    let [from, to] = [0, 1].map(|index| args.peek(index).unwrap_or_default());
    let ends = [popping::end(&mut args, ENDS)?, popping::end(&mut args, ENDS)?];
    move_or_wait(&mut cx, keys, ends, args, out)?;
    Ok(cx.log(&[b"LMOVE", keys[0].bytes(), keys[1].bytes(), from, to]))
}

/// Also BRPOPLPUSH.
pub fn rpoplpush(mut cx: Rewriter, mut args: Args, out: &mut Reply) -> Result<Effect> {
    let keys = [args.key()?, args.key()?];
    move_or_wait(&mut cx, keys, [End::Back, End::Front], args, out)?;
    Ok(cx.log(&[b"RPOPLPUSH", keys[0].bytes(), keys[1].bytes()]))
}

/// `rest` has the timeout, if the command may wait.
fn move_or_wait(cx: &mut Context, keys: [Key; 2], ends: [End; 2], mut rest: Args, out: &mut Reply) -> Result {
    let ([source, destination], [from, to], thresholds) = (keys, ends, cx.thresholds());
    let wait = (!rest.is_empty()).then(|| rest.timeout_in_seconds(cx)).transpose()?;
    let Some(element) = cx.read::<List>(source)?.and_then(|list| list.iter_from(from, 0).next()).map(Vec::from) else {
        match wait {
            Some(timeout) if cx.can_block() => _ = cx.block([source], Kind::List, timeout),
            _ => out.null(),
        }
        return Ok(());
    };
    // The push comes first: it is what can fail, and a list that is rotated must never be empty.
    cx.upsert(destination, push_event(to), |list: &mut List| {
        list.push(to, &element, &thresholds);
        Ok(true)
    })?;
    pop_into(&mut cx.timeless(), source, from, None, out)?;
    // Save points count a move as one change.
    cx.frame.changes = 1;
    Ok(())
}
