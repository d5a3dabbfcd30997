//! What clients and tools are told of the cluster.

use std::{collections::BTreeMap, fmt::Write, sync::atomic::Ordering::Relaxed};

use redshank_cluster::{Cluster as Machine, Node, NodeId, Refusal, Viewpoint, message::Kind};
use redshank_config::{Config, EndpointType};
use redshank_engine::{Address, Args, Context, Error, Result};
use redshank_resp::Reply;

use super::{bus, node_id};
use crate::cluster::{Bus, roles::endpoint};

fn viewpoint(cx: &Context) -> Viewpoint {
    let is_ipv6 = matches!(cx.session.peer.endpoints.remote, Address::Tcp(it) if it.ip().to_canonical().is_ipv6());
    Viewpoint { is_tls: cx.is_tls_client(), is_ipv6 }
}

fn find(machine: &Machine, id: NodeId) -> Result<&Node> {
    machine.node(id).ok_or_else(|| Error::new(Refusal::UnknownNode(id)))
}

pub fn myid(cx: &mut Context, _: Args, out: &mut Reply) -> Result {
    bus(cx).map(|bus| bus.look(|machine| out.bulk(machine.myself().id.as_str())))
}

pub fn myshardid(cx: &mut Context, _: Args, out: &mut Reply) -> Result {
    bus(cx).map(|bus| bus.look(|machine| out.bulk(machine.myself().shard.as_str())))
}

pub fn nodes(cx: &mut Context, _: Args, out: &mut Reply) -> Result {
    bus(cx).map(|bus| out.verbatim(bus.look(|machine| machine.describe_all(viewpoint(cx))).as_bytes()))
}

pub fn replicas(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    bus(cx)?.look(|machine| {
        let primary = find(machine, node_id(&mut args)?)?;
        if !primary.is_primary() {
            return Err(Error::fixed("ERR The specified node is not a master"));
        }
        out.bulks(
            machine.replicas_of(primary.id).map(|node| machine.describe(node, viewpoint(cx))).collect::<Vec<_>>(),
        );
        Ok(())
    })
}

pub fn count_failure_reports(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    bus(cx)?.look(|machine| find(machine, node_id(&mut args)?).map(|node| out.count(machine.failure_reports(node))))
}

impl Bus {
    /// The fields of CLUSTER INFO.
    pub fn report(&self) -> Vec<(String, String)> {
        let (summary, traffic, is_up, epochs) = self.look(|machine| {
            let epochs = [machine.current_epoch(), machine.leader_of(machine.myself()).config_epoch];
            (machine.summary(), machine.traffic.clone(), machine.is_up(), epochs)
        });
        // A client that is told `ok` must find the keys served.
        let is_up = is_up && self.parts.engine.slot_map().health == redshank_engine::cluster::Health::Up;
        let mut fields = vec![("cluster_state".into(), if is_up { "ok" } else { "fail" }.into())];
        let mut add = |name: &str, number: u64| fields.push((name.into(), number.to_string()));
        let counts = [
            ("slots_assigned", summary.slots.iter().sum()),
            ("slots_ok", summary.slots[0]),
            ("slots_pfail", summary.slots[1]),
            ("slots_fail", summary.slots[2]),
            ("nodes_pfail", summary.nodes[1]),
            ("nodes_fail", summary.nodes[2]),
            ("voting_nodes_pfail", summary.voters[1]),
            ("voting_nodes_fail", summary.voters[2]),
            ("known_nodes", summary.nodes.iter().sum::<usize>() + summary.handshakes),
            ("size", summary.voters.iter().sum()),
        ];
        counts.into_iter().for_each(|(name, count)| add(&format!("cluster_{name}"), count as u64));
        add("cluster_current_epoch", epochs[0].0);
        add("cluster_my_epoch", epochs[1].0);
        for (way, counts) in [("sent", traffic.sent), ("received", traffic.received)] {
            for ((_, name), count) in Kind::ALL.into_iter().zip(counts).filter(|(_, count)| *count > 0) {
                add(&format!("cluster_stats_messages_{name}_{way}"), count);
            }
            add(&format!("cluster_stats_messages_{way}"), counts.iter().sum());
        }
        for (at, kind) in ["", "pubsub_", "module_"].into_iter().enumerate() {
            add(&format!("cluster_stats_{kind}bytes_sent"), self.counts.bytes_sent[at].load(Relaxed));
            add(&format!("cluster_stats_{kind}bytes_received"), self.counts.bytes_received[at].load(Relaxed));
        }
        add("total_cluster_links_buffer_limit_exceeded", self.counts.overflows.load(Relaxed));
        fields
    }
}

pub fn info(cx: &mut Context, _: Args, out: &mut Reply) -> Result {
    let mut text = String::new();
    bus(cx)?.report().into_iter().for_each(|(name, value)| _ = write!(text, "{name}:{value}\r\n"));
    out.verbatim(text.as_bytes());
    Ok(())
}

