//! An array's record.
//!
//! ```text
//! count | 0, or 1 and the index of the last insertion | for each element: index, form, value
//! ```

use std::io::{self, Read, Write};

use redshank_store::value::Array;

use crate::decimal;
use crate::error::{Cause, Result, ensure};
use crate::read::input::Input;
use crate::write::output::Output;

/// How Redis held an element. It finds the best form again as it loads, so we write only strings.
mod form {
    pub const STRING: u64 = 0;
    pub const INTEGER: u64 = 1;
    pub const DOUBLE: u64 = 2;
    pub const SHORT_STRING: u64 = 3;
}

pub fn write(out: &mut Output<impl Write>, array: &Array) -> io::Result<()> {
    let last_insertion = array.cursor.checked_sub(1);
    out.count(array.count());
    out.length(last_insertion.is_some().into());
    last_insertion.into_iter().for_each(|index| out.length(index));
    array.iter().try_for_each(|(index, value)| {
        out.length(index);
        out.length(form::STRING);
        out.string(value)
    })
}

pub fn read(input: &mut Input<impl Read>) -> Result<Array> {
    let (count, mut array, mut value) = (input.length()?, Array::default(), Vec::new());
    array.cursor = match input.length()? {
        0 => 0,
        1 => index(input)? + 1,
        _ => return Err(Cause::Damaged("an array's cursor is malformed")),
    };
    for _ in 0..count {
        let index = index(input)?;
        let is_new = match input.length()? {
            form::STRING | form::SHORT_STRING => {
                input.string(&mut value)?;
                array.set(index, &value)
            }
            form::INTEGER => {
                array.set(index, itoa::Buffer::new().format(i64::from_le_bytes(input.array()?)).as_bytes())
            }
            form::DOUBLE => array.set(index, &decimal::text(f64::from_le_bytes(input.array()?))),
            _ => return Err(Cause::Damaged("an array has an element of an unknown kind")),
        };
        ensure(is_new, "an array has the same index twice")?;
    }
    Ok(array)
}

fn index(input: &mut Input<impl Read>) -> Result<u64> {
    let index = input.length()?;
    ensure(index <= Array::MAX_INDEX, "an array's index is too high").map(|()| index)
}
