//! Changing what a sentinel watches, and its options. A command applies all of its changes or none.

use std::collections::BTreeSet;

use redshank_config::HostPort;
use redshank_engine::{Args, Context, Error, Result};
use redshank_resp::{Reply, Request, glob};
use redshank_sentinel::{GroupOptions, GroupSetup, OptionError, Sentinel, Setup};

use super::{
    Driver,
    commands::{NO_SUCH_GROUP, find, with},
    scripts,
};

const CONFIG_USAGE: Error = Error::fixed(
    "ERR Only SENTINEL CONFIG GET <param> [<param> <param> ...] / SET <param> <value> [<param> <value> ...] are supported.",
);
/// Only a file may allow clients to name scripts.
const FILE_ONLY: &str = "deny-scripts-reconfig";

pub fn is_secret(request: &Request, index: usize) -> bool {
    let is_after = |back: usize, name: &str| {
        index
            .checked_sub(back)
            .and_then(|at| request.get(at))
            .is_some_and(|it| it.eq_ignore_ascii_case(name.as_bytes()))
    };
    is_after(1, "auth-pass") || is_after(1, "sentinel-pass") || is_after(2, "rename-command")
}

fn lower(word: &[u8]) -> String {
    String::from_utf8_lossy(word).to_ascii_lowercase()
}

/// Answers OK once a change is on disk.
fn confirm(cx: &mut Context, out: &mut Reply) -> Result {
    cx.owner::<Driver>().saver.answer(cx, out, |saved, out| {
        saved.map(|()| out.ok()).map_err(|cause| Error::new(format_args!("Failed to save config file: {cause}")))
    })
}

pub fn flushconfig(cx: &mut Context, _: Args, out: &mut Reply) -> Result {
    with(cx, Sentinel::save_again);
    confirm(cx, out)
}

pub fn monitor(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let (name, host, port) = (args.bytes()?, args.bytes()?, args.int_or(1..=u16::MAX.into(), "ERR Invalid port")?);
    let quorum = usize::try_from(args.int_or(i64::MIN..=i64::MAX, "ERR Invalid quorum")?).ok().filter(|&it| it > 0);
    let quorum = quorum.ok_or(Error::fixed("ERR Quorum must be 1 or greater."))?;
    with(cx, |machine| {
        let primary = HostPort::new(host, port as u16).filter(|address| machine.accepts(address));
        let primary = primary.ok_or(Error::fixed("ERR Invalid IP address or hostname specified"))?;
        let group = GroupSetup::new(name, primary, GroupOptions::new(quorum, &machine.timing()));
        let group = group.ok_or(Error::fixed("ERR The name must be one word with no comma"))?;
        machine.monitor(group).then_some(()).ok_or(Error::fixed("ERR Duplicate master name."))
    })?;
    confirm(cx, out)
}

pub fn remove(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let name = String::from_utf8_lossy(args.bytes()?);
    with(cx, |machine| machine.remove(&name)).then_some(()).ok_or(NO_SUCH_GROUP)?;
    confirm(cx, out)
}

pub fn reset(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let pattern = args.bytes()?;
    let count = with(cx, |machine| machine.reset(pattern));
    cx.owner::<Driver>().saver.answer(cx, out, move |_, out| {
        out.count(count);
        Ok(())
    })
}

fn refusal(command: &str, name: &str, value: &[u8], error: OptionError) -> Error {
    match error {
        OptionError::Unknown => {
            Error::new(format_args!("Unknown option or number of arguments for {command} '{name}'"))
        }
        OptionError::Invalid(_) => {
            Error::quoting("ERR Invalid argument '", value, &format!("' for {command} '{name}'"))
        }
    }
}

