//! What a server says of itself in INFO.

use redshank_config::HostPort;

use crate::terms::parse_address;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Role {
    Primary,
    #[default]
    Replica,
}

/// The `member_state` of a managed server. Any other server counts as ready.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum MemberState {
    /// It has not been told its role since it started.
    Unassigned,
    /// A replica that has not yet had its primary's data.
    Syncing,
    #[default]
    Ready,
    /// It is about to stop.
    Leaving,
}

/// A replica's link to its primary.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Uplink {
    Up,
    /// For this many milliseconds.
    Down(u64),
    #[default]
    NeverUp,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Report {
    pub run_id: String,
    pub role: Role,
    pub state: MemberState,
    pub follows: Option<HostPort>,
    pub uplink: Uplink,
    /// A primary gives none.
    pub priority: Option<u64>,
    pub offset: u64,
    pub is_hidden: bool,
    pub replicas: Vec<HostPort>,
}

impl Report {
    /// Gives nothing for a text that names no role.
    pub fn parse(text: &str) -> Option<Self> {
        let mut report = Self::default();
        let (mut role, mut host, mut port, mut is_linked, mut down_for) = (None, "", "", false, None);
        let (mut own_offset, mut applied_offset) = (None, None);
        for (name, value) in text.lines().filter_map(|line| line.split_once(':')) {
            match name {
                "run_id" => report.run_id = value.chars().take(40).filter(char::is_ascii_alphanumeric).collect(),
                "role" => role = Some(value),
                "member_state" => report.state = member_state(value),
                "master_host" => host = value,
                "master_port" => port = value,
                "master_link_status" => is_linked = value == "up",
                "master_link_down_since_seconds" => down_for = value.parse::<u64>().ok(),
                "slave_priority" => report.priority = value.parse().ok(),
                "slave_repl_offset" => applied_offset = value.parse().ok(),
                "master_repl_offset" => own_offset = value.parse().ok(),
                "replica_announced" => report.is_hidden = value == "0",
                _ if name.strip_prefix("slave").is_some_and(|index| index.parse::<u32>().is_ok()) => {
                    report.replicas.extend(listed_replica(value));
                }
                _ => {}
            }
        }
        report.role = match role? {
            "master" => Role::Primary,
            "slave" => Role::Replica,
            _ => return None,
        };
        report.follows = parse_address(host.as_bytes(), port.as_bytes());
        report.offset = applied_offset.or(own_offset).unwrap_or(0);
        report.uplink = match down_for {
            _ if is_linked => Uplink::Up,
            Some(seconds) => Uplink::Down(seconds.saturating_mul(1000)),
            None => Uplink::NeverUp,
        };
        Some(report)
    }
}

fn member_state(word: &str) -> MemberState {
    match word {
        "unassigned" => MemberState::Unassigned,
        "ready" => MemberState::Ready,
        "leaving" => MemberState::Leaving,
        // A state of a later version is taken for one in which the member must not be promoted.
        _ => MemberState::Syncing,
    }
}

fn listed_replica(line: &str) -> Option<HostPort> {
    let part = |name: &str| line.split(',').find_map(|pair| pair.strip_prefix(name));
    parse_address(part("ip=")?.as_bytes(), part("port=")?.as_bytes()).filter(|address| address.port != 0)
}
