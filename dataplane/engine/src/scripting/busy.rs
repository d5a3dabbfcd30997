//! The scripts that have run past `busy-reply-threshold`. While there is one, other clients get BUSY.

use std::time::Instant;

use parking_lot::Mutex;
use redshank_lua::Style;
use redshank_resp::OwnedRequest;

use crate::{Engine, Error, Result, State};

/// What other clients can know of a busy script, and do to it.
pub struct Busy {
    /// The worker that it runs on.
    pub(super) worker: usize,
    pub style: Style,
    pub request: OwnedRequest,
    pub started: Instant,
    /// It has written, or comes from a primary, so it must run to its end.
    pub(super) refusal: Option<Error>,
    pub(super) is_killed: bool,
}

/// Oldest first.
pub type BusyScripts = Mutex<Vec<Busy>>;

pub(super) const HAS_WRITTEN: Error = Error::fixed(
    "UNKILLABLE Sorry the script already executed write commands against the dataset. You can either wait the script \
     termination or kill the server in a hard way using the SHUTDOWN NOSAVE command.",
);
pub(super) const IS_REPLAYED: Error = Error::fixed(
    "UNKILLABLE The busy script was sent by a master instance in the context of replication and cannot be killed.",
);

impl Engine {
    pub fn busy_error(&self) -> Error {
        Error::fixed(match self.scripting.busy.lock().first().map(|busy| busy.style) {
            Some(Style::Function) => {
                "BUSY Redis is busy running a script. You can only call FUNCTION KILL or SHUTDOWN NOSAVE."
            }
            _ => "BUSY Redis is busy running a script. You can only call SCRIPT KILL or SHUTDOWN NOSAVE.",
        })
    }

    /// Stops every busy script of this style that can be stopped. It fails if there is none.
    pub(crate) fn kill_script(&self, style: Style) -> Result {
        let mut all = self.scripting.busy.lock();
        let oldest = all.first().ok_or(Error::fixed("NOTBUSY No scripts in execution right now."))?;
        let refusal = oldest.refusal.clone();
        let killable = all.iter_mut().filter(|busy| busy.style == style && busy.refusal.is_none());
        let killed = killable.fold(0, |killed, busy| {
            busy.is_killed = true;
            killed + 1
        });
        drop(all);
        if killed > 0 { Ok(()) } else { Err(refusal.unwrap_or_else(|| self.busy_error())) }
    }

    pub(super) fn change_busy<R>(&self, change: impl FnOnce(&mut Vec<Busy>) -> R) -> R {
        let mut all = self.scripting.busy.lock();
        let result = change(&mut all);
        self.set_state(State::BUSY, !all.is_empty());
        self.keyspace.set_stuck(!all.is_empty());
        result
    }
}
