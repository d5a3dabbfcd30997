//! The bytes of a packed value: a tag, and what the tag calls for. They never leave the process, so they are trusted.

pub const NULL: u8 = 0;
pub const FALSE: u8 = 1;
pub const TRUE: u8 = 2;
/// A signed varint.
pub const INT: u8 = 3;
/// Eight bytes each.
pub const UNSIGNED: u8 = 4;
pub const FLOAT: u8 = 5;
/// The length of the rest, and the text.
pub const STRING: u8 = 6;
/// The length of the rest, the number of children, and the children. In an object each follows its key.
pub const ARRAY: u8 = 7;
pub const OBJECT: u8 = 8;
/// In a chunk, it stands for the next of the chunk's links.
pub const LINK: u8 = 9;
/// A float that is a signed varint over a power of ten, whose exponent is added to the tag.
pub const DECIMAL: u8 = 0x10;
/// A float as its text, such as `1e20`, whose length is added to the tag.
pub const SCIENTIFIC: u8 = 0x20;
/// Its length is added to the tag.
pub const SHORT_STRING: u8 = 0x40;
/// Its value is added to the tag.
pub const SMALL_INT: u8 = 0x80;

const POWERS_OF_TEN: [f64; 16] = [1e0, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9, 1e10, 1e11, 1e12, 1e13, 1e14, 1e15];
/// More digits than ten would save next to nothing.
const MAX_DIGITS: f64 = 1e10;

#[inline]
pub fn put_varint(out: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

#[inline]
pub fn varint(bytes: &[u8]) -> (u64, &[u8]) {
    let (mut number, mut len) = (0, 0);
    loop {
        let byte = bytes[len];
        number |= u64::from(byte & 0x7f) << (7 * len);
        len += 1;
        if byte < 0x80 {
            return (number, &bytes[len..]);
        }
    }
}

fn put_signed(out: &mut Vec<u8>, tag: u8, number: i64) {
    out.push(tag);
    put_varint(out, ((number << 1) ^ (number >> 63)) as u64);
}

pub fn signed(bytes: &[u8]) -> i64 {
    let (number, _) = varint(bytes);
    (number >> 1) as i64 ^ -((number & 1) as i64)
}

pub fn word(bytes: &[u8]) -> u64 {
    u64::from_le_bytes(*bytes.first_chunk().expect("eight bytes follow the tag"))
}

pub fn decimal(tag: u8, digits: i64) -> f64 {
    digits as f64 / POWERS_OF_TEN[usize::from(tag - DECIMAL)]
}

pub fn put_int(out: &mut Vec<u8>, number: i64) {
    match number {
        0..0x80 => out.push(SMALL_INT + number as u8),
        _ => put_signed(out, INT, number),
    }
}

pub fn put_unsigned(out: &mut Vec<u8>, number: u64) {
    match i64::try_from(number) {
        Ok(number) => put_int(out, number),
        Err(_) => {
            out.push(UNSIGNED);
            out.extend(number.to_le_bytes());
        }
    }
}

/// A float with a short text takes few bytes, or a document of them would be larger than its text.
pub fn put_float(out: &mut Vec<u8>, number: f64) {
    if let Some(scale) = POWERS_OF_TEN.iter().rposition(|power| number.abs() * power < MAX_DIGITS) {
        let (mut tag, mut digits) = (DECIMAL + scale as u8, (number * POWERS_OF_TEN[scale]).round() as i64);
        while tag > DECIMAL && digits % 10 == 0 {
            (tag, digits) = (tag - 1, digits / 10);
        }
        if decimal(tag, digits).to_bits() == number.to_bits() {
            return put_signed(out, tag, digits);
        }
    }
    if !(1e-12..MAX_DIGITS).contains(&number.abs())
        && let text = format!("{number:e}")
        && text.len() < size_of::<f64>()
    {
        out.push(SCIENTIFIC + text.len() as u8);
        return out.extend_from_slice(text.as_bytes());
    }
    out.push(FLOAT);
    out.extend(number.to_le_bytes());
}

pub fn put_string(out: &mut Vec<u8>, text: &str) {
    if text.len() < usize::from(SMALL_INT - SHORT_STRING) {
        out.push(SHORT_STRING + text.len() as u8);
        out.extend_from_slice(text.as_bytes());
    } else {
        out.push(STRING);
        put_sized(out, text.as_bytes());
    }
}

pub fn put_container(out: &mut Vec<u8>, is_object: bool, len: usize, children: &[u8]) {
    let count_bytes = 1 + (len | 1).ilog2() as usize / 7;
    out.reserve(children.len() + 5);
    out.push(if is_object { OBJECT } else { ARRAY });
    put_varint(out, (count_bytes + children.len()) as u64);
    put_varint(out, len as u64);
    out.extend_from_slice(children);
}

/// The number of a packed container's children, and their bytes.
#[inline]
pub fn children(container: &[u8]) -> (usize, &[u8]) {
    let (len, children) = varint(varint(&container[1..]).1);
    (len as usize, children)
}

#[inline]
pub fn put_sized(out: &mut Vec<u8>, bytes: &[u8]) {
    put_varint(out, bytes.len() as u64);
    out.extend_from_slice(bytes);
}

#[inline]
pub fn sized(bytes: &[u8]) -> (&[u8], &[u8]) {
    let (len, rest) = varint(bytes);
    rest.split_at(len as usize)
}

/// Takes a child off the front: its key, which in an array is empty, and its value.
#[inline]
pub fn take_child<'a>(bytes: &mut &'a [u8], has_key: bool) -> (&'a [u8], &'a [u8]) {
    let (key, rest) = if has_key { sized(bytes) } else { (&[][..], *bytes) };
    let len = match rest[0] {
        SMALL_INT.. | NULL | FALSE | TRUE | LINK => 1,
        tag @ SHORT_STRING.. => 1 + usize::from(tag - SHORT_STRING),
        tag @ SCIENTIFIC.. => 1 + usize::from(tag - SCIENTIFIC),
        UNSIGNED | FLOAT => 9,
        STRING | ARRAY | OBJECT => rest.len() - sized(&rest[1..]).1.len(),
        _ => rest.len() - varint(&rest[1..]).1.len(),
    };
    *bytes = &rest[len..];
    (key, &rest[..len])
}
