//! PLACEHOLDER: its owner replaces this file.

use super::prelude::*;

pub fn commands() -> Vec<Command> {
    Vec::new()
}
