//! The text that a double in an array's record stands for.
//!
//! Redis saves an element as a double only if printing that gives the element's text again, so the text comes back
//! only with the digits that Redis prints. They are those of Loitsch's Grisu2, which for about one double in 1,500 are
//! more than the fewest that would do.

use redshank_resp::number::DoubleText;

/// Whole numbers up to this have all their digits.
const EXACT_LIMIT: f64 = (1u64 << 62) as f64;
/// Outside this range Redis prints an exponent, and does not save such a text as a double.
const PLAIN: std::ops::Range<f64> = 1e-7..1e25;
/// The powers of ten that Redis scales a number in that range by.
const POWERS: [i32; 6] = [-12, -4, 4, 12, 20, 28];

pub fn text(value: f64) -> Vec<u8> {
    let size = value.abs();
    let mut text = if PLAIN.contains(&size) && (size.fract() != 0.0 || size > EXACT_LIMIT) {
        let (digits, scale) = digits(size);
        format!("{}{}", if value < 0.0 { "-" } else { "" }, without_exponent(digits, scale)).into()
    } else {
        DoubleText::new(value).as_bytes().to_vec()
    };
    if text.iter().all(|byte| matches!(byte, b'-' | b'0'..=b'9')) {
        text.extend(b".0");
    }
    text
}

fn without_exponent(digits: u128, scale: i32) -> String {
    let places = scale.unsigned_abs() as usize;
    if scale >= 0 {
        return format!("{digits}{}", "0".repeat(places));
    }
    let padded = format!("{digits:0width$}", width = places + 1);
    let (whole, fraction) = padded.split_at(padded.len() - places);
    format!("{whole}.{fraction}")
}

/// A power of ten, rounded to 64 bits, and the power of two that scales those.
fn power_of_ten(power: i32) -> (u128, i32) {
    let ten = 10u128.pow(power.unsigned_abs());
    let (wide, exponent) = if power < 0 { (u128::MAX / ten, -128) } else { (ten << 32, -32) };
    let spare = 64 - wide.leading_zeros() as i32;
    if spare <= 0 { (wide << -spare, exponent + spare) } else { (((wide >> (spare - 1)) + 1) >> 1, exponent + spare) }
}

/// The digits of a number in [`PLAIN`], and the power of ten that scales them.
fn digits(size: f64) -> (u128, i32) {
    const HIDDEN: u64 = 1 << 52;
    let significand = (size.to_bits() % HIDDEN) | HIDDEN;
    // The number, and the points halfway to its neighbours, in 64 bits each.
    let (middle, exponent) = (u128::from(significand) << 11, (size.to_bits() >> 52) as i32 - 1075 - 11);
    let (low, high) = (middle - if significand == HIDDEN { 1 << 9 } else { 1 << 10 }, middle + (1 << 10));

    // Scaled, they are fixed-point numbers with 32 to 60 bits of fraction. The bounds move in by the possible error.
    let fraction_bits = |power| -(exponent + power_of_ten(power).1 + 64);
    let power = POWERS.into_iter().find(|power| fraction_bits(*power) <= 60).expect("they cover the range");
    let scaled = |number: u128| (number * power_of_ten(power).0 + (1 << 63)) >> 64;
    let (mut low, mut middle, mut high) = (scaled(low) + 1, scaled(middle), scaled(high) - 1);

    // The largest decimal unit that has a multiple between the bounds. Below 1, they are magnified instead.
    let (mut unit, mut scale) = (10u128.pow(9) << fraction_bits(power), 9);
    while high % unit + u128::from(scale < 0) > high - low {
        if scale > 0 {
            unit /= 10;
        } else {
            (low, middle, high) = (low * 10, middle * 10, high * 10);
        }
        scale -= 1;
    }
    // Of those multiples, the nearest.
    let mut chosen = high - high % unit;
    while chosen >= low + unit && (chosen - unit).abs_diff(middle) < chosen.abs_diff(middle) {
        chosen -= unit;
    }
    (chosen / unit, scale - power)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_texts_are_those_that_redis_gives() {
        for wanted in ["0.0", "-0.0", "-1.5", "0.07", "100000.0", "341.54781414800277", "9223372036854776000.0", "inf"]
        {
            assert_eq!(text(wanted.parse().unwrap()), wanted.as_bytes());
        }
    }

    #[test]
    fn every_text_reads_back_as_its_double() {
        let mut rng = fastrand::Rng::with_seed(1);
        let inside = (0..20_000).map(|_| f64::from_bits(rng.u64(PLAIN.start.to_bits()..PLAIN.end.to_bits())));
        for value in inside.chain((-30..90).map(|power| 2f64.powi(power))).chain([PLAIN.start, PLAIN.end.next_down()]) {
            assert_eq!(String::from_utf8(text(value)).unwrap().parse(), Ok(value));
        }
    }
}
