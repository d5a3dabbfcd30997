//! Adding, deleting, trimming and listing a stream's entries.

use std::iter::empty;

use redshank_store::value::{
    End, Stream,
    stream::{References, StreamId, Trim, TrimRule},
};

use super::{
    idempotence::{self, Sender},
    ids::{self, NewId},
    references, write_all, write_entry,
};
use crate::{EffectLog, Origin, commands::prelude::*};

const XTRIM: Event = Event::stream("xtrim");

/// The options that XADD and XTRIM share.
#[derive(Default)]
struct TrimOptions {
    rule: Option<TrimRule>,
    approximate: bool,
    limit: Option<usize>,
    references: Option<References>,
}

impl TrimOptions {
    /// Takes the value of an option, and tells whether `word` names one.
    fn take(&mut self, word: &[u8], args: &mut Args) -> Result<bool> {
        let size = |args: &mut Args, name| {
            usize::try_from(args.int()?).map_err(|_| Error::new(format_args!("The {name} argument must be >= 0.")))
        };
        if let (None, Some(policy)) = (self.references, references::policy_named(word)) {
            self.references = Some(policy);
            return Ok(true);
        }
        match word {
            _ if args.peek(0).is_none() => return Ok(false),
            b"MAXLEN" | b"MINID" if self.rule.is_some() => {
                return Err(Error::new("syntax error, MAXLEN and MINID options at the same time are not compatible"));
            }
            b"MAXLEN" | b"MINID" => {
                self.approximate = args.len() >= 2 && !args.accept("=") && args.accept("~");
                self.rule = Some(match word {
                    b"MAXLEN" => TrimRule::MaxLen(size(args, "MAXLEN")?),
                    _ => TrimRule::MinId(ids::exact(args.bytes()?)?),
                });
            }
            b"LIMIT" => self.limit = Some(size(args, "LIMIT")?),
            _ => return Ok(false),
        }
        Ok(true)
    }

    #[inline]
    fn finish(self, cx: &Context) -> Result<Option<(Trim, References)>> {
        let Self { rule, approximate, limit, references } = self;
        if rule.is_none() && limit.is_some_and(|limit| limit > 0) {
            return Err(Error::new("syntax error, LIMIT cannot be used without specifying a trimming strategy"));
        }
        let limit = match limit {
            // Valkey logs an exact trim with the LIMIT of the approximate one that it stands for.
            _ if cx.session.origin != Origin::Client => usize::MAX,
            Some(_) if !approximate => {
                return Err(Error::new("syntax error, LIMIT cannot be used without the special ~ option"));
            }
            None if approximate => match cx.thresholds().stream_node_max_entries {
                0 => 10_000,
                entries => 100 * entries.min(10_000),
            },
            None | Some(0) => usize::MAX,
            Some(limit) => limit,
        };
        Ok(rule.map(|rule| (Trim { rule, approximate, limit }, references.unwrap_or_default())))
    }
}

/// A trim that removes the same entries in a replay, whatever the sizes of the nodes there.
#[derive(Clone, Copy)]
struct Trimmed {
    rule: TrimRule,
    references: References,
}

impl Trimmed {
    #[inline]
    fn by(stream: &mut Stream, (trim, references): (Trim, References)) -> Changed<Self> {
        // One that passes over entries can stop short of a length, but not of an id.
        let (removed, last) = stream.trim(trim, references);
        let rule = match last {
            Some(last) => last.next().map_or(TrimRule::MaxLen(0), TrimRule::MinId),
            None => TrimRule::MaxLen(stream.entries.len()),
        };
        Changed(removed, Self { rule, references })
    }

    /// Logs a request that has its options between `head` and `tail`.
    fn log<'a>(self, log: &mut EffectLog, head: [&[u8]; 2], tail: impl Iterator<Item = &'a [u8]>) {
        let (name, threshold) = match self.rule {
            TrimRule::MaxLen(len) => ("MAXLEN", len.to_string()),
            TrimRule::MinId(id) => ("MINID", id.to_string()),
        };
        let mut request = vec![head[0], head[1], name.as_bytes(), b"=", threshold.as_bytes()];
        request.extend(references::name_of(self.references));
        request.extend(tail.map(|argument| -> &[u8] { argument }));
        log.push(&request);
    }
}