pub fn set(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let name = args.bytes()?;
    with(cx, |machine| {
        let group = find(machine, name)?;
        let (name, mut options, mut changes) = (group.name().to_owned(), group.options().clone(), Vec::new());
        while let Some(option) = args.next().map(lower) {
            let values: Vec<_> = args.by_ref().take(GroupOptions::arity(&option)).collect();
            let last = values.last().copied().unwrap_or_default();
            options.set(&option, &values).map_err(|error| refusal("SENTINEL SET", &option, last, error))?;
            if option.ends_with("-script") && machine.options().deny_scripts_reconfig {
                return Err(Error::fixed(
                    "ERR Reconfiguration of scripts path is denied for security reasons. Check the deny-scripts-reconfig \
                     configuration directive in your Sentinel configuration",
                ));
            }
            let is_secret = option == "auth-pass" || option == "rename-command";
            changes
                .push(format!("{option} {}", if is_secret { "******".into() } else { String::from_utf8_lossy(last) }));
        }
        options.scripts().try_for_each(|path| scripts::check(path)).map_err(Error::new)?;
        machine.set_group_options(&name, options, &changes);
        Ok(())
    })?;
    confirm(cx, out)
}

pub fn config(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    match &*args.word()? {
        b"GET" => {
            let mut values = with(cx, |machine| machine.options().values());
            values.extend(cx.settings().get(b"loglevel"));
            let is_wanted = |name: &str| args.clone().any(|it| glob::matches(lower(it).as_bytes(), name.as_bytes()));
            values.retain(|(name, _)| *name != FILE_ONLY && is_wanted(name));
            out.map(values.len());
            values.iter().for_each(|(name, value)| out.named(name).bulk(value));
            Ok(())
        }
        b"SET" if args.len().is_multiple_of(2) => set_config(cx, args).and_then(|()| confirm(cx, out)),
        _ => Err(CONFIG_USAGE),
    }
}

fn set_config(cx: &mut Context, args: Args) -> Result {
    let (mut options, mut names, mut log_level) =
        (with(cx, |machine| machine.options().clone()), BTreeSet::new(), None);
    let invalid =
        |name: &str, value| Error::quoting("ERR Invalid value '", value, &format!("' to SENTINEL CONFIG SET '{name}'"));
    for (name, value) in args.pairs().map(|(name, value)| (lower(name), value)) {
        let unknown = || Error::new(format_args!("Invalid argument '{name}' to SENTINEL CONFIG SET"));
        match name.as_str() {
            _ if !names.insert(name.clone()) => {
                return Err(Error::new(format_args!("Duplicate argument '{name}' to SENTINEL CONFIG SET")));
            }
            FILE_ONLY => return Err(unknown()),
            "loglevel" => log_level = Some(value),
            _ => options
                .set(&name, value)
                .map_err(|it| if it == OptionError::Unknown { unknown() } else { invalid(&name, value) })?,
        }
    }
    if let Some(level) = log_level {
        cx.change_settings(&[(b"loglevel", level)], false).map_err(|_| invalid("loglevel", level))?;
    }
    with(cx, |machine| machine.set_options(options));
    Ok(())
}

pub fn debug(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let mut timing = with(cx, |machine| machine.timing());
    if args.is_empty() {
        out.map(timing.values().len());
        timing.values().iter().for_each(|(name, millis)| out.named(&name.to_uppercase()).bulk(millis.to_string()));
        return Ok(());
    }
    while let Some(name) = args.next().map(lower) {
        let value = args.next();
        let outcome = value.map_or(Err(OptionError::Unknown), |value| timing.set(&name, value));
        outcome.map_err(|error| refusal("SENTINEL DEBUG", &name, value.unwrap_or_default(), error))?;
    }
    with(cx, |machine| machine.set_timing(timing));
    out.ok();
    Ok(())
}

/// Whether a new version of the file names the same groups, and so needs no restart.
pub fn can_apply(machine: &Sentinel, setup: &Setup) -> bool {
    machine.groups().len() == setup.groups.len() && setup.groups.iter().all(|it| machine.group(&it.name).is_some())
}

/// Takes the options of a new version of the file. What the sentinel has learnt stays.
pub fn apply(machine: &mut Sentinel, setup: Setup) {
    machine.set_options(setup.options);
    setup.groups.into_iter().for_each(|group| machine.set_group_options(&group.name, group.options, &[]));
}
