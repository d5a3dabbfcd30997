//! The reads that search nothing.

use std::ops::{Bound, RangeBounds};

use redshank_resp::number::parse_int;
use redshank_store::value::VectorSet;
use redshank_vector::set::{Item, Quantization};

use super::{boolean, score};
use crate::commands::{
    prelude::*,
    sampling::{Sample, Source},
};

fn name_of(quantization: Quantization) -> &'static str {
    match quantization {
        Quantization::Float32 => "f32",
        Quantization::Int8 => "int8",
        Quantization::Binary => "bin",
    }
}

fn item<'c>(cx: &'c mut Context, key: Key, name: &[u8]) -> Result<Option<Item<'c>>> {
    Ok(cx.read::<VectorSet>(key)?.and_then(|set| set.get(name)))
}

pub fn card(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    out.count(cx.read::<VectorSet>(args.key()?)?.map_or(0, |set| set.len()));
    Ok(())
}

pub fn dimensions(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    out.count(cx.read::<VectorSet>(args.key()?)?.ok_or(Error::fixed("ERR key does not exist"))?.shape().dimensions);
    Ok(())
}

pub fn is_member(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    boolean(out, item(cx, args.key()?, args.bytes()?)?.is_some());
    Ok(())
}

pub fn attributes(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    out.bulk_or_null(item(cx, args.key()?, args.bytes()?)?.and_then(Item::attributes));
    Ok(())
}

pub fn embedding(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let (key, name, is_raw) = (args.key()?, args.bytes()?, args.accept("RAW"));
    if !args.is_empty() {
        return Err(Error::new("invalid option"));
    }
    match cx.read::<VectorSet>(key)?.and_then(|set| Some((set.shape().quantization, set.get(name)?))) {
        None => out.null(),
        Some((quantization, item)) if is_raw => {
            let (embedding, has_range) = (item.embedding(), quantization == Quantization::Int8);
            out.array(3 + usize::from(has_range));
            out.status(name_of(quantization));
            out.bulk(&embedding.bytes);
            out.double(embedding.length.into());
            if has_range {
                out.double(embedding.range.into());
            }
        }
        Some((_, item)) => {
            let vector = item.vector();
            out.array(vector.len());
            vector.into_iter().for_each(|number| out.double(number.into()));
        }
    }
    Ok(())
}

pub fn links(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let (key, name, with_scores) = (args.key()?, args.bytes()?, args.accept("WITHSCORES"));
    if !args.is_empty() {
        return Err(cx.wrong_arity());
    }
    let Some(item) = item(cx, key, name)? else {
        out.null();
        return Ok(());
    };
    out.array(item.level() + 1);
    for neighbours in (0..=item.level()).rev().map(|layer| item.neighbours(layer)) {
        if with_scores {
            out.map(neighbours.len())
        } else {
            out.array(neighbours.len())
        }
        for (neighbour, distance) in neighbours {
            out.bulk(neighbour.name());
            if with_scores {
                out.double((score(distance) as f32).into());
            }
        }
    }
    Ok(())
}

pub fn info(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let Some(set) = cx.read::<VectorSet>(args.key()?)? else {
        out.null_array();
        return Ok(());
    };
    let shape = set.shape();
    let counts = [
        ("hnsw-m", shape.m),
        ("vector-dim", shape.dimensions),
        ("projection-input-dim", shape.projection.as_ref().map_or(0, |projection| projection.inputs())),
        ("size", set.len()),
        ("max-level", set.top_level()),
        ("attributes-count", set.with_attributes()),
        ("vset-uid", 0),
        ("hnsw-max-node-uid", set.additions() as usize),
    ];
    out.map(1 + counts.len());
    out.status("quant-type");
    out.status(name_of(shape.quantization));
    for (name, count) in counts {
        out.status(name);
        out.count(count);
    }
    Ok(())
}

pub fn random(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let key = args.key()?;
    if args.len() > 1 {
        return Err(cx.wrong_arity());
    }
    let count = args.peek(0).map(|count| parse_int(count).ok_or(Error::fixed("ERR COUNT value is not an integer")));
    let sample = match count.transpose()? {
        None => None,
        Some(0) => {
            out.array(0);
            return Ok(());
        }
        Some(_) => Some(Sample::read(args, None)?),
    };
    let (cx, set) = cx.read_shared::<VectorSet>(key)?;
    let draw = || set.and_then(|set| set.at(cx.chance().below(set.len())));
    match (sample, set) {
        (Some(sample), Some(set)) => {
            let source = Source { len: set.len(), all: set.iter(), draw, name: Item::number };
            sample.reply(cx, out, source, |out, item, _| out.bulk(item.name()))?;
        }
        (Some(_), None) => out.array(0),
        (None, _) => out.bulk_or_null(draw().map(Item::name)),
    }
    Ok(())
}

fn bound<'a>(text: &'a [u8], which: &str) -> Result<Bound<&'a [u8]>> {
    match text {
        b"-" | b"+" => Ok(Bound::Unbounded),
        [b'[', name @ ..] if !name.is_empty() => Ok(Bound::Included(name)),
        [b'(', name @ ..] if !name.is_empty() => Ok(Bound::Excluded(name)),
        _ => Err(Error::new(format_args!("invalid {which} range format"))),
    }
}

pub fn range(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    if args.len() > 4 {
        return Err(cx.wrong_arity());
    }
    let (key, start, end) = (args.key()?, args.bytes()?, args.bytes()?);
    let count = if args.is_empty() { -1 } else { args.int_or(i64::MIN..=i64::MAX, "ERR invalid COUNT value")? };
    let bounds = (bound(start, "start")?, bound(end, "end")?);
    if start == b"+" || end == b"-" {
        return Err(Error::new("'-' can only be used as first argument, '+' only as second"));
    }
    let names = cx.read::<VectorSet>(key)?.into_iter().flat_map(|set| set.range(bounds.0)).map(Item::name);
    let names = names.take_while(|name| RangeBounds::<[u8]>::contains(&bounds, *name));
    out.bulks(names.take(usize::try_from(count).unwrap_or(usize::MAX)).collect::<Vec<_>>());
    Ok(())
}
