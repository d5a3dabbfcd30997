//! The loops for any processor. The wider forms also leave their last few bytes to these.

pub fn count_ones(words: &[[u8; 8]]) -> usize {
    words.iter().map(|word| u64::from_ne_bytes(*word).count_ones() as usize).sum()
}

pub fn raise_to_sextets(bytes: &mut [u8], packed: &[u8]) {
    for (four, &[a, b, c]) in bytes.as_chunks_mut::<4>().0.iter_mut().zip(packed.as_chunks().0) {
        four[0] = four[0].max(a & 0x3f);
        four[1] = four[1].max((a >> 6) | ((b & 0x0f) << 2));
        four[2] = four[2].max((b >> 4) | ((c & 0x03) << 4));
        four[3] = four[3].max(c >> 2);
    }
}

pub fn pack_sextets(bytes: &[u8], packed: &mut [u8]) {
    for (three, &[a, b, c, d]) in packed.as_chunks_mut::<3>().0.iter_mut().zip(bytes.as_chunks().0) {
        *three = [a | (b << 6), (b >> 2) | (c << 4), (c >> 4) | (d << 2)];
    }
}

/// Neighbours are often equal, so they go to different tallies, and no addition waits for the one before it.
pub fn tally_sextets(blocks: &[[u8; 1024]]) -> [u32; 64] {
    let mut tallies = [[0; 64]; 8];
    for eight in blocks.as_flattened().as_chunks::<8>().0 {
        tallies.iter_mut().zip(eight).for_each(|(tally, value)| tally[usize::from(value % 64)] += 1);
    }
    std::array::from_fn(|value| tallies.iter().map(|tally| tally[value]).sum())
}
