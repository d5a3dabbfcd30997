//! Redis's record of a vector set.
//!
//! A head gives the dimensions, the count, the quantization with M, flags, and any projection. Each element then has its name, its
//! attributes if the flags say so, its vector, and a counted run of numbers:
//! - its id, and its level with the version of the run;
//! - for each layer, how many links it has and has room for, their ids, and from version 1 a note of the worst one;
//! - the vector's length, and its range.
//!
//! We write version 0, for which Redis works the notes out.

use std::io::{self, Read, Write};

use redshank_store::Value;
use redshank_store::value::VectorSet;
use redshank_vector::set::{Embedding, Item, Projection, Quantization, Record, Restorer, Shape};

use super::{END_ITEM, STRING_ITEM, UNSIGNED_ITEM, id_of};
use crate::error::{Cause, Result};
use crate::read::input::Input;
use crate::write::output::Output;

const ID: u64 = id_of(b"vectorset", 0);

const QUANTIZATIONS: [Quantization; 3] = [Quantization::Float32, Quantization::Int8, Quantization::Binary];
const DEFAULT_M: usize = 16;
const HAS_PROJECTION: usize = 1;
const HAS_ATTRIBUTES: usize = 2;

const MALFORMED: Cause = Cause::Damaged("a vector set is malformed");
const BAD_LINKS: Cause = Cause::Damaged("a vector set has links that are not mutual");

pub fn can_read(id: u64) -> bool {
    id == ID
}

fn expect(input: &mut Input<impl Read>, item: u64) -> Result<()> {
    if input.length()? == item { Ok(()) } else { Err(MALFORMED) }
}

fn number(input: &mut Input<impl Read>) -> Result<u64> {
    expect(input, UNSIGNED_ITEM)?;
    input.length()
}

fn string(input: &mut Input<impl Read>) -> Result<Vec<u8>> {
    expect(input, STRING_ITEM)?;
    input.owned_string()
}

pub fn read(input: &mut Input<impl Read>, _id: u64) -> Result<Value> {
    let (dimensions, count) = (number(input)? as usize, number(input)?);
    let (settings, flags) = (number(input)? as usize, number(input)? as usize);
    let quantization = *QUANTIZATIONS.get(settings & 0xff).ok_or(MALFORMED)?;
    let m = if settings >> 8 == 0 { DEFAULT_M } else { settings >> 8 };
    if flags & !(HAS_PROJECTION | HAS_ATTRIBUTES) != 0 {
        return Err(MALFORMED);
    }
    let projection = match flags & HAS_PROJECTION {
        0 => None,
        _ => Some(Projection::decode(number(input)? as usize, dimensions, &string(input)?).ok_or(MALFORMED)?),
    };

    let mut restorer = Restorer::new(Shape { dimensions, quantization, m, projection }).ok_or(MALFORMED)?;
    for _ in 0..count {
        let name = string(input)?;
        let attributes = if flags & HAS_ATTRIBUTES == 0 { Vec::new() } else { string(input)? };
        let bytes = string(input)?.into();
        let numbers = (0..number(input)?).map(|_| number(input)).collect::<Result<Vec<_>>>()?;
        let (id, layers, sizes) = parse_run(&numbers).ok_or(MALFORMED)?;
        let [length, range] = [sizes as u32, (sizes >> 32) as u32].map(f32::from_bits);
        let embedding = Embedding { bytes, length, range };
        restorer
            .push(Record { name: &name, attributes: &attributes, embedding, id, layers: &layers })
            .ok_or(MALFORMED)?;
    }
    expect(input, END_ITEM)?;
    Ok(VectorSet::from(restorer.finish().ok_or(BAD_LINKS)?).into())
}

/// An element's id, its links on each layer, and its last number.
fn parse_run(numbers: &[u64]) -> Option<(u64, Vec<Vec<u64>>, u64)> {
    let (&[id, level], mut rest) = numbers.split_first_chunk()?;
    let (level, version) = (level & 0xff_ffff, level >> 24);
    let notes = (version <= 1).then_some(version as usize)?;
    let mut layers = Vec::new();
    for _ in 0..=level {
        let (&[count, _room], after) = rest.split_first_chunk()?;
        let (links, after) = after.split_at_checked(count as usize)?;
        layers.push(links.to_vec());
        rest = after.get(notes..)?;
    }
    let &[sizes] = rest else { return None };
    Some((id, layers, sizes))
}

fn put_number(out: &mut Output<impl Write>, number: usize) {
    out.length(UNSIGNED_ITEM);
    out.count(number);
}

fn put_string(out: &mut Output<impl Write>, bytes: &[u8]) -> io::Result<()> {
    out.length(STRING_ITEM);
    out.string(bytes)
}

pub fn write(out: &mut Output<impl Write>, set: &VectorSet) -> io::Result<()> {
    let (shape, has_attributes) = (set.shape(), set.with_attributes() > 0);
    let quantization = QUANTIZATIONS.iter().take_while(|&&known| known != shape.quantization).count();
    let flags = usize::from(shape.projection.is_some()) * HAS_PROJECTION + usize::from(has_attributes) * HAS_ATTRIBUTES;
    out.length(ID);
    for number in [shape.dimensions, set.len(), shape.m << 8 | quantization, flags] {
        put_number(out, number);
    }
    if let Some(projection) = &shape.projection {
        put_number(out, projection.inputs());
        put_string(out, &projection.encode())?;
    }
    let mut run = Vec::new();
    for item in set.iter() {
        put_string(out, item.name())?;
        if has_attributes {
            put_string(out, item.attributes().unwrap_or_default())?;
        }
        put_string(out, &item.embedding().bytes)?;
        fill_run(&mut run, item, shape.m);
        put_number(out, run.len());
        run.iter().for_each(|&number| put_number(out, number));
    }
    out.length(END_ITEM);
    Ok(())
}

/// Ids begin at 1.
fn fill_run(run: &mut Vec<usize>, item: Item, m: usize) {
    run.clear();
    run.extend([item.number() + 1, item.level()]);
    for layer in 0..=item.level() {
        let (links, room) = (item.links(layer), if layer == 0 { 2 * m } else { m });
        run.extend([links.len(), room.max(links.len())]);
        run.extend(links.iter().map(|&link| link as usize + 1));
    }
    let embedding = item.embedding();
    run.push((embedding.range.to_bits() as usize) << 32 | embedding.length.to_bits() as usize);
}
