//! Setting and reading a key's expiry.

use crate::commands::{
    deadline::{Conditions, Timing},
    prelude::*,
};

pub fn expire(mut cx: Rewriter, mut args: Args, out: &mut Reply, timing: Timing) -> Result<Effect> {
    let (key, amount) = (args.key()?, args.bytes()?);
    let (conditions, instant) = (Conditions::read(args)?, timing.read(amount, i64::MIN, &cx)?);
    let goes_ahead = cx.entry(key).is_some_and(|entry| conditions.allow(entry.expiry(), instant));
    out.flag(goes_ahead);
    Ok(if goes_ahead { cx.end_with_expiry(key, instant) } else { cx.unchanged() })
}

pub fn persist(cx: &mut Timeless, mut args: Args, out: &mut Reply) -> Result {
    let key = args.key()?;
    let expires = cx.entry(key).is_some_and(|entry| entry.expiry().is_some());
    if expires {
        cx.clear_expiry(key);
    }
    out.flag(expires);
    Ok(())
}

pub fn ttl(cx: &mut Context, mut args: Args, out: &mut Reply, timing: Timing) -> Result {
    let now = cx.now();
    out.int(cx.inspect(args.key()?).map_or(-2, |entry| entry.expiry().map_or(-1, |expiry| timing.show(expiry, now))));
    Ok(())
}
