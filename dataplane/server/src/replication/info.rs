//! ROLE, and the replication section of INFO. Sentinel and many clients parse both.

use redshank_engine::{Args, Context, InfoText, Result, State};
use redshank_resp::Reply;

use super::{
    Replication,
    link::{Link, LinkState},
    replica::Stage,
};
use crate::server::Server;

pub fn role(cx: &mut Context, _: Args, out: &mut Reply) -> Result {
    let (roles, offset) = (Server::of(cx.engine).replication.roles.lock(), cx.engine.journal.end().stream as i64);
    if let Some(link) = &roles.upstream {
        out.array(5);
        out.named("slave").bulk(&link.primary.host);
        out.int(link.primary.port.into());
        out.bulk(match link.status().state {
            LinkState::Down => "connect",
            LinkState::Connecting => "connecting",
            LinkState::Syncing => "sync",
            LinkState::Up => "connected",
        });
        out.int(if link.is_up() { offset } else { -1 });
        return Ok(());
    }
    if !roles.is_primary() {
        out.array(5);
        out.named("slave").bulk("");
        out.int(0);
        out.named("none").int(-1);
        return Ok(());
    }
    let online: Vec<_> = roles.replicas.iter().filter(|replica| replica.is_online()).collect();
    out.array(3);
    out.named("master").int(offset);
    out.array(online.len());
    for replica in online {
        let applied = replica.standing.lock().applied.unwrap_or(0);
        out.bulks([replica.host(), replica.greeting.port.to_string(), applied.to_string()]);
    }
    Ok(())
}

fn describe_link(server: &Server, link: &Link, text: &mut InfoText) {
    let (status, settings, offset) = (link.status(), server.engine.settings(), server.engine.journal.end().stream);
    let (is_up, silence) = (status.state == LinkState::Up, status.last_heard.elapsed().as_secs() as i64);
    text.field("master_host", &link.primary.host);
    text.field("master_port", link.primary.port);
    text.field("master_link_status", if is_up { "up" } else { "down" });
    text.field("master_last_io_seconds_ago", if is_up { silence } else { -1 });
    text.flag("master_sync_in_progress", status.state == LinkState::Syncing);
    text.field("slave_read_repl_offset", offset);
    text.field("slave_repl_offset", offset);
    if status.state == LinkState::Syncing {
        text.field("master_sync_read_bytes", status.bytes_read);
        text.field("master_sync_last_io_seconds_ago", silence);
    }
    if !is_up {
        text.field(
            "master_link_down_since_seconds",
            status.down_since.map_or(-1, |since| since.elapsed().as_secs() as i64),
        );
    }
    text.field("slave_priority", settings.replica_priority);
    text.flag("slave_read_only", settings.replica_read_only);
    text.flag("replica_announced", settings.replica_announced);
}

impl Replication {
    pub fn info(&self, server: &Server, text: &mut InfoText) {
        let (roles, settings, journal) = (self.roles.lock(), server.engine.settings(), &server.engine.journal);
        text.field("role", if roles.is_primary() { "master" } else { "slave" });
        if settings.is_run_by_sentinels() {
            text.field("member_state", roles.member_state(server));
        }
        roles.upstream.iter().for_each(|link| describe_link(server, link, text));
        let replicas: Vec<_> = roles.replicas.iter().filter(|replica| !replica.peer.is_killed()).collect();
        text.field("connected_slaves", replicas.len());
        if settings.min_replicas_to_write > 0 && settings.min_replicas_max_lag > 0 {
            text.field("min_slaves_good_slaves", roles.good_replicas(&settings));
        }
        for (index, replica) in replicas.iter().enumerate() {
            let (standing, host, port) = (replica.standing.lock().clone(), replica.host(), replica.greeting.port);
            let (state, lag) = match standing.stage {
                Stage::AwaitingSnapshot => ("wait_bgsave", 0),
                Stage::ReceivingSnapshot => ("send_bulk", 0),
                Stage::Online => ("online", standing.last_heard.elapsed().as_secs()),
            };
            let offset = standing.applied.unwrap_or(0);
            text.field(
                format_args!("slave{index}"),
                format_args!("ip={host},port={port},state={state},offset={offset},lag={lag}"),
            );
        }
        text.field("master_failover_state", roles.failover_state());
        text.field("master_replid", &roles.id.0);
        text.field("master_replid2", roles.ancestor.as_ref().map_or("0".repeat(40), |(id, _)| id.0.clone()));
        let (start, end, is_kept) =
            (journal.stream_start(), journal.end().stream, server.engine.state().contains(State::STREAMING));
        text.field("master_repl_offset", end);
        text.field("second_repl_offset", roles.ancestor.as_ref().map_or(-1, |(_, last)| *last as i64 + 1));
        text.flag("repl_backlog_active", is_kept);
        text.field("repl_backlog_size", settings.repl_backlog_size);
        text.field("repl_backlog_first_byte_offset", if is_kept { start + 1 } else { 0 });
        text.field("repl_backlog_histlen", end.saturating_sub(start));
    }
}
