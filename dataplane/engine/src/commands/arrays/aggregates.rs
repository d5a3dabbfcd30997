//! AROP, which reduces a range to one number. Arithmetic passes over the elements that are no numbers.

use std::cmp::Ordering;

use redshank_resp::number::parse_int;
use redshank_store::value::Array;

use super::indexes::Span;
use crate::commands::{long_double::LongDouble, prelude::*};

enum Operation<'a> {
    Sum,
    /// Keeps the first element that no other beats.
    Best(Ordering),
    And,
    Or,
    Xor,
    Match(&'a [u8]),
    Used,
}

impl<'a> Operation<'a> {
    fn read(cx: &Context, mut args: Args<'a>) -> Result<Self> {
        let operation = match &*args.word()? {
            b"SUM" => Self::Sum,
            b"MIN" => Self::Best(Ordering::Less),
            b"MAX" => Self::Best(Ordering::Greater),
            b"AND" => Self::And,
            b"OR" => Self::Or,
            b"XOR" => Self::Xor,
            b"MATCH" if args.len() == 1 => Self::Match(args.bytes()?),
            b"MATCH" => return Err(Error::fixed("ERR MATCH requires a value argument")),
            b"USED" => Self::Used,
            _ => return Err(Error::fixed("ERR unknown operation")),
        };
        if args.is_empty() { Ok(operation) } else { Err(cx.wrong_arity()) }
    }
}

/// A long double holds any integer exactly, so integers give the same results, at a fraction of the cost.
#[derive(Clone, Copy)]
enum Number {
    Whole(i64),
    Other(LongDouble),
}

impl Number {
    fn widened(self) -> LongDouble {
        match self {
            Self::Whole(whole) => whole.into(),
            Self::Other(other) => other,
        }
    }

    #[inline]
    fn add(&mut self, other: Self) {
        if let (Self::Whole(sum), Self::Whole(other)) = (&mut *self, other)
            && let Some(new) = sum.checked_add(other)
        {
            *sum = new;
        } else {
            *self = Self::Other(self.widened().plus(other.widened()));
        }
    }

    #[inline]
    fn compare(self, other: Self) -> Option<Ordering> {
        match (self, other) {
            (Self::Whole(one), Self::Whole(other)) => Some(one.cmp(&other)),
            _ => self.widened().partial_cmp(&other.widened()),
        }
    }

    fn write(self, out: &mut Reply) {
        match self {
            Self::Whole(whole) if whole.unsigned_abs() < 10u64.pow(17) => out.bulk(itoa::Buffer::new().format(whole)),
            _ => out.bulk(self.widened().rounded()),
        }
    }
}

/// Makes the first number the result, and combines each further one with that.
#[inline]
fn reduce(array: Option<&Array>, span: Span, combine: impl Fn(&mut Number, Number)) -> Option<Number> {
    let mut result = None;
    let mut take = |number| match &mut result {
        Some(result) => combine(result, number),
        None => result = Some(number),
    };
    array?.visit(span.indexes, span.from, |text| match parse_int(text) {
        Some(whole) => take(Number::Whole(whole)),
        None => LongDouble::parse(text).into_iter().for_each(|other| take(Number::Other(other))),
    });
    result
}

#[inline]
fn reduce_bits(array: Option<&Array>, span: Span, combine: impl Fn(i64, i64) -> i64, out: &mut Reply) {
    let mut result = None;
    if let Some(array) = array {
        array.visit(span.indexes, span.from, |text| {
            if let Some(bits) = parse_int(text).or_else(|| LongDouble::parse(text)?.truncated()) {
                result = Some(result.map_or(bits, |result| combine(result, bits)));
            }
        });
    }
    match result {
        Some(bits) => out.int(bits),
        None => out.null(),
    }
}

pub fn arop(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let (key, span, operation) = (args.key()?, Span::read(&mut args)?, Operation::read(cx, args)?);
    let array = cx.read::<Array>(key)?;
    let write = |number: Option<Number>, out: &mut Reply| match number {
        Some(number) => number.write(out),
        None => out.null(),
    };
    let count = |span: Span, counts: &dyn Fn(&[u8]) -> bool| {
        let mut count = 0;
        array.inspect(|array| array.visit(span.indexes, span.from, |value| count += usize::from(counts(value))));
        count
    };
    match operation {
        Operation::Sum => write(reduce(array, span, Number::add), out),
        Operation::Best(better) => {
            let keep_better = |best: &mut Number, one: Number| {
                if one.compare(*best) == Some(better) {
                    *best = one;
                }
            };
            write(reduce(array, span, keep_better), out);
        }
        Operation::And => reduce_bits(array, span, |all, one| all & one, out),
        Operation::Or => reduce_bits(array, span, |all, one| all | one, out),
        Operation::Xor => reduce_bits(array, span, |all, one| all ^ one, out),
        Operation::Match(wanted) => out.count(count(span, &|value| value == wanted)),
        Operation::Used => out.count(count(span, &|_| true)),
    }
    Ok(())
}
