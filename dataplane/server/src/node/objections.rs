//! The reasons to refuse writes. Each part keeps its own up to date, and clients are told the first.

use parking_lot::Mutex;
use redshank_engine::{Engine, Error};
use redshank_node::{Node as Machine, Role};

/// Who has a reason that the node's own state does not show.
#[derive(Clone, Copy)]
pub enum Objector {
    Dumps,
    /// It counts only on a primary.
    Replicas,
    /// A live copy feeds this primary.
    Copy,
}

pub struct Objections {
    engine: &'static Engine,
    reasons: Mutex<Reasons>,
}

#[derive(Default)]
struct Reasons {
    log: Option<Error>,
    dumps: Option<Error>,
    role: Option<Error>,
    is_primary: bool,
    replicas: Option<Error>,
    copy: Option<Error>,
}

impl Objections {
    pub fn new(engine: &'static Engine) -> Self {
        Self { engine, reasons: Mutex::default() }
    }

    pub fn raise(&self, objector: Objector, error: Option<Error>) {
        self.change(|reasons| match objector {
            Objector::Dumps => reasons.dumps = error,
            Objector::Replicas => reasons.replicas = error,
            Objector::Copy => reasons.copy = error,
        });
    }

    pub fn follow(&self, machine: &Machine) {
        let is_read_only = match machine.role() {
            _ if machine.is_starting() => false,
            Role::Primary => false,
            Role::Replica(_) => self.engine.settings().replica_read_only,
            Role::Candidate(_) | Role::Unassigned => true,
        };
        let misconf = |cause| Error::coded(format!("MISCONF Errors writing to the AOF file: {cause}"));
        self.change(|reasons| {
            reasons.log = machine.log().failure().map(misconf);
            reasons.role = is_read_only.then_some(Error::READ_ONLY);
            reasons.is_primary = machine.is_primary() && !machine.is_starting();
        });
    }

    fn change(&self, change: impl FnOnce(&mut Reasons)) {
        let mut reasons = self.reasons.lock();
        change(&mut reasons);
        let of_role = if reasons.is_primary { &reasons.replicas } else { &reasons.role };
        let all = [&reasons.log, &reasons.dumps, of_role, &reasons.copy];
        self.engine.refuse_writes(|| all.into_iter().flatten().next().cloned());
    }
}
