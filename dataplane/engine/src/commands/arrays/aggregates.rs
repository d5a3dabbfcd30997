//! AROP, which reduces a range to one number. Arithmetic passes over the elements that are no numbers.

use redshank_resp::number::parse_int;
use redshank_store::value::Array;

use super::indexes::Span;
use crate::commands::{long_double::LongDouble, prelude::*};

enum Operation<'a> {
    Sum,
    /// Keeps the first element that no other beats.
    Best(fn(&LongDouble, &LongDouble) -> bool),
    Bitwise(fn(i64, i64) -> i64),
    Match(&'a [u8]),
    Used,
}

impl<'a> Operation<'a> {
    fn read(cx: &Context, mut args: Args<'a>) -> Result<Self> {
        let operation = match &*args.word()? {
            b"SUM" => Self::Sum,
            b"MIN" => Self::Best(LongDouble::lt),
            b"MAX" => Self::Best(LongDouble::gt),
            b"AND" => Self::Bitwise(|all, one| all & one),
            b"OR" => Self::Bitwise(|all, one| all | one),
            b"XOR" => Self::Bitwise(|all, one| all ^ one),
            b"MATCH" if args.len() == 1 => Self::Match(args.bytes()?),
            b"MATCH" => return Err(Error::fixed("ERR MATCH requires a value argument")),
            b"USED" => Self::Used,
            _ => return Err(Error::fixed("ERR unknown operation")),
        };
        if args.is_empty() { Ok(operation) } else { Err(cx.wrong_arity()) }
    }
}

fn number(text: &[u8]) -> Option<LongDouble> {
    parse_int(text).map(LongDouble::from).or_else(|| LongDouble::parse(text))
}

fn integer(text: &[u8]) -> Option<i64> {
    parse_int(text).or_else(|| LongDouble::parse(text)?.truncated())
}

pub fn arop(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let (key, span, operation) = (args.key()?, Span::read(&mut args)?, Operation::read(cx, args)?);
    let values = span.elements(cx.read::<Array>(key)?).map(|(_, value)| value);
    match operation {
        Operation::Sum => out.bulk_or_null(values.filter_map(number).reduce(LongDouble::plus).map(LongDouble::rounded)),
        Operation::Best(beats) => {
            let best = values.filter_map(number).reduce(|best, one| if beats(&one, &best) { one } else { best });
            out.bulk_or_null(best.map(LongDouble::rounded));
        }
        Operation::Bitwise(combine) => match values.filter_map(integer).reduce(combine) {
            Some(bits) => out.int(bits),
            None => out.null(),
        },
        Operation::Match(wanted) => out.count(values.filter(|value| *value == wanted).count()),
        Operation::Used => out.count(values.count()),
    }
    Ok(())
}
