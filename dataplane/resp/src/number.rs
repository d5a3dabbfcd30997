//! Numbers as clients write and read them.

/// Reads an integer in its one canonical form: no `+`, no space, no leading zero and no `-0`.
#[inline]
pub fn parse_int(text: &[u8]) -> Option<i64> {
    let (negative, digits) = match text {
        b"0" => return Some(0),
        [b'-', digits @ ..] => (true, digits),
        digits => (false, digits),
    };
    // Nineteen digits cannot overflow a u64.
    if digits.len() > 19 || !matches!(digits.first(), Some(b'1'..=b'9')) {
        return None;
    }
    let mut magnitude = 0u64;
    for digit in digits {
        if !digit.is_ascii_digit() {
            return None;
        }
        magnitude = magnitude * 10 + u64::from(digit - b'0');
    }
    if negative { 0i64.checked_sub_unsigned(magnitude) } else { i64::try_from(magnitude).ok() }
}

/// Reads a decimal number or an infinity. Refuses NaN, and a number too large or too small to represent.
pub fn parse_double(text: &[u8]) -> Option<f64> {
    let value: f64 = std::str::from_utf8(text).ok()?.parse().ok()?;
    let mut significand = text.iter().take_while(|byte| !byte.eq_ignore_ascii_case(&b'e'));
    let out_of_range = (value == 0.0 || value.is_infinite()) && significand.any(|byte| matches!(byte, b'1'..=b'9'));
    (!value.is_nan() && !out_of_range).then_some(value)
}

/// An integer with its text, which needs no allocation.
#[derive(Clone, Copy, Debug)]
pub struct IntText {
    value: i64,
    bytes: [u8; 20],
    len: u8,
}

impl IntText {
    #[inline]
    pub fn new(value: i64) -> Self {
        let (mut printer, mut bytes) = (itoa::Buffer::new(), [0; 20]);
        let text = printer.format(value).as_bytes();
        bytes[..text.len()].copy_from_slice(text);
        Self { value, bytes, len: text.len() as u8 }
    }

    pub fn value(&self) -> i64 {
        self.value
    }
}

impl AsRef<[u8]> for IntText {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        &self.bytes[..usize::from(self.len)]
    }
}

/// The shortest text that reads back as the same double, in the notation that Valkey picks.
#[derive(Clone, Copy, Debug)]
pub struct DoubleText {
    bytes: [u8; 40],
    len: usize,
}

impl DoubleText {
    pub fn new(value: f64) -> Self {
        const WHOLE_LIMIT: f64 = (i64::MAX / 2) as f64;
        let mut text = Self { bytes: [0; 40], len: 0 };
        if value.is_nan() {
            text.push(b"nan");
            return text;
        }
        if value.is_sign_negative() {
            text.push(b"-");
        }
        match value.abs() {
            f64::INFINITY => text.push(b"inf"),
            size if size <= WHOLE_LIMIT && (size as u64) as f64 == size => {
                text.push(itoa::Buffer::new().format(size as u64).as_bytes());
            }
            size => text.push_shortest(size),
        }
        text
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.len]
    }

    fn push(&mut self, part: &[u8]) {
        self.bytes[self.len..][..part.len()].copy_from_slice(part);
        self.len += part.len();
    }

    fn push_zeros(&mut self, count: i32) {
        (0..count).for_each(|_| self.push(b"0"));
    }

    fn push_shortest(&mut self, size: f64) {
        let mut buffer = [0; 24];
        let (digits, scale) = shortest_digits(size, &mut buffer);
        let whole = digits.len() as i32 + scale;
        let exponent = whole - 1;
        if (0..8).contains(&scale) {
            self.push(digits);
            self.push_zeros(scale);
        } else if scale < 0 && (scale > -7 || exponent.abs() < 4) {
            let (before, after) = digits.split_at(whole.max(0) as usize);
            self.push(if before.is_empty() { b"0" } else { before });
            self.push(b".");
            self.push_zeros(-whole);
            self.push(after);
        } else {
            self.push(&digits[..1]);
            if digits.len() > 1 {
                self.push(b".");
                self.push(&digits[1..]);
            }
            self.push(if exponent < 0 { b"e-" } else { b"e+" });
            self.push(itoa::Buffer::new().format(exponent.abs()).as_bytes());
        }
    }
}

/// Splits a positive number into digits with no zero at either end, and the power of ten that scales them.
fn shortest_digits(size: f64, buffer: &mut [u8; 24]) -> (&[u8], i32) {
    let mut printer = ryu::Buffer::new();
    let text = printer.format_finite(size);
    let (significand, exponent) = text.split_once('e').unwrap_or((text, "0"));
    let (whole, fraction) = significand.split_once('.').unwrap_or((significand, ""));
    let len = whole.len() + fraction.len();
    buffer[..whole.len()].copy_from_slice(whole.as_bytes());
    buffer[whole.len()..len].copy_from_slice(fraction.as_bytes());
    let start = buffer[..len].iter().take_while(|&&digit| digit == b'0').count();
    let zeros = buffer[..len].iter().rev().take_while(|&&digit| digit == b'0').count();
    (&buffer[start..len - zeros], exponent.parse().unwrap_or(0) - fraction.len() as i32 + zeros as i32)
}
