//! XGROUP: making and removing groups and consumers.

use redshank_store::value::{
    Stream,
    stream::{Group, StreamId},
};

use super::{idempotence, ids, no_such_group};
use crate::commands::prelude::*;

pub const NEW_CONSUMER: Event = Event::stream("xgroup-createconsumer");
const NO_KEY: Error = Error::fixed(
    "ERR The XGROUP subcommand requires the key to exist. \
     Note that for CREATE you may want to use the MKSTREAM option to create an empty stream automatically.",
);

fn entries_read(args: &mut Args) -> Result<Option<u64>> {
    match args.int()? {
        ..-1 => Err(Error::new("value for ENTRIESREAD must be positive or -1")),
        count => Ok(u64::try_from(count).ok()),
    }
}

pub fn create(mut cx: Rewriter, mut args: Args, out: &mut Reply) -> Result<Effect> {
    let request = args.clone();
    let (key, name, id) = (args.key()?, args.bytes()?, args.bytes()?);
    let (mut may_create, mut read, options) = (false, None, args.len());
    while let Some(word) = args.option() {
        match &*word {
            b"MKSTREAM" => may_create = true,
            b"ENTRIESREAD" if !args.is_empty() => read = entries_read(&mut args)?,
            _ => return Err(cx.bad_subcommand()),
        }
    }
    if cx.read::<Stream>(key)?.is_none() && !may_create {
        return Err(NO_KEY);
    }
    if options > 3 {
        return Err(cx.bad_subcommand());
    }
    let window = idempotence::initial_window(&mut cx, key);
    cx.upsert(key, Event::stream("xgroup-create"), |stream: &mut Stream| {
        let id = if id == b"$" { stream.entries.last_id } else { ids::exact(id)? };
        if stream.groups.contains_key(name) {
            return Err(Error::fixed("BUSYGROUP Consumer Group name already exists"));
        }
        window.into_iter().for_each(|window| _ = stream.set_window(window));
        Ok(stream.groups.insert(name.into(), Group::new(id, read)).is_none())
    })?;
    out.ok();
    Ok(cx.log_with(|log| {
        log.push(&[&b"XGROUP"[..], b"CREATE"].into_iter().chain(request.map(|it| -> &[u8] { it })).collect::<Vec<_>>());
        window.into_iter().for_each(|window| idempotence::log_window(log, key, window));
    }))
}

pub fn destroy(cx: &mut Timeless, mut args: Args, out: &mut Reply) -> Result {
    let (key, name) = (args.key()?, args.bytes()?);
    let remove = |stream: &mut Stream| Ok(stream.groups.remove(name).is_some());
    out.flag(cx.update(key, Event::stream("xgroup-destroy"), remove)?.ok_or(NO_KEY)?);
    Ok(())
}

/// `edit` also gets the stream's last id, and gives nothing if it changed nothing.
fn edit_group<R>(
    cx: &mut Timeless,
    (key, name): (Key, &[u8]),
    event: Event,
    edit: impl FnOnce(&mut Group, StreamId) -> Result<Option<R>>,
) -> Result<Option<R>> {
    let edited = cx.update(key, Event::BOOKKEEPING, |stream: &mut Stream| {
        let mut group = stream.groups.get_mut(name).ok_or_else(|| no_such_group(key, name))?;
        edit(&mut group, stream.entries.last_id)
    })?;
    Ok(edited.ok_or(NO_KEY)?.inspect(|_| cx.notify(event, key)))
}

pub fn setid(cx: &mut Timeless, mut args: Args, out: &mut Reply) -> Result {
    let (group, id, mut read, options) = ((args.key()?, args.bytes()?), args.bytes()?, None, args.len());
    while args.len() >= 2 && args.accept("ENTRIESREAD") {
        read = entries_read(&mut args)?;
    }
    if !args.is_empty() || options > 2 {
        return Err(cx.bad_subcommand());
    }
    edit_group(cx, group, Event::stream("xgroup-setid"), |group, last_id| {
        (group.last_id, group.entries_read) = (if id == b"$" { last_id } else { ids::or_extreme(id, 0)? }, read);
        Ok(Some(()))
    })?;
    out.ok();
    Ok(())
}

/// When a consumer was last seen is each server's own, so the log does not have it.
pub fn createconsumer(mut cx: Rewriter, mut args: Args, out: &mut Reply) -> Result<Effect> {
    let (group, name, now) = ((args.key()?, args.bytes()?), args.bytes()?, cx.now());
    let added = edit_group(&mut cx.timeless(), group, NEW_CONSUMER, |group, _| {
        Ok(group.add_consumer(name, now, None).then_some(()))
    })?;
    out.flag(added.is_some());
    Ok(cx.log(&[b"XGROUP", b"CREATECONSUMER", group.0.bytes(), group.1, name]))
}

pub fn delconsumer(cx: &mut Timeless, mut args: Args, out: &mut Reply) -> Result {
    let (group, name) = ((args.key()?, args.bytes()?), args.bytes()?);
    let pending =
        edit_group(cx, group, Event::stream("xgroup-delconsumer"), |group, _| Ok(group.remove_consumer(name)))?;
    out.count(pending.unwrap_or(0));
    Ok(())
}
