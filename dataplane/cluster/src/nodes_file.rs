//! The table of nodes as text: `nodes.conf`, which Redis and Valkey share, and CLUSTER NODES.

use std::{collections::BTreeMap, fmt::Write, sync::Arc};

use crate::{Address, Cluster, Epoch, Labels, Liveness, Node, NodeId, Role, Slot, SlotSet, Viewpoint, node::is_field};

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line}: {cause}")]
pub struct DamagedFile {
    line: usize,
    cause: &'static str,
}

/// What a node keeps over a restart.
#[derive(Default)]
pub(crate) struct Saved {
    pub myself: Option<NodeId>,
    pub nodes: BTreeMap<NodeId, Node>,
    pub current_epoch: Epoch,
    pub last_vote_epoch: Epoch,
    pub migrating: BTreeMap<Slot, NodeId>,
    pub importing: BTreeMap<Slot, NodeId>,
}

impl Cluster {
    /// The content of `nodes.conf`.
    pub fn save(&self) -> String {
        let mut text = String::new();
        for node in self.nodes() {
            let (Address { ip, port, tls_port, bus_port }, labels) = (&node.address, &node.labels);
            let _ = write!(text, "{} {ip}:{port}@{bus_port},{}", node.id, labels.hostname);
            let number = |port: u16| if port == 0 { String::new() } else { port.to_string() };
            let optional = [
                ("availability-zone", &*labels.zone),
                ("client-tls-port", &number(labels.client_tls_port)),
                ("client-tcp-port", &number(labels.client_port)),
                ("client-ipv6", &labels.client_ipv6),
                ("client-ipv4", &labels.client_ipv4),
                ("nodename", &labels.nickname),
                ("member-name", &node.name),
            ];
            for (name, value) in optional.into_iter().filter(|(_, value)| !value.is_empty()) {
                let _ = write!(text, ",{name}={value}");
            }
            let _ =
                writeln!(text, ",tls-port={tls_port},shard-id={} {}", node.shard, self.state_of(node, &node.claimed()));
        }
        let _ = writeln!(text, "vars currentEpoch {} lastVoteEpoch {}", self.current_epoch(), self.last_vote_epoch());
        text
    }

    /// The reply to CLUSTER NODES.
    pub fn describe_all(&self, viewpoint: Viewpoint) -> String {
        let mut text: String = self.nodes().map(|node| self.describe(node, viewpoint) + "\n").collect();
        for (id, Address { ip, port, bus_port, .. }) in self.handshakes() {
            let _ = writeln!(text, "{id} {ip}:{port}@{bus_port} handshake - 0 0 0 disconnected");
        }
        text
    }

    /// One line of it.
    pub fn describe(&self, node: &Node, viewpoint: Viewpoint) -> String {
        let (ip, port, hostname) = (node.client_ip(viewpoint), node.port_for(viewpoint), &node.labels.hostname);
        let (comma, state) = (if hostname.is_empty() { "" } else { "," }, self.state_of(node, &node.slots));
        format!("{} {ip}:{port}@{}{comma}{hostname} {state}", node.id, node.address.bus_port)
    }

    fn state_of(&self, node: &Node, slots: &SlotSet) -> String {
        let is_myself = node.id == self.myself().id;
        let flags = [
            (is_myself, "myself"),
            (true, if node.is_primary() { "master" } else { "slave" }),
            (node.liveness == Liveness::Suspected, "fail?"),
            (node.has_failed(), "fail"),
            (!is_myself && node.address.ip.is_empty(), "noaddr"),
            (node.never_stands, "nofailover"),
        ];
        let mut text = format!(
            "{} {} {} {} {} {}",
            flags.into_iter().filter_map(|(is_set, flag)| is_set.then_some(flag)).collect::<Vec<_>>().join(","),
            node.primary().as_ref().map_or("-", NodeId::as_str),
            node.contact.awaited_since.unwrap_or_default().0,
            node.contact.last_pong.unwrap_or_default().0,
            self.leader_of(node).config_epoch,
            if self.is_connected(node) { "connected" } else { "disconnected" },
        );
        for (first, last) in slots.ranges().map(|range| range.into_inner()) {
            let _ = if first == last { write!(text, " {first}") } else { write!(text, " {first}-{last}") };
        }
        for (open, arrow) in [(self.migrating(), "->-"), (self.importing(), "-<-")].into_iter().filter(|_| is_myself) {
            open.iter().for_each(|(slot, peer)| _ = write!(text, " [{slot}{arrow}{peer}]"));
        }
        text
    }
}

type Parsed<T> = Result<T, &'static str>;

fn number<T: std::str::FromStr>(text: &str) -> Parsed<T> {
    text.parse().map_err(|_| "a number is not valid")
}

fn id(text: &str) -> Parsed<NodeId> {
    NodeId::parse(text).ok_or("an id is not valid")
}

fn slot(text: &str) -> Parsed<Slot> {
    Slot::new(number::<u16>(text)?).ok_or("a slot is out of range")
}

