//! The commands that change numbers, strings and booleans.

use redshank_json::{Document, Node, Style, View};

use super::{
    errors::{BAD_NUMBER, EXPECTED_STRING, NO_BOOL, NO_NUMBER, NO_STRING, NOT_FINITE, OVERFLOW},
    get::write_nested,
    target::{Target, write_count, write_each},
};
use crate::commands::prelude::*;

#[derive(Clone, Copy)]
enum Operation {
    Add,
    Multiply,
    Raise,
}

impl Operation {
    /// Two integers give an integer, unless the exponent is negative. None if the first is no number.
    fn apply(self, left: Node, right: Node) -> Result<Option<Document>> {
        let integers = left.as_integer().zip(right.as_integer());
        if let Some((left, right)) = integers.filter(|(_, right)| *right >= 0 || !matches!(self, Self::Raise)) {
            let result = match self {
                Self::Add => left.checked_add(right),
                Self::Multiply => left.checked_mul(right),
                // Past 128 only an exponent's parity can matter.
                Self::Raise => left.checked_pow(right.min(128 + right % 2) as u32),
            };
            let result = result.ok_or(OVERFLOW)?;
            let narrowed = i64::try_from(result).map(Document::int).or(u64::try_from(result).map(Document::unsigned));
            return narrowed.map(Some).map_err(|_| OVERFLOW);
        }
        let Some((left, right)) = left.as_f64().zip(right.as_f64()) else { return Ok(None) };
        let result = match self {
            Self::Add => left + right,
            Self::Multiply => left * right,
            // The system's `pow` may round otherwise on a replica.
            Self::Raise => libm::pow(left, right),
        };
        Document::float(result).map(Some).ok_or(NOT_FINITE)
    }
}

pub fn add(cx: &mut Timeless, args: Args, out: &mut Reply) -> Result {
    calculate(cx, args, out, Operation::Add, Event::module("json.numincrby"))
}

pub fn multiply(cx: &mut Timeless, args: Args, out: &mut Reply) -> Result {
    calculate(cx, args, out, Operation::Multiply, Event::module("json.nummultby"))
}

pub fn raise(cx: &mut Timeless, args: Args, out: &mut Reply) -> Result {
    calculate(cx, args, out, Operation::Raise, Event::module("json.numpowby"))
}

/// RESP3 gets a list of numbers in either dialect. RESP2 gets JSON.
fn calculate(cx: &mut Timeless, mut args: Args, out: &mut Reply, operation: Operation, event: Event) -> Result {
    let target = Target::take(&mut args, cx.origin(), out)?;
    let operand = target.limits.value(args.bytes()?)?;
    operand.root().as_f64().ok_or(BAD_NUMBER)?;
    target.change_each(
        cx,
        event,
        |found, edits| {
            let Some(result) = operation.apply(found.node, operand.root())? else { return Ok(None) };
            edits.replace(found, result.clone())?;
            Ok(Some(result))
        },
        |results, limits| {
            if out.is_resp3() {
                return write_each(out, results.each.into_iter(), |out, it| write_nested(out, it.root(), limits));
            }
            if results.is_legacy {
                return results.write(out, NO_NUMBER, |out, result| {
                    limits.print(out, Style::default(), |printer| printer.value(result.root()))
                });
            }
            let null = Document::null();
            let nodes = results.each.iter().map(|result| result.as_ref().unwrap_or(&null).root());
            limits.print(out, Style::default(), |printer| printer.array(nodes))
        },
    )
}

pub fn append(cx: &mut Timeless, mut args: Args, out: &mut Reply) -> Result {
    if args.len() > 3 {
        return Err(cx.wrong_arity());
    }
    let (key, path) = (args.key()?, if args.len() == 2 { args.next() } else { None });
    let target = Target::new(key, path, cx.origin(), out)?;
    let tail = target.limits.value(args.bytes()?)?;
    let tail = tail.root().as_str().ok_or(EXPECTED_STRING)?;
    target.change_each(
        cx,
        Event::module("json.strappend"),
        |found, edits| {
            let Some(text) = found.node.as_str() else { return Ok(None) };
            edits.append(found, tail)?;
            Ok(Some(text.len() + tail.len()))
        },
        |lengths, _| lengths.write(out, NO_STRING, write_count),
    )
}

pub fn toggle(cx: &mut Timeless, mut args: Args, out: &mut Reply) -> Result {
    if args.len() > 2 {
        return Err(cx.wrong_arity());
    }
    Target::take(&mut args, cx.origin(), out)?.change_each(
        cx,
        Event::module("json.toggle"),
        |found, edits| {
            let View::Bool(old) = found.node.view() else { return Ok(None) };
            edits.replace(found, Document::bool(!old))?;
            Ok(Some(!old))
        },
        |values, _| {
            let is_legacy = values.is_legacy;
            values.write(out, NO_BOOL, |out, value| {
                if is_legacy {
                    out.bulk(value.to_string())
                } else {
                    out.flag(value)
                }
                Ok(())
            })
        },
    )
}
