//! Deleting, renaming, moving and copying keys.

use super::database;
use crate::commands::prelude::*;

const SAME_KEY: Error = Error::fixed("ERR source and destination objects are the same");

pub fn del(cx: &mut Timeless, args: Args, out: &mut Reply) -> Result {
    let lazily = cx.settings().lazyfree_lazy_user_del;
    out.count(args.keys().filter(|&key| cx.delete_as(key, Event::DEL, lazily)).count());
    Ok(())
}

pub fn unlink(cx: &mut Timeless, args: Args, out: &mut Reply) -> Result {
    out.count(args.keys().filter(|&key| cx.delete_as(key, Event::DEL, true)).count());
    Ok(())
}

pub fn exists(cx: &mut Context, args: Args, out: &mut Reply) -> Result {
    out.count(args.keys().filter(|&key| cx.exists(key)).count());
    Ok(())
}

/// It marks the keys even for a client that has NO-TOUCH on.
pub fn touch(cx: &mut Context, args: Args, out: &mut Reply) -> Result {
    let no_touch = std::mem::take(&mut cx.session.no_touch);
    out.count(args.keys().filter(|&key| cx.entry(key).is_some()).count());
    cx.session.no_touch = no_touch;
    Ok(())
}

pub fn rename(cx: &mut Timeless, args: Args, out: &mut Reply) -> Result {
    rename_key(cx, args, true)?;
    out.ok();
    Ok(())
}

pub fn renamenx(cx: &mut Timeless, args: Args, out: &mut Reply) -> Result {
    out.flag(rename_key(cx, args, false)?);
    Ok(())
}

fn rename_key(cx: &mut Timeless, mut args: Args, replace: bool) -> Result<bool> {
    let (from, to) = (args.key()?, args.key()?);
    cx.entry(from).ok_or(Error::NO_SUCH_KEY)?;
    let goes_ahead = from != to && (replace || !cx.exists(to));
    if goes_ahead {
        cx.relocate(from, cx.db(), to, [Event::generic("rename_from"), Event::generic("rename_to")]);
    }
    Ok(goes_ahead)
}

pub fn move_key(cx: &mut Timeless, mut args: Args, out: &mut Reply) -> Result {
    let (key, db) = (args.key()?, database(cx, &mut args)?);
    if db == cx.db() {
        return Err(SAME_KEY);
    }
    let goes_ahead = cx.exists(key) && !cx.exists_in(db, key);
    if goes_ahead {
        cx.relocate(key, db, key, [Event::generic("move_from"), Event::generic("move_to")]);
    }
    out.flag(goes_ahead);
    Ok(())
}

pub fn copy(cx: &mut Timeless, mut args: Args, out: &mut Reply) -> Result {
    let (from, to, mut db, mut replace) = (args.key()?, args.key()?, cx.db(), false);
    while let Some(word) = args.option() {
        match &*word {
            b"DB" => db = database(cx, &mut args)?,
            b"REPLACE" => replace = true,
            _ => return Err(Error::SYNTAX),
        }
    }
    if from == to && db == cx.db() {
        return Err(SAME_KEY);
    }
    let goes_ahead = cx.exists(from) && (replace || !cx.exists_in(db, to));
    if goes_ahead && let Some(copy) = cx.entry(from).map(|entry| entry.copied_to(to.bytes())) {
        cx.store_entry(db, to, copy, Event::generic("copy_to"));
    }
    out.flag(goes_ahead);
    Ok(())
}
