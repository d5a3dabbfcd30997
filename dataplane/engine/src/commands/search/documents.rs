//! The old commands that reach an index's hashes by their keys.

use redshank_search::Document;
use redshank_store::FOLLOWED;

use crate::commands::prelude::*;

pub fn commands() -> Vec<Command> {
    vec![
        command("ft.get", 3, F::READONLY, get)
            .key_at(2, K::RO | K::ACCESS)
            .takes("<index> <key>")
            .about("Returns a document of an index. Use HGETALL."),
        command("ft.mget", -3, F::READONLY, mget)
            .keys(2, -1, 1, K::RO | K::ACCESS)
            .takes("<index> <key>...")
            .about("Returns documents of an index. Use HGETALL."),
        rewritten("ft.del", -3, F::WRITE, delete)
            .key_at(2, K::RM | K::DELETE)
            .takes("<index> <key> [DD]")
            .about("Deletes a document of an index. Use DEL."),
    ]
}

fn is_indexed(cx: &Context, index: &[u8], key: Key) -> Result<bool> {
    let catalog = cx.engine.catalog();
    Ok(catalog.index(index)?.has(cx.partition(key.partition()), key.bytes()) && cx.session.db == FOLLOWED)
}

fn write(cx: &mut Context, index: &[u8], key: Key, out: &mut Reply) -> Result {
    let (is_indexed, horizon) = (is_indexed(cx, index, key)?, cx.horizon());
    match cx.entry(key).filter(|_| is_indexed).and_then(|entry| Document::of(entry, horizon)) {
        Some(document) => {
            out.bulks(Vec::from_iter(document.contents(false).into_iter().flat_map(<[_; 2]>::from)).iter())
        }
        None => out.null(),
    }
    cx.check_reply_room(out, 0)
}

fn get(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    write(cx, args.bytes()?, args.key()?, out)
}

fn mget(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let index = args.bytes()?;
    out.array(args.len());
    args.keys().try_for_each(|key| write(cx, index, key, out))
}

fn delete(mut cx: Rewriter, mut args: Args, out: &mut Reply) -> Result<Effect> {
    let (index, key) = (args.bytes()?, args.key()?);
    args.accept("DD");
    args.end()?;
    out.flag(is_indexed(&cx, index, key)? && cx.delete(key));
    Ok(cx.log_deletion(key))
}
