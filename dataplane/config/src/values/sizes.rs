//! Numbers of bytes.

use redshank_resp::number::parse_int;

use crate::syntax::{COUNT, Parsed, Syntax, describe_range, within};

/// A number of bytes between two bounds, with an optional unit.
pub struct Size(pub i128, pub i128);

pub fn parse_size(text: &[u8]) -> Option<u64> {
    let (digits, unit) = text.split_at(text.iter().take_while(|byte| byte.is_ascii_digit()).count());
    let unit: u64 = match &unit.to_ascii_lowercase()[..] {
        b"" | b"b" => 1,
        b"k" => 1_000,
        b"m" => 1_000_000,
        b"g" => 1_000_000_000,
        b"kb" => 1 << 10,
        b"mb" => 1 << 20,
        b"gb" => 1 << 30,
        _ => return None,
    };
    unit.checked_mul(str::from_utf8(digits).ok()?.parse().ok()?)
}

/// Our spelling of a size as Kubernetes or people write it: `100Mi`, `1.5 GB`, `1tb`.
pub fn respell_size(text: &[u8]) -> Option<String> {
    let text = str::from_utf8(text).ok()?.trim().to_ascii_lowercase();
    let (number, unit) = text.split_at(text.find(|letter: char| !letter.is_ascii_digit() && letter != '.')?);
    let (power, suffix) = unit.trim_start().split_at_checked(1)?;
    let power = "kmgt".find(power)? as i32 + 1;
    let (base, ending) = match suffix {
        "" => (1000_u64, ""),
        "b" | "i" | "ib" => (1024, "b"),
        _ => return None,
    };
    let bytes =
        Some(number.parse::<f64>().ok()? * (base as f64).powi(power)).filter(|bytes| *bytes < 1e18)?.round() as u64;
    // The largest unit that it is a whole number of, or else the nearest number of the smallest.
    let units = [("g", base.pow(3)), ("m", base.pow(2))];
    let (name, unit) = units.into_iter().find(|(_, unit)| bytes.is_multiple_of(*unit)).unwrap_or(("k", base));
    Some(format!("{}{name}{ending}", (bytes + unit / 2) / unit))
}

/// Adds to the cause of a refusal what the first of these texts that is a misspelt size should have been.
pub fn with_size_advice(cause: &str, texts: &[&[u8]]) -> String {
    let advice = texts.iter().filter(|text| parse_size(text).is_none()).find_map(|text| respell_size(text));
    advice.map_or_else(|| cause.into(), |size| format!("{}; did you mean {size}?", cause.trim_end_matches('.')))
}

impl Syntax for Size {
    type Value = i128;

    fn parse(&self, text: &[u8]) -> Parsed<i128> {
        let negative = || parse_int(text).filter(|_| self.0 < 0).map(i128::from);
        let size = parse_size(text).map(i128::from).or_else(negative);
        within(size.ok_or_else(|| with_size_advice("argument must be a memory value", &[text]))?, self.0, self.1)
    }

    fn show(&self, value: &i128) -> Vec<u8> {
        COUNT.show(value)
    }

    fn describe(&self) -> String {
        if self.0 == 0 { "size".into() } else { format!("size, {}", describe_range(self.0, self.1)) }
    }
}

/// An amount of memory, which may follow `maxmemory`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum MemoryShare {
    #[default]
    Unlimited,
    Bytes(u64),
    Percent(u8),
}

impl MemoryShare {
    /// A percentage of no limit is no limit.
    #[inline]
    pub fn bytes(self, maxmemory: u64) -> Option<u64> {
        match self {
            Self::Unlimited => None,
            Self::Bytes(bytes) => Some(bytes),
            Self::Percent(percent) => {
                (maxmemory > 0).then(|| (u128::from(maxmemory) * u128::from(percent) / 100) as u64)
            }
        }
    }
}

pub struct SizeOrPercent;

impl Syntax for SizeOrPercent {
    type Value = MemoryShare;

    fn parse(&self, text: &[u8]) -> Parsed<MemoryShare> {
        match (text.strip_suffix(b"%").and_then(parse_int), parse_size(text)) {
            (Some(0), _) | (_, Some(0)) => Ok(MemoryShare::Unlimited),
            (Some(percent @ 1..=100), _) => Ok(MemoryShare::Percent(percent as u8)),
            (Some(101..), _) => Err("percentage argument must be less or equal to 100".into()),
            (_, Some(bytes)) => Ok(MemoryShare::Bytes(bytes)),
            (_, None) => Err(with_size_advice("argument must be a memory or percent value", &[text])),
        }
    }

    fn show(&self, value: &MemoryShare) -> Vec<u8> {
        match value {
            MemoryShare::Unlimited => "0".into(),
            MemoryShare::Bytes(bytes) => bytes.to_string().into(),
            MemoryShare::Percent(percent) => format!("{percent}%").into(),
        }
    }

    fn describe(&self) -> String {
        "size or percentage".into()
    }
}
