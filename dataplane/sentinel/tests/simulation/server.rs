//! As much of a server as a sentinel can see.

use std::fmt::Write;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Primary,
    Replica(usize),
    Unassigned,
}

pub struct Server {
    pub is_running: bool,
    pub is_leaving: bool,
    pub run: u64,
    pub role: Role,
    /// The role that its file gives.
    pub configured: Role,
    pub priority: u32,
    pub offset: u64,
    pub keys: Vec<&'static str>,
    pub is_linked: bool,
    pub has_synced: bool,
    pub unlinked_at: Option<u64>,
}

impl Server {
    pub fn new(role: Role, run: u64) -> Self {
        let (keys, unlinked_at) = Default::default();
        let (is_leaving, is_linked, has_synced) = (false, false, false);
        Self {
            is_running: true,
            is_leaving,
            run,
            role,
            configured: role,
            priority: 100,
            offset: 0,
            keys,
            is_linked,
            has_synced,
            unlinked_at,
        }
    }

    pub fn run_id(&self) -> String {
        format!("{:040}", self.run)
    }

    pub fn take_role(&mut self, role: Role) {
        if role != self.role {
            self.has_synced &= matches!(self.role, Role::Replica(_));
            (self.role, self.is_linked, self.unlinked_at) = (role, false, None);
        }
    }

    pub fn feeds_replicas(&self) -> bool {
        self.is_running && (self.role == Role::Primary || self.is_linked)
    }

    /// `host` gives the address of a server.
    pub fn info(&self, now: u64, replicas: &[usize], is_managed: bool, host: impl Fn(usize) -> String) -> String {
        let role = if self.role == Role::Primary { "master" } else { "slave" };
        let mut text = format!("run_id:{}\r\nrole:{role}\r\nmaster_repl_offset:{}\r\n", self.run_id(), self.offset);
        let state = match self.role {
            Role::Unassigned => "unassigned",
            Role::Replica(_) if !self.has_synced => "syncing",
            _ if self.is_leaving => "leaving",
            _ => "ready",
        };
        if is_managed {
            write!(text, "member_state:{state}\r\n").unwrap();
        }
        if let Role::Replica(primary) = self.role {
            let (link, priority) = (if self.is_linked { "up" } else { "down" }, self.priority);
            let down_for = self.unlinked_at.map_or(-1, |at| (now - at) as i64 / 1000);
            write!(text, "master_host:{}\r\nmaster_port:6379\r\nmaster_link_status:{link}\r\n", host(primary)).unwrap();
            write!(text, "master_link_down_since_seconds:{down_for}\r\nslave_priority:{priority}\r\n").unwrap();
        }
        for (index, &replica) in replicas.iter().enumerate() {
            write!(text, "slave{index}:ip={},port=6379,state=online\r\n", host(replica)).unwrap();
        }
        text
    }
}
