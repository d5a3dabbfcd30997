//! HyperLogLog: a string that estimates how many different elements were added to it, in the format of Valkey and Redis.

mod estimate;
mod sketch;
mod sparse;

use redshank_resp::number::IntText;
use redshank_store::value::LongString;
use sketch::{REGISTERS, Registers, Sketch};

use super::prelude::*;
use crate::{Origin, State};

const PFADD: Event = Event::string("pfadd");

pub fn commands() -> Vec<Command> {
    let write = F::WRITE | F::DENYOOM;
    let commands = [
        verbatim("pfadd", -2, write | F::FAST, pfadd)
            .key(K::RW | K::INSERT)
            .takes("<key> [<element>]...")
            .about("Adds elements to a HyperLogLog."),
        rewritten("pfcount", -2, F::READONLY | F::MAY_REPLICATE, pfcount)
            .keys(1, -1, 1, K::RW | K::ACCESS)
            .takes("<key>...")
            .about("Estimates the number of different elements in HyperLogLogs."),
        verbatim("pfdebug", 3, write | F::ADMIN, pfdebug)
            .key_at(2, K::RW | K::ACCESS)
            .takes("<subcommand> <key>")
            .about("Shows or converts the encoding of a HyperLogLog."),
        verbatim("pfmerge", -2, write, pfmerge)
            .key(K::RW | K::ACCESS | K::INSERT)
            .keys(2, -1, 1, K::RO | K::ACCESS)
            .takes("<destkey:key> [<sourcekey:key>]...")
            .about("Adds the elements of other HyperLogLogs to one."),
        command("pfselftest", 1, F::ADMIN, pfselftest).about("Checks the encodings and the accuracy of HyperLogLog."),
    ];
    family("hyperloglog", Category::HYPERLOGLOG, commands)
}

fn read<'a>(cx: &'a mut Timeless, key: Key) -> Result<Option<Sketch<&'a [u8]>>> {
    cx.string(key)?.map(Sketch::check).transpose()
}

pub fn pfadd(cx: &mut Timeless, mut args: Args, out: &mut Reply) -> Result {
    let (key, limit) = (args.key()?, cx.settings().hll_sparse_max_bytes);
    let observations = args.map(estimate::observe);
    let changed = match read(cx, key)? {
        Some(old) if old.is_dense() => {
            let raise =
                |string: &mut LongString| Ok(observations.filter(|it| sketch::raise_in_place(string, *it)).count());
            cx.update(key, PFADD, raise)?.is_some_and(|raised| raised > 0)
        }
        old => {
            let mut sketch = old.map_or_else(Sketch::empty, Sketch::to_owned);
            let changed = sketch.raise_all(observations, limit)? || old.is_none();
            if changed {
                cx.set_string(key, sketch.forget_count(), Expiry::Keep, PFADD);
            }
            changed
        }
    };
    out.flag(changed);
    Ok(())
}

/// Raises each register to the highest among the keys, and tells whether any of them is dense.
fn merge(cx: &mut Timeless, keys: Args, registers: &mut Registers) -> Result<bool> {
    let mut any_dense = false;
    for key in keys.keys() {
        if let Some(sketch) = read(cx, key)? {
            sketch.merge_into(registers)?;
            any_dense |= sketch.is_dense();
        }
    }
    Ok(any_dense)
}

