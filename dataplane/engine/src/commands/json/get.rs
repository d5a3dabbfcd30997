//! The commands that return values.

use std::collections::HashSet;

use redshank_json::{Node, Path, Printer, Style, View};
use redshank_store::value::Json;

use super::{
    errors::{NO_FORMAT, NO_PATH},
    target::{Limits, Target, document, write_null},
};
use crate::commands::prelude::*;

/// A legacy path must have a match.
fn print(printer: &mut Printer, nodes: &[Node], is_legacy: bool) -> Result<(), redshank_json::Error> {
    if is_legacy { printer.value(nodes[0]) } else { printer.array(nodes.iter().copied()) }
}

/// Keeps what will be printed.
fn select<'a>(path: &Path, root: Node<'a>, is_legacy: bool, limits: &mut Limits) -> Result<Vec<Node<'a>>> {
    let mut nodes = path.select_within(root, &mut limits.work)?;
    if is_legacy {
        nodes.truncate(1);
    }
    Ok(nodes)
}

pub fn get(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let (key, mut limits) = (args.key()?, Limits::new(cx.session.origin, out));
    let (mut style, mut texts) = (Style::default(), Vec::new());
    while !args.is_empty() {
        if args.accept("INDENT") {
            style.indent = args.next().ok_or_else(|| cx.wrong_arity())?;
        } else if args.accept("NEWLINE") {
            style.newline = args.next().ok_or_else(|| cx.wrong_arity())?;
        } else if args.accept("SPACE") {
            style.space = args.next().ok_or_else(|| cx.wrong_arity())?;
        } else if args.accept("FORMAT") {
            return Err(NO_FORMAT);
        } else if !args.accept("NOESCAPE") {
            // That option asks for what is always done: no escapes but those that JSON needs.
            texts.push(args.bytes()?);
        }
    }
    let is_keyed = texts.len() > 1;
    if is_keyed {
        let mut seen = HashSet::new();
        texts.retain(|text| seen.insert(*text));
    } else if texts.is_empty() {
        texts.push(b".");
    }
    let paths = texts.iter().map(|text| limits.path(Some(text))).collect::<Result<Vec<_>>>()?;
    let Some(document) = document(cx, key)? else { return write_null(out) };
    let is_legacy = paths.iter().all(Path::is_legacy);
    let found = paths.iter().map(|path| select(path, document.root(), is_legacy, &mut limits));
    let found = found.collect::<Result<Vec<_>>>()?;
    if is_legacy && found.iter().any(Vec::is_empty) {
        return Err(NO_PATH);
    }
    limits.check_room_for(out, found.iter().flatten())?;
    limits.print(out, style, |printer| {
        if !is_keyed {
            return print(printer, &found[0], is_legacy);
        }
        let names = texts.iter().map(|text| str::from_utf8(text).expect("a path is UTF-8"));
        printer.object(names.zip(&found), |printer, nodes| print(printer, nodes, is_legacy))
    })
}

pub fn get_many(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let (keys, mut limits) = (args.front(args.len() - 1)?.keys(), Limits::new(cx.session.origin, out));
    let path = limits.path(args.next())?;
    out.array(keys.len());
    for key in keys {
        let root = cx.entry(key).and_then(|entry| entry.get::<Json>()).map(|json| json.document().root());
        let nodes = root.map(|root| select(&path, root, path.is_legacy(), &mut limits)).transpose()?;
        match nodes.filter(|nodes| !(path.is_legacy() && nodes.is_empty())) {
            None => out.null(),
            Some(nodes) => {
                limits.check_room_for(out, &nodes)?;
                limits.print(out, Style::default(), |printer| print(printer, &nodes, path.is_legacy()))?;
            }
        }
    }
    Ok(())
}

pub fn resp(cx: &mut Context, args: Args, out: &mut Reply) -> Result {
    let mut target = Target::only(cx, args, out)?;
    let Some(nodes) = target.select(cx)? else { return write_null(out) };
    if target.path.is_legacy() {
        return write_nested(out, *nodes.first().ok_or(NO_PATH)?, &target.limits);
    }
    target.limits.check_room_for(out, &nodes)?;
    out.array(nodes.len());
    nodes.into_iter().try_for_each(|node| write_nested(out, node, &target.limits))
}

pub fn write_nested(out: &mut Reply, node: Node, limits: &Limits) -> Result {
    match node.view() {
        View::Null => out.null(),
        View::Bool(value) => out.status(if value { "true" } else { "false" }),
        View::Int(number) => out.int(number),
        View::Unsigned(number) => out.double(number as f64),
        View::Float(number) => out.double(number),
        View::String(text) => out.bulk(text),
        View::Array(mut elements) => {
            out.array(1 + elements.len());
            out.status("[");
            elements.try_for_each(|element| write_nested(out, element, limits))?;
        }
        View::Object(members) => {
            out.array(1 + 2 * members.len());
            out.status("{");
            for (key, value) in members {
                out.bulk(key);
                write_nested(out, value, limits)?;
            }
        }
    }
    limits.check_reply(out, 0)
}
