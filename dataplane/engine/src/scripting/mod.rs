//! Scripts.

use redshank_resp::Request;

use crate::{
    Engine, Error,
    command::{Command, Flags},
};

impl Engine {
    pub fn busy_error(&self) -> Error {
        Error::fixed("BUSY Redis is busy running a script. You can only call SCRIPT KILL or SHUTDOWN NOSAVE.")
    }

    pub(crate) fn script_flags(&self, command: &Command, _: &Request) -> Flags {
        command.flags
    }
}
