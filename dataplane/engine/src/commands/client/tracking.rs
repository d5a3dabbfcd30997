//! The commands of client-side caching.

use super::on_or_off;
use crate::{
    ClientId,
    commands::prelude::*,
    tracking::{Selection, TrackingMode},
};

#[derive(Default)]
struct Options {
    redirect: Option<ClientId>,
    broadcast: bool,
    opt_in: bool,
    opt_out: bool,
    no_loop: bool,
    prefixes: Vec<Box<[u8]>>,
}

impl Options {
    fn read(cx: &Context, mut args: Args) -> Result<Self> {
        let mut options = Self::default();
        while let Some(word) = args.option() {
            match &*word {
                b"REDIRECT" if options.redirect.is_some() => {
                    return Err(Error::fixed("ERR A client can only redirect to a single other client"));
                }
                b"REDIRECT" => {
                    let target = cx.engine.clients.get(ClientId(args.int()? as u64));
                    let missing = Error::fixed("ERR The client ID you want redirect to does not exist");
                    options.redirect = Some(target.ok_or(missing)?.id);
                }
                b"BCAST" => options.broadcast = true,
                b"OPTIN" => options.opt_in = true,
                b"OPTOUT" => options.opt_out = true,
                b"NOLOOP" => options.no_loop = true,
                b"PREFIX" => options.prefixes.push(args.bytes()?.into()),
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(options)
    }

    /// Which keys to track, given those that are tracked now.
    fn selection(&self, old: Option<&TrackingMode>) -> Result<Selection> {
        let was = |selection| old.is_some_and(|old| old.selection == selection);
        let switching = |mode: &str| {
            Error::new(format_args!(
                "You can't switch {mode} before disabling tracking for this client, and then re-enabling it with a \
                 different mode."
            ))
        };
        match (self.broadcast, self.opt_in, self.opt_out) {
            (false, ..) if !self.prefixes.is_empty() => {
                Err(Error::fixed("ERR PREFIX option requires BCAST mode to be enabled"))
            }
            _ if old.is_some_and(|old| old.prefixes().is_empty() == self.broadcast) => {
                Err(switching("BCAST mode on/off"))
            }
            (true, false, false) => self.add_prefixes(old.map_or(&[], TrackingMode::prefixes)).map(Selection::Prefixes),
            (true, ..) => Err(Error::fixed("ERR OPTIN and OPTOUT are not compatible with BCAST")),
            (_, true, true) => Err(Error::fixed("ERR You can't use both OPTIN and OPTOUT")),
            (_, true, _) if !was(Selection::OptOut) => Ok(Selection::OptIn),
            (_, _, true) if !was(Selection::OptIn) => Ok(Selection::OptOut),
            (_, false, false) => Ok(Selection::AllReads),
            _ => Err(switching("OPTIN/OPTOUT mode")),
        }
    }

    fn add_prefixes(&self, old: &[Box<[u8]>]) -> Result<Vec<Box<[u8]>>> {
        for (index, prefix) in self.prefixes.iter().enumerate() {
            for (others, kind) in [(old, "an existing"), (&self.prefixes[index + 1..], "another provided")] {
                if let Some(other) = others.iter().find(|other| other.starts_with(prefix) || prefix.starts_with(other))
                {
                    let (prefix, other) = (String::from_utf8_lossy(prefix), String::from_utf8_lossy(other));
                    return Err(Error::new(format_args!(
                        "Prefix '{prefix}' overlaps with {kind} prefix '{other}'. Prefixes for a single client must not \
                         overlap."
                    )));
                }
            }
        }
        let every_key = self.prefixes.is_empty().then(Box::default);
        let mut all: Vec<_> = old.iter().chain(&self.prefixes).cloned().chain(every_key).collect();
        all.sort();
        all.dedup();
        Ok(all)
    }
}

pub fn tracking(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let (mut switch, options) = (args.front(1)?, Options::read(cx, args)?);
    if on_or_off(&mut switch)? {
        let selection = options.selection(cx.session.tracking.as_ref())?;
        cx.start_tracking(TrackingMode {
            redirect: options.redirect,
            redirect_broken: false,
            no_loop: options.no_loop,
            selection,
        });
    } else {
        cx.stop_tracking();
    }
    out.ok();
    Ok(())
}

pub fn caching(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let Some(mode) = &cx.session.tracking else {
        return Err(Error::fixed(
            "ERR CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or OPTOUT mode enabled",
        ));
    };
    match (&*args.word()?, &mode.selection) {
        (b"YES", Selection::OptIn) | (b"NO", Selection::OptOut) => cx.session.caching_given = true,
        (b"YES", _) => {
            return Err(Error::fixed("ERR CLIENT CACHING YES is only valid when tracking is enabled in OPTIN mode."));
        }
        (b"NO", _) => {
            return Err(Error::fixed("ERR CLIENT CACHING NO is only valid when tracking is enabled in OPTOUT mode."));
        }
        _ => return Err(Error::SYNTAX),
    }
    out.ok();
    Ok(())
}

pub fn getredir(cx: &mut Context, _: Args, out: &mut Reply) -> Result {
    out.int(TrackingMode::shown_redirect(cx.session.tracking.as_ref()));
    Ok(())
}

pub fn trackinginfo(cx: &mut Context, _: Args, out: &mut Reply) -> Result {
    let (mode, given) = (cx.session.peer.profile.lock().tracking.clone(), cx.session.caching_given);
    let mut flags = vec![if mode.is_some() { "on" } else { "off" }];
    if let Some(mode) = &mode {
        match mode.selection {
            Selection::AllReads => {}
            Selection::OptIn => flags.extend(["optin"].into_iter().chain(given.then_some("caching-yes"))),
            Selection::OptOut => flags.extend(["optout"].into_iter().chain(given.then_some("caching-no"))),
            Selection::Prefixes(_) => flags.push("bcast"),
        }
        flags.extend(
            mode.no_loop.then_some("noloop").into_iter().chain(mode.redirect_broken.then_some("broken_redirect")),
        );
    }
    out.map(3);
    out.named("flags").set(flags.len());
    flags.iter().for_each(|flag| out.bulk(flag));
    out.named("redirect").int(TrackingMode::shown_redirect(mode.as_ref()));
    out.named("prefixes").bulks(mode.as_ref().map_or(&[][..], TrackingMode::prefixes));
    Ok(())
}
