//! The writes.

use redshank_resp::number::parse_int;
use redshank_store::value::VectorSet;
use redshank_vector::set::{MAX_M, Projection, Quantization, Set, Shape};

use super::{BAD_VECTOR, boolean, dimension_mismatch, projection_mismatch, read_effort, read_vector};
use crate::{Origin, commands::prelude::*};

/// The most entries in the matrix of a new projection, which makes 64 MB.
const MAX_PROJECTION: usize = 1 << 24;

/// A request of VADD.
struct Addition<'a> {
    reduced: Option<usize>,
    vector: Vec<f32>,
    name: &'a [u8],
    quantization: Quantization,
    m: usize,
    ef: usize,
    attributes: Option<&'a [u8]>,
}

impl<'a> Addition<'a> {
    fn read(cx: &Timeless, mut args: Args<'a>) -> Result<Self> {
        let reduced = match args.accept("REDUCE") {
            true => Some(args.next().and_then(parse_int).filter(|&count| count > 0).ok_or(BAD_VECTOR)? as usize),
            false => None,
        };
        let vector = read_vector(&mut args)?;
        if reduced.is_some_and(|reduced| reduced > vector.len()) {
            return Err(BAD_VECTOR);
        }
        let name = args.next().ok_or_else(|| cx.wrong_arity())?;
        let mut addition =
            Self { reduced, vector, name, quantization: Quantization::Int8, m: 16, ef: 200, attributes: None };
        while let Some(word) = args.option() {
            match &*word {
                // It moves Redis's search for neighbours to another thread, and changes no outcome.
                b"CAS" => {}
                b"NOQUANT" => addition.quantization = Quantization::Float32,
                b"Q8" => addition.quantization = Quantization::Int8,
                b"BIN" => addition.quantization = Quantization::Binary,
                b"EF" if !args.is_empty() => addition.ef = read_effort(&mut args)?,
                b"M" if !args.is_empty() => addition.m = args.int_or(4..=MAX_M as i64, "ERR invalid M")? as usize,
                b"SETATTR" if !args.is_empty() => addition.attributes = args.next(),
                _ => return Err(Error::new("invalid option after element")),
            }
        }
        Ok(addition)
    }

    fn new_shape(&self, origin: Origin) -> Result<Shape> {
        let (inputs, dimensions) = (self.vector.len(), self.reduced.unwrap_or(self.vector.len()));
        if self.reduced.is_some() && inputs * dimensions > MAX_PROJECTION && origin == Origin::Client {
            let limit = format_args!("the dimensions before and after REDUCE may multiply to at most {MAX_PROJECTION}");
            return Err(Error::new(limit));
        }
        let projection = self.reduced.map(|outputs| Projection::new(inputs, outputs));
        Ok(Shape { dimensions, quantization: self.quantization, m: self.m, projection })
    }

    /// Each addition must repeat what the set was made with.
    fn check(&self, shape: &Shape) -> Result {
        let given = self.vector.len();
        Err(match &shape.projection {
            _ if self.quantization != shape.quantization => {
                Error::new("asked quantization mismatch with existing vector set")
            }
            _ if self.m != shape.m => Error::new("asked M value mismatch with existing vector set"),
            None if given != shape.dimensions => dimension_mismatch(given, shape.dimensions),
            None if self.reduced.is_some() => Error::new("cannot add projection to existing set without projection"),
            Some(_) if self.reduced != Some(shape.dimensions) => dimension_mismatch(given, shape.dimensions),
            Some(projection) if given != projection.inputs() => projection_mismatch(given, projection.inputs()),
            _ => return Ok(()),
        })
    }

    /// Tells whether the element is new.
    fn apply(&self, set: &mut Set) -> bool {
        let projected = set.shape().projection.as_ref().map(|projection| projection.apply(&self.vector));
        let is_new = set.insert(self.name, projected.as_ref().unwrap_or(&self.vector), self.ef);
        if let Some(attributes) = self.attributes {
            set.set_attributes(self.name, attributes);
        }
        is_new
    }
}

pub fn add(cx: &mut Timeless, mut args: Args, out: &mut Reply) -> Result {
    let (key, addition) = (args.key()?, Addition::read(cx, args)?);
    let updated = cx.update(key, Event::SILENT, |set: &mut VectorSet| {
        addition.check(set.shape())?;
        Ok(Changed(1, set.edit(|set| addition.apply(set))))
    })?;
    if updated.is_none() {
        let mut set = Set::new(addition.new_shape(cx.origin())?);
        addition.apply(&mut set);
        cx.store(key, VectorSet::from(set), Event::SILENT);
    }
    boolean(out, updated.is_none_or(|Changed(_, is_new)| is_new));
    Ok(())
}

pub fn remove(cx: &mut Timeless, mut args: Args, out: &mut Reply) -> Result {
    let (key, name) = (args.key()?, args.bytes()?);
    let removed = cx.update(key, Event::SILENT, |set: &mut VectorSet| Ok(set.edit(|set| set.remove(name))))?;
    boolean(out, removed == Some(true));
    Ok(())
}

pub fn set_attributes(cx: &mut Timeless, mut args: Args, out: &mut Reply) -> Result {
    let (key, name, attributes) = (args.key()?, args.bytes()?, args.bytes()?);
    let change = |set: &mut VectorSet| Ok(set.edit(|set| set.set_attributes(name, attributes)));
    boolean(out, cx.update(key, Event::SILENT, change)? == Some(true));
    Ok(())
}
