//! The commands that tell about values. For a legacy path they answer for the first match, and each has its own answers
//! for what is missing.

use redshank_json::{Members, Node};

use super::{
    errors::{EXPECTED_OBJECT, EXPECTED_STRING, NO_ARRAY, NO_KEY, NO_OBJECT, NO_PATH},
    target::{Limits, Target, write_count, write_each, write_null},
};
use crate::commands::prelude::*;

/// What a command answers in place of a result.
struct Otherwise {
    /// With a JSONPath. With a legacy path it is null.
    no_key: Error,
    /// These two are for a legacy path. None is null.
    no_match: Option<Error>,
    wrong_type: Error,
}

fn describe<'c, R>(
    cx: &'c mut Context,
    args: Args,
    out: &mut Reply,
    otherwise: Otherwise,
    look: impl Fn(Node<'c>) -> Option<R>,
    write: impl Fn(&mut Reply, R, &Limits) -> Result,
) -> Result {
    let mut target = Target::only(cx, args, out)?;
    let nodes = target.select(cx)?;
    let write = |out: &mut Reply, result| write(out, result, &target.limits);
    if !target.path.is_legacy() {
        return write_each(out, nodes.ok_or(otherwise.no_key)?.into_iter().map(look), write);
    }
    match (nodes.as_deref(), otherwise.no_match) {
        (Some([first, ..]), _) => write(out, look(*first).ok_or(otherwise.wrong_type)?),
        (Some([]), Some(error)) => Err(error),
        _ => write_null(out),
    }
}

pub fn array_len(cx: &mut Context, args: Args, out: &mut Reply) -> Result {
    let otherwise = Otherwise { no_key: NO_KEY, no_match: Some(NO_PATH), wrong_type: NO_ARRAY };
    describe(cx, args, out, otherwise, Node::elements, |out, elements, _| write_count(out, elements.len()))
}

pub fn object_len(cx: &mut Context, args: Args, out: &mut Reply) -> Result {
    let otherwise = Otherwise { no_key: NO_OBJECT, no_match: None, wrong_type: EXPECTED_OBJECT };
    describe(cx, args, out, otherwise, Node::members, |out, members, _| write_count(out, members.len()))
}

pub fn string_len(cx: &mut Context, args: Args, out: &mut Reply) -> Result {
    let otherwise = Otherwise { no_key: NO_KEY, no_match: Some(NO_PATH), wrong_type: EXPECTED_STRING };
    describe(cx, args, out, otherwise, Node::as_str, |out, text, _| write_count(out, text.len()))
}

pub fn object_keys(cx: &mut Context, args: Args, out: &mut Reply) -> Result {
    let otherwise = Otherwise { no_key: NO_KEY, no_match: None, wrong_type: NO_OBJECT };
    describe(cx, args, out, otherwise, Node::members, |out, members: Members, limits| {
        out.array(members.len());
        members.for_each(|(key, _)| out.bulk(key));
        limits.check_reply(out, 0)
    })
}

pub fn kind(cx: &mut Context, args: Args, out: &mut Reply) -> Result {
    let mut target = Target::only(cx, args, out)?;
    let nodes = target.select(cx)?;
    if out.is_resp3() {
        out.array(1);
    }
    match nodes {
        None => out.null(),
        Some(nodes) if target.path.is_legacy() => out.bulk_or_null(nodes.first().map(|node| node.type_name())),
        Some(nodes) => out.bulks(nodes.into_iter().map(Node::type_name)),
    }
    Ok(())
}

pub fn memory(cx: &mut Context, args: Args, out: &mut Reply) -> Result {
    let mut target = Target::only(cx, args, out)?;
    match target.select(cx)? {
        None if target.path.is_legacy() => write_count(out, 0),
        Some(nodes) if target.path.is_legacy() => write_count(out, nodes.first().ok_or(NO_PATH)?.memory()),
        nodes => write_each(out, nodes.unwrap_or_default().into_iter().map(|node| Some(node.memory())), write_count),
    }
}
