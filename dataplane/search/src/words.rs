//! A request's arguments, taken from the front.

use std::ops::RangeInclusive;

use redshank_resp::number::{parse_double, parse_int};

use crate::{Error, Result, error::shown};

/// Each method that takes a value is told the option that it belongs to, for its error.
#[derive(Clone, Copy)]
pub struct Words<'a>(pub &'a [&'a [u8]]);

pub fn upper(word: &[u8]) -> String {
    shown(word).to_ascii_uppercase()
}

pub fn bad_argument(option: &str, problem: &str) -> Error {
    Error::new(format_args!("Bad arguments for {option}: {problem}"))
}

pub fn unknown(word: &[u8]) -> Error {
    Error::new(format_args!("Unknown argument `{}`", shown(word)))
}

impl<'a> Words<'a> {
    pub fn take(&mut self) -> Option<&'a [u8]> {
        self.0.split_off_first().copied()
    }

    /// Takes the next if it is `word`, in any case.
    pub fn accept(&mut self, word: &str) -> bool {
        self.0.first().is_some_and(|next| next.eq_ignore_ascii_case(word.as_bytes())) && self.take().is_some()
    }

    pub fn value(&mut self, option: &str) -> Result<&'a [u8]> {
        self.take().ok_or_else(|| bad_argument(option, "Expected an argument, but none provided"))
    }

    pub fn count(&mut self, option: &str) -> Result<usize> {
        self.count_in(option, 0..=i64::MAX as usize)
    }

    pub fn count_in(&mut self, option: &str, range: RangeInclusive<usize>) -> Result<usize> {
        let number = parse_int(self.value(option)?).ok_or_else(|| bad_argument(option, "Expected an integer"))?;
        let outside = || bad_argument(option, &format!("Expected {} to {}", range.start(), range.end()));
        usize::try_from(number).ok().filter(|number| range.contains(number)).ok_or_else(outside)
    }

    pub fn number_in(&mut self, option: &str, range: RangeInclusive<f64>) -> Result<f64> {
        let number = parse_double(self.value(option)?).ok_or_else(|| bad_argument(option, "Expected a number"))?;
        range.contains(&number).then_some(number).ok_or_else(|| bad_argument(option, "The number is out of range"))
    }

    /// A count, and that many words.
    pub fn list(&mut self, option: &str) -> Result<&'a [&'a [u8]]> {
        let count = self.count(option)?;
        self.0.split_off(..count).ok_or_else(|| bad_argument(option, "Expected more arguments"))
    }
}
