//! Reading and changing arrays by index. A write checks all its indexes before it changes anything.

use redshank_store::value::Array;

use super::indexes::{self, Span, index};
use crate::commands::prelude::*;

/// The most places that ARGETRANGE replies with.
const MAX_RANGE: u64 = 1_000_000;
/// The bytes of an empty place in a reply.
const NULL_SIZE: usize = 5;

pub fn arcount(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    out.count(cx.read::<Array>(args.key()?)?.map_or(0, Array::count));
    Ok(())
}

pub fn arlen(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    indexes::write(out, cx.read::<Array>(args.key()?)?.map_or(0, Array::end));
    Ok(())
}

pub fn arget(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let (array, index) = (cx.read::<Array>(args.key()?)?, index(args.bytes()?)?);
    out.bulk_or_null(array.and_then(|array| array.get(index)));
    Ok(())
}

pub fn armget(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let (limit, array) = (cx.output_limit(), cx.read::<Array>(args.key()?)?);
    args.clone().try_for_each(|text| index(text).map(drop))?;
    out.array(args.len());
    while let Some(text) = args.next().filter(|_| out.len() < limit) {
        let index = index(text)?;
        out.bulk_or_null(array.and_then(|array| array.get(index)));
    }
    cx.enforce_output_limit(out);
    Ok(())
}

pub fn argetrange(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let (key, Span { indexes, from }) = (args.key()?, Span::read(&mut args)?);
    let (cx, array) = cx.read_shared::<Array>(key)?;
    let len = indexes.end() - indexes.start() + 1;
    if len > MAX_RANGE {
        return Err(Error::new(format_args!("range exceeds maximum of {MAX_RANGE} items")));
    }
    // Empty places cost the client nothing to name, and a transaction could name them again and again.
    cx.check_reply_room(out, len as usize * NULL_SIZE)?;
    out.array(len as usize);
    array.unwrap_or(&Array::default()).places(indexes, from).for_each(|place| out.bulk_or_null(place));
    Ok(())
}

/// Sets elements, and replies with how many of their places were empty.
fn set_each<'a>(
    cx: &mut Timeless,
    key: Key,
    event: Event,
    elements: impl Iterator<Item = (u64, &'a [u8])>,
    out: &mut Reply,
) -> Result {
    let Changed(_, filled) = cx.upsert(key, event, |array: &mut Array| {
        let (mut changes, mut filled) = (0, 0);
        for (index, value) in elements {
            changes += 1;
            filled += usize::from(array.set(index, value));
        }
        Ok(Changed(changes, filled))
    })?;
    out.count(filled);
    Ok(())
}

pub fn arset(cx: &mut Timeless, mut args: Args, out: &mut Reply) -> Result {
    let (key, first) = (args.key()?, index(args.bytes()?)?);
    let last = indexes::last_of(first, args.len()).ok_or(Error::fixed("ERR array index overflow"))?;
    set_each(cx, key, Event::array("arset"), (first..=last).zip(args), out)
}

pub fn armset(cx: &mut Timeless, mut args: Args, out: &mut Reply) -> Result {
    let key = args.key()?;
    if !args.len().is_multiple_of(2) {
        return Err(cx.wrong_arity());
    }
    let elements: Vec<_> = args.pairs().map(|(text, value)| Ok((index(text)?, value))).collect::<Result<_>>()?;
    set_each(cx, key, Event::array("armset"), elements.into_iter(), out)
}

pub fn ardel(cx: &mut Timeless, mut args: Args, out: &mut Reply) -> Result {
    let (key, indexes) = (args.key()?, args.map(index).collect::<Result<Vec<_>>>()?);
    let remove = |array: &mut Array| Ok(indexes.into_iter().map(|index| array.remove(index..=index)).sum());
    out.count(cx.update(key, Event::array("ardel"), remove)?.unwrap_or(0));
    Ok(())
}

pub fn ardelrange(cx: &mut Timeless, mut args: Args, out: &mut Reply) -> Result {
    let key = args.key()?;
    if !args.len().is_multiple_of(2) {
        return Err(cx.wrong_arity());
    }
    let spans: Vec<Span> = (0..args.len() / 2).map(|_| Span::read(&mut args)).collect::<Result<_>>()?;
    let remove = |array: &mut Array| Ok(spans.into_iter().map(|span| array.remove(span.indexes)).sum());
    out.count(cx.update(key, Event::array("ardelrange"), remove)?.unwrap_or(0));
    Ok(())
}
