//! One node's share of a query in a cluster. It covers a slot only if it serves that slot whenever it reads the slot's keys,
//! and says where the others are.

use std::{collections::BTreeMap, time::Duration};

use redshank_search::{Error, Extent, Findings, Lanes, Result, Task};
use redshank_store::{PARTITIONS, PartitionId, Slot, SlotSet};

use super::Patience;
use crate::{Context, cluster::Custody};

/// The slots that have been asked for, and those that have been covered.
pub(super) struct Claim {
    custody: Custody,
    wanted: [Lanes; PARTITIONS],
    /// For each partition that has been read.
    covered: [Option<Lanes>; PARTITIONS],
}

fn slots_in(id: PartitionId, lanes: Lanes) -> impl Iterator<Item = Slot> {
    (0..Lanes::BITS as usize).filter(move |lane| lanes >> lane & 1 == 1).map(move |lane| id.slot(lane))
}

impl Claim {
    fn new(slots: &SlotSet, custody: Custody) -> Self {
        let mut wanted = [0; PARTITIONS];
        slots.iter().for_each(|slot| wanted[slot.partition().index()] |= 1 << (slot.index() / PARTITIONS));
        Self { custody, wanted, covered: [None; PARTITIONS] }
    }

    /// The partition must be held.
    pub fn lanes(&mut self, cx: &Context, id: PartitionId) -> Result<Lanes> {
        let wanted = self.covered[id.index()].unwrap_or(self.wanted[id.index()]);
        let served = slots_in(id, wanted).filter(|&slot| cx.has_custody(slot, self.custody));
        let served = served.fold(0, |lanes, slot| lanes | 1 << (slot.index() / PARTITIONS));
        (*self.covered[id.index()].get_or_insert(served) == served).then_some(served).ok_or(Error::Changed)
    }

    fn slots(&self) -> SlotSet {
        PartitionId::all().flat_map(|id| slots_in(id, self.covered[id.index()].unwrap_or(0))).collect()
    }
}

/// Where to go on for a slot that has not been covered.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Lead {
    pub node: String,
    /// The slot is being moved to that node key by key. Otherwise that node has it.
    pub is_moving: bool,
}

#[derive(Default)]
pub(crate) struct Share {
    pub(super) covered: SlotSet,
    pub(super) leads: BTreeMap<Lead, SlotSet>,
    pub(super) findings: Findings,
}

impl Share {
    /// A line with the covered slots and one for each lead, a zero, and the findings.
    pub fn encode(&self) -> Result<Vec<u8>> {
        let leads =
            self.leads.iter().map(|(lead, slots)| format!("\n{}:{}:{slots}", lead.node, u8::from(lead.is_moving)));
        Ok([format!("{}{}\0", self.covered, leads.collect::<String>()).into_bytes(), self.findings.encode()?].concat())
    }

    pub(super) fn decode(bytes: &[u8]) -> Option<Self> {
        let end = memchr::memchr(0, bytes)?;
        let mut lines = str::from_utf8(&bytes[..end]).ok()?.split('\n');
        let lead = |line: &str| {
            let (node, rest) = line.split_once(':')?;
            let (is_moving, slots) = rest.split_once(':')?;
            Some((Lead { node: node.into(), is_moving: is_moving == "1" }, SlotSet::parse(slots)?))
        };
        let covered = SlotSet::parse(lines.next()?)?;
        Some(Self {
            covered,
            leads: lines.map(lead).collect::<Option<_>>()?,
            findings: Findings::decode(&bytes[end + 1..]).ok()?,
        })
    }
}

impl Patience<'_, '_> {
    pub fn share(&mut self, task: &Task, slots: &SlotSet, custody: Custody, wait: Duration) -> Result<Share> {
        self.catch_up(task.index(), wait)?;
        self.claim = Some(Claim::new(slots, custody));
        let findings = task.share(self, if custody == Custody::Whole { Extent::Share } else { Extent::Everything });
        let covered = self.claim.take().map(|claim| claim.slots()).unwrap_or_default();
        let (map, mut leads) = (self.cx.engine.slot_map(), BTreeMap::<Lead, SlotSet>::new());
        for slot in slots.without(&covered).iter() {
            let target = map.migrating.get(&slot).filter(|_| map.is_mine(slot)).and_then(|&target| map.member(target));
            if let Some(member) = target.or(map.owner(slot)) {
                leads.entry(Lead { node: member.id.clone(), is_moving: target.is_some() }).or_default().set(slot, true);
            }
        }
        Ok(Share { covered, leads, findings: findings? })
    }
}
