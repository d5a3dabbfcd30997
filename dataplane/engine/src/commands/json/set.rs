//! The commands that put in, merge and take out whole values. Where one match lies within another, only the outer counts.

use std::collections::BTreeMap;

use redshank_json::{Document, Edits, Last, Match, Node, Path, Precision, View, Work};
use redshank_store::value::Json;

use super::{
    errors::{NO_FORMAT, NO_KEY, NO_SUCH_ELEMENT, NOT_AT_ROOT, NOT_STATIC, reworded},
    target::{Limits, Target, change, write_count},
};
use crate::commands::prelude::*;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Mode {
    Always,
    IfAbsent,
    IfPresent,
    Merge,
}

/// One value to be put at a path.
struct Put<'a> {
    key: Key<'a>,
    path: Path,
    value: Document,
    mode: Mode,
}

fn outermost<'a>(path: &Path, root: Node<'a>, work: &mut Work) -> Result<Vec<Match<'a>>> {
    let mut matches = path.locate(root, work)?;
    Match::keep_outermost(&mut matches);
    Ok(matches)
}

impl Put<'_> {
    /// Tells whether the value has a place, and its condition holds.
    fn plan<'e>(&'e self, root: Node, edits: &mut Edits<'e>, work: &mut Work) -> Result<bool> {
        let matches = outermost(&self.path, root, work)?;
        match self.mode {
            Mode::IfPresent if matches.is_empty() => return Ok(false),
            _ if matches.is_empty() => return self.plan_member(root, edits, work),
            Mode::IfAbsent => return Ok(false),
            Mode::Merge => matches.iter().try_for_each(|old| edits.merge(old, self.value.root(), work))?,
            _ => matches.iter().try_for_each(|old| edits.replace(old, self.value.clone()))?,
        }
        Ok(true)
    }

    /// A path that matches nothing may still name a new member of an object.
    fn plan_member<'e>(&'e self, root: Node, edits: &mut Edits<'e>, work: &mut Work) -> Result<bool> {
        let Last::Key(name) = self.path.last().ok_or(NOT_STATIC)? else { return Err(NO_SUCH_ELEMENT) };
        let parent = self.path.locate_parents(root, work)?.pop().filter(|parent| parent.node.members().is_some());
        Ok(parent.map(|parent| edits.add(&parent, name, self.value.clone())).transpose()?.is_some())
    }

    /// The document for a key that does not exist.
    fn created(&self) -> Result<Option<Document>> {
        match self.mode {
            Mode::IfPresent => Ok(None),
            _ if self.path.is_root() => Ok(Some(self.value.clone())),
            _ => Err(NOT_AT_ROOT),
        }
    }

    fn run(&self, cx: &mut Timeless, event: Event, limits: &mut Limits) -> Result<bool> {
        match change(cx, self.key, event, limits, |root, edits, limits| self.plan(root, edits, &mut limits.work))? {
            Some(is_put) => Ok(is_put),
            None => Ok(self.created()?.map(|document| cx.store(self.key, Json::from(document), event)).is_some()),
        }
    }

    /// Does the same to a copy.
    fn rehearse(&self, copy: &mut Option<Document>, limits: &mut Limits) -> Result<bool> {
        let Some(document) = copy else {
            *copy = self.created()?;
            return Ok(copy.is_some());
        };
        let mut edits = limits.edits(document);
        let is_put = self.plan(document.root(), &mut edits, &mut limits.work)?;
        document.apply(edits);
        Ok(is_put)
    }
}

fn write_verdict(out: &mut Reply, is_put: bool) -> Result {
    if is_put {
        out.ok()
    } else {
        out.null()
    }
    Ok(())
}

fn precision(args: &mut Args) -> Result<Precision> {
    Ok(match &*args.word()? {
        b"FP16" => Precision::Half,
        b"BF16" => Precision::Brain,
        b"FP32" => Precision::Single,
        b"FP64" => Precision::Double,
        _ => return Err(Error::new("invalid FPHA type")),
    })
}

