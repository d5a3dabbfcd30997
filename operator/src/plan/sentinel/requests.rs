//! What users ask for by annotating a pod, and the switchovers that they and the operator's own changes need.

use std::ops::ControlFlow::{Break, Continue};

use redshank_proto::v1::SwitchoverRequest;

use super::Group;
use crate::{
    api::{OperationType, RedshankStatus},
    names::{REQUEST, Seat, Set, annotation},
    observe::Member,
    plan::{Situation, Stage, Step, announced, hold},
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
pub fn serve(group: &Group, primary: Seat) -> Stage {
    for (&seat, pod) in &group.situation.seen.pods {
        let Some(request) = Request::on(pod) else { continue };
        let dismiss = |cause: Option<&str>| {
            let refuse = |cause| Progress::new(Reason::RequestRefused, format_args!("Pod {}: {cause}", pod.name()));
            Break(Step::Dismiss { pod: pod.into(), refusal: cause.map(refuse) })
        };
        let mut others = group.seats(Set::SERVERS).filter(|other| *other != primary).peekable();
        let is_fit = |seat: &Seat| group.trouble(*seat).is_none();
        let to = match (request, seat == primary) {
            _ if seat.set == Set::Sentinels => return dismiss(Some("a sentinel takes no request")),
            (Request::Unknown, _) => return dismiss(Some("the request must be promote, step-down or force-promote")),
            (Request::Promote | Request::ForcePromote, true) | (Request::StepDown, false) => return dismiss(None),
            (Request::ForcePromote, false) => return dismiss(Some("there is a primary, so ask for promote")),
            (Request::StepDown, true) if others.peek().is_none() => return dismiss(Some("it has no replica")),
            (Request::StepDown, true) if others.any(|other| is_fit(&other)) => None,
            (Request::Promote, false) if is_fit(&seat) => Some(seat),
            _ => continue,
        };
        // Each attempt pauses the writes, so a request gets one.
        if let Some(failure) = recent_failure(group.situation) {
            return dismiss(Some(failure));
        }
        return switch_over(group, to);
    }
    Continue(())
}

fn recent_failure<'a>(situation: &Situation<'a>) -> Option<&'a str> {
    let status = situation.status;
    status.retry_after.as_ref().filter(|time| situation.now < time.0)?;
    let last = status.condition(RedshankStatus::PROGRESSING)?;
    (last.reason == Reason::SwitchoverFailed.name()).then_some(&last.message)
}

/// Moves the primary's role to `to`, or to the replica that a sentinel chooses.
pub fn switch_over(group: &Group, to: Option<Seat>) -> Stage {
    let names = group.situation.names;
    if let Some(failure) = recent_failure(group.situation) {
        return hold(Reason::SwitchoverFailed, failure);
    }
    let is_busy = group.views.iter().any(|(_, view)| view.failing_over);
    let (Some((from, pod)), Some((sentinel, view)), false) = (group.primary, group.candidate(), is_busy) else {
        return hold(Reason::WaitingForSentinels, "Waiting for the sentinels to be ready for a switchover");
    };
    let to = to.map(|seat| names.host(seat)).unwrap_or_default();
    let request = SwitchoverRequest { group: view.name.clone(), from: names.host(from), to };
    let sentinel = sentinel.name().to_owned();
    let step = |operation| Step::Switchover { operation, sentinel, request };
    announced(group.situation, OperationType::Switchover, pod, step)
}
