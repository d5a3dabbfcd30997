//! Rounds arrays of numbers to a float type, as the option FPHA asks.

use crate::{Document, Error, Node, Work, node::Ref, packed, tree::Filler};

const STEPS_TO_ROUND: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Precision {
    Half,
    Brain,
    Single,
    Double,
}

impl Precision {
    fn name(self) -> &'static str {
        match self {
            Self::Half => "F16",
            Self::Brain => "BF16",
            Self::Single => "F32",
            Self::Double => "F64",
        }
    }

    /// The nearest number that the type has, if it is in its range.
    fn nearest(self, number: f64) -> Option<f64> {
        let (fraction_bits, max_exponent) = match self {
            Self::Half => (10, 15),
            Self::Brain => (7, 127),
            Self::Single => (23, 127),
            Self::Double => return Some(number),
        };
        let power_of_two = |exponent: i64| f64::from_bits(((exponent + 1023) as u64) << 52);
        let exponent = (number.abs().to_bits() >> 52) as i64 - 1023;
        let unit = power_of_two(exponent.max(1 - max_exponent) - fraction_bits);
        let nearest = (number / unit).round_ties_even() * unit;
        (nearest.abs() < power_of_two(max_exponent + 1)).then_some(nearest)
    }

    /// The shortest decimal that rounds as `number` does. It is what a reader expects, and it packs into few bytes.
    pub fn round(self, number: f64) -> Result<f64, Error> {
        let nearest = self.nearest(number).ok_or(Error::OutOfRange(self.name()))?;
        let is_whole = nearest.fract() == 0.0 && nearest.abs() < 1e7;
        Ok(match self {
            _ if is_whole => nearest,
            Self::Double => nearest,
            Self::Single => ryu::Buffer::new().format_finite(nearest as f32).parse().unwrap_or(nearest),
            Self::Half | Self::Brain => (0..5)
                .filter_map(|decimals| format!("{nearest:.decimals$e}").parse().ok())
                .find(|&short| self.nearest(short) == Some(nearest))
                .unwrap_or(nearest),
        })
    }

    /// A copy in which each array that holds only numbers holds floats of this type.
    pub fn apply(self, node: Node, work: &mut Work) -> Result<Document, Error> {
        let Some(children) = node.children() else { return Ok(node.to_document()) };
        let mut filler = Filler::new(children.has_keys);
        if !children.has_keys && children.clone().all(|(_, child)| child.as_f64().is_some()) {
            work.spend(STEPS_TO_ROUND * children.len())?;
            let mut bytes = Vec::new();
            for number in children.filter_map(|(_, child)| child.as_f64()) {
                bytes.clear();
                packed::put_float(&mut bytes, self.round(number)?);
                filler.push(&[], Node(Ref::Packed(&bytes)));
            }
        } else {
            for (key, child) in children {
                filler.push(key, self.apply(child, work)?.root());
            }
        }
        Ok(filler.into_document())
    }
}
