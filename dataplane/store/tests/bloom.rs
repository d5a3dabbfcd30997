//! Bloom filters keep their promises: no false negatives, few false positives, and the same bits for ever.

use redshank_store::value::{Bloom, BloomFull, BloomShape};

fn shape(capacity: u64, error_rate: f64, expansion: u32) -> BloomShape {
    BloomShape {
        capacity,
        error_rate,
        expansion,
        tightening: 0.5,
        seed: std::array::from_fn(|index| (index * index) as u8),
    }
}

fn filled(shape: BloomShape, items: u32) -> Bloom {
    let mut bloom = Bloom::new(shape, usize::MAX).unwrap();
    (0..items).for_each(|item| _ = bloom.insert(&item.to_le_bytes(), usize::MAX).unwrap());
    bloom
}

fn encoded(bloom: &Bloom) -> Vec<u8> {
    let mut bytes = Vec::new();
    bloom.encode(|piece| bytes.extend_from_slice(piece));
    bytes
}

#[test]
fn the_false_positive_rate_is_the_one_asked_for_however_far_it_scales() {
    const PROBES: u32 = 100_000;
    for shape in [shape(20_000, 0.01, 0), shape(20_000, 0.002, 0), shape(100, 0.01, 2), shape(2500, 0.05, 1)] {
        let bloom = filled(shape, 20_000);
        assert!((0..20_000u32).all(|item| bloom.contains(&item.to_le_bytes())));
        let wrong = (0..PROBES).filter(|item| bloom.contains(&item.to_string().into_bytes())).count();
        let ratio = wrong as f64 / f64::from(PROBES) / shape.error_rate;
        assert!((0.7..1.2).contains(&ratio), "{shape:?} errs {ratio} times as often as it should");
    }
}

#[test]
fn it_stops_growing_where_it_said_it_would() {
    for (shape, stop) in [(shape(10, 0.001, 0), BloomFull::NotScaling), (shape(10, 0.001, 2), BloomFull::Memory)] {
        let mut bloom = Bloom::new(shape, 4000).unwrap();
        let full = (0u32..).find_map(|item| bloom.insert(&item.to_le_bytes(), 4000).err());
        assert_eq!((bloom.items(), full.unwrap()), shape.max_capacity(4000));
        assert_eq!(full, Some(stop));
    }
    assert_eq!(Bloom::new(shape(u64::MAX, 1e-300, 2), 1 << 27).err(), Some(BloomFull::Memory));
}

#[test]
fn a_clone_and_a_decoded_copy_stay_as_they_were() {
    let mut bloom = filled(shape(15_000, 0.01, 2), 16_000);
    let (clone, bytes) = (bloom.clone(), encoded(&bloom));
    assert_eq!(bloom.insert(b"later", usize::MAX), Ok(true));
    assert_eq!(encoded(&clone), bytes);
    assert_eq!(encoded(&Bloom::decode(&bytes).unwrap()), bytes);
    assert!((0..100).all(|len| Bloom::decode(&bytes[..len]).is_none()));
}

#[test]
fn saved_filters_keep_their_meaning() {
    assert_eq!(encoded(&filled(shape(4, 0.01, 0), 3))[61..], [3, 0, 0, 0, 0, 0, 0, 0, 73, 144, 84, 157, 128, 8, 8, 16]);
}