pub fn set(cx: &mut Timeless, mut args: Args, out: &mut Reply) -> Result {
    let (Target { key, path, mut limits }, text) = (Target::take(&mut args, cx.origin(), out)?, args.bytes()?);
    let (mut mode, mut floats) = (Mode::Always, None);
    while let Some(word) = args.option() {
        match &*word {
            b"NX" if mode == Mode::Always => mode = Mode::IfAbsent,
            b"XX" if mode == Mode::Always => mode = Mode::IfPresent,
            b"FPHA" => floats = Some(precision(&mut args)?),
            b"FORMAT" => return Err(NO_FORMAT),
            _ => return Err(Error::SYNTAX),
        }
    }
    let mut value = limits.value(text)?;
    if let Some(floats) = floats {
        value = floats.apply(value.root(), &mut limits.work)?;
    }
    let is_put = Put { key, path, value, mode }.run(cx, Event::module("json.set"), &mut limits)?;
    write_verdict(out, is_put)
}

pub fn merge(cx: &mut Timeless, mut args: Args, out: &mut Reply) -> Result {
    let Target { key, path, mut limits } = Target::take(&mut args, cx.origin(), out)?;
    let put = Put { key, path, value: limits.value(args.bytes()?)?, mode: Mode::Merge };
    let is_put = put.run(cx, Event::module("json.merge"), &mut limits)?;
    write_verdict(out, is_put)
}

/// Each value sees those before it. They are first put into copies, so that none is put unless all can be.
pub fn set_many(cx: &mut Timeless, mut args: Args, out: &mut Reply) -> Result {
    if !args.len().is_multiple_of(3) {
        return Err(cx.wrong_arity());
    }
    let (mut limits, mut puts) = (Limits::new(cx.origin(), out), Vec::new());
    for value in limits.values(args.clone().skip(2).step_by(3))? {
        puts.push(Put { key: args.key()?, path: limits.path(args.next())?, value, mode: Mode::Always });
        args.next();
    }
    let mut copies = BTreeMap::new();
    for put in &puts {
        let stored = cx.read::<Json>(put.key).map_err(reworded)?;
        let copy = copies.entry(put.key.bytes()).or_insert_with(|| stored.map(|json| json.document().clone()));
        if !put.rehearse(copy, &mut limits)? {
            return write_verdict(out, false);
        }
    }
    drop(copies);
    puts.iter().try_for_each(|put| put.run(cx, Event::module("json.mset"), &mut Limits::none()).map(drop))?;
    write_verdict(out, true)
}

/// A root that this leaves empty takes its key with it.
pub fn delete(cx: &mut Timeless, mut args: Args, out: &mut Reply) -> Result {
    if args.len() > 2 {
        return Err(cx.wrong_arity());
    }
    let (Target { key, path, mut limits }, event) =
        (Target::take(&mut args, cx.origin(), out)?, Event::module("json.del"));
    if path.is_root() {
        let lazily = cx.settings().lazyfree_lazy_user_del;
        let is_deleted = cx.read::<Json>(key).map_err(reworded)?.is_some() && cx.delete_as(key, event, lazily);
        return write_count(out, is_deleted.into());
    }
    let deleted = change(cx, key, event, &mut limits, |root, edits, limits| {
        let matches = outermost(&path, root, &mut limits.work)?;
        matches.iter().for_each(|old| edits.remove(old));
        Ok(matches.len())
    })?;
    let count = deleted.unwrap_or(0);
    if count > 0 && cx.read::<Json>(key)?.is_some_and(|json| json.document().root().child_count() == Some(0)) {
        cx.delete(key);
    }
    write_count(out, count)
}

pub fn clear(cx: &mut Timeless, mut args: Args, out: &mut Reply) -> Result {
    if args.len() > 2 {
        return Err(cx.wrong_arity());
    }
    let Target { key, path, mut limits } = Target::take(&mut args, cx.origin(), out)?;
    let cleared = change(cx, key, Event::module("json.clear"), &mut limits, |root, edits, limits| {
        let mut count = 0;
        for old in outermost(&path, root, &mut limits.work)? {
            let empty = match old.node.view() {
                View::Array(elements) if elements.len() > 0 => Document::empty_array(),
                View::Object(members) if members.len() > 0 => Document::empty_object(),
                _ if old.node.as_f64().is_some_and(|number| number != 0.0) => Document::int(0),
                _ => continue,
            };
            edits.replace(&old, empty)?;
            count += 1;
        }
        Ok(count)
    })?;
    write_count(out, cleared.ok_or(NO_KEY)?)
}
