//! ROLE, the replication section of INFO, and the same for the admin API. Sentinel and many clients parse the first two.

use std::sync::Arc;

use redshank_engine::{Args, Context, InfoText, Result};
use redshank_node::{LinkState, Node as Machine, Standing, Upstream};
use redshank_proto::v1 as api;
use redshank_resp::Reply;

use super::{Replica, Replication, replica::Stage};

pub fn member_state(status: &Machine) -> &'static str {
    match status.standing() {
        Standing::Unassigned => "unassigned",
        Standing::Syncing => "syncing",
        Standing::Ready if status.leaving().is_some() => "leaving",
        Standing::Ready => "ready",
    }
}

pub fn role(cx: &mut Context, _: Args, out: &mut Reply) -> Result {
    let replication = cx.owner::<Replication>();
    let (status, offset) = (replication.node.status(), cx.engine.journal.end().stream as i64);
    if let Some(link) = status.upstream() {
        out.array(5);
        out.named("slave").bulk(&link.primary.host);
        out.int(link.primary.port.into());
        out.bulk(match link.state {
            LinkState::Down => "connect",
            LinkState::Connecting => "connecting",
            LinkState::Syncing => "sync",
            LinkState::Up => "connected",
        });
        out.int(if status.is_linked() { offset } else { -1 });
        return Ok(());
    }
    if !status.is_chosen() {
        out.array(5);
        out.named("slave").bulk("");
        out.int(0);
        out.named("none").int(-1);
        return Ok(());
    }
    let online: Vec<_> = replication.replicas().into_iter().filter(|replica| replica.is_online()).collect();
    out.array(3);
    out.named("master").int(offset);
    out.array(online.len());
    for replica in online {
        let applied = replica.place.lock().applied.unwrap_or_default();
        out.bulks([replica.host(), replica.greeting.port.to_string(), applied.to_string()]);
    }
    Ok(())
}

impl Replication {
    fn replicas(&self) -> Vec<Arc<Replica>> {
        self.downstream.lock().replicas.iter().filter(|replica| !replica.peer.is_killed()).cloned().collect()
    }

    fn describe_link(&self, link: &Upstream, text: &mut InfoText) {
        let (settings, offset) = (self.engine.settings(), self.engine.journal.end().offset());
        let traffic = self.upstream.lock().link.as_ref().map(|link| link.traffic());
        let (is_up, silence) =
            (link.state == LinkState::Up, traffic.map_or(0, |it| it.last_heard.elapsed().as_secs() as i64));
        text.field("master_host", &link.primary.host);
        text.field("master_port", link.primary.port);
        text.field("master_link_status", if is_up { "up" } else { "down" });
        text.field("master_last_io_seconds_ago", if is_up { silence } else { -1 });
        text.flag("master_sync_in_progress", link.state == LinkState::Syncing);
        text.field("slave_read_repl_offset", offset);
        text.field("slave_repl_offset", offset);
        if link.state == LinkState::Syncing {
            text.field("master_sync_read_bytes", traffic.map_or(0, |it| it.bytes_read));
            text.field("master_sync_last_io_seconds_ago", silence);
        }
        if !is_up {
            text.field(
                "master_link_down_since_seconds",
                traffic.and_then(|it| it.down_since).map_or(-1, |since| since.elapsed().as_secs() as i64),
            );
            let cause = self.upstream.lock().link.as_ref().and_then(|link| link.last_error());
            // Clients split a value at these.
            cause.iter().for_each(|cause| text.field("master_link_down_reason", cause.replace([',', '='], " ")));
        }
        text.field("slave_priority", settings.replica_priority);
        text.flag("slave_read_only", settings.replica_read_only);
        text.flag("replica_announced", settings.replica_announced);
    }

    pub fn info(&self, text: &mut InfoText) {
        let (status, settings, journal) = (self.node.status(), self.engine.settings(), &self.engine.journal);
        text.field("role", if status.is_chosen() { "master" } else { "slave" });
        if settings.is_run_by_sentinels() {
            text.field("member_state", member_state(&status));
        }
        status.upstream().into_iter().for_each(|link| self.describe_link(link, text));
        let replicas = self.replicas();
        text.field("connected_slaves", replicas.len());
        if settings.min_replicas_to_write > 0 && settings.min_replicas_max_lag > 0 {
            text.field("min_slaves_good_slaves", self.downstream.lock().good_replicas(&settings));
        }
        for (index, replica) in replicas.iter().enumerate() {
            let (place, host, port) = (replica.place.lock().clone(), replica.host(), replica.greeting.port);
            let (state, lag) = match place.stage {
                Stage::AwaitingSnapshot => ("wait_bgsave", 0),
                Stage::ReceivingSnapshot => ("send_bulk", 0),
                Stage::Online => ("online", place.last_heard.elapsed().as_secs()),
            };
            let offset = place.applied.unwrap_or_default();
            text.field(
                format_args!("slave{index}"),
                format_args!("ip={host},port={port},state={state},offset={offset},lag={lag}"),
            );
        }
        text.field("master_failover_state", self.downstream.lock().failover_state());
        text.field("master_replid", &status.history().id);
        text.field(
            "master_replid2",
            status.history().ancestor.as_ref().map_or("0".repeat(40), |(id, _)| id.to_string()),
        );
        let (start, end, is_kept) = (journal.stream_start(), journal.end().stream, status.is_streamed());
        text.field("master_repl_offset", end);
        text.field("second_repl_offset", status.history().ancestor.as_ref().map_or(-1, |(_, last)| last.0 as i64 + 1));
        text.flag("repl_backlog_active", is_kept);
        text.field("repl_backlog_size", settings.repl_backlog_size);
        text.field("repl_backlog_first_byte_offset", if is_kept { start + 1 } else { 0 });
        text.field("repl_backlog_histlen", end.saturating_sub(start));
    }

    pub fn describe(&self) -> api::Replication {
        let status = self.node.status();
        let (provenance, offset) = (status.provenance(), self.node.offset(&status));
        let describe = |replica: Arc<Replica>| {
            let applied = replica.place.lock().applied;
            api::ReplicaLink {
                host: replica.host(),
                online: replica.is_online(),
                lag_bytes: offset.past(applied.unwrap_or_default()),
                seconds_since_ack: replica.silence().as_secs(),
            }
        };
        api::Replication {
            era: provenance.era.0,
            offset: offset.0,
            was_primary: provenance.was_primary,
            primary: status.upstream().map(|link| link.primary.host.clone()).unwrap_or_default(),
            linked: status.is_linked(),
            has_synced: status.upstream().is_some_and(|link| link.is_trusted),
            replicas: self.replicas().into_iter().map(describe).collect(),
        }
    }
}
