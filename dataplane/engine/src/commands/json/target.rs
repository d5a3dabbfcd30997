//! What the commands share: their limits, the values that a key and a path select, and the two shapes of reply.

use std::collections::BTreeMap;

use redshank_json::{Document, Edits, MAX_SIZE, Match, Node, Path, Printer, Style, Work};
use redshank_store::value::Json;

use super::errors::{NO_KEY, reworded};
use crate::{Origin, commands::prelude::*};

pub const MAX_REPLY: usize = 512 << 20;

/// What one command may take. A replay has no limits, since what was once allowed must be again.
pub struct Limits {
    pub work: Work,
    max_size: usize,
    /// The length that the client's output may reach.
    reply_end: usize,
}

impl Limits {
    pub fn new(origin: Origin, out: &Reply) -> Self {
        match origin {
            Origin::Client => Self { work: Work::default(), max_size: MAX_SIZE, reply_end: out.len() + MAX_REPLY },
            Origin::Server | Origin::Replay => Self::none(),
        }
    }

    pub fn none() -> Self {
        Self { work: Work::unlimited(), max_size: usize::MAX, reply_end: usize::MAX }
    }

    /// No path means the root, in the legacy dialect.
    pub fn path(&mut self, text: Option<&[u8]>) -> Result<Path> {
        Ok(Path::parse_within(text.unwrap_or(b"."), &mut self.work)?)
    }

    /// The values of one command share the room of one document.
    pub fn values<'a>(&self, texts: impl Iterator<Item = &'a [u8]>) -> Result<Vec<Document>> {
        let mut room = self.max_size;
        let parse = |text| Document::parse_within(text, room).inspect(|it| room = room.saturating_sub(it.memory()));
        Ok(texts.map(parse).collect::<Result<_, _>>()?)
    }

    pub fn value(&self, text: &[u8]) -> Result<Document> {
        Ok(Document::parse_within(text, self.max_size)?)
    }

    pub fn edits<'e>(&self, document: &Document) -> Edits<'e> {
        Edits::with_room(self.max_size.saturating_sub(document.memory()))
    }

    /// Fails if the reply is too long, or with `more` bytes would be.
    pub fn check_reply(&self, out: &Reply, more: usize) -> Result {
        let fits = out.len().saturating_add(more) <= self.reply_end;
        if fits { Ok(()) } else { Err(redshank_json::Error::TextTooLong.into()) }
    }

    /// Refuses at once to write values whose memory alone passes the limit, as when a path repeats a large one.
    pub fn check_room_for<'n>(&self, out: &Reply, nodes: impl IntoIterator<Item = &'n Node<'n>>) -> Result {
        self.check_reply(out, nodes.into_iter().map(|node| node.memory()).sum())
    }

    /// Replies with the JSON that `print` writes.
    pub fn print(
        &self,
        out: &mut Reply,
        style: Style,
        print: impl FnOnce(&mut Printer) -> Result<(), redshank_json::Error>,
    ) -> Result {
        let mut text = Vec::with_capacity(256);
        print(&mut Printer::new(&mut text, style, self.reply_end.saturating_sub(out.len())))?;
        out.bulk(text);
        Ok(())
    }
}

pub fn document<'c>(cx: &'c mut Context, key: Key) -> Result<Option<&'c Document>> {
    Ok(cx.read::<Json>(key).map_err(reworded)?.map(Json::document))
}

/// Makes the edits that `plan` asks for, if the key exists and nothing fails.
pub fn change<'e, R>(
    cx: &mut Timeless,
    key: Key,
    event: Event,
    limits: &mut Limits,
    plan: impl FnOnce(Node, &mut Edits<'e>, &mut Limits) -> Result<R>,
) -> Result<Option<R>> {
    let changed = cx.update(key, event, |json: &mut Json| {
        let mut edits = limits.edits(json.document());
        let outcome = plan(json.document().root(), &mut edits, limits)?;
        let changes = usize::from(!edits.is_empty());
        json.apply(edits);
        Ok(Changed(changes, outcome))
    });
    Ok(changed.map_err(reworded)?.map(|Changed(_, outcome)| outcome))
}

