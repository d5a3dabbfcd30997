//! The arithmetic of INCRBYFLOAT, INCREX, AROP and so on. It has the 80 bits of an x86 `long double` on every machine,
//! so that 0.1 + 0.2 is 0.3, as users of those commands expect.

use rustc_apfloat::{Float, Round, Status, ieee::X87DoubleExtended};

use crate::{Error, Result};

const MAX_TEXT: usize = 5 * 1024;
const DECIMALS: u32 = 17;

#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub struct LongDouble(X87DoubleExtended);

impl LongDouble {
    pub const ZERO: Self = Self(X87DoubleExtended::ZERO);

    /// Reads a number or an infinity. Refuses NaN, and a number too large or too small to represent.
    pub fn parse(text: &[u8]) -> Option<Self> {
        let text = std::str::from_utf8(text).ok().filter(|text| text.len() < MAX_TEXT)?;
        let rough: f64 = text.parse().ok().filter(|rough: &f64| !rough.is_nan())?;
        if !text.contains(|letter: char| letter.is_ascii_digit()) {
            return Some(Self(if rough < 0.0 { -X87DoubleExtended::INFINITY } else { X87DoubleExtended::INFINITY }));
        }
        let parsed = X87DoubleExtended::from_str_r(text, Round::NearestTiesToEven).ok()?;
        let vanished = parsed.value.is_zero() && parsed.status.contains(Status::UNDERFLOW);
        (parsed.value.is_finite() && !vanished).then_some(Self(parsed.value))
    }

    pub fn is_finite(self) -> bool {
        self.0.is_finite()
    }

    pub fn largest() -> Self {
        Self(X87DoubleExtended::largest())
    }

    pub fn negated(self) -> Self {
        Self(-self.0)
    }

    /// The sum as text.
    pub fn add(self, other: Self) -> Result<String> {
        let sum = self.plus(other);
        sum.is_finite().then(|| sum.text()).ok_or(Error::fixed("ERR increment would produce NaN or Infinity"))
    }

    /// The sum, which may be infinite or no number.
    pub fn plus(self, other: Self) -> Self {
        Self((self.0 + other.0).value)
    }

    /// Without its fraction, if it is within the range of an integer.
    pub fn truncated(self) -> Option<i64> {
        (Self::from(i64::MIN)..=Self::from(i64::MAX)).contains(&self).then(|| self.0.to_i128(64).value as i64)
    }

    /// As text with 17 significant digits, in the notation of C's `%.17Lg`.
    pub fn rounded(self) -> String {
        let size = match self.parts() {
            _ if self.0.is_nan() => return "nan".into(),
            _ if self.0.is_infinite() => "inf".into(),
            (0, _) => "0".into(),
            (significand, exponent @ 0..) => significant(&multiplied(significand, 2, exponent.unsigned_abs()), 0),
            (significand, exponent) => significant(&multiplied(significand, 5, exponent.unsigned_abs()), exponent),
        };
        if self.0.is_negative() { format!("-{size}") } else { size }
    }

    /// A finite number is `significand * 2^exponent`.
    fn parts(self) -> (u64, i32) {
        let bits = self.0.to_bits();
        (bits as u64, ((bits >> 64) as i32 & 0x7fff).max(1) - 16383 - 63)
    }

    /// A finite number rounded to 17 decimals, with no exponent and no trailing zero.
    pub fn text(self) -> String {
        let (significand, exponent) = self.parts();
        let digits = match u32::try_from(exponent) {
            Ok(doublings) => multiplied(significand, 2, doublings),
            Err(_) => halved(significand, exponent.unsigned_abs()),
        };
        if self.0.is_negative() && digits != "0" { format!("-{digits}") } else { digits }
    }
}

impl From<i64> for LongDouble {
    fn from(number: i64) -> Self {
        Self(X87DoubleExtended::from_i128(number.into()).value)
    }
}

