//! Who serves each slot, as the host last said.

use std::collections::BTreeMap;

use redshank_store::{SLOTS, Slot};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Health {
    Up,
    #[default]
    Down,
    /// Down, with `cluster-allow-reads-when-down`.
    ReadsOnly,
}

/// A node of the cluster.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Member {
    pub id: String,
    /// What a redirection shows before the colon.
    pub endpoint: String,
    pub port: u16,
    pub tls_port: u16,
    /// Where this node reaches its client port.
    pub address: (String, u16),
    pub is_primary: bool,
    /// A majority agrees that it is down.
    pub has_failed: bool,
}

/// Nodes are named by their places in `members`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SlotMap {
    pub health: Health,
    pub members: Vec<Member>,
    pub myself: u16,
    /// Set on a replica.
    pub primary: Option<u16>,
    /// One for each slot.
    pub owners: Vec<Option<u16>>,
    /// The slots that are being moved key by key, and to or from whom.
    pub migrating: BTreeMap<Slot, u16>,
    pub importing: BTreeMap<Slot, u16>,
    pub current_epoch: u64,
}

impl Default for SlotMap {
    fn default() -> Self {
        Self {
            health: Health::Down,
            members: Vec::new(),
            myself: 0,
            primary: None,
            owners: vec![None; SLOTS],
            migrating: BTreeMap::new(),
            importing: BTreeMap::new(),
            current_epoch: 0,
        }
    }
}

impl SlotMap {
    pub fn member(&self, index: u16) -> Option<&Member> {
        self.members.get(usize::from(index))
    }

    pub fn member_named(&self, id: &str) -> Option<&Member> {
        self.members.iter().find(|member| member.id == id)
    }

    pub fn my_id(&self) -> &str {
        self.member(self.myself).map_or("", |member| &member.id)
    }

    pub fn owner(&self, slot: Slot) -> Option<&Member> {
        self.member(self.owners[slot.index()]?)
    }

    pub fn is_mine(&self, slot: Slot) -> bool {
        self.owners[slot.index()] == Some(self.myself)
    }

    /// Whether it is this node's or its primary's.
    pub fn is_ours(&self, slot: Slot) -> bool {
        self.owners[slot.index()].is_some_and(|owner| owner == self.myself || Some(owner) == self.primary)
    }

    /// Whether its keys may be here.
    pub(crate) fn keeps(&self, slot: Slot) -> bool {
        self.is_ours(slot) || self.importing.contains_key(&slot)
    }

    /// Whether it is being moved key by key.
    pub fn is_open(&self, slot: Slot) -> bool {
        self.migrating.contains_key(&slot) || self.importing.contains_key(&slot)
    }
}