pub fn links(cx: &mut Context, _: Args, out: &mut Reply) -> Result {
    let state = bus(cx)?.state.lock();
    out.array(state.machine.links().count());
    for link in state.machine.links() {
        let unsent = state.links.get(&link.id).map_or(0, |socket| socket.unsent());
        out.map(6);
        out.named("direction").bulk(if link.is_inbound { "from" } else { "to" });
        out.named("node").bulk(link.node.as_str());
        out.named("create-time").int(link.created.0 as i64);
        out.named("events").bulk(if unsent > 0 { "rw" } else { "r" });
        out.named("send-buffer-allocated").count(unsent);
        out.named("send-buffer-used").count(unsent);
    }
    Ok(())
}

fn write_server(config: &Config, node: &Node, viewpoint: Viewpoint, out: &mut Reply) {
    let preferred = config.cluster_preferred_endpoint_type;
    let others = [
        ("ip", node.client_ip(viewpoint), preferred != EndpointType::Ip),
        ("hostname", &node.labels.hostname, preferred != EndpointType::Hostname && !node.labels.hostname.is_empty()),
        ("availability-zone", &node.labels.zone, !node.labels.zone.is_empty()),
    ];
    out.array(4);
    out.bulk_or_null(endpoint(config, node, viewpoint));
    out.int(node.port_for(viewpoint).into());
    out.bulk(node.id.as_str());
    out.map(others.iter().filter(|(.., is_shown)| *is_shown).count());
    others.into_iter().filter(|(.., is_shown)| *is_shown).for_each(|(name, value, _)| out.named(name).bulk(value));
}

pub fn slots(cx: &mut Context, _: Args, out: &mut Reply) -> Result {
    bus(cx)?.look(|machine| {
        let mut ranges: Vec<_> =
            machine.nodes().flat_map(|node| node.slots.ranges().map(move |it| (it, node))).collect();
        ranges.sort_by_key(|(range, _)| *range.start());
        out.array(ranges.len());
        for (range, owner) in ranges {
            let replicas = machine.replicas_of(owner.id).filter(|node| !node.has_failed() && node.has_data());
            let servers: Vec<_> = [owner].into_iter().chain(replicas).collect();
            out.array(2 + servers.len());
            [range.start(), range.end()].into_iter().for_each(|slot| out.int((*slot).into()));
            servers.into_iter().for_each(|node| write_server(cx.settings(), node, viewpoint(cx), out));
        }
    });
    Ok(())
}

fn write_shard_member(config: &Config, node: &Node, viewpoint: Viewpoint, out: &mut Reply) {
    let ports = [("port", node.address.port, false), ("tls-port", node.address.tls_port, true)];
    let (ports, labels) = (ports.into_iter().filter(|(_, real, _)| *real != 0), &node.labels);
    out.map(6 + ports.clone().count() + [&labels.hostname, &labels.zone].iter().filter(|it| !it.is_empty()).count());
    out.named("id").bulk(node.id.as_str());
    ports.for_each(|(name, _, is_tls)| out.named(name).int(node.client_port(is_tls).into()));
    out.named("ip").bulk(node.client_ip(viewpoint));
    out.named("endpoint").bulk(endpoint(config, node, viewpoint).unwrap_or_default());
    if !labels.hostname.is_empty() {
        out.named("hostname").bulk(&labels.hostname);
    }
    out.named("role").bulk(if node.is_primary() { "master" } else { "replica" });
    out.named("replication-offset").int(node.offset as i64);
    out.named("health").bulk(if node.has_failed() {
        "fail"
    } else if node.has_data() {
        "online"
    } else {
        "loading"
    });
    if !labels.zone.is_empty() {
        out.named("availability-zone").bulk(&labels.zone);
    }
}

pub fn shards(cx: &mut Context, _: Args, out: &mut Reply) -> Result {
    bus(cx)?.look(|machine| {
        // Each owner of slots heads a list. A primary that has been replaced goes with its successor.
        let heads: BTreeMap<_, _> = machine.nodes().filter(|it| it.is_voter()).map(|it| (it.shard, it.id)).collect();
        let mut shards = BTreeMap::<_, Vec<&Node>>::new();
        for node in machine.nodes() {
            let leader = machine.leader_of(node);
            let head = if leader.is_voter() { leader.id } else { *heads.get(&leader.shard).unwrap_or(&leader.id) };
            let members = shards.entry(head).or_default();
            members.insert(if node.id == head { 0 } else { members.len() }, node);
        }
        out.array(shards.len());
        for members in shards.into_values() {
            let bounds: Vec<_> = members[0].slots.ranges().flat_map(|range| [*range.start(), *range.end()]).collect();
            out.map(3);
            out.named("slots").array(bounds.len());
            bounds.into_iter().for_each(|slot| out.int(slot.into()));
            out.named("nodes").array(members.len());
            members.iter().for_each(|node| write_shard_member(cx.settings(), node, viewpoint(cx), out));
            out.named("id").bulk(members[0].shard.as_str());
        }
    });
    Ok(())
}
