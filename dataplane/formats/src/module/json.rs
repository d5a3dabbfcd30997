//! PLACEHOLDER: its owner replaces this file. `bloom.rs` is the example.

use std::io::{self, Read, Write};

use redshank_store::Value;
use redshank_store::value::Json;

use crate::error::Result;
use crate::read::input::Input;
use crate::write::output::Output;

pub fn can_read(_id: u64) -> bool {
    false
}

pub fn read(_input: &mut Input<impl Read>, id: u64) -> Result<Value> {
    Err(super::refusal(id))
}

pub fn write(_out: &mut Output<impl Write>, _value: &Json) -> io::Result<()> {
    Ok(())
}
