//! The commands that change the catalog. Each is logged as the records that it sets.

use std::sync::Arc;

use redshank_search::{Catalog, Changes, Index};
use redshank_store::{FOLLOWED, PartitionId};

use crate::{LateReply, Origin, commands::prelude::*};

type Outcome = redshank_search::Result<Changes>;

fn index(cx: &Context, name: &[u8]) -> Result<Arc<Index>> {
    let index = cx.engine.catalog().index(name)?.clone();
    cx.check_index_access(&index.definition, false).map(|()| index)
}

/// Whether the command is one of those that Redis logs, which do nothing where their namesakes would fail.
fn is_lenient(cx: &Context) -> bool {
    cx.name().starts_with("ft._")
}

fn acknowledge(mut cx: Rewriter, reply: LateReply, out: &mut Reply) -> Effect {
    if let Err(reply) = cx.reply_after_spreading(reply) {
        reply(out);
    }
    cx.log_with(|_| {})
}

fn stamped(cx: &Context, make: impl FnOnce(&Catalog) -> Outcome) -> Result<Changes> {
    let catalog = cx.engine.catalog();
    Ok(catalog.stamp(make(&catalog)?, cx.now().0)?)
}

fn apply(mut cx: Rewriter, changes: Result<Changes>, out: &mut Reply) -> Result<Effect> {
    match changes {
        Ok(changes) => cx.define(changes),
        Err(error) if is_lenient(&cx) && is_repetition(&error) => {}
        Err(error) => return Err(error),
    }
    Ok(acknowledge(cx, Box::new(Reply::ok), out))
}

fn is_repetition(error: &Error) -> bool {
    let starts = [
        "Index already exists",
        "Unknown index name",
        "Duplicate field",
        "Alias already exists",
        "Alias does not exist",
    ];
    starts.iter().any(|start| error.message().starts_with(start.as_bytes()))
}

pub fn create(cx: Rewriter, mut args: Args, out: &mut Reply) -> Result<Effect> {
    if cx.session.db != FOLLOWED && cx.session.origin == Origin::Client {
        return Err(Error::new("Cannot create index on db != 0"));
    }
    let (name, words) = (args.bytes()?, args.collect::<Vec<_>>());
    let created = cx.engine.catalog().create(name, &words);
    let changes = created.map_err(Error::from).and_then(|(changes, definition)| {
        cx.check_index_access(&definition, false)?;
        stamped(&cx, |_| Ok(changes))
    });
    apply(cx, changes, out)
}

pub fn alter(cx: Rewriter, mut args: Args, out: &mut Reply) -> Result<Effect> {
    let index = index(&cx, args.bytes()?);
    let changes = index.and_then(|index| stamped(&cx, |catalog| catalog.alter(&index, &args.collect::<Vec<_>>())));
    apply(cx, changes, out)
}

pub fn drop_index(cx: Rewriter, mut args: Args, out: &mut Reply) -> Result<Effect> {
    let (name, deletes) = (args.bytes()?, args.accept("DD"));
    remove(cx, name, deletes, args, out)
}

pub fn drop_with_documents(cx: Rewriter, mut args: Args, out: &mut Reply) -> Result<Effect> {
    let (name, deletes) = (args.bytes()?, !args.accept("KEEPDOCS"));
    // Clients send an empty word in place of KEEPDOCS.
    args.accept("");
    remove(cx, name, deletes, args, out)
}

fn remove(mut cx: Rewriter, name: &[u8], deletes: bool, mut args: Args, out: &mut Reply) -> Result<Effect> {
    // A Redis primary logs the deletion of each document by itself.
    let deletes = !args.accept("_FORCEKEEPDOCS") && deletes && !is_lenient(&cx);
    args.end()?;
    let index = match index(&cx, name) {
        Ok(index) => index,
        Err(error) => return apply(cx, Err(error), out),
    };
    let changes = stamped(&cx, |catalog| Ok(catalog.remove(&index)))?;
    let needs_others = deletes && cx.session.origin == Origin::Client && !cx.engine.other_shards().is_empty();
    if needs_others && cx.is_nested() {
        return Err(Error::new("The documents of other shards cannot be deleted in a transaction or a script"));
    }
    if deletes {
        delete_documents(&mut cx, &index)?;
    }
    if needs_others {
        cx.drop_from_other_shards(&index.name, changes);
        return Ok(cx.log_with(|_| {}));
    }
    apply(cx, Ok(changes), out)
}

