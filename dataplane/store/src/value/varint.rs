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