fn field(text: &str) -> Parsed<Arc<str>> {
    is_field(text.as_bytes()).then(|| text.into()).ok_or("a name is not valid")
}

impl Saved {
    pub fn read(text: &str, uses_tls: bool) -> Result<(NodeId, Self), DamagedFile> {
        let mut saved = Self::default();
        for (index, line) in text.lines().enumerate() {
            let words: Vec<_> = line.split_ascii_whitespace().collect();
            saved.read_line(&words, uses_tls).map_err(|cause| DamagedFile { line: index + 1, cause })?;
        }
        let unowned = DamagedFile { line: text.lines().count(), cause: "no node is marked as myself" };
        Ok((saved.myself.ok_or(unowned)?, saved))
    }

    fn read_line(&mut self, words: &[&str], uses_tls: bool) -> Parsed<()> {
        match words {
            [] => {}
            ["vars", pairs @ ..] => {
                for pair in pairs.chunks(2) {
                    match pair {
                        ["currentEpoch", epoch] => self.current_epoch = Epoch(number(epoch)?),
                        ["lastVoteEpoch", epoch] => self.last_vote_epoch = Epoch(number(epoch)?),
                        [_, _] => {}
                        _ => return Err("a variable has no value"),
                    }
                }
            }
            [name, address, flags, primary, _ping, _pong, epoch, _link, slots @ ..] => {
                let mut node = read_address(id(name)?, address, uses_tls)?;
                let has = |flag| flags.split(',').any(|it| it == flag);
                node.never_stands = has("nofailover");
                if has("slave") {
                    node.role = Role::Replica((*primary != "-").then(|| id(primary)).transpose()?);
                } else {
                    node.config_epoch = Epoch(number(epoch)?);
                }
                slots.iter().try_for_each(|word| self.read_slots(&mut node, word))?;
                if self.nodes.values().any(|other| other.slots.overlaps(&node.slots)) {
                    return Err("a slot has two owners");
                }
                let is_second_self = has("myself") && self.myself.replace(node.id).is_some();
                if is_second_self || self.nodes.insert(node.id, node).is_some() {
                    return Err("a node is listed twice");
                }
            }
            _ => return Err("it has too few fields"),
        }
        Ok(())
    }

    fn read_slots(&mut self, node: &mut Node, word: &str) -> Parsed<()> {
        if let Some(open) = word.strip_prefix('[').and_then(|word| word.strip_suffix(']')) {
            match (open.split_once("->-"), open.split_once("-<-")) {
                (Some((number, peer)), _) => self.migrating.insert(slot(number)?, id(peer)?),
                (_, Some((number, peer))) => self.importing.insert(slot(number)?, id(peer)?),
                _ => return Err("an open slot has no direction"),
            };
        } else {
            let (first, last) = word.split_once('-').unwrap_or((word, word));
            node.slots = node.slots.with(&slot(first)?.through(slot(last)?).collect());
        }
        Ok(())
    }
}

/// Reads `ip:port@bus-port,hostname,name=value...`. A node with no shard id is in a shard named as itself.
fn read_address(node_id: NodeId, text: &str, uses_tls: bool) -> Parsed<Node> {
    let mut fields = text.split(',');
    let (ip, ports) = fields.next().and_then(|it| it.rsplit_once(':')).ok_or("an address has no port")?;
    let (port, bus_port) = match ports.split_once('@') {
        Some((port, bus_port)) => (number(port)?, number(bus_port)?),
        None => number(ports).map(|port: u16| (port, port.saturating_add(10_000)))?,
    };
    let mut node = Node::new(node_id, node_id, Address { ip: field(ip)?, bus_port, ..Address::default() });
    let mut labels = Labels { hostname: fields.next().unwrap_or_default().into(), ..Labels::default() };
    let (mut plain, mut tls) = (None, None);
    for pair in fields {
        match pair.split_once('=').ok_or("a field has no value")? {
            ("shard-id", value) => node.shard = id(value)?,
            ("tcp-port", value) => plain = Some(number(value)?),
            ("tls-port", value) => tls = Some(number(value)?),
            ("member-name", value) => node.name = field(value)?,
            ("nodename", value) => labels.nickname = value.into(),
            ("availability-zone", value) => labels.zone = value.into(),
            ("client-ipv4", value) => labels.client_ipv4 = value.into(),
            ("client-ipv6", value) => labels.client_ipv6 = value.into(),
            ("client-tcp-port", value) => labels.client_port = number(value)?,
            ("client-tls-port", value) => labels.client_tls_port = number(value)?,
            _ => {}
        }
    }
    (node.address.port, node.address.tls_port) = match (plain, tls) {
        (None, None) if uses_tls => (0, port),
        (None, tls) => (port, tls.unwrap_or(0)),
        (Some(plain), tls) => (plain, tls.unwrap_or(port)),
    };
    node.labels = Arc::new(labels.cleaned());
    Ok(node)
}