/// It fails only before it has deleted any.
fn delete_documents(cx: &mut Context, index: &Index) -> Result {
    cx.check_index_access(&index.definition, true)?;
    if cx.session.db != FOLLOWED {
        return Err(Error::new("The documents of an index are in database 0. Select it to delete them."));
    }
    while let Some(id) = index.next_unscanned() {
        index.scan_some(&mut cx.access.get_mut(id).data, 1024)?;
    }
    let map = cx.engine.is_clustered().then(|| cx.engine.slot_map());
    for id in PartitionId::all() {
        for name in index.keys(cx.partition(id), cx.horizon()) {
            let key = Key::new(&name);
            // The keys of a slot that is arriving are its source's to delete.
            if map.as_ref().is_none_or(|map| map.keeps(key.slot())) && cx.delete_as(key, Event::DEL, true) {
                cx.log_as(&[b"UNLINK", &name]);
            }
        }
    }
    Ok(())
}

pub fn empty(mut cx: Rewriter, mut args: Args, out: &mut Reply) -> Result<Effect> {
    let index = index(&cx, args.bytes()?)?;
    if args.int()? != cx.engine.catalog().stamp_of(&index.name) {
        return Err(Error::new("This shard has another definition of the index"));
    }
    delete_documents(&mut cx, &index)?;
    out.ok();
    Ok(cx.log_with(|_| {}))
}

pub fn add_alias(cx: Rewriter, args: Args, out: &mut Reply) -> Result<Effect> {
    if args.peek(0).is_some_and(|alias| cx.engine.catalog().has_alias(alias)) {
        return apply(cx, Err(Error::fixed("Alias already exists")), out);
    }
    update_alias(cx, args, out)
}

/// Whoever may not read an index may not take its alias away either.
fn check_alias(cx: &Context, alias: &[u8]) -> Result {
    let present = cx.engine.catalog().index(alias).ok().cloned();
    present.map_or(Ok(()), |index| cx.check_index_access(&index.definition, false))
}

pub fn update_alias(cx: Rewriter, mut args: Args, out: &mut Reply) -> Result<Effect> {
    let (alias, index) = (args.bytes()?, index(&cx, args.bytes()?)?);
    check_alias(&cx, alias)?;
    let changes = stamped(&cx, |catalog| catalog.set_alias(alias, Some(&index)));
    apply(cx, changes, out)
}

pub fn delete_alias(cx: Rewriter, mut args: Args, out: &mut Reply) -> Result<Effect> {
    let alias = args.bytes()?;
    check_alias(&cx, alias)?;
    let exists = cx.engine.catalog().has_alias(alias);
    let changes = if exists {
        stamped(&cx, |catalog| catalog.set_alias(alias, None))
    } else {
        Err(Error::fixed("Alias does not exist"))
    };
    apply(cx, changes, out)
}

pub fn add_synonyms(cx: Rewriter, mut args: Args, out: &mut Reply) -> Result<Effect> {
    let (index, group) = (index(&cx, args.bytes()?)?, args.bytes()?);
    // Synonyms are applied to queries, so there is nothing to scan.
    args.accept("SKIPINITIALSCAN");
    let changes = stamped(&cx, |catalog| Ok(catalog.add_synonyms(&index, group, &args.collect::<Vec<_>>())));
    apply(cx, changes, out)
}

pub fn set_words(mut cx: Rewriter, mut args: Args, are_in: bool, out: &mut Reply) -> Result<Effect> {
    let (dictionary, words) = (args.bytes()?, args.collect::<Vec<_>>());
    let (changes, count) = cx.engine.catalog().set_words(dictionary, &words, are_in);
    let changes = stamped(&cx, |_| Ok(changes))?;
    cx.define(changes);
    Ok(acknowledge(cx, Box::new(move |out| out.count(count)), out))
}

/// Definitions can name any keys.
fn check_all_keys(cx: &Context) -> Result {
    let is_allowed = cx.session.origin != Origin::Client
        || cx.may_read_any_key()
        || cx.frame.command.is_some_and(|command| cx.acts_as_member(command));
    is_allowed.then_some(()).ok_or(Error::fixed("NOPERM No permissions to access a key"))
}

fn decoded(cx: &Context, mut args: Args) -> Result<Changes> {
    check_all_keys(cx)?;
    Ok(Changes::decode(args.bytes()?)?)
}

pub fn forget(mut cx: Rewriter, _: Args, out: &mut Reply) -> Result<Effect> {
    check_all_keys(&cx)?;
    cx.renounce_indexes();
    out.ok();
    Ok(cx.log_with(|_| {}))
}

pub fn define(mut cx: Rewriter, args: Args, out: &mut Reply) -> Result<Effect> {
    let changes = decoded(&cx, args)?;
    cx.define(changes);
    out.ok();
    Ok(cx.log_with(|_| {}))
}

pub fn merge(mut cx: Rewriter, args: Args, out: &mut Reply) -> Result<Effect> {
    let changes = decoded(&cx, args)?;
    let news = cx.engine.catalog().news(changes);
    cx.define(news);
    out.ok();
    Ok(cx.log_with(|_| {}))
}
