//! LZF, the compression of strings in RDB. A stream is a series of:
//!
//! ```text
//! 000LLLLL bytes              L + 1 literal bytes
//! LLLDDDDD DDDDDDDD           L + 2 bytes from D + 1 bytes back
//! 111DDDDD LLLLLLLL DDDDDDDD  L + 9 bytes from D + 1 bytes back
//! ```

const MAX_LITERALS: usize = 32;
const MAX_MATCH: usize = 264;
const MAX_DISTANCE: usize = 8192;
const TABLE_BITS: u32 = 13;

/// Remembers where each group of four bytes was last seen. The table is never cleared: positions go on counting from
/// one string to the next, so a stale one points before the start.
#[derive(Default)]
pub struct Compressor {
    table: Option<Box<[u32; 1 << TABLE_BITS]>>,
    base: u32,
}

impl Compressor {
    /// Replaces `out` with the compressed form of `input`.
    pub fn compress(&mut self, input: &[u8], out: &mut Vec<u8>) {
        let table = self.table.get_or_insert_with(|| Box::new([0; _]));
        let word_at = |at: usize| input.get(at..)?.first_chunk().copied().map(u32::from_le_bytes);
        let (mut at, mut written, mut misses) = (0, 0, 0);
        out.clear();
        while let Some(word) = word_at(at) {
            let position = self.base.wrapping_add(at as u32);
            let slot = &mut table[(word.wrapping_mul(0x9e37_79b1) >> (32 - TABLE_BITS)) as usize];
            let distance = position.wrapping_sub(std::mem::replace(slot, position)) as usize;
            if distance.wrapping_sub(1) < at.min(MAX_DISTANCE) && word_at(at - distance) == Some(word) {
                let len = common_prefix(&input[at - distance..], &input[at..input.len().min(at + MAX_MATCH)]);
                push_literals(&input[written..at], out);
                push_match(len, distance, out);
                at += len;
                (written, misses) = (at, 0);
            } else {
                // Data that does not compress is crossed in ever longer strides.
                misses += 1;
                at += 1 + (misses >> 6);
            }
        }
        push_literals(&input[written..], out);
        self.base = self.base.wrapping_add(input.len() as u32);
    }
}

fn common_prefix(one: &[u8], other: &[u8]) -> usize {
    let words = one.as_chunks::<8>().0.iter().zip(other.as_chunks::<8>().0);
    let whole = 8 * words.take_while(|(one, other)| one == other).count();
    whole + one[whole..].iter().zip(&other[whole..]).take_while(|(one, other)| one == other).count()
}

fn push_literals(bytes: &[u8], out: &mut Vec<u8>) {
    for run in bytes.chunks(MAX_LITERALS) {
        out.push(run.len() as u8 - 1);
        out.extend_from_slice(run);
    }
}

fn push_match(len: usize, distance: usize, out: &mut Vec<u8>) {
    let [high, low] = (distance as u16 - 1).to_be_bytes();
    match len - 2 {
        short @ ..7 => out.extend_from_slice(&[(short as u8) << 5 | high, low]),
        long => out.extend_from_slice(&[7 << 5 | high, (long - 7) as u8, low]),
    }
}

/// Appends what `input` stands for to `out`, or fails unless that is exactly `len` bytes.
pub fn decompress(mut input: &[u8], len: usize, out: &mut Vec<u8>) -> Option<()> {
    if len / (MAX_MATCH / 3) > input.len() {
        return None;
    }
    out.try_reserve(len).ok()?;
    let (first, last) = (out.len(), out.len() + len);
    while let Some((&control, rest)) = input.split_first() {
        let (count, low);
        (count, low, input) = match (usize::from(control >> 5), rest) {
            (0, _) => {
                let literals;
                (literals, input) = rest.split_at_checked(usize::from(control) + 1)?;
                (out.len() + literals.len() <= last).then(|| out.extend_from_slice(literals))?;
                continue;
            }
            (7, [extra, low, rest @ ..]) => (usize::from(*extra) + 9, *low, rest),
            (short @ ..7, [low, rest @ ..]) => (short + 2, *low, rest),
            _ => return None,
        };
        let start = out
            .len()
            .checked_sub(usize::from(u16::from_be_bytes([control & 0x1f, low])) + 1)
            .filter(|start| *start >= first)?;
        let end = Some(out.len() + count).filter(|end| *end <= last)?;
        // A match may overlap its own output, and then repeats.
        while out.len() < end {
            out.extend_from_within(start..out.len().min(start + end - out.len()));
        }
    }
    (out.len() == last).then_some(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn strings_of_any_redundancy_come_back() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut compressor = Compressor { table: None, base: u32::MAX - 100_000 };
        let mut packed = Vec::new();
        for round in 0..300 {
            let (len, letters) = (rng.usize(..[10, 600, 20_000][round % 3]), [0, 1, 3, 255][round % 4]);
            let input: Vec<u8> = (0..len).map(|_| rng.u8(..=letters)).collect();
            let mut unpacked = Vec::new();
            compressor.compress(&input, &mut packed);
            assert_eq!(decompress(&packed, len, &mut unpacked), Some(()));
            assert_eq!(unpacked, input);
            assert_eq!(decompress(&packed, len + 1, &mut unpacked), None);
            assert!(letters > 0 || packed.len() < 10 + len / 80);
        }
    }
}
