//! Numbers in seven-bit groups, lowest first. The high bit of a byte says that another follows.

#[inline]
pub fn len(value: usize) -> usize {
    (value | 1).ilog2() as usize / 7 + 1
}

/// Returns how many bytes it wrote.
#[inline]
pub fn write(out: &mut [u8], value: usize) -> usize {
    let len = len(value);
    for (index, byte) in out[..len].iter_mut().enumerate() {
        *byte = ((value >> (7 * index)) as u8 & 0x7f) | if index + 1 < len { 0x80 } else { 0 };
    }
    len
}

#[inline]
pub fn push(out: &mut Vec<u8>, mut value: usize) {
    while value >= 0x80 {
        out.push(value as u8 | 0x80);
        value >>= 7;
    }
    out.push(value as u8);
}

/// Replaces the byte at `at` with the number of bytes that follow it, which it returns.
#[inline]
pub fn fill_in_length(bytes: &mut Vec<u8>, at: usize) -> usize {
    let following = bytes.len() - at - 1;
    if following < 0x80 {
        bytes[at] = following as u8;
    } else {
        let more = len(following) - 1;
        // A huge string has no room to spare, and doubling its buffer would waste as much again.
        if following > 1 << 16 {
            bytes.reserve_exact(more);
        }
        bytes.resize(bytes.len() + more, 0);
        bytes.copy_within(at + 1..at + 1 + following, at + 1 + more);
        write(&mut bytes[at..], following);
    }
    following
}

/// The number, and how many bytes it took.
#[inline]
pub fn read<'a>(bytes: impl Iterator<Item = &'a u8>) -> Option<(usize, usize)> {
    let mut value = 0;
    for (index, byte) in bytes.enumerate() {
        value |= usize::from(byte & 0x7f) << (7 * index);
        if *byte < 0x80 {
            return Some((value, index + 1));
        }
    }
    None
}