/// The count of one key is cached in its string. That is logged as a write, which is all that the target of a move takes.
pub fn pfcount(mut cx: Rewriter, mut args: Args, out: &mut Reply) -> Result<Effect> {
    if args.len() > 1 {
        let registers = &mut [0; REGISTERS];
        merge(&mut cx.timeless(), args, registers)?;
        out.int(estimate::count(&sketch::tally(registers)) as i64);
        return Ok(cx.unchanged());
    }
    let key = args.key()?;
    let count = match read(&mut cx.timeless(), key)?.map(|sketch| (sketch, sketch.cached_count())) {
        None => 0,
        Some((_, Some(count))) => count,
        Some((sketch, None)) => {
            let count = estimate::count(&sketch.tally()?);
            // Caching it is a write, and a replica makes none of its own.
            if cx.session.origin == Origin::Replay
                || !cx.engine.state().intersects(State::REPLICA | State::WRITES_REFUSED)
            {
                cx.update(key, Event::SILENT, |string| {
                    sketch::cache_count(string, count);
                    Ok(true)
                })?;
            }
            count
        }
    };
    out.int(count as i64);
    Ok(cx.log(&[b"SETRANGE", key.bytes(), IntText::new(sketch::COUNT.start as i64).as_ref(), &count.to_le_bytes()]))
}

pub fn pfmerge(cx: &mut Timeless, mut args: Args, out: &mut Reply) -> Result {
    let (registers, limit) = (&mut [0; REGISTERS], cx.settings().hll_sparse_max_bytes);
    let (any_dense, key) = (merge(cx, args.clone(), registers)?, args.key()?);
    let old = read(cx, key)?;
    if old.is_some_and(|old| old.is_dense()) {
        cx.update(key, PFADD, |string| {
            sketch::set_in_place(string, registers);
            Ok(true)
        })?;
        out.ok();
        return Ok(());
    }
    let mut sketch = old.map_or_else(Sketch::empty, Sketch::to_owned);
    if any_dense {
        sketch.set_dense(registers);
    } else {
        sketch.raise_all(sketch::observations(registers), limit)?;
    }
    cx.set_string(key, sketch.forget_count(), Expiry::Keep, PFADD);
    out.ok();
    Ok(())
}

pub fn pfdebug(cx: &mut Timeless, mut args: Args, out: &mut Reply) -> Result {
    let (word, key) = (args.word()?, args.key()?);
    let mut sketch = read(cx, key)?.ok_or(Error::fixed("ERR The specified key does not exist"))?.to_owned();
    let was_dense = sketch.is_dense();
    match &*word {
        b"ENCODING" => out.status(if was_dense { "dense" } else { "sparse" }),
        b"DECODE" if was_dense => return Err(Error::new("HLL encoding is not sparse")),
        b"DECODE" => out.bulk(sparse::describe(sketch.body())),
        b"TODENSE" => sketch.make_dense().map(|()| out.flag(!was_dense))?,
        b"GETREG" => {
            sketch.make_dense()?;
            out.array(REGISTERS);
            sketch.registers()?.iter().for_each(|value| out.int(i64::from(*value)));
        }
        _ => return Err(Error::quoting("ERR Unknown PFDEBUG subcommand '", word.raw, "'")),
    }
    if sketch.is_dense() != was_dense {
        cx.set_string(key, sketch.as_bytes(), Expiry::Keep, Event::SILENT);
    }
    Ok(())
}

/// Feeds both encodings the same elements. They must agree, and stay within six standard errors of the truth.
pub fn pfselftest(cx: &mut Context, _: Args, out: &mut Reply) -> Result {
    let (mut sparse, mut dense, mut added) = (Sketch::empty(), Sketch::empty(), 0u64);
    dense.make_dense()?;
    for total in [1, 100, 1000, 10_000, 100_000] {
        let observations = (added..total).map(|element| estimate::observe(&element.to_le_bytes()));
        sparse.raise_all(observations.clone(), cx.settings().hll_sparse_max_bytes)?;
        dense.raise_all(observations, 0)?;
        added = total;
        if sparse.registers()? != dense.registers()? {
            return Err(Error::fixed("TESTFAILED dense/sparse disagree"));
        }
        let error = estimate::count(&dense.tally()?).abs_diff(total);
        if error as f64 > (6.0 * estimate::STANDARD_ERROR * total as f64).ceil() {
            return Err(Error::coded(format!("TESTFAILED Too big error. card:{total} abserr:{error}")));
        }
    }
    out.ok();
    Ok(())
}
