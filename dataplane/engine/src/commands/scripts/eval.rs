//! EVAL and the cache of scripts.

use super::{invocation, is_flush_mode};
use crate::commands::prelude::*;

const NO_SCRIPT: Error = Error::fixed("NOSCRIPT No matching script.");

pub fn eval(cx: &mut Context, args: Args, out: &mut Reply) -> Result {
    let (scripting, source) = (&cx.engine.scripting, args.peek(0).unwrap_or_default());
    let call = invocation(args, Error::NOT_AN_INTEGER)?;
    cx.with_script_vm(|cx, vm| {
        let cache = scripting.cache.read(cx.interpreter());
        let known = cache.by_source(source).map(|script| cache.program(cx, vm, script));
        drop(cache);
        let program = known.unwrap_or_else(|| Ok(scripting.cache.write().add(cx, vm, source, false)?.1))?;
        cx.run_script(vm, program, call, out)
    })
}

pub fn evalsha(cx: &mut Context, args: Args, out: &mut Reply) -> Result {
    let (scripting, sha) = (&cx.engine.scripting, args.peek(0).filter(|sha| sha.len() == 40).ok_or(NO_SCRIPT)?);
    let call = invocation(args, Error::NOT_AN_INTEGER)?;
    cx.with_script_vm(|cx, vm| {
        let cache = scripting.cache.read(cx.interpreter());
        let program = cache.program(cx, vm, cache.by_sha(sha).ok_or(NO_SCRIPT)?)?;
        drop(cache);
        cx.run_script(vm, program, call, out)
    })
}

pub fn load(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let (scripting, source) = (&cx.engine.scripting, args.bytes()?);
    out.bulk(cx.with_script_vm(|cx, vm| scripting.cache.write().add(cx, vm, source, true))?.0);
    Ok(())
}

pub fn exists(cx: &mut Context, args: Args, out: &mut Reply) -> Result {
    let cache = cx.engine.scripting.cache.read(cx.interpreter());
    out.array(args.len());
    args.for_each(|sha| out.flag(cache.by_sha(sha).is_some()));
    Ok(())
}

pub fn show(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    out.bulk(&cx.engine.scripting.cache.read(cx.interpreter()).by_sha(args.bytes()?).ok_or(NO_SCRIPT)?.source);
    Ok(())
}

pub fn flush(cx: &mut Context, args: Args, out: &mut Reply) -> Result {
    if !is_flush_mode(args) {
        return Err(Error::fixed("ERR SCRIPT FLUSH only support SYNC|ASYNC option"));
    }
    cx.engine.flush_scripts();
    out.ok();
    Ok(())
}

pub fn debug(_: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    match &*args.word()? {
        b"NO" => out.ok(),
        b"YES" | b"SYNC" => return Err(Error::fixed("ERR Redshank has no script debugger")),
        _ => return Err(Error::fixed("ERR Use SCRIPT DEBUG YES/SYNC/NO")),
    }
    Ok(())
}
