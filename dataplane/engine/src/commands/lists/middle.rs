//! Reading and changing lists by index or by value.

use redshank_store::value::{End, List};

use crate::commands::{indexes, popping, prelude::*};

pub fn llen(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    out.count(cx.read::<List>(args.key()?)?.map_or(0, List::len));
    Ok(())
}

pub fn lindex(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    match cx.read::<List>(args.key()?)? {
        Some(list) => out.bulk_or_null(indexes::resolve(args.int()?, list.len()).and_then(|index| list.get(index))),
        None => out.null(),
    }
    Ok(())
}

pub fn lrange(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let (key, first, last) = (args.key()?, args.int()?, args.int()?);
    match cx.read::<List>(key)? {
        Some(list) => {
            let range = indexes::between(first, last, list.len());
            out.bulks(list.iter_from(End::Front, range.start).take(range.len()));
        }
        None => out.array(0),
    }
    Ok(())
}

/// The end that a signed count or rank starts from, and its size.
fn directed(number: i64) -> (End, usize) {
    (if number < 0 { End::Back } else { End::Front }, number.unsigned_abs() as usize)
}

/// No limit is given as 0.
fn limit(number: usize) -> usize {
    if number == 0 { usize::MAX } else { number }
}

pub fn lpos(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    const ZERO_RANK: Error = Error::fixed(
        "ERR RANK can't be zero: use 1 to start from the first match, 2 from the second ... \
         or use negative to start from the end of the list",
    );
    let (key, element) = (args.key()?, args.bytes()?);
    let (mut rank, mut count, mut reach) = (1, None, 0);
    while let Some(word) = args.option() {
        match &*word {
            b"RANK" => rank = Some(args.int_in(-i64::MAX..=i64::MAX)?).filter(|rank| *rank != 0).ok_or(ZERO_RANK)?,
            b"COUNT" => count = Some(args.int_or(0..=i64::MAX, "ERR COUNT can't be negative")? as usize),
            b"MAXLEN" => reach = args.int_or(0..=i64::MAX, "ERR MAXLEN can't be negative")? as usize,
            _ => return Err(Error::SYNTAX),
        }
    }
    let (from, rank) = directed(rank);
    let matches = cx.read::<List>(key)?.into_iter().flat_map(|list| {
        let near = list.iter_from(from, 0).take(limit(reach)).enumerate();
        let steps = near.filter(|(_, other)| *other == element).map(|(steps, _)| steps);
        steps.map(|steps| if from == End::Front { steps } else { list.len() - 1 - steps })
    });
    let found: Vec<usize> = matches.skip(rank - 1).take(count.map_or(1, limit)).collect();
    match count {
        Some(_) => out.array(found.len()),
        None if found.is_empty() => out.null(),
        None => {}
    }
    found.into_iter().for_each(|index| out.count(index));
    Ok(())
}

pub fn lset(cx: &mut Timeless, mut args: Args, out: &mut Reply) -> Result {
    let (key, thresholds) = (args.key()?, cx.thresholds());
    let set = cx.update(key, Event::list("lset"), |list: &mut List| {
        let index = indexes::resolve(args.int()?, list.len()).ok_or(Error::fixed("ERR index out of range"))?;
        list.set(index, args.bytes()?, &thresholds);
        Ok(true)
    })?;
    set.map(|_| out.ok()).ok_or(Error::NO_SUCH_KEY)
}

pub fn linsert(cx: &mut Timeless, mut args: Args, out: &mut Reply) -> Result {
    let (key, side) = (args.key()?, popping::end(&mut args, ["BEFORE", "AFTER"])?);
    let (pivot, element, thresholds) = (args.bytes()?, args.bytes()?, cx.thresholds());
    let inserted = cx.update(key, Event::list("linsert"), |list: &mut List| {
        let Some(index) = list.iter().position(|other| other == pivot) else { return Ok(None) };
        list.insert(index + usize::from(side == End::Back), element, &thresholds);
        Ok(Some(list.len() as i64))
    })?;
    out.int(inserted.map_or(0, |len| len.unwrap_or(-1)));
    Ok(())
}

pub fn lrem(cx: &mut Timeless, mut args: Args, out: &mut Reply) -> Result {
    let (key, (from, most)) = (args.key()?, directed(args.int_in(-i64::MAX..=i64::MAX)?));
    let (element, thresholds) = (args.bytes()?, cx.thresholds());
    let remove = |list: &mut List| Ok(list.remove(element, from, limit(most), &thresholds));
    out.count(cx.update(key, Event::list("lrem"), remove)?.unwrap_or(0));
    Ok(())
}

pub fn ltrim(cx: &mut Timeless, mut args: Args, out: &mut Reply) -> Result {
    let (key, first, last, thresholds) = (args.key()?, args.int()?, args.int()?, cx.thresholds());
    cx.update(key, Event::list("ltrim"), |list: &mut List| {
        let (len, kept) = (list.len(), indexes::between(first, last, list.len()));
        list.trim(End::Back, len - kept.end, &thresholds);
        list.trim(End::Front, kept.start, &thresholds);
        // Subscribers hear of it even if nothing was removed.
        Ok((len - kept.len()).max(1))
    })?;
    out.ok();
    Ok(())
}
