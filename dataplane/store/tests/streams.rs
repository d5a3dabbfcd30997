//! A stream's entries against an ordered map, its groups against a map of owners, and its producers against lists.

use std::collections::BTreeMap;

use fastrand::Rng;
use redshank_store::{
    Millis,
    value::{
        Thresholds,
        stream::{Entries, Group, Producers, StreamEntry, StreamId, Trim, TrimRule, Window},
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

#[test]
fn released_entries_are_claimed_first_and_then_those_that_have_waited_longest() {
    let (mut rng, mut group) = (Rng::with_seed(2), Group::new(StreamId::MIN, None));
    // Each id with its time, or with none if it is released.
    let mut model = Vec::<(StreamId, Option<i64>)>::new();
    for step in 0..3000 {
        let (id, time) = (StreamId::from(rng.u128(..400)), rng.i64(0..5));
        let was_pending = model.extract_if(.., |(other, _)| *other == id).count() > 0;
        match rng.u8(..4) {
            0 => assert_eq!(group.acknowledge(id), was_pending),
            1 if step > 500 => {
                assert_ne!(group.release(id, 1), was_pending);
                model.push((id, None));
            }
            _ => {
                assert_ne!(group.assign(id, &b"a"[..rng.usize(..2)], Millis(time), 1), was_pending);
                model.push((id, Some(time)));
            }
        }
        model.sort_by_key(|(_, time)| *time);
        assert!(group.released().map(|(id, _)| (id, None)).eq(model.iter().copied().filter(|it| it.1.is_none())));
        let owned: usize = group.consumers().map(|consumer| consumer.pending().len()).sum();
        assert_eq!(owned + group.released_len(), model.len());
        if step > 300 {
            assert!(group.longest_idle().map(|(id, _)| id).eq(model.iter().map(|(id, _)| *id)));
        }
    }
}

#[test]
fn producers_know_their_latest_messages_whenever_they_are_swept_and_clones_stay_as_they_were() {
    let (mut rng, mut producers) = (Rng::with_seed(3), Producers::default());
    let (mut model, mut clone) = (BTreeMap::<u8, Vec<(u8, StreamId)>>::new(), (producers.clone(), 0));
    producers.set_window(Window { seconds: 1, size: 4 });
    let stored = |producers: &Producers| producers.iter().map(|producer| producer.records().len()).sum::<usize>();
    for now in (0..100_000).step_by(20) {
        model.values_mut().for_each(|records| records.retain(|(_, id)| id.ms + 1000 > now));
        model.retain(|_, records| !records.is_empty());
        let (instant, name, message) = (Millis(now as i64), rng.u8(..20), rng.u8(..8));
        assert_eq!(producers.tracked(instant), (model.len(), model.values().map(Vec::len).sum()));
        let records = model.entry(name).or_default();
        let known = records.iter().find(|(other, _)| *other == message).map(|(_, id)| *id);
        assert_eq!(producers.find(&[name], &[message], instant), known);
        if known.is_none() {
            records.push((message, StreamId { ms: now, seq: 0 }));
            records.drain(..records.len().saturating_sub(4));
            producers.record(&[name], &[message], StreamId { ms: now, seq: 0 });
        }
        if rng.u8(..20) == 0 {
            producers.remove_lapsed(instant, rng.usize(..30));
            assert_eq!(stored(&clone.0), clone.1);
            clone = (producers.clone(), stored(&producers));
        }
    }
    producers.remove_lapsed(Millis(101_000), usize::MAX);
    assert_eq!((producers.len(), producers.next_lapse()), (0, None));
}
