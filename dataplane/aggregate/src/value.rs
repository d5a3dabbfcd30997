//! The values in a row: how they convert, compare and are written.

use std::borrow::Cow;
use std::cmp::Ordering;
use std::hash::{Hash, Hasher};

#[derive(Clone, Debug, PartialEq)]
pub enum Value {
    /// The document lacks it.
    Missing,
    Null,
    Number(f64),
    Text(Vec<u8>),
    List(Vec<Value>),
}

impl Value {
    pub(crate) fn flag(holds: bool) -> Self {
        Self::Number(f64::from(u8::from(holds)))
    }

    pub(crate) fn is_absent(&self) -> bool {
        matches!(self, Self::Missing | Self::Null)
    }

    pub(crate) fn is_true(&self) -> bool {
        match self {
            Self::Missing | Self::Null => false,
            Self::Number(number) => *number != 0.0,
            Self::Text(text) => !text.is_empty(),
            Self::List(items) => !items.is_empty(),
        }
    }

    pub(crate) fn number(&self) -> Option<f64> {
        match self {
            Self::Number(number) => Some(*number),
            Self::Text(text) => parse_number(text),
            _ => None,
        }
    }

    pub(crate) fn text(&self) -> Option<Cow<'_, [u8]>> {
        match self {
            Self::Number(number) => Some(number_text(*number).into()),
            Self::Text(text) => Some(text.into()),
            _ => None,
        }
    }

    /// The items of a list, or the value itself.
    pub(crate) fn items(&self) -> &[Self] {
        match self {
            Self::List(items) => items,
            other => std::slice::from_ref(other),
        }
    }

    /// A copy in which a missing value has become a null, which a reply shows.
    pub(crate) fn or_null(&self) -> Self {
        if self.is_absent() { Self::Null } else { self.clone() }
    }

    pub(crate) fn memory(&self) -> usize {
        size_of::<Self>()
            + match self {
                Self::Text(text) => text.len(),
                Self::List(items) => items.iter().map(Self::memory).sum(),
                _ => 0,
            }
    }

    /// A total order: nothing, numbers, NaN, strings, lists.
    pub(crate) fn order(&self, other: &Self) -> Ordering {
        match (self, other) {
            (Self::Number(a), Self::Number(b)) => a.partial_cmp(b).unwrap_or_else(|| a.is_nan().cmp(&b.is_nan())),
            (Self::Text(a), Self::Text(b)) => a.cmp(b),
            (Self::List(a), Self::List(b)) => {
                a.iter().zip(b).map(|(a, b)| a.order(b)).find(|order| order.is_ne()).unwrap_or(a.len().cmp(&b.len()))
            }
            _ => self.rank().cmp(&other.rank()),
        }
    }

    /// The order of SORTBY, in which absent values come last in either direction.
    pub(crate) fn sort_order(&self, other: &Self, descending: bool) -> Ordering {
        let by_value = || if descending { other.order(self) } else { self.order(other) };
        self.is_absent().cmp(&other.is_absent()).then_with(by_value)
    }

    fn rank(&self) -> u8 {
        match self {
            Self::Missing | Self::Null => 0,
            Self::Number(_) => 1,
            Self::Text(_) => 2,
            Self::List(_) => 3,
        }
    }

    /// Values that are equal in [`order`](Self::order) hash alike.
    pub(crate) fn hash_into(&self, hasher: &mut impl Hasher) {
        hasher.write_u8(self.rank());
        match self {
            Self::Number(number) if !number.is_nan() => hasher.write_u64((number + 0.0).to_bits()),
            Self::Text(text) => text.hash(hasher),
            Self::List(items) => {
                hasher.write_usize(items.len());
                items.iter().for_each(|item| item.hash_into(hasher));
            }
            _ => {}
        }
    }
}

/// A value as the key of a set or a map.
#[derive(Clone)]
pub(crate) struct Key(pub Value);

impl PartialEq for Key {
    fn eq(&self, other: &Self) -> bool {
        self.0.order(&other.0).is_eq()
    }
}

impl Eq for Key {}

impl Hash for Key {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.0.hash_into(hasher);
    }
}

pub(crate) fn parse_number(text: &[u8]) -> Option<f64> {
    str::from_utf8(text.trim_ascii_start()).ok()?.parse().ok()
}

/// A number as a search reply has it: a whole one in full, and any other as C's `%.12g`.
pub fn number_text(number: f64) -> Vec<u8> {
    const DIGITS: i32 = 12;
    if number.is_nan() {
        return b"nan".to_vec();
    }
    if number.fract() == 0.0 && number.abs() < i64::MAX as f64 {
        return (number as i64).to_string().into_bytes();
    }
    let scientific = format!("{number:.*e}", DIGITS as usize - 1);
    let Some((digits, exponent)) = scientific.split_once('e') else {
        return scientific.into_bytes();
    };
    let exponent: i32 = exponent.parse().unwrap_or(0);
    if (-4..DIGITS).contains(&exponent) {
        without_trailing_zeros(&format!("{number:.*}", (DIGITS - 1 - exponent) as usize)).into()
    } else {
        format!("{}e{exponent:+03}", without_trailing_zeros(digits)).into_bytes()
    }
}

fn without_trailing_zeros(digits: &str) -> &str {
    if digits.contains('.') { digits.trim_end_matches('0').trim_end_matches('.') } else { digits }
}
