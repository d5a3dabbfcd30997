//! Sets against an ordered set.

use std::collections::BTreeSet;

use fastrand::Rng;
use redshank_store::{
    Cursor,
    value::{Contents, Set, Thresholds},
};

fn scan(set: &Set) -> BTreeSet<Vec<u8>> {
    let (mut found, mut next) = (BTreeSet::new(), Some(Cursor::START));
    while let Some(cursor) = next {
        next = set.scan(cursor, 10, |member| assert!(found.insert(member.to_vec())));
    }
    found
}

#[test]
fn it_behaves_as_a_set_in_every_encoding() {
    for (seed, (spread, words, encoding)) in
        [(8, false, "intset"), (4, true, "listpack"), (200, false, "hashtable"), (200, true, "hashtable")]
            .into_iter()
            .enumerate()
    {
        let (mut rng, mut set, mut model) = (Rng::with_seed(seed as u64), Set::default(), BTreeSet::new());
        for step in 0..3000 {
            let edges = [0, i8::MAX.into(), i16::MIN.into(), i32::MAX.into(), i64::MAX];
            let number = edges[rng.usize(..=(step / 50).min(4))].wrapping_add(rng.i64(-spread..spread));
            let member = format!("{}{number}", if words && step > 20 && rng.bool() { "+" } else { "" }).into_bytes();
            assert_eq!(set.contains(&member), model.contains(&member));
            match rng.u8(..3) {
                0 => assert_eq!(set.remove(&member), model.remove(&member)),
                _ => assert_eq!(set.insert(&member, &Thresholds::default()), model.insert(member)),
            }
            assert_eq!(set.len(), model.len());
            assert_eq!(set.random().is_some_and(|member| model.contains(&*member)), !model.is_empty());
        }
        assert_eq!(set.iter().map(|member| member.to_vec()).collect::<BTreeSet<_>>(), model);
        assert_eq!(scan(&set), model);
        assert_eq!(set.encoding(), encoding);
    }
}
