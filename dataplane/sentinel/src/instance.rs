//! What a sentinel knows of one server or other sentinel in a group.

use std::net::IpAddr;

use redshank_config::HostPort;

use crate::{
    Epoch, Moment, SentinelId, Vote,
    link::Link,
    local::Local,
    report::{Report, Role},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Primary,
    Replica,
    Sentinel,
}

pub(crate) struct Instance {
    pub kind: Kind,
    pub address: HostPort,
    /// What its name last led to. Managed members can swap addresses, so theirs is not kept.
    pub ip: Option<IpAddr>,
    /// Other addresses at which the same run of the server has answered.
    pub aliases: Vec<HostPort>,
    pub commands: Link,
    /// Another sentinel has none, so this stays closed.
    pub channels: Link,
    /// The addresses of the two ends of the last link for commands.
    pub local_ip: Option<IpAddr>,
    pub remote_ip: Option<IpAddr>,
    pub hello_sent_at: Option<Moment>,
    pub health: Health,
    pub server: ServerView,
    pub peer: PeerView,
}

#[derive(Default)]
pub(crate) struct Health {
    /// Since when it has owed a good answer: the first ping that got none, or the loss of the link.
    pub silent_since: Option<Moment>,
    pub ping_sent_at: Option<Moment>,
    pub replied_at: Moment,
    pub replied_well_at: Moment,
    /// Set while this sentinel holds it to be down.
    pub down_since: Option<Moment>,
    pub up_since: Moment,
    /// Set from a restart until it has loaded its data.
    pub rebooted_at: Option<Moment>,
    pub was_told_to_kill_script: bool,
}

#[derive(Default)]
pub(crate) struct ServerView {
    pub report: Option<Report>,
    pub text: String,
    /// When the report was asked for.
    pub reported_at: Option<Moment>,
    /// The report came on the link that is open now, so the server cannot have restarted since.
    pub is_current: bool,
    pub asked_at: Option<Moment>,
    /// Since when it has reported the same role and the same primary.
    pub settled_at: Moment,
    /// It was seen to turn from a replica of the group's primary into a primary.
    pub was_promoted: bool,
    /// It was the primary until a failover, and has not been seen as a replica since.
    pub is_deposed: bool,
    /// When it was last told whom to follow, or to follow nobody.
    pub told_at: Option<Moment>,
    pub repointing: Option<Repointing>,
}

/// How far a replica has come in following the primary that this sentinel has promoted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Repointing {
    Told,
    Syncing,
    Done,
}

#[derive(Default)]
pub(crate) struct PeerView {
    pub id: Option<SentinelId>,
    pub hello_at: Option<Moment>,
    pub asked_at: Option<Moment>,
    /// When it last agreed that the primary is down.
    pub agreed_at: Option<Moment>,
    pub vote: Vote,
    /// The last election in which it has answered a request for its vote.
    pub answered_in: Epoch,
}

impl Instance {
    pub fn new(kind: Kind, address: HostPort, now: Moment) -> Self {
        Self {
            kind,
            ip: address.host.parse().ok(),
            address,
            aliases: Vec::new(),
            commands: Link::new(),
            channels: Link::new(),
            local_ip: None,
            remote_ip: None,
            hello_sent_at: None,
            health: Health { silent_since: Some(now), replied_at: now, replied_well_at: now, ..Health::default() },
            server: ServerView { settled_at: now, ..ServerView::default() },
            peer: PeerView::default(),
        }
    }

    pub fn is_server(&self) -> bool {
        self.kind != Kind::Sentinel
    }

    pub fn is_at(&self, address: &HostPort) -> bool {
        let is_same_host = || {
            self.address.host.eq_ignore_ascii_case(&address.host)
                || self.ip.is_some_and(|ip| address.host.parse() == Ok(ip))
        };
        (self.address.port == address.port && is_same_host()) || self.aliases.contains(address)
    }

    /// Its address as clients and servers are told it.
    pub fn announced(&self, local: &Local) -> HostPort {
        match self.ip {
            Some(ip) if !local.announces_names() => HostPort { host: ip.to_string(), port: self.address.port },
            _ => self.address.clone(),
        }
    }

    pub fn is_down(&self) -> bool {
        self.health.down_since.is_some()
    }

    pub fn is_reachable(&self) -> bool {
        self.commands.is_open() && !self.is_down()
    }

    /// What it says of itself, unless it may have restarted since.
    pub fn current_report(&self) -> Option<&Report> {
        self.server.report.as_ref().filter(|_| self.server.is_current)
    }

    /// The same, if it was asked at or after a moment.
    pub fn report_since(&self, moment: Moment) -> Option<&Report> {
        self.current_report().filter(|_| self.server.reported_at >= Some(moment))
    }

    pub fn acts_as_primary(&self) -> bool {
        self.current_report().is_some_and(|report| report.role == Role::Primary)
    }

    /// Has INFO asked for at once.
    pub fn refresh(&mut self) {
        self.server.asked_at = None;
    }

    pub fn close_commands(&mut self, local: &mut Local, longest_pause: u64) {
        self.commands.close(local, longest_pause);
        self.health.silent_since.get_or_insert(local.now);
        (self.health.ping_sent_at, self.hello_sent_at, self.peer.asked_at) = (None, None, None);
        (self.server.is_current, self.server.asked_at) = (false, None);
    }

    pub fn close_links(&mut self, local: &mut Local) {
        self.close_commands(local, u64::MAX);
        self.channels.close(local, u64::MAX);
    }
}
