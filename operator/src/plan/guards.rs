//! Conditions without which the operator changes nothing.

use std::ops::ControlFlow::{Break, Continue};

use redshank_proto::v1::Status;

use super::{Stage, Step, hold};
use crate::{
    admin::AdminError,
    api::Topology,
    build::config,
    manifest::Kind,
    names::{ADMIN_PORT, Names, ROLE, Set},
    observe::{Member, Observed},
    progress::{Progress, Reason},
};

pub fn names_are_ours(names: &Names, seen: &Observed) -> Stage {
    let foreign = seen.objects.iter().find(|(_, live)| !names.owns(&live.metadata));
    foreign.map_or(Continue(()), |((kind, name), _)| conflict(*kind, name))
}

/// Without this, not even a label is set.
pub fn members_are_ours(names: &Names, seen: &Observed) -> Stage {
    let mut sets = seen.objects.iter().filter(|((kind, _), _)| *kind == Kind::StatefulSet);
    if let Some(((kind, name), _)) = sets.find(|(_, live)| !names.owns(&live.metadata)) {
        return conflict(*kind, name);
    }
    seen.stranger.as_ref().map_or(Continue(()), |name| conflict(Kind::Pod, name))
}

/// Refuses the changes after which the members that run and the members that start would not be one deployment.
pub fn members_stay_together(names: &Names, topology: Topology, seen: &Observed) -> Stage {
    let published = seen.published_config(names).map(|text| config::split_tail(names, text).0);
    let may_follow = |old| old == topology || (old, topology) == (Topology::Standalone, Topology::Sentinel);
    // A file that was only damaged looks like a Standalone's, so that is told by its pods, which have a fixed role.
    let template = seen.stateful_set(names, Set::SERVERS).map(|live| &live.body["spec"]["template"]);
    let has_fixed_role = template.is_some_and(|template| template["metadata"]["labels"][ROLE].is_string());
    let old =
        if has_fixed_role { Some(Topology::Standalone) } else { published.filter(|it| *it != Topology::Standalone) };
    if let Some(old) = old.filter(|old| !may_follow(*old)) {
        return hold(Reason::InvalidSpec, format_args!("spec.topology: the pods of this name run as {old:?}"));
    }
    Continue(())
}

pub fn conflict(kind: Kind, name: &str) -> Stage {
    hold(
        Reason::NameConflict,
        format_args!("metadata.name: {kind:?} {name} belongs to something else; remove it, or choose another name"),
    )
}

/// For a pod that serves: its status, without which it is left alone.
pub fn answers(pod: &Member) -> Stage<&Status> {
    pod.answer.as_ref().map_or_else(|error| Break(Step::Hold(unreachable(pod, error))), Continue)
}

pub fn unreachable(pod: &Member, error: &AdminError) -> Progress {
    let remedy = match error {
        AdminError::Token => "delete the pod, so that it reads the token again",
        _ => {
            "if that lasts, check its node and its certificate, and that no NetworkPolicy keeps the operator from that port"
        }
    };
    let message = format_args!("The operator needs port {ADMIN_PORT} of pod {}, but {error}; {remedy}", pod.name());
    Progress::new(Reason::ServerUnreachable, message)
}
