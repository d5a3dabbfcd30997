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
const MIN_MATCH: usize = 3;
/// How many positions at the end of a match are noted.
const TAIL: usize = 2;

/// Where groups of bytes were last seen, by their hashes. It is never cleared: a position is only a guess, and the
/// bytes there are compared.
#[derive(Default)]
struct Table<const WIDTH: u32>(Vec<u16>);

impl<const WIDTH: u32> Table<WIDTH> {
    /// It starts small, because a DUMP makes a new one.
    fn make_room(&mut self, input_len: usize) {
        let len = (4 * input_len.min(MAX_DISTANCE)).next_power_of_two();
        if len > self.0.len() {
            self.0 = vec![0; len];
        }
    }

    /// Notes the group that `word` begins with, and gives the distance to the position that it had.
    #[inline]
    fn note(&mut self, word: u64, position: u16) -> usize {
        let hash = (word << (64 - 8 * WIDTH)).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 48;
        let slot = (hash as usize * self.0.len()) >> 16;
        position.wrapping_sub(std::mem::replace(&mut self.0[slot], position)).into()
    }
}

/// Groups of three bytes find the matches. Groups of six find the long ones that a later short one would hide.
#[derive(Default)]
pub struct Compressor {
    short: Table<3>,
    long: Table<6>,
    /// Positions go on counting from one string to the next, so that a stale one mostly points before the start.
    base: u16,
}

/// Up to eight bytes, the first of them lowest.
#[inline]
fn word_at(input: &[u8], at: usize) -> u64 {
    match input[at..].first_chunk() {
        Some(word) => u64::from_le_bytes(*word),
        None => match input.last_chunk() {
            Some(last) => u64::from_le_bytes(*last).unbounded_shr(8 * (at + 8 - input.len()) as u32),
            None => input[at..].iter().rev().fold(0, |word, byte| word << 8 | u64::from(*byte)),
        },
    }
}

impl Compressor {
    /// Replaces `out` with the compressed form of `input`.
    pub fn compress(&mut self, input: &[u8], out: &mut Vec<u8>) {
        let (short, long, base) = (&mut self.short, &mut self.long, self.base);
        short.make_room(input.len());
        long.make_room(input.len());
        let position = |at: usize| base.wrapping_add(at as u16);
        let (mut at, mut written, mut misses) = (0, 0, 0);
        out.clear();
        while at + MIN_MATCH <= input.len() {
            let word = word_at(input, at);
            let near = short.note(word, position(at));
            let (mut len, mut distance) = (match_len(input, at, near), near);
            if len < MIN_MATCH {
                // Data that does not compress is crossed in ever longer strides.
                misses += 1;
                at += 1 + (misses >> 6);
                continue;
            }
            let (far, searched) = (long.note(word, position(at)), at);
            if far != near {
                (len, distance) = (len, near).max((match_len(input, at, far), far));
            }
            while at > written.max(distance) && len < MAX_MATCH && input[at - 1] == input[at - 1 - distance] {
                (at, len) = (at - 1, len + 1);
            }
            push_literals(&input[written..at], out);
            push_match(len, distance, out);
            at += len;
            for inside in (searched + 1).max(at.saturating_sub(TAIL))..at {
                short.note(word_at(input, inside), position(inside));
                long.note(word_at(input, inside), position(inside));
            }
            (written, misses) = (at, 0);
        }
        push_literals(&input[written..], out);
        self.base = position(input.len());
    }
}

/// How many bytes from `at` on repeat those at this distance, if it is within reach.
#[inline(always)]
fn match_len(input: &[u8], at: usize, distance: usize) -> usize {
    if distance.wrapping_sub(1) >= at.min(MAX_DISTANCE) {
        return 0;
    }
    let (most, mut len) = ((input.len() - at).min(MAX_MATCH), 0);
    while len < most {
        let difference = word_at(input, at + len) ^ word_at(input, at + len - distance);
        len += difference.trailing_zeros() as usize / 8;
        if difference != 0 {
            break;
        }
    }
    len.min(most)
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

/// Copies are of this many bytes at once, whatever is wanted of them, so the output has as much room past its end.
const STRIDE: usize = 32;

/// Appends what `input` stands for to `out`, or fails unless that is exactly `len` bytes.
pub fn decompress(input: &[u8], len: usize, out: &mut Vec<u8>) -> Option<()> {
    if len / (MAX_MATCH / 3) > input.len() {
        return None;
    }
    let first = out.len();
    out.try_reserve(len + STRIDE).ok()?;
    out.resize(first + len + STRIDE, 0);
    let expanded = expand(input, &mut out[first..]);
    out.truncate(first + len);
    (expanded == Some(len)).then_some(())
}

/// Returns how many bytes it has made.
fn expand(mut input: &[u8], out: &mut [u8]) -> Option<usize> {
    let mut at = 0;
    while let Some((&control, rest)) = input.split_first() {
        let (count, low);
        (count, low, input) = match (usize::from(control >> 5), rest) {
            (0, _) => {
                let (count, room) = (usize::from(control) + 1, out.get_mut(at..)?.first_chunk_mut::<STRIDE>()?);
                match rest.first_chunk() {
                    Some(stride) => *room = *stride,
                    None => room[..count].copy_from_slice(rest.get(..count)?),
                }
                (at, input) = (at + count, &rest[count..]);
                continue;
            }
            (7, [extra, low, rest @ ..]) => (usize::from(*extra) + 9, *low, rest),
            (short @ ..7, [low, rest @ ..]) => (short + 2, *low, rest),
            _ => return None,
        };
        let start = at.checked_sub(usize::from(u16::from_be_bytes([control & 0x1f, low])) + 1)?;
        let end = Some(at + count).filter(|end| end + STRIDE <= out.len())?;
        if count <= (at - start).min(STRIDE) {
            let stride: [u8; STRIDE] = *out[start..].first_chunk()?;
            *out[at..].first_chunk_mut()? = stride;
            at = end;
        }
        // A match may overlap its own output, and then repeats.
        while at < end {
            let step = (at - start).min(end - at);
            out.copy_within(start..start + step, at);
            at += step;
        }
    }
    Some(at)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn strings_of_any_redundancy_come_back() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut compressor = Compressor::default();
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
