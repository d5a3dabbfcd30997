//! The two ends of a range of a sorted set, as ranks, scores or strings.

use std::ops::Range;

use redshank_resp::number::parse_int;
use redshank_store::value::{End, SortedSet};

use crate::commands::{indexes, prelude::*};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum By {
    Rank,
    Score,
    Lex,
}

#[derive(Clone, Copy)]
pub enum Bound<'a> {
    Lowest,
    Highest,
    Score { score: f64, inclusive: bool },
    Lex { member: &'a [u8], inclusive: bool },
}

#[derive(Clone, Copy)]
pub enum Bounds<'a> {
    /// Counted from that end.
    Ranks(i64, i64, End),
    /// The lower and the upper.
    Values(Bound<'a>, Bound<'a>),
}

impl<'a> Bound<'a> {
    fn score(text: &[u8]) -> Result<Self> {
        let number = text.strip_prefix(b"(").unwrap_or(text);
        // Unlike a score, a bound may be empty, or too large or too small to represent.
        let score =
            if number.is_empty() { Some(0.0) } else { str::from_utf8(number).ok().and_then(|it| it.parse().ok()) };
        let score = score.filter(|score: &f64| !score.is_nan()).ok_or(Error::fixed("ERR min or max is not a float"))?;
        Ok(Self::Score { score, inclusive: number.len() == text.len() })
    }

    fn lex(text: &'a [u8]) -> Result<Self> {
        match text {
            b"-" => Ok(Self::Lowest),
            b"+" => Ok(Self::Highest),
            [mark @ (b'(' | b'['), member @ ..] => Ok(Self::Lex { member, inclusive: *mark == b'[' }),
            _ => Err(Error::fixed("ERR min or max not valid string range item")),
        }
    }

    /// How many members lie below the cut that this bound makes.
    fn rank(self, set: &SortedSet, is_upper: bool) -> usize {
        match self {
            Self::Lowest => 0,
            Self::Highest => set.len(),
            Self::Score { score, inclusive } => set.count_below_score(score, inclusive == is_upper),
            Self::Lex { member, inclusive } => set.count_below_member(member, inclusive == is_upper),
        }
    }
}

impl<'a> Bounds<'a> {
    /// `first` is the bound that is nearer to the end `from`.
    pub fn parse(by: By, first: &'a [u8], last: &'a [u8], from: End) -> Result<Self> {
        let (lower, upper) = if from == End::Front { (first, last) } else { (last, first) };
        let rank = |text| parse_int(text).ok_or(Error::NOT_AN_INTEGER);
        Ok(match by {
            By::Rank => Self::Ranks(rank(first)?, rank(last)?, from),
            By::Score => Self::Values(Bound::score(lower)?, Bound::score(upper)?),
            By::Lex => Self::Values(Bound::lex(lower)?, Bound::lex(upper)?),
        })
    }

    pub fn ranks(self, set: &SortedSet) -> Range<usize> {
        match self {
            Self::Ranks(first, last, from) => {
                let Range { start, end } = indexes::between(first, last, set.len());
                if from == End::Front { start..end } else { set.len() - end..set.len() - start }
            }
            Self::Values(lower, upper) => {
                let end = upper.rank(set, true);
                lower.rank(set, false).min(end)..end
            }
        }
    }
}
