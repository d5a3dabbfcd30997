//! The runbook of a lone server.

use std::ops::ControlFlow::Continue;

use super::{Situation, Stage, fleet, hold_for, resize};
use crate::{build::Desired, observe::Health};

pub fn converge(situation: &Situation, desired: &Desired) -> Stage {
    let servers = &desired.servers;
    let seat = servers.set.seat(0);
    fleet::configure(situation, servers)?;
    resize::resize(situation, desired, servers)?;
    if let Some(pod) = situation.seen.pods.get(&seat).filter(|pod| fleet::is_outdated(servers, pod)) {
        return fleet::restart(situation, servers, pod, desired.persistent && pod.health == Health::Serving);
    }
    hold_for(fleet::pod_trouble(situation, seat))?;
    fleet::await_settings(situation, servers)?;
    Continue(())
}
