//! A stream's entries against an ordered map, and its groups against a map of owners.

use std::collections::BTreeMap;

use fastrand::Rng;
use redshank_store::{
    Millis,
    value::{
        Thresholds,
        stream::{Entries, Group, StreamEntry, StreamId, Trim, TrimRule},
    },
};

type Fields = Vec<(Vec<u8>, Vec<u8>)>;

fn plain<'a>(entries: impl Iterator<Item = StreamEntry<'a>>) -> Vec<(StreamId, Fields)> {
    entries.map(|entry| (entry.id, entry.fields().map(|(name, value)| (name.into(), value.into())).collect())).collect()
}

fn change(entries: &mut Entries, model: &mut BTreeMap<StreamId, Fields>, rng: &mut Rng, thresholds: &Thresholds) {
    let some_id = model.keys().nth(rng.usize(..=model.len())).copied().unwrap_or_default();
    match rng.u8(..40) {
        0..6 => assert_eq!(entries.remove(some_id), model.remove(&some_id).is_some()),
        6 => {
            let (below, approximate) = (model.range(..some_id).count(), rng.bool());
            let rule = if rng.bool() { TrimRule::MinId(some_id) } else { TrimRule::MaxLen(model.len() - below) };
            let removed = entries.trim(Trim { rule, approximate, limit: usize::MAX });
            assert!(removed == below || (approximate && removed < below));
            (0..removed).for_each(|_| _ = model.pop_first());
        }
        _ => {
            let last = model.keys().last().copied().unwrap_or_default();
            let id = StreamId::from(u128::from(last) + [1, 300, 1 << 64, 1 << 100][rng.usize(..4)]);
            let field = |rng: &mut Rng| (vec![rng.u8(..2)], vec![rng.u8(..); rng.usize(..200)]);
            let fields: Fields = (0..rng.usize(1..3)).map(|_| field(rng)).collect();
            let pairs = fields.iter().map(|(name, value)| (&name[..], &value[..]));
            assert!(entries.push(id, pairs.clone(), thresholds));
            assert!(!entries.push(id, pairs, thresholds));
            model.insert(id, fields);
        }
    }
}

#[test]
fn entries_behave_as_an_ordered_map_and_clones_stay_as_they_were() {
    for (seed, (stream_node_max_entries, stream_node_max_bytes)) in (0..).zip([(100, 4096), (3, 0), (0, 0), (1, 1)]) {
        let thresholds = Thresholds { stream_node_max_entries, stream_node_max_bytes, ..Thresholds::default() };
        let (mut rng, mut entries, mut model) = (Rng::with_seed(seed), Entries::default(), BTreeMap::new());
        for _ in 0..100 {
            let (clone, before) = (entries.clone(), Vec::from_iter(model.clone()));
            (0..20).for_each(|_| change(&mut entries, &mut model, &mut rng, &thresholds));
            assert_eq!(plain(clone.iter()), before);
            assert_eq!(entries.len(), model.len());
            let mut some_id = || before.get(rng.usize(..=before.len())).map_or(StreamId::MAX, |(id, _)| *id);
            let ids = some_id()..=some_id();
            let mut expected = Vec::from_iter(model.clone().into_iter().filter(|(id, _)| ids.contains(id)));
            assert_eq!(plain(entries.range(ids.clone())), expected);
            expected.reverse();
            assert_eq!(plain(entries.range_back(ids)), expected);
        }
    }
}

#[test]
fn a_pending_entry_has_exactly_one_owner() {
    let (mut rng, mut group, mut model) = (Rng::with_seed(1), Group::new(StreamId::MIN, None), BTreeMap::new());
    for _ in 0..5000 {
        let (id, name) = (StreamId::from(rng.u128(..2000)), [rng.u8(..4)]);
        match rng.u16(..1000) {
            0 => {
                let owned = model.extract_if(.., |_, owner| *owner == name).count();
                assert_eq!(group.remove_consumer(&name).unwrap_or(0), owned);
            }
            1..300 => assert_eq!(group.acknowledge(id), model.remove(&id).is_some()),
            _ => assert_eq!(group.assign(id, &name, Millis(0), 1), model.insert(id, name).is_none()),
        }
    }
    assert!(group.pending().iter().map(|(id, delivery)| (id, [delivery.consumer[0]])).eq(model.clone()));
    for consumer in group.consumers() {
        let owned = model.iter().filter(|(_, owner)| *owner == consumer.name()).map(|(id, _)| *id);
        assert!(consumer.pending().iter().map(|(id, ())| id).eq(owned));
    }
}
