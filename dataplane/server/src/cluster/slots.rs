//! Slots as the engine, the bus and the admin API each write them.

use std::ops::RangeInclusive;

use redshank_cluster::{Slot, SlotSet};
use redshank_proto::v1 as api;

pub fn engine_slot(slot: Slot) -> redshank_store::Slot {
    redshank_store::Slot::new(slot.number()).expect("both have the same range")
}

pub fn bus_slots(slots: impl IntoIterator<Item = redshank_store::Slot>) -> SlotSet {
    slots.into_iter().filter_map(|slot| Slot::new(slot.number())).collect()
}

pub fn write_slots(ranges: impl Iterator<Item = RangeInclusive<u16>>) -> Vec<api::SlotRange> {
    ranges.map(|range| api::SlotRange { first: (*range.start()).into(), last: (*range.end()).into() }).collect()
}