pub fn xadd(mut cx: Rewriter, mut args: Args, out: &mut Reply) -> Result<Effect> {
    let (key, mut options, mut may_create, mut sender) = (args.key()?, TrimOptions::default(), true, None);
    let wanted = loop {
        let Some(word) = args.option() else { break NewId::Automatic };
        match &*word {
            b"*" => break NewId::Automatic,
            b"NOMKSTREAM" => may_create = false,
            option if options.take(option, &mut args)? || Sender::take(&mut sender, option, &mut args)? => {}
            _ => break NewId::parse(word.raw)?,
        }
    };
    let is_replayed = cx.session.origin == Origin::Replay;
    if sender.is_some() && wanted != NewId::Automatic && !is_replayed {
        return Err(Error::new("syntax error, IDMP/IDMPAUTO can be used only with auto-generated IDs"));
    }
    let (trim, thresholds, now) = (options.finish(&cx)?, cx.thresholds(), cx.now().0 as u64);
    if args.is_empty() || args.len() % 2 == 1 {
        return Err(cx.wrong_arity());
    }
    if wanted == NewId::Exact(StreamId::MIN) {
        return Err(Error::new("The ID specified in XADD must be greater than 0-0"));
    }
    if !may_create && cx.read::<Stream>(key)?.is_none() {
        out.null();
        return Ok(cx.unchanged());
    }
    let message = sender.map(|sender| sender.message(&cx, args.clone().pairs())).transpose()?;
    if let Some(message) = message.as_ref().filter(|_| wanted == NewId::Automatic) {
        let known = cx.read::<Stream>(key)?.and_then(|stream| message.find(stream));
        // Redis logs a duplicate as it was requested, and a new message with its id.
        if known.is_some() || is_replayed {
            out.bulk_or_null(known.map(ids::Text::of));
            return idempotence::note_duplicate(cx, key);
        }
    }
    let mut window = idempotence::initial_window(&mut cx, key);
    let Changed(_, (id, trimmed)) = cx.upsert(key, Event::stream("xadd"), |stream: &mut Stream| {
        let id = wanted.after(stream.entries.last_id, now)?;
        message.iter().try_for_each(|message| message.check_room(stream))?;
        stream.entries.push(id, args.clone().pairs(), &thresholds).then_some(()).ok_or(ids::TOO_LOW)?;
        window.into_iter().for_each(|window| _ = stream.set_window(window));
        if let Some(message) = &message {
            window = window.or(idempotence::unstated_window(stream));
            message.record(stream, id);
        }
        let trimmed = trim.map(|trim| Trimmed::by(stream, trim));
        Ok(Changed(1, (id, trimmed.and_then(|Changed(removed, trimmed)| (removed > 0).then_some(trimmed)))))
    })?;
    if trimmed.is_some() {
        cx.notify(XTRIM, key);
    }
    let text = ids::Text::of(id);
    out.bulk(&text);
    Ok(cx.log_with(|log| {
        // A trim could take the entry that the record needs.
        let (at_once, afterwards) = if message.is_some() { (None, trimmed) } else { (trimmed, None) };
        let head = [b"XADD", key.bytes()];
        let entry = [text.as_ref()].into_iter().chain(args.map(|argument| -> &[u8] { argument }));
        match at_once {
            Some(trimmed) => trimmed.log(log, head, entry),
            None => log.push(&head.into_iter().chain(entry).collect::<Vec<_>>()),
        }
        window.into_iter().for_each(|window| idempotence::log_window(log, key, window));
        message.iter().for_each(|message| message.log(log, key, id));
        afterwards.into_iter().for_each(|trimmed| trimmed.log(log, [b"XTRIM", key.bytes()], empty()));
    }))
}

