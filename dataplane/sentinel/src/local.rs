//! What the groups of one sentinel share: who it is, its epoch, the time, and the actions so far.

use redshank_config::HostPort;

use crate::{Action, Epoch, Level, Moment, Options, SentinelId, Timing, terms::is_ip};

/// What the process around the state machine says of itself.
#[derive(Clone, Debug)]
pub struct Identity {
    /// Used unless the setup has one.
    pub id: SentinelId,
    pub port: u16,
    /// The name of a managed sentinel. Its servers are then managed too, and all are known by name alone.
    pub member_name: Option<String>,
    pub seed: u64,
}

/// The step of its next failover at which the sentinel is to crash.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Crash {
    pub after_election: bool,
    pub after_promotion: bool,
}

pub(crate) struct Local {
    pub identity: Identity,
    pub epoch: Epoch,
    pub options: Options,
    pub timing: Timing,
    pub crash: Crash,
    pub now: Moment,
    /// The earliest deadline that the group being advanced has asked about and not reached.
    pub wake: Moment,
    /// While it is set, timers cannot be trusted, so the sentinel watches and does not act.
    pub tilted_at: Option<Moment>,
    pub is_unsaved: bool,
    pub random: fastrand::Rng,
    pub serial: u64,
    pub actions: Vec<Action>,
}

impl Local {
    pub fn is_managed(&self) -> bool {
        self.identity.member_name.is_some()
    }

    /// Tells whether a moment has come, and if not arranges to be woken then.
    pub fn has_reached(&mut self, moment: Moment) -> bool {
        if moment > self.now {
            self.wake = self.wake.min(moment);
        }
        moment <= self.now
    }

    /// The same, for something that is done every `period` and may never have been.
    pub fn is_due(&mut self, last: Option<Moment>, period: u64) -> bool {
        let is_due = last.is_none_or(|last| self.has_reached(last + period));
        if is_due {
            self.has_reached(self.now + period);
        }
        is_due
    }

    pub fn next_serial(&mut self) -> u64 {
        self.serial += 1;
        self.serial
    }

    pub fn event(&mut self, level: Level, name: &'static str, text: String) {
        self.actions.push(Action::Event { level, name, text });
    }

    pub fn accepts(&self, address: &HostPort) -> bool {
        self.options.resolve_hostnames || self.is_managed() || is_ip(&address.host)
    }

    pub fn announces_names(&self) -> bool {
        self.options.announce_hostnames || self.is_managed()
    }

    /// The host that it tells others, unless that is the address of each link.
    pub fn announced_host(&self) -> Option<&str> {
        Some(self.options.announce_ip.as_str()).filter(|ip| !ip.is_empty()).or(self.identity.member_name.as_deref())
    }

    pub fn announced_port(&self) -> u16 {
        if self.options.announce_port == 0 { self.identity.port } else { self.options.announce_port }
    }
}
