//! Amounts of memory and CPU, as Kubernetes and redis.conf write them.

/// The value of a Kubernetes quantity such as `1.5Gi` or `500m`.
pub fn parse(text: &str) -> Option<f64> {
    let (number, suffix) = split(text);
    let number: f64 = number.parse().ok()?;
    let power = |letter, letters: &str| letters.find(letter).map(|index| index as i32 + 1);
    match suffix.as_bytes() {
        [] => Some(number),
        [letter, b'i'] => Some(number * 1024f64.powi(power(char::from(*letter), "KMGTPE")?)),
        [letter @ (b'm' | b'u' | b'n')] => Some(number / 1000f64.powi(power(char::from(*letter), "mun")?)),
        [letter] => Some(number * 1000f64.powi(power(char::from(*letter), "kMGTPE")?)),
        [b'e' | b'E', ..] => text.parse().ok(),
        _ => None,
    }
}

/// The bytes of a redis.conf size such as `100mb`.
pub fn parse_setting(text: &str) -> Option<u64> {
    let (number, unit) = split(text);
    let scale: u64 = match unit.to_ascii_lowercase().as_str() {
        "" | "b" => 1,
        "k" => 1_000,
        "m" => 1_000_000,
        "g" => 1_000_000_000,
        "kb" => 1 << 10,
        "mb" => 1 << 20,
        "gb" => 1 << 30,
        _ => return None,
    };
    Some(number.parse::<u64>().ok()?.saturating_mul(scale))
}

fn split(text: &str) -> (&str, &str) {
    text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantities_have_binary_decimal_and_exponent_forms() {
        for (text, value) in [("1.5Gi", 1_610_612_736.0), ("500m", 0.5), ("2k", 2e3), ("1E", 1e18), ("12e6", 12e6)] {
            assert_eq!(parse(text), Some(value), "{text}");
        }
        for text in ["", "Gi", "1gb", "1mi", "-1", "1e", "1é"] {
            assert_eq!(parse(text), None, "{text}");
        }
    }

    #[test]
    fn a_setting_tells_m_from_mb() {
        assert_eq!(parse_setting("1m"), Some(1_000_000));
        assert_eq!(parse_setting("1MB"), Some(1 << 20));
        assert_eq!(parse_setting("1Mi"), None);
    }
}