/// A key and a path in it.
pub struct Target<'a> {
    pub key: Key<'a>,
    pub path: Path,
    pub limits: Limits,
}

impl<'a> Target<'a> {
    /// Takes the key, and the path if there is one.
    pub fn take(args: &mut Args<'a>, origin: Origin, out: &Reply) -> Result<Self> {
        Self::new(args.key()?, args.next(), origin, out)
    }

    pub fn new(key: Key<'a>, path: Option<&[u8]>, origin: Origin, out: &Reply) -> Result<Self> {
        let mut limits = Limits::new(origin, out);
        Ok(Self { key, path: limits.path(path)?, limits })
    }

    /// For a read that takes nothing else.
    pub fn only(cx: &Context, mut args: Args<'a>, out: &Reply) -> Result<Self> {
        if args.len() > 2 { Err(cx.wrong_arity()) } else { Self::take(&mut args, cx.session.origin, out) }
    }

    /// None if the key does not exist.
    pub fn select<'c>(&mut self, cx: &'c mut Context) -> Result<Option<Vec<Node<'c>>>> {
        let root = document(cx, self.key)?.map(Document::root);
        Ok(root.map(|root| self.path.select_within(root, &mut self.limits.work)).transpose()?)
    }

    /// Plans a change for each match. `plan` gives None for one of the wrong type, and sees a repeated one only once.
    /// The reply comes before the changes, so that it too may fail.
    pub fn change_each<'e, R: Clone>(
        mut self,
        cx: &mut Timeless,
        event: Event,
        mut plan: impl FnMut(&Match, &mut Edits<'e>) -> Result<Option<R>>,
        reply: impl FnOnce(Outcomes<R>, &Limits) -> Result,
    ) -> Result {
        let planned = change(cx, self.key, event, &mut self.limits, |root, edits, limits| {
            let matches = self.path.locate(root, &mut limits.work)?;
            let (mut each, mut seen) = (Vec::<Option<R>>::with_capacity(matches.len()), BTreeMap::new());
            let may_repeat = !matches.is_sorted_by(|left, right| left.place < right.place);
            for (nth, found) in matches.iter().enumerate() {
                let first = if may_repeat { *seen.entry(&found.place).or_insert(nth) } else { nth };
                each.push(if first < nth { each[first].clone() } else { plan(found, edits)? });
            }
            reply(Outcomes { each, is_legacy: self.path.is_legacy() }, limits)
        });
        planned?.ok_or(NO_KEY)
    }
}

/// What a write made of each match.
pub struct Outcomes<R> {
    pub each: Vec<Option<R>>,
    pub is_legacy: bool,
}

impl<R> Outcomes<R> {
    /// A legacy path gets the last outcome, or else the error `none`.
    pub fn write(self, out: &mut Reply, none: Error, mut write: impl FnMut(&mut Reply, R) -> Result) -> Result {
        if self.is_legacy {
            return write(out, self.each.into_iter().flatten().next_back().ok_or(none)?);
        }
        write_each(out, self.each.into_iter(), write)
    }
}

pub fn write_each<R>(
    out: &mut Reply,
    each: impl ExactSizeIterator<Item = Option<R>>,
    mut write: impl FnMut(&mut Reply, R) -> Result,
) -> Result {
    out.array(each.len());
    for outcome in each {
        match outcome {
            Some(outcome) => write(out, outcome)?,
            None => out.null(),
        }
    }
    Ok(())
}

pub fn write_count(out: &mut Reply, count: usize) -> Result {
    out.count(count);
    Ok(())
}

pub fn write_null(out: &mut Reply) -> Result {
    out.null();
    Ok(())
}
