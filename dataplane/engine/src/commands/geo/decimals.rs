//! A number with a fixed count of decimals, as `{:.N}` prints it, at a fraction of the cost.

use smallvec::SmallVec;

pub type Text = SmallVec<[u8; 40]>;

/// `PLACES` must be from 1 to 18.
pub fn fixed<const PLACES: u32>(number: f64) -> Text {
    const FRACTION_BITS: u32 = f64::MANTISSA_DIGITS - 1;
    let bits = number.abs().to_bits();
    // The size of the number is its significand over two to the power of the shift.
    let shift = (1023 + FRACTION_BITS).saturating_sub((bits >> FRACTION_BITS) as u32);
    if !(1..u128::BITS).contains(&shift) {
        return format!("{number:.*}", PLACES as usize).as_bytes().into();
    }
    let significand = u128::from((bits & ((1 << FRACTION_BITS) - 1)) | (1 << FRACTION_BITS));
    let (unit, below_point) = (10u64.pow(PLACES), (1u128 << shift) - 1);
    let scaled = (significand & below_point) * u128::from(unit);
    let (decimals, rest, half) = ((scaled >> shift) as u64, scaled & below_point, 1 << (shift - 1));
    let decimals = decimals + u64::from(rest > half || (rest == half && decimals % 2 == 1));
    let (mut text, mut printer) = (Text::new(), itoa::Buffer::new());
    text.extend(number.is_sign_negative().then_some(b'-'));
    text.extend_from_slice(printer.format((significand >> shift) as u64 + decimals / unit).as_bytes());
    let point = text.len();
    // The leading 1 keeps the zeros after it, and then makes way for the point.
    text.extend_from_slice(printer.format(unit + decimals % unit).as_bytes());
    text[point] = b'.';
    text
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::fixed;

    proptest! {
        #[test]
        fn it_prints_what_the_standard_library_does(any: f64, degrees in -180.0..180.0, steps in -99_999..99_999, power in 0..90) {
            for number in [any, degrees, f64::from(steps) / 2f64.powi(power), f64::from(steps) - 1e-7, 0.03125, -0.0] {
                prop_assert_eq!(fixed::<4>(number).to_vec(), format!("{number:.4}").into_bytes());
                prop_assert_eq!(fixed::<17>(number).to_vec(), format!("{number:.17}").into_bytes());
            }
        }
    }
}
