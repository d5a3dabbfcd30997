//! One node's state machine.
//!
//! Whatever a node must not forget (a vote, a claim, its role) sets [`Output::must_save`], and its driver writes
//! `nodes.conf` before it sends any packet of that output.

mod commands;
mod election;
mod failure;
mod gossip;
mod links;
mod manual;
mod migration;
mod ownership;
mod receive;
mod recovery;
mod stall;

use std::{collections::BTreeMap, sync::Arc};

pub use commands::{Refusal, SlotChange};
pub use failure::Summary;
pub use links::{Dial, Ends, LinkId, LinkInfo};
pub use manual::FailoverMode;

use self::{
    election::Election,
    links::{Handshake, Link},
    manual::{Handover, Manual},
    stall::Doubt,
};
use crate::{
    DamagedFile, Epoch, Local, Node, NodeId, Settings, Slot, Time,
    message::{Kind, Packet, Publication, Reminder, Standing},
    nodes_file::Saved,
};

/// No more are taken into the table.
const MAX_NODES: usize = 4096;
/// About 35 years. Spans are cut to it, so that small multiples of them do not overflow.
const LONGEST_SPAN: u64 = 1 << 40;

#[derive(Debug)]
pub enum Action {
    /// The driver answers with [`Cluster::connected`] or [`Cluster::closed`].
    Dial(Dial),
    Send(Vec<LinkId>, Packet),
    Close(LinkId),
    /// For this node's subscribers.
    Deliver(Arc<Publication>),
}

#[derive(Debug, Default)]
pub struct Output {
    pub must_save: bool,
    /// Something has changed that the server follows: a role, an owner, an address, the health, or the pause.
    pub has_news: bool,
    pub actions: Vec<Action>,
}

/// Packets by their [`Kind`].
#[derive(Clone, Debug, Default)]
pub struct Traffic {
    pub sent: [u64; Kind::ALL.len()],
    pub received: [u64; Kind::ALL.len()],
}

/// When every node is next sent a pong unasked.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Announcement {
    None,
    AtTick,
    AtOnce,
}

pub struct Cluster {
    settings: Settings,
    local: Local,
    now: Time,
    random: fastrand::Rng,
    output: Output,
    pub traffic: Traffic,

    me: NodeId,
    /// This node is one of them.
    nodes: BTreeMap<NodeId, Node>,
    current_epoch: Epoch,
    last_vote_epoch: Epoch,
    migrating: BTreeMap<Slot, NodeId>,
    importing: BTreeMap<Slot, NodeId>,
    /// Forgotten nodes, and until when gossip cannot bring them back.
    bans: BTreeMap<NodeId, Time>,

    links: BTreeMap<LinkId, Link>,
    last_link: LinkId,
    handshakes: BTreeMap<NodeId, Handshake>,
    has_learnt_ip: bool,
    announcement: Announcement,
    next_spare_ping: Time,

    is_up: bool,
    /// A primary that has been out of touch waits until then to hear whether it has been replaced.
    held_until: Time,
    doubt: Option<Doubt>,
    /// When this replica last had its shard's data and a link to the primary.
    last_linked: Option<Time>,
    election: Option<Election>,
    manual: Option<Manual>,
    handover: Option<Handover>,

    standing: Standing,
    /// The latest that a blank node has been told of its past.
    memory: Option<Reminder>,
    successor: Option<NodeId>,
}

