//! What the server does for the engine: follows its settings, and adds to INFO and DEBUG.

use std::{sync::OnceLock, time::Duration};

use redshank_config::Config;
use redshank_engine::{Args, Context, Engine, Host, InfoText, Result, Unanswered, cluster::Member, journal::Receipt};
use redshank_resp::Reply;

use crate::{
    info, logging,
    net::{descriptors, tls::Tls},
    process,
    server::Server,
    workers,
};

/// The engine's way to the server that holds it.
#[derive(Default)]
pub struct Link(OnceLock<&'static Server>);

impl Link {
    pub fn join(&self, server: &'static Server) {
        self.0.get_or_init(|| server);
    }

    fn server(&self) -> &'static Server {
        self.0.get().expect("it is set before any command runs")
    }
}

impl Host for Link {
    fn reconfigure(&self, cx: &mut Context, new: &Config, names: &[&[u8]]) -> Result<(), (&'static str, String)> {
        let (server, old) = (self.server(), cx.engine.settings());
        if new.maxclients > old.maxclients && descriptors::make_room_for_clients(new) < new.maxclients {
            return Err((
                "maxclients",
                "The operating system is not able to handle the specified number of clients".into(),
            ));
        }
        if new.has_quorum() != old.has_quorum() && server.node.status().is_starting() {
            return Err(("durability", "it cannot be changed while the server starts".into()));
        }
        if new.dir != old.dir && (new.has_quorum() || old.has_quorum()) {
            return Err(("dir", "a member of a quorum would leave files there that pass for its latest".into()));
        }
        let concerns_tls =
            new.admin_tls != old.admin_tls || names.iter().any(|name| name.to_ascii_lowercase().starts_with(b"tls-"));
        let tls = concerns_tls.then(|| Tls::prepare(new)).transpose()?;
        let apply = || {
            // A score that the system has already refused is no reason to refuse another setting.
            if (new.oom_score_adj, &new.oom_score_adj_values) != (old.oom_score_adj, &old.oom_score_adj_values) {
                process::set_oom_score(new).map_err(|cause| ("oom-score-adj", cause))?;
            }
            server.listeners.open(new)?;
            if new.dir != old.dir {
                std::env::set_current_dir(&new.dir).map_err(|error| ("dir", error.to_string()))?;
            }
            Ok(())
        };
        apply().inspect_err(|_: &(&str, String)| {
            let _ = process::set_oom_score(&old);
            let _ = server.listeners.open(&old);
        })?;
        tls.into_iter().for_each(|certificates| server.net.tls.install(certificates));
        if old.tls_optional {
            server.listeners.enforce_tls(new);
        }
        Ok(())
    }

    fn reconfigured(&self, cx: &mut Context) {
        logging::configure(&cx.engine.settings());
        process::suit_memory(&cx.engine.settings());
        cx.engine.review_client_limits();
        let server = self.server();
        if server.sentinel.is_some() {
            return;
        }
        let held = &mut cx.held();
        held.engine.settings().admin_lockout.then(|| held.close_waiters());
        server.node.reconfigure(held);
        server.quorum.reconfigure(held);
        server.disk.aof.reconfigure(held);
        server.disk.dumps.reconfigure();
        server.transfer.live_copy.reconfigure(held);
        server.replication.reconfigure();
        server.cluster.reconfigure();
        server.migration.reconfigure(held);
        server.node.announce();
    }

    fn cpu_times(&self) -> Option<[Duration; 2]> {
        process::cpu_times()
    }

    fn resident_memory(&self) -> Option<usize> {
        process::resident_memory()
    }

    fn info(&self, _: &Engine, section: &str, text: &mut InfoText) {
        info::section(self.server(), section, text);
    }

    fn debug(&self, cx: &mut Context, word: &[u8], args: Args, out: &mut Reply) -> Option<Result> {
        let Server { node, disk, .. } = self.server();
        Some(match word {
            b"CHANGE-REPL-ID" => args.end().map(|()| {
                node.change(&mut cx.held(), |machine, at| machine.disown_history(at));
                out.ok();
            }),
            b"RELOAD" => disk.debug_reload(cx, args),
            b"LOADAOF" => disk.debug_load_log(cx),
            _ => return None,
        })
    }

    fn flushed(&self, _: &Engine) {
        self.server().disk.dumps.catch_up();
    }

    fn wrote_while_demoted(&self, cx: &mut Context) {
        self.server().node.change(&mut cx.held(), |machine, at| machine.disown_history(at));
    }

    fn reset_stats(&self) {
        self.server().disk.reset_stats();
    }

    fn published_after(&self, receipt: Option<&Receipt>, channel: &[u8], message: &[u8], shard: bool) {
        self.server().relay.pass(receipt, channel, message, shard);
    }

    fn release_worker(&self) {
        workers::release_current();
    }

    fn ask(
        &self,
        requests: &[(&Member, Vec<u8>)],
        patience: Duration,
        is_awaited: &dyn Fn(&Member) -> bool,
        meanwhile: &mut dyn FnMut(),
    ) -> Vec<Result<Vec<u8>, Unanswered>> {
        self.server().search.ask(requests, patience, is_awaited, meanwhile)
    }
}
