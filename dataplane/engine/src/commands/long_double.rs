//! The arithmetic of INCRBYFLOAT and HINCRBYFLOAT. It has the 80 bits of an x86 `long double` on every machine, so
//! that 0.1 + 0.2 is 0.3, as users of those commands expect.

use rustc_apfloat::{Float, Round, Status, ieee::X87DoubleExtended};

use crate::{Error, Result};

const MAX_TEXT: usize = 5 * 1024;
const DECIMALS: u32 = 17;

#[derive(Clone, Copy)]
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

    /// The sum as text, rounded to 17 decimals, with no exponent and no trailing zero.
    pub fn add(self, other: Self) -> Result<String> {
        let sum = Self((self.0 + other.0).value);
        sum.is_finite().then(|| sum.text()).ok_or(Error::fixed("ERR increment would produce NaN or Infinity"))
    }

    fn text(self) -> String {
        let bits = self.0.to_bits();
        // The number is `significand * 2^exponent`.
        let (significand, exponent) = (bits as u64, ((bits >> 64) as i32 & 0x7fff).max(1) - 16383 - 63);
        let digits = match u32::try_from(exponent) {
            Ok(doublings) => doubled(significand, doublings),
            Err(_) => halved(significand, exponent.unsigned_abs()),
        };
        if self.0.is_negative() && digits != "0" { format!("-{digits}") } else { digits }
    }
}

fn doubled(start: u64, mut doublings: u32) -> String {
    const LIMB: u128 = 10u128.pow(19);
    let mut limbs = vec![u128::from(start) % LIMB, u128::from(start) / LIMB];
    while doublings > 0 {
        let (shift, mut carry) = (doublings.min(60), 0);
        for limb in &mut limbs {
            let shifted = (*limb << shift) + carry;
            (*limb, carry) = (shifted % LIMB, shifted / LIMB);
        }
        limbs.extend((carry > 0).then_some(carry));
        doublings -= shift;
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
    fn numbers_out_of_range_are_refused() {
        for text in ["1e5000", "1e-6000", "1e99999999999999999999", "nan", " 1", "1e", ""] {
            assert!(LongDouble::parse(text.as_bytes()).is_none(), "{text}");
        }
    }
}