pub fn xtrim(mut cx: Rewriter, mut args: Args, out: &mut Reply) -> Result<Effect> {
    let (key, mut options) = (args.key()?, TrimOptions::default());
    while let Some(word) = args.option() {
        options.take(&word, &mut args)?.then_some(()).ok_or(Error::SYNTAX)?;
    }
    const NO_RULE: Error = Error::fixed("ERR syntax error, XTRIM must be called with a trimming strategy");
    if options.rule.is_none() && options.limit == Some(0) {
        return Err(NO_RULE);
    }
    let trim = options.finish(&cx)?.ok_or(NO_RULE)?;
    let outcome = cx.update(key, XTRIM, |stream: &mut Stream| Ok(Trimmed::by(stream, trim)))?;
    out.count(outcome.as_ref().map_or(0, |Changed(removed, _)| *removed));
    Ok(cx.log_with(|log| {
        outcome.into_iter().for_each(|Changed(_, trimmed)| trimmed.log(log, [b"XTRIM", key.bytes()], empty()))
    }))
}

pub fn xdel(cx: &mut Timeless, mut args: Args, out: &mut Reply) -> Result {
    let removed = cx.update(args.key()?, Event::stream("xdel"), |stream: &mut Stream| {
        let ids = args.map(ids::exact).collect::<Result<Vec<_>>>()?;
        Ok(ids.into_iter().filter(|id| stream.entries.remove(*id)).count())
    })?;
    out.count(removed.unwrap_or(0));
    Ok(())
}

pub fn xlen(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    out.count(cx.read::<Stream>(args.key()?)?.map_or(0, |stream| stream.entries.len()));
    Ok(())
}

pub fn xrange(cx: &mut Context, mut args: Args, out: &mut Reply, from: End) -> Result {
    let (key, near, far, mut count) = (args.key()?, args.bytes()?, args.bytes()?, usize::MAX);
    let (start, end) = if from == End::Front { (near, far) } else { (far, near) };
    let ids = ids::range_start(start)?..=ids::range_end(end)?;
    while args.accept("COUNT") {
        count = args.int()?.max(0) as usize;
    }
    args.end()?;
    match (cx.read::<Stream>(key)?, from) {
        (None, _) => out.array(0),
        _ if count == 0 => out.null_array(),
        (Some(stream), End::Front) => write_all(out, stream.entries.range(ids).take(count), write_entry),
        (Some(stream), End::Back) => write_all(out, stream.entries.range_back(ids).take(count), write_entry),
    }
    Ok(())
}

pub fn xsetid(cx: &mut Timeless, mut args: Args, out: &mut Reply) -> Result {
    let below = |what| Error::new(format_args!("The ID specified in XSETID is smaller than {what}"));
    let (key, id, mut added, mut max_deleted) = (args.key()?, ids::exact(args.bytes()?)?, None, StreamId::MIN);
    // Redis 7.0 lets the last id go below the highest deleted one. Its log, and a copy of such a stream, must replay.
    let is_strict = cx.origin() == Origin::Client;
    while let Some(word) = args.option() {
        match &*word {
            b"ENTRIESADDED" => {
                added = Some(u64::try_from(args.int()?).map_err(|_| Error::new("entries_added must be positive"))?);
            }
            b"MAXDELETEDID" => max_deleted = ids::exact(args.bytes()?)?,
            _ => return Err(Error::SYNTAX),
        }
        if is_strict && id < max_deleted {
            return Err(below("the provided max_deleted_entry_id"));
        }
    }
    let set = cx.update(key, Event::BOOKKEEPING, |Stream { entries, .. }: &mut Stream| {
        if is_strict && id < entries.max_deleted_id {
            return Err(below("current max_deleted_entry_id"));
        }
        if entries.has_above(id) {
            return Err(below("the target stream top item"));
        }
        if added.is_some_and(|added| added < entries.len() as u64) {
            return Err(Error::new("The entries_added specified in XSETID is smaller than the target stream length"));
        }
        (entries.last_id, entries.added) = (id, added.unwrap_or(entries.added));
        if max_deleted != StreamId::MIN {
            entries.max_deleted_id = max_deleted;
        }
        Ok(true)
    })?;
    set.ok_or(Error::NO_SUCH_KEY)?;
    cx.notify(Event::stream("xsetid"), key);
    out.ok();
    Ok(())
}
