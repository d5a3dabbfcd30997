//! What users ask for by annotating a pod.

use std::ops::ControlFlow::{Break, Continue};

use super::{Situation, Stage, Step, hold_for};
use crate::{
    api::Topology,
    names::{REQUEST, Seat, Set, annotation},
    observe::Member,
    progress::{Progress, Reason},
};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Request {
    /// Make this replica the primary, with no loss.
    Promote,
    /// Make any replica the primary in this pod's place, with no loss.
    StepDown,
    /// Make this pod the primary where there is none, whatever data that gives up.
    ForcePromote,
    Unknown,
}

impl Request {
    pub fn on(pod: &Member) -> Option<Self> {
        annotation(&pod.metadata, REQUEST).map(|word| match word {
            "promote" => Self::Promote,
            "step-down" => Self::StepDown,
            "force-promote" => Self::ForcePromote,
            _ => Self::Unknown,
        })
    }
}

/// With a primary in place. A request that cannot be met yet stays, and holds nothing else up.
pub fn serve<'a>(
    situation: &Situation,
    pods: impl Iterator<Item = (Seat, &'a Member)>,
    primary: Seat,
    is_fit: impl Fn(Seat) -> bool,
    switch_over: impl FnOnce(Option<Seat>) -> Stage,
) -> Stage {
    for (seat, pod) in pods {
        let Some(request) = Request::on(pod) else { continue };
        let dismiss = |cause: Option<&str>| {
            let refuse = |cause| Progress::new(Reason::RequestRefused, format_args!("Pod {}: {cause}", pod.name()));
            let pins = cause.is_none() && situation.outline.topology == Topology::Cluster;
            Break(Step::Dismiss { pod: pod.into(), refusal: cause.map(refuse), pins })
        };
        let mut others =
            situation.seen.seats(situation.names, primary.set).filter(|other| *other != primary).peekable();
        let to = match (request, seat == primary) {
            _ if seat.set == Set::Sentinels => return dismiss(Some("a sentinel takes no request")),
            (Request::Unknown, _) => return dismiss(Some("the request must be promote, step-down or force-promote")),
            (Request::Promote | Request::ForcePromote, true) | (Request::StepDown, false) => return dismiss(None),
            (Request::ForcePromote, false) => return dismiss(Some("there is a primary, so ask for promote")),
            (Request::StepDown, true) if others.peek().is_none() => return dismiss(Some("it has no replica")),
            (Request::StepDown, true) if others.any(&is_fit) => None,
            (Request::Promote, false) if is_fit(seat) => Some(seat),
            _ => continue,
        };
        // Each attempt pauses the writes, so a request gets one.
        if let Some(failure) = recent_failure(situation, Reason::SwitchoverFailed) {
            return dismiss(Some(&failure.message));
        }
        return switch_over(to);
    }
    Continue(())
}

/// The last attempt's failure, until the time to try again.
pub fn recent_failure(situation: &Situation, reason: Reason) -> Option<Progress> {
    let status = situation.status;
    status.retry_after.as_ref().filter(|time| situation.now < time.0)?;
    let last = status.failure.as_ref()?;
    (last.reason == reason.name()).then(|| Progress::new(reason, &last.message))
}

/// Holds up a switchover while the last one's failure is recent.
pub fn back_off(situation: &Situation) -> Stage {
    hold_for(recent_failure(situation, Reason::SwitchoverFailed))
}
