//! Arrays as logs and rings, which are written at the cursor. A ring's size is not kept: each ARRING names it.

use redshank_store::value::{Array, End};

use super::indexes;
use crate::commands::prelude::*;

const ANY: std::ops::RangeInclusive<i64> = i64::MIN..=i64::MAX;

pub fn arnext(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    match cx.read::<Array>(args.key()?)?.map_or(0, |array| array.cursor) {
        cursor @ ..=Array::MAX_INDEX => indexes::write(out, cursor),
        _ => out.null(),
    }
    Ok(())
}

pub fn arseek(cx: &mut Timeless, mut args: Args, out: &mut Reply) -> Result {
    let (key, cursor) = (args.key()?, indexes::position(args.bytes()?)?);
    let moved = cx.update(key, Event::array("arseek"), |array: &mut Array| {
        array.cursor = cursor;
        Ok(true)
    })?;
    out.flag(moved.is_some());
    Ok(())
}

pub fn arinsert(cx: &mut Timeless, mut args: Args, out: &mut Reply) -> Result {
    let (key, count) = (args.key()?, args.len());
    let Changed(_, last) = cx.upsert(key, Event::array("arinsert"), |array: &mut Array| {
        let last = indexes::last_of(array.cursor, count).ok_or(Error::fixed("ERR insert index overflow"))?;
        (array.cursor..=last).zip(args).for_each(|(index, value)| _ = array.set(index, value));
        array.cursor = last + 1;
        Ok(Changed(count, last))
    })?;
    indexes::write(out, last);
    Ok(())
}

pub fn arring(cx: &mut Timeless, mut args: Args, out: &mut Reply) -> Result {
    let (key, size, count) = (args.key()?, args.int_or(ANY, "ERR invalid size")?, args.len());
    let size = u64::try_from(size).ok().filter(|size| *size > 0).ok_or(Error::fixed("ERR size must be positive"))?;
    let Changed(_, last) = cx.upsert(key, Event::array("arring"), |array: &mut Array| {
        let end = array.end();
        if size < end || (size > end && (1..end).contains(&array.cursor)) {
            *array = unwound(array, size);
        }
        for value in args {
            let index = array.cursor % size;
            array.set(index, value);
            array.cursor = index + 1;
        }
        Ok(Changed(count, array.cursor - 1))
    })?;
    indexes::write(out, last);
    Ok(())
}

/// The index of the last insertion, or if there has been none the highest. The array must have an element.
fn latest(array: &Array) -> u64 {
    array.cursor.checked_sub(1).unwrap_or(array.end() - 1)
}

/// The places from `newest` down to 0, and then from the highest index down, until there are `most`.
fn backwards(array: &Array, newest: u64, most: usize) -> impl Iterator<Item = Option<&[u8]>> {
    let down = move |low: u64, high: u64| array.places(low.max(high.saturating_sub(most as u64))..=high, End::Back);
    let wrapped = std::iter::once(()).flat_map(move |()| down(newest + 1, array.end() - 1));
    down(0, newest).chain(wrapped).take(most)
}

/// The newest elements of a ring, up to `size` and as far back as the first empty place, from index 0 on.
fn unwound(ring: &Array, size: u64) -> Array {
    let newest_first = || backwards(ring, latest(ring) % ring.end(), size as usize).map_while(|place| place);
    let mut array = Array::default();
    array.cursor = newest_first().count() as u64;
    (0..array.cursor).rev().zip(newest_first()).for_each(|(index, value)| _ = array.set(index, value));
    array
}

pub fn arlastitems(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let (key, count) = (args.key()?, args.int_or(ANY, "ERR invalid COUNT")?);
    let mut places = Vec::new();
    if count > 0 {
        if args.len() > 1 {
            return Err(cx.wrong_arity());
        }
        let is_newest_first = args.accept("REV");
        args.end()?;
        if let Some(array) = cx.read::<Array>(key)? {
            places.extend(backwards(array, latest(array), array.count().min(count as usize)));
        }
        if !is_newest_first {
            places.reverse();
        }
    }
    out.array(places.len());
    places.into_iter().for_each(|place| out.bulk_or_null(place));
    Ok(())
}
