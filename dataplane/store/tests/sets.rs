//! Sets against an ordered set.

use std::collections::BTreeSet;

use fastrand::Rng;
use redshank_store::{
    Cursor,
    value::{Contents, Member, Set, Thresholds},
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

#[test]
fn a_set_that_is_made_at_once_is_the_one_that_adding_makes() {
    let (mut rng, thresholds) = (Rng::with_seed(1), Thresholds::default());
    for (len, prefix) in [0, 1, 128, 129, 512, 513, 701, 6000].into_iter().flat_map(|len| [(len, ""), (len, "word")]) {
        let names: Vec<_> = (0..2 * len).map(|number| format!("{prefix}{number}").into_bytes()).collect();
        let members: Vec<Member> = names.iter().map(|name| name[..].into()).collect();
        let (present, absent) = members.split_at(len);
        let (mut added, mut reserved) = (Set::default(), Set::default());
        reserved.reserve(len, &thresholds);
        present
            .iter()
            .for_each(|member| assert!(added.insert(member, &thresholds) && reserved.insert(member, &thresholds)));
        for mut set in [Set::of_distinct(present, &thresholds), reserved, added.clone()] {
            assert_eq!((set.encoding(), set.len(), scan(&set)), (added.encoding(), len, scan(&added)));
            for (keeps_present, wanted) in [(true, present), (false, absent)] {
                let mut sifted = members.clone();
                set.sift(&mut sifted, keeps_present);
                assert!(sifted == wanted);
            }
            // It grows and shrinks as any other.
            assert!(absent.iter().all(|member| set.insert(member, &thresholds)));
            let mut doomed = members.clone();
            rng.shuffle(&mut doomed);
            assert!(doomed.iter().all(|member| set.random().is_some() && set.remove(member)) && set.is_empty());
        }
    }
}
