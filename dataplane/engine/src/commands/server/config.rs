//! CONFIG.

use std::{collections::BTreeMap, io, path::Path};

use redshank_config::{Config, SetError, UserLine};
use redshank_resp::Request;

use crate::{Engine, commands::prelude::*};

pub fn commands() -> Vec<Command> {
    let (admin, everywhere) =
        (F::ADMIN | F::NOSCRIPT | F::ANYTIME, "request_policy:all_nodes response_policy:all_succeeded");
    // Holding everything makes each change atomic, and keeps two of them apart.
    let changing = |name, arity, handler| command(name, arity, admin | F::EVERYTHING, handler).tips(everywhere);
    vec![
        container("config").about("Reads and changes settings."),
        command("config|get", -3, admin, get)
            .takes("<parameter>...")
            .about("Returns the settings that match patterns."),
        help("config|help"),
        changing("config|resetstat", 2, resetstat).about("Sets the statistics to zero."),
        changing("config|rewrite", 2, rewrite).about("Writes the present settings to the configuration file."),
        changing("config|set", -4, set)
            .secrets(is_secret)
            .takes("(<parameter> <value>)...")
            .about("Changes settings, all of them or none."),
    ]
}

fn is_secret(request: &Request, index: usize) -> bool {
    index > 2 && request.get(index - 1).is_some_and(redshank_config::is_secret)
}

fn get(cx: &mut Context, args: Args, out: &mut Reply) -> Result {
    let found: BTreeMap<_, _> = args.flat_map(|pattern| cx.settings().get(pattern)).collect();
    out.map(found.len());
    found.iter().for_each(|(name, value)| out.named(name).bulk(value));
    Ok(())
}

fn set(cx: &mut Context, args: Args, out: &mut Reply) -> Result {
    if !args.len().is_multiple_of(2) {
        return Err(Error::SYNTAX);
    }
    let allow_protected = cx.settings().enable_protected_configs.allows(cx.is_local());
    cx.change_settings(&args.pairs().collect::<Vec<_>>(), allow_protected).map_err(Error::new)?;
    out.ok();
    Ok(())
}

impl Context<'_> {
    /// Applies all the pairs of name and value, or none. Everything must be held.
    pub fn change_settings(&mut self, pairs: &[(&[u8], &[u8])], allow_protected: bool) -> Result<(), SetError> {
        let (engine, old) = (self.engine, self.engine.settings());
        let changed = old.with_changes(pairs, allow_protected)?;
        let names: Vec<_> = pairs.iter().map(|(name, _)| *name).collect();
        engine
            .host
            .reconfigure(self, &changed.config, &names)
            .map_err(|(name, cause)| SetError::refused(name, cause))?;
        changed.notices.iter().for_each(|notice| tracing::info!("{notice}"));
        if names.iter().any(|name| name.eq_ignore_ascii_case(b"requirepass")) {
            engine.set_default_password(&changed.config.requirepass);
        }
        if changed.config.maxmemory_policy != old.maxmemory_policy {
            engine.candidates.iter().for_each(|own| *own.lock() = Default::default());
        }
        engine.replace_settings(changed.config);
        engine.host.reconfigured(self);
        Ok(())
    }
}

fn resetstat(cx: &mut Context, _: Args, out: &mut Reply) -> Result {
    cx.engine.stats.reset();
    cx.engine.reclaimer.tally.freed_objects.store(0, std::sync::atomic::Ordering::Relaxed);
    cx.engine.reset_slot_usage();
    cx.engine.host.reset_stats();
    out.ok();
    Ok(())
}

fn rewrite(cx: &mut Context, _: Args, out: &mut Reply) -> Result {
    let file = cx.engine.config_file.as_ref().ok_or(Error::fixed("ERR The server is running without a config file"))?;
    let written = cx.engine.write_config(cx.engine.settings().config.clone(), file);
    written.map_err(|cause| Error::new(format_args!("Rewriting config file: {cause}")))?;
    out.ok();
    Ok(())
}

impl Engine {
    /// Brings a file up to date with `config` and the present users. A user of an included file cannot be saved, which
    /// is an error once the rest is written: a failover relies on that to keep the server's role.
    pub fn write_config(&self, mut config: Config, file: &Path) -> io::Result<()> {
        let mut outdated = None;
        if config.aclfile.is_none() {
            let included = redshank_config::included_users(&config, file)?;
            // A sentinel must save what it learns, whatever becomes of its users.
            let is_outdated =
                |line: &&UserLine| !config.is_sentinel && !self.acl.agrees_with(line, &config, &self.commands);
            outdated = included.iter().find(is_outdated).cloned();
            config.users = self.acl.lines(&config, included);
        }
        redshank_config::rewrite(&config, file)?;
        let Some(UserLine { words, origin }) = outdated else { return Ok(()) };
        Err(io::Error::other(format!(
            "the user '{}' is no longer as {origin} says, and an included file is never rewritten; change it there. \
             Everything else is saved",
            words[0].escape_ascii()
        )))
    }
}