/// `digits * 10^scale`, rounded half to even, and with an exponent only if it is very large or very small.
fn significant(digits: &str, scale: i32) -> String {
    const KEPT: usize = 17;
    let (head, tail) = digits.split_at(digits.len().min(KEPT));
    let (kept, tail) = (head.parse::<u64>().expect("they are digits"), tail.trim_end_matches('0'));
    let rounded = (kept + u64::from(tail > "5" || (tail == "5" && kept % 2 == 1))).to_string();
    let exponent = (digits.len() + rounded.len() - head.len()) as i32 + scale - 1;
    let with_point = |whole: usize| {
        let padded = format!("{rounded:0<whole$}");
        format!("{}.{}", &padded[..whole], &padded[whole..]).trim_end_matches('0').trim_end_matches('.').to_owned()
    };
    match exponent {
        -4..0 => format!("0.{}{}", "0".repeat((-exponent - 1) as usize), rounded.trim_end_matches('0')),
        0..17 => with_point(exponent as usize + 1),
        _ => format!("{}e{exponent:+03}", with_point(1)),
    }
}

/// The digits of `start * factor^times`, for a factor of up to 5.
fn multiplied(start: u64, factor: u128, mut times: u32) -> String {
    const LIMB: u128 = 10u128.pow(19);
    let mut limbs = vec![u128::from(start) % LIMB, u128::from(start) / LIMB];
    while times > 0 {
        let (step, mut carry) = (times.min(27), 0);
        for limb in &mut limbs {
            let product = *limb * factor.pow(step) + carry;
            (*limb, carry) = (product % LIMB, product / LIMB);
        }
        limbs.extend((carry > 0).then_some(carry));
        times -= step;
    }
    let padded: String = limbs.iter().rev().map(|limb| format!("{limb:019}")).collect();
    padded.trim_start_matches('0').into()
}

fn halved(start: u64, halvings: u32) -> String {
    const SCALE: u128 = 10u128.pow(DECIMALS);
    // The product has at most 121 bits, so any greater shift rounds it to zero too.
    let (exact, halvings) = (u128::from(start) * SCALE, halvings.min(127));
    let (floor, rest, half) = (exact >> halvings, exact & ((1 << halvings) - 1), 1 << (halvings - 1));
    let rounded = floor + u128::from(rest > half || (rest == half && floor % 2 == 1));
    let text = format!("{}.{:017}", rounded / SCALE, rounded % SCALE);
    text.trim_end_matches('0').trim_end_matches('.').into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sums_have_the_digits_that_valkey_gives() {
        for (left, right, sum) in [
            ("0.1", "0.2", "0.3"),
            ("5.0e3", "+2.0e2", "5200"),
            ("1000.1", "0.1", "1000.19999999999999996"),
            ("1e25", "0", "10000000000000000000000000"),
            ("1e-30", "-2e-30", "0"),
            ("-.5", "0", "-0.5"),
        ] {
            let parse = |text: &str| LongDouble::parse(text.as_bytes()).unwrap();
            assert_eq!(parse(left).add(parse(right)).unwrap(), sum);
        }
    }

    #[test]
    fn rounded_numbers_have_the_digits_that_redis_gives() {
        for (text, rounded) in [
            ("0.1", "0.1"),
            ("-0", "-0"),
            ("1200", "1200"),
            ("0.000123", "0.000123"),
            ("0.00001234", "1.234e-05"),
            ("99999999999999999.6", "1e+17"),
            ("-9223372036854775808", "-9.2233720368547758e+18"),
            ("1e-400", "1e-400"),
        ] {
            assert_eq!(LongDouble::parse(text.as_bytes()).unwrap().rounded(), rounded);
        }
    }

    #[test]
    fn numbers_out_of_range_are_refused() {
        for text in ["1e5000", "1e-6000", "1e99999999999999999999", "nan", " 1", "1e", ""] {
            assert!(LongDouble::parse(text.as_bytes()).is_none(), "{text}");
        }
    }
}
