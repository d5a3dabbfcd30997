//! Loops over long runs of bytes. Each has a plain form, and one for processors that have AVX2.

#[cfg(target_arch = "x86_64")]
mod avx2;
mod plain;

macro_rules! fastest {
    ($name:ident($($argument:expr),*)) => {{
        #[cfg(target_arch = "x86_64")]
        if is_x86_feature_detected!("avx2") && is_x86_feature_detected!("popcnt") {
            // SAFETY: the processor has the features that the function was compiled for.
            return unsafe { avx2::$name($($argument),*) };
        }
        plain::$name($($argument),*)
    }};
}

/// How many bits are set.
pub fn count_ones(words: &[[u8; 8]]) -> usize {
    fastest!(count_ones(words))
}

/// Raises each byte to the six-bit number at its place in `packed`, which has four in three bytes, lowest bit first.
/// The lengths must agree.
pub fn raise_to_sextets(bytes: &mut [u8], packed: &[u8]) {
    fastest!(raise_to_sextets(bytes, packed))
}

/// Writes bytes that are below 64 in the form that [`raise_to_sextets`] reads. The lengths must agree.
pub fn pack_sextets(bytes: &[u8], packed: &mut [u8]) {
    fastest!(pack_sextets(bytes, packed))
}

/// How often each value occurs, among bytes that are below 64.
pub fn tally_sextets(blocks: &[[u8; 1024]]) -> [u32; 64] {
    fastest!(tally_sextets(blocks))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ones_are_counted_at_every_length() {
        let mut rng = fastrand::Rng::with_seed(1);
        let words: Vec<_> = (0..1500).map(|at| if at < 500 { u64::MAX } else { rng.u64(..) }).collect();
        let bytes: Vec<_> = words.iter().map(|word| word.to_ne_bytes()).collect();
        for len in 0..=words.len() {
            assert_eq!(count_ones(&bytes[..len]), plain::count_ones(&bytes[..len]));
            assert_eq!(
                count_ones(&bytes[..len]),
                words[..len].iter().map(|word| word.count_ones() as usize).sum::<usize>()
            );
        }
    }

    #[test]
    fn sextets_are_packed_raised_to_and_tallied_as_if_one_by_one() {
        let mut rng = fastrand::Rng::with_seed(2);
        for range in [0..1, 0..64, 60..64, 3..9] {
            let [sextets, old] = [(); 2].map(|()| (0..2060).map(|_| rng.u8(range.clone())).collect::<Vec<_>>());
            let (mut packed, mut raised) = ([0xff; 1545], old.clone());
            pack_sextets(&sextets, &mut packed);
            assert!(
                (0..8 * packed.len())
                    .all(|bit| (packed[bit / 8] >> (bit % 8)) & 1 == (sextets[bit / 6] >> (bit % 6)) & 1)
            );
            raise_to_sextets(&mut raised, &packed);
            assert!((0..raised.len()).all(|at| raised[at] == old[at].max(sextets[at])));
            let count = |value| sextets[..2048].iter().filter(|it| usize::from(**it) == value).count() as u32;
            assert_eq!(plain::tally_sextets(sextets.as_chunks().0), std::array::from_fn(count));
            assert_eq!(tally_sextets(sextets.as_chunks().0), std::array::from_fn(count));
        }
    }
}