impl Cluster {
    /// A node that knows no other. Its id is random unless it is given.
    pub fn new(id: Option<NodeId>, settings: Settings, seed: u64, now: Time) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let (me, shard) = (id.unwrap_or_else(|| NodeId::random(&mut random)), NodeId::random(&mut random));
        let nodes = [(me, Node::new(me, shard, settings.address.clone()))].into();
        Self::start(me, Saved { nodes, ..Saved::default() }, settings, random, now)
    }

    /// A node that starts again from its `nodes.conf`.
    pub fn restore(text: &str, settings: Settings, seed: u64, now: Time) -> Result<Self, DamagedFile> {
        let (me, saved) = Saved::read(text, settings.uses_tls)?;
        Ok(Self::start(me, saved, settings, fastrand::Rng::with_seed(seed), now))
    }

    fn start(me: NodeId, saved: Saved, settings: Settings, random: fastrand::Rng, now: Time) -> Self {
        let epochs = saved.nodes.values().map(|node| node.config_epoch);
        let mut cluster = Self {
            settings: Settings { membership: settings.membership.clone(), ..Settings::default() },
            local: Local::default(),
            now,
            random,
            output: Output::default(),
            traffic: Traffic::default(),
            me,
            current_epoch: epochs.fold(saved.current_epoch.max(saved.last_vote_epoch), Epoch::max),
            nodes: saved.nodes,
            last_vote_epoch: saved.last_vote_epoch,
            migrating: saved.migrating,
            importing: saved.importing,
            bans: BTreeMap::new(),
            links: BTreeMap::new(),
            last_link: LinkId::default(),
            handshakes: BTreeMap::new(),
            has_learnt_ip: false,
            announcement: Announcement::None,
            next_spare_ping: now,
            is_up: false,
            held_until: now,
            doubt: None,
            last_linked: None,
            election: None,
            manual: None,
            handover: None,
            standing: Standing::Serving,
            memory: None,
            successor: None,
        };
        cluster.configure(settings);
        let followers: Vec<_> = cluster.nodes().filter_map(|node| Some((node.id, node.primary()?))).collect();
        followers.into_iter().for_each(|(replica, primary)| cluster.join_shard(replica, primary));
        if cluster.myself().is_voter() && cluster.nodes.len() > 1 {
            cluster.hold();
        }
        cluster.begin_recovery(if saved.myself.is_some() { Standing::Recovering } else { Standing::Blank });
        cluster.touch();
        cluster
    }

    pub fn configure(&mut self, mut settings: Settings) {
        settings.node_timeout = settings.node_timeout.clamp(1, LONGEST_SPAN);
        settings.labels = settings.labels.cleaned();
        settings.allows_migration &= settings.membership.is_none();
        if settings == self.settings {
            return;
        }
        if settings.membership != self.settings.membership || settings.uses_tls != self.settings.uses_tls {
            self.close_links(|_| true);
        }
        if settings.membership.is_none() {
            self.standing = Standing::Serving;
        }
        self.has_learnt_ip &= settings.address.ip == self.settings.address.ip;
        let myself = self.myself_mut();
        let ip = if settings.address.ip.is_empty() { &myself.address.ip } else { &settings.address.ip }.clone();
        myself.address = crate::Address { ip, ..settings.address };
        myself.labels = Arc::new(settings.labels.clone());
        myself.name = settings.membership.as_ref().map(|it| it.name.clone()).unwrap_or_default();
        myself.never_stands = settings.never_stands;
        self.settings = settings;
        self.touch();
        self.announce(Announcement::AtTick);
    }

    /// Gives the time and the state of the data. It comes before each other input.
    pub fn observe(&mut self, now: Time, local: Local) {
        let flags = |cluster: &Self| (cluster.is_synced(), cluster.local.is_loading, cluster.local.is_stopping);
        let before = flags(self);
        (self.now, self.local) = (self.now.max(now), local);
        if local.is_loading {
            self.last_linked = None;
        } else if self.is_linked() {
            self.last_linked = Some(self.now);
        }
        if flags(self) != before {
            self.announce(Announcement::AtOnce);
        }
        self.refresh_myself();
    }

    fn refresh_myself(&mut self) {
        // Siblings rank themselves by this, so a copy that cannot be promoted must not hold them up.
        // An offset of 0 also keeps a replica out of CLUSTER SLOTS, so one that has synced with an unwritten shard gives 1.
        let offset = match self.last_linked {
            _ if self.myself().is_primary() => self.local.offset,
            Some(_) => self.local.offset.max(1),
            None => 0,
        };
        let condition = self.condition();
        let myself = self.myself_mut();
        (myself.offset, myself.condition) = (offset, Some(condition));
    }

    /// The periodic work, which is due every [`Self::tick_period`].
    pub fn tick(&mut self) {
        let now = self.now;
        self.bans.retain(|_, until| *until > now);
        self.tend_links();
        self.send_pings();
        self.detect_failures();
        self.review();
        self.consider_migration();
        if self.announcement == Announcement::AtTick {
            self.announcement = Announcement::AtOnce;
        }
    }

    /// In milliseconds.
    pub fn tick_period(&self) -> u64 {
        if self.manual.is_some() { 5 } else { (self.settings.node_timeout / 50).clamp(10, 100) }
    }

    /// Draws the conclusions from what is known.
    fn review(&mut self) {
        self.review_role();
        self.review_recovery();
        self.review_manual_failover();
        self.review_election();
        self.review_doubt();
        self.review_health();
    }

    /// What the inputs since the last call have led to.
    pub fn take_output(&mut self) -> Output {
        if self.output.has_news || self.is_failing_over() || self.successor.is_some() || self.doubt.is_some() {
            self.review();
        }
        if self.announcement == Announcement::AtOnce {
            self.announcement = Announcement::None;
            self.pong_to(|_| true);
        }
        // A file would make it a primary with no slots at its next start.
        self.output.must_save &= self.standing != Standing::Blank;
        std::mem::take(&mut self.output)
    }

    /// Notes a change to what `nodes.conf` holds.
    fn touch(&mut self) {
        (self.output.must_save, self.output.has_news) = (true, true);
    }

    fn announce(&mut self, when: Announcement) {
        self.announcement = self.announcement.max(when);
    }

    pub fn myself(&self) -> &Node {
        &self.nodes[&self.me]
    }

    fn myself_mut(&mut self) -> &mut Node {
        self.known(self.me)
    }

    /// For an id that the caller has found in the table.
    fn known(&mut self, id: NodeId) -> &mut Node {
        self.nodes.get_mut(&id).expect("the node is in the table")
    }

    pub fn node(&self, id: NodeId) -> Option<&Node> {
        self.nodes.get(&id)
    }

    /// In the order of their ids.
    pub fn nodes(&self) -> impl Iterator<Item = &Node> {
        self.nodes.values()
    }

    fn others(&self) -> impl Iterator<Item = &Node> {
        self.nodes().filter(|node| node.id != self.me)
    }

    pub fn replicas_of(&self, primary: NodeId) -> impl Iterator<Item = &Node> {
        self.nodes().filter(move |node| node.primary() == Some(primary))
    }

    pub fn my_primary(&self) -> Option<&Node> {
        self.node(self.myself().primary()?)
    }

    /// Its primary if it has one that is known, or else itself.
    pub fn leader_of<'a>(&'a self, node: &'a Node) -> &'a Node {
        node.primary().and_then(|primary| self.node(primary)).unwrap_or(node)
    }

    pub fn owner(&self, slot: Slot) -> Option<&Node> {
        self.nodes().find(|node| node.slots.contains(slot))
    }

    pub fn current_epoch(&self) -> Epoch {
        self.current_epoch
    }

    pub(crate) fn last_vote_epoch(&self) -> Epoch {
        self.last_vote_epoch
    }

    /// The slots that this shard is giving away key by key, and to whom.
    pub fn migrating(&self) -> &BTreeMap<Slot, NodeId> {
        &self.migrating
    }

    pub fn importing(&self) -> &BTreeMap<Slot, NodeId> {
        &self.importing
    }

    /// Whether this node may serve keys.
    pub fn is_up(&self) -> bool {
        self.is_up
    }

    pub fn standing(&self) -> Standing {
        self.standing
    }

    fn is_managed(&self) -> bool {
        self.settings.membership.is_some()
    }

    fn is_linked(&self) -> bool {
        self.local.linked_to.is_some() && self.local.linked_to == self.myself().primary()
    }

    /// Whether this is a replica whose copy is recent enough to be promoted.
    fn is_synced(&self) -> bool {
        self.last_linked.is_some_and(|at| self.settings.max_unlinked.is_none_or(|limit| self.now.since(at) <= limit))
    }
}
