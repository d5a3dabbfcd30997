//! How a key is held. None of these counts as a use of it.

use redshank_store::Entry;

use crate::{commands::prelude::*, eviction::usage};

const SWITCHING: &str =
    "Please note that when switching between policies at runtime LRU and LFU data will take some time to adjust.";

pub fn type_of(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    out.status(cx.inspect(args.key()?).map_or("none", |entry| entry.kind().name()));
    Ok(())
}

pub fn encoding(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    out.bulk_or_null(cx.inspect(args.key()?).map(Entry::encoding));
    Ok(())
}

/// Answers with a number that follows from the key's usage stamp.
fn about_stamp(cx: &mut Context, mut args: Args, out: &mut Reply, number: fn(&Context, u32) -> Result<u32>) -> Result {
    match cx.inspect(args.key()?).map(Entry::stamp) {
        Some(stamp) => out.int(number(cx, stamp)?.into()),
        None => out.null(),
    }
    Ok(())
}

pub fn refcount(cx: &mut Context, args: Args, out: &mut Reply) -> Result {
    about_stamp(cx, args, out, |_, _| Ok(1))
}

pub fn idletime(cx: &mut Context, args: Args, out: &mut Reply) -> Result {
    about_stamp(cx, args, out, |cx, stamp| match cx.settings().counts_frequency {
        true => {
            Err(Error::new(format_args!("An LFU maxmemory policy is selected, idle time not tracked. {SWITCHING}")))
        }
        false => Ok(usage::idle_seconds(stamp, cx.now())),
    })
}

pub fn freq(cx: &mut Context, args: Args, out: &mut Reply) -> Result {
    about_stamp(cx, args, out, |cx, stamp| match cx.settings().counts_frequency {
        true => Ok(usage::frequency(stamp, cx.now(), cx.settings()).into()),
        false => Err(Error::new(format_args!(
            "An LFU maxmemory policy is not selected, access frequency not tracked. {SWITCHING}"
        ))),
    })
}
