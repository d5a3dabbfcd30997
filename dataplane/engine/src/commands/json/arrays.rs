//! The commands that search and change arrays. A negative index counts from the end.

use std::rc::Rc;

use redshank_json::{Node, Numbers, Style};

use super::target::MAX_REPLY;
use super::{
    errors::{BAD_INTEGER, EXPECTED_ARRAY, NO_ARRAY, NO_PATH, OUT_OF_BOUNDS},
    target::{Target, write_count, write_null},
};
use crate::{Origin, commands::prelude::*};

fn integer(args: &mut Args) -> Result<i64> {
    args.int_or(i64::MIN..=i64::MAX, BAD_INTEGER)
}

fn integer_or(args: &mut Args, default: i64) -> Result<i64> {
    if args.peek(0).is_none() { Ok(default) } else { integer(args) }
}

/// An index as a position from the front, which is at least zero and may lie past the end.
fn position(index: i64, len: usize) -> usize {
    if index < 0 { len.saturating_sub(index.unsigned_abs() as usize) } else { index as usize }
}

/// The nearest element's position, or zero if there is none.
fn nearest(index: i64, len: usize) -> usize {
    position(index, len).min(len.saturating_sub(1))
}

pub fn append(cx: &mut Timeless, mut args: Args, out: &mut Reply) -> Result {
    let target = Target::take(&mut args, cx.origin(), out)?;
    add(cx, target, Event::module("json.arrappend"), None, args, out)
}

pub fn insert(cx: &mut Timeless, mut args: Args, out: &mut Reply) -> Result {
    let (target, index) = (Target::take(&mut args, cx.origin(), out)?, integer(&mut args)?);
    add(cx, target, Event::module("json.arrinsert"), Some(index), args, out)
}

fn add(cx: &mut Timeless, target: Target, event: Event, index: Option<i64>, texts: Args, out: &mut Reply) -> Result {
    let values = target.limits.values(texts)?;
    target.change_each(
        cx,
        event,
        |found, edits| {
            let Some(len) = found.node.elements().map(|elements| elements.len()) else { return Ok(None) };
            if index.is_some_and(|index| index.unsigned_abs() > len as u64) {
                return Err(OUT_OF_BOUNDS);
            }
            edits.insert(found, index.map_or(len, |index| position(index, len)), &values)?;
            Ok(Some(len + values.len()))
        },
        |lengths, _| lengths.write(out, NO_ARRAY, write_count),
    )
}

pub fn pop(cx: &mut Timeless, mut args: Args, out: &mut Reply) -> Result {
    if args.len() > 3 {
        return Err(cx.wrong_arity());
    }
    let (target, index) = (Target::take(&mut args, cx.origin(), out)?, integer_or(&mut args, -1)?);
    // Arrays within each other are each copied, so the copies can be many times the document.
    let mut room = if cx.origin() == Origin::Client { MAX_REPLY } else { usize::MAX };
    target.change_each(
        cx,
        Event::module("json.arrpop"),
        |found, edits| {
            let Some(mut elements) = found.node.elements() else { return Ok(None) };
            let at = nearest(index, elements.len());
            let popped = elements.nth(at).inspect(|_| edits.remove_elements(found, at..at + 1));
            let popped = popped.map(|element| Rc::new(element.to_document()));
            let copied = popped.as_ref().filter(|it| it.is_packed()).map_or(0, |it| it.memory());
            room = room.checked_sub(copied).ok_or(redshank_json::Error::TextTooLong)?;
            Ok(Some(popped))
        },
        |popped, limits| {
            popped.write(out, NO_ARRAY, |out, element| match element {
                Some(element) => limits.print(out, Style::default(), |printer| printer.value(element.root())),
                None => write_null(out),
            })
        },
    )
}

pub fn trim(cx: &mut Timeless, mut args: Args, out: &mut Reply) -> Result {
    let (target, start, stop) = (Target::take(&mut args, cx.origin(), out)?, integer(&mut args)?, integer(&mut args)?);
    target.change_each(
        cx,
        Event::module("json.arrtrim"),
        |found, edits| {
            let Some(len) = found.node.elements().map(|elements| elements.len()) else { return Ok(None) };
            let end = len.min(nearest(stop, len) + 1);
            let start = position(start, len).min(end);
            edits.remove_elements(found, 0..start);
            edits.remove_elements(found, end..len);
            Ok(Some(end - start))
        },
        |lengths, _| lengths.write(out, NO_ARRAY, write_count),
    )
}

pub fn index(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    if args.len() > 5 {
        return Err(cx.wrong_arity());
    }
    let mut target = Target::take(&mut args, cx.session.origin, out)?;
    let wanted = target.limits.value(args.bytes()?)?;
    let (start, stop) = (integer_or(&mut args, 0)?, integer_or(&mut args, 0)?);
    let nodes = target.select(cx)?.ok_or(NO_PATH)?;
    let mut find = |node: Node| -> Result<Option<i64>> {
        let Some(elements) = node.elements() else { return Ok(None) };
        let len = elements.len();
        let range = nearest(start, len)..if stop == 0 { len } else { position(stop, len) };
        target.limits.work.spend(node.lookup_steps())?;
        for (at, element) in range.clone().zip(elements.skip(range.start)) {
            if element.equals(wanted.root(), Numbers::ByValueAndType, &mut target.limits.work)? {
                return Ok(Some(at as i64));
            }
        }
        Ok(Some(-1))
    };
    if target.path.is_legacy() {
        out.int(find(*nodes.first().ok_or(NO_PATH)?)?.ok_or(EXPECTED_ARRAY)?);
        return Ok(());
    }
    out.array(nodes.len());
    for node in nodes {
        match find(node)? {
            Some(at) => out.int(at),
            None => out.null(),
        }
    }
    Ok(())
}
