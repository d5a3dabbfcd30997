//! Takes arguments with the conversions and the errors of Lua's own functions, and returns single results.

use crate::ffi::{Done, Lua, Outcome, Raise, Type};

impl<'a> Lua<'a> {
    pub fn mismatch(&self, index: i32, wanted: &str) -> Raise {
        let kind = if index > self.count() { Type::Absent } else { self.kind(index) };
        Raise::Argument(index, format!("{wanted} expected, got {}", kind.name()))
    }

    pub fn is_given(&self, index: i32) -> bool {
        index <= self.count() && self.kind(index) != Type::Nil
    }

    #[inline]
    pub fn string_argument(&self, index: i32) -> Outcome<&'a [u8]> {
        self.argument(index).ok_or_else(|| self.mismatch(index, "string"))
    }

    #[inline]
    pub fn number_argument(&self, index: i32) -> Outcome<f64> {
        self.number(index).filter(|_| index <= self.count()).ok_or_else(|| self.mismatch(index, "number"))
    }

    #[inline]
    pub fn int_argument_or(&self, index: i32, default: i64) -> Outcome<i64> {
        if self.is_given(index) { Ok(self.number_argument(index)? as i64) } else { Ok(default) }
    }

    #[inline]
    pub fn return_number(&mut self, number: impl Into<f64>) -> Outcome {
        self.push_number(number.into());
        Ok(Done::Values(1))
    }

    pub fn return_bool(&mut self, value: bool) -> Outcome {
        self.push_bool(value);
        Ok(Done::Values(1))
    }

    pub fn return_bytes(&mut self, bytes: &[u8]) -> Outcome {
        self.afford(bytes.len())?;
        self.push_bytes(bytes);
        Ok(Done::Values(1))
    }

    /// Returns everything above the arguments.
    pub fn return_pushed(&self) -> Outcome {
        Ok(Done::Values(self.top() - self.count()))
    }
}

pub fn require(holds: bool, index: i32, complaint: &str) -> Outcome<()> {
    if holds { Ok(()) } else { Err(Raise::Argument(index, complaint.into())) }
}
