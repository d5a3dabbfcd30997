//! Databases with any numbers against a plain map, with keys arranged by slot. The arrangement holds for a whole
//! process, and memory is counted for one, so this is a program of its own with one test.

use std::{collections::BTreeSet, sync::Arc};

use fastrand::Rng;
use redshank_store::{
    Access, DbIndex, Entry, Key, Keyspace, Partition, PartitionId, Piece, Snapshot, arrange_by_slot, memory,
};

#[global_allocator]
static ALLOCATOR: memory::Counting = memory::Counting;

type Model = BTreeSet<(DbIndex, Vec<u8>)>;

fn everything(keyspace: &Keyspace<Partition>) -> Access<'_, Partition> {
    let mut access = keyspace.access(0);
    access.lock_everything(|| false);
    access
}

fn change(access: &mut Access<Partition>, model: &mut Model, rng: &mut Rng) {
    let [db, other] = [(); 2].map(|()| DbIndex([0, 1, 7, 99_999, u32::MAX][rng.usize(..5)]));
    match rng.u8(..200) {
        0 => {
            PartitionId::all().for_each(|id| _ = access.get_mut(id).flush(db));
            model.retain(|(own, _)| *own != db);
        }
        1..4 => {
            PartitionId::all().for_each(|id| access.get_mut(id).swap(db, other));
            let swapped = |own| [(db, other), (other, db)].iter().find(|pair| pair.0 == own).map_or(own, |it| it.1);
            *model = model.iter().map(|(own, name)| (swapped(*own), name.clone())).collect();
        }
        _ => {
            let name = rng.u16(..300).to_string().into_bytes();
            let key = Key::new(&name);
            let partition = access.get_mut(key.partition());
            let found = partition.find(db, key);
            assert_eq!(found.is_some(), model.remove(&(db, name.clone())));
            match found {
                Some(at) if partition.find(other, key).is_none() => {
                    let moving = partition.detach(at);
                    partition.attach(other, key, moving);
                    model.insert((other, name));
                }
                Some(at) => _ = partition.remove(at),
                None => {
                    partition.insert(db, key, Entry::string(&name, b"", None));
                    model.insert((db, name));
                }
            }
        }
    }
}

#[test]
fn a_database_holds_its_keys_and_costs_only_them_whatever_its_number() {
    arrange_by_slot();
    let (keyspace, far) = (Arc::new(Keyspace::<Partition>::new(1)), DbIndex(99_999));
    let names: Vec<_> = (0..2000).map(|number| number.to_string().into_bytes()).collect();
    let (mut access, before) = (everything(&keyspace), memory::used());
    for key in names.iter().map(|name| Key::new(name)) {
        access.get_mut(key.partition()).insert(far, key, Entry::string(key.bytes(), b"", None));
    }
    assert!(memory::used() < before + (1 << 20));
    for key in names.iter().map(|name| Key::new(name)) {
        let partition = access.get_mut(key.partition());
        partition.remove(partition.find(far, key).unwrap());
    }
    assert!(memory::used() < before + 20_000);
    drop(access);

    let (mut rng, mut model) = (Rng::with_seed(1), Model::new());
    for _ in 0..12 {
        let (wanted, mut pieces) = (model.clone(), Vec::new());
        let mut snapshot = Snapshot::begin(&keyspace, &mut everything(&keyspace), &Arc::default()).unwrap();
        while snapshot.next(&mut pieces) {
            change(&mut everything(&keyspace), &mut model, &mut rng);
        }
        let label = |piece: &Piece| match piece {
            Piece::Whole { db, entry } => (*db, entry.key().to_vec()),
            Piece::Huge(_) => panic!("all the values are small"),
        };
        assert_eq!((pieces.len(), pieces.iter().map(label).collect::<Model>()), (wanted.len(), wanted));
        drop(snapshot);
        let (access, mut listed) = (everything(&keyspace), Model::new());
        for partition in PartitionId::all().map(|id| access.get(id)) {
            for db in partition.databases() {
                listed.extend(partition.entries(db).map(|entry| (db, entry.key().to_vec())));
            }
        }
        assert_eq!(listed, model);
    }
}
