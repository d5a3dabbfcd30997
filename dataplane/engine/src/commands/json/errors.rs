//! The error replies, in RedisJSON's words. Some of those have no code.

use redshank_json::Error as Refusal;

use crate::Error;

pub const WRONG_KEY_TYPE: Error = Error::fixed("Existing key has wrong Redis type");
pub const NO_KEY: Error = Error::fixed("ERR could not perform this operation on a key that doesn't exist");
pub const NOT_AT_ROOT: Error = Error::fixed("ERR new objects must be created at the root");
pub const NOT_STATIC: Error = Error::fixed("Err wrong static path");
pub const NO_SUCH_ELEMENT: Error = Error::fixed("ERR array index out of range");
pub const OUT_OF_BOUNDS: Error = Error::fixed("ERR index out of bounds");
pub const NO_FORMAT: Error = Error::fixed("ERR the option FORMAT is not supported");
pub const BAD_INTEGER: &str = "Couldn't parse as integer";

pub const NO_PATH: Error = Error::fixed("ERR Path does not exist");
pub const NO_ARRAY: Error = Error::fixed("ERR Path does not exist or not an array");
pub const NO_OBJECT: Error = Error::fixed("ERR Path does not exist or not an object");
pub const NO_STRING: Error = Error::fixed("ERR Path does not exist or not a string");
pub const NO_BOOL: Error = Error::fixed("ERR Path does not exist or not a bool");
pub const NO_NUMBER: Error = Error::fixed("ERR Path does not exist or does not contains a number");

pub const EXPECTED_ARRAY: Error = Error::fixed("WRONGTYPE wrong type of path value - expected array");
pub const EXPECTED_OBJECT: Error = Error::fixed("WRONGTYPE wrong type of path value - expected object");
pub const EXPECTED_STRING: Error = Error::fixed("WRONGTYPE wrong type of path value - expected string");

pub const BAD_NUMBER: Error = Error::fixed("bad input number");
pub const NOT_FINITE: Error = Error::fixed("result is not a number");
pub const OVERFLOW: Error = Error::fixed("ERR numeric overflow");

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::Syntax(_) | Refusal::Path { .. } | Refusal::OutOfRange(_) => Self::coded(refusal.to_string()),
            _ => Self::new(refusal),
        }
    }
}

/// For an error from looking up a key.
pub fn reworded(error: Error) -> Error {
    if error == Error::WRONG_TYPE { WRONG_KEY_TYPE } else { error }
}
