//! Conditions without which the operator changes nothing.

use std::ops::ControlFlow::{Break, Continue};

use super::{Stage, Step, hold};
use crate::{
    admin::AdminError,
    build::{Credential, Desired},
    manifest::Kind,
    names::{ADMIN_PORT, Names},
    observe::{Answers, Observed},
    progress::Reason,
};

pub fn names_are_ours(names: &Names, seen: &Observed) -> Stage {
    if let Some(((kind, name), _)) = seen.objects.iter().find(|(_, live)| !names.owns(&live.metadata)) {
        return conflict(*kind, name);
    }
    match &seen.pod {
        Some(pod) if !names.labelled(&pod.metadata) => conflict(Kind::Pod, &names.pod()),
        _ => Continue(()),
    }
}

pub fn conflict(kind: Kind, name: &str) -> Stage {
    hold(
        Reason::NameConflict,
        format_args!("metadata.name: {kind:?} {name} belongs to something else; remove it, or choose another name"),
    )
}

/// A credential is generated once. If it goes missing while in use, a new one would lock every client out.
pub fn credentials_exist(names: &Names, desired: &Desired, seen: &Observed) -> Stage {
    let mut absent = Vec::new();
    for (Credential { source, generated }, state) in
        [(&desired.password, &seen.password), (&desired.token, &seen.token)]
    {
        let is_new = *generated && !is_mounted(&source.name, desired, seen);
        match state {
            None if is_new => absent.push(source.clone()),
            Some(state) if is_new && !names.owns(&state.metadata) => conflict(Kind::Secret, &source.name)?,
            Some(state) if state.has_value => {}
            _ => {
                let field = if *generated { "" } else { "spec.auth.passwordSecret: " };
                let (name, key) = (&source.name, &source.key);
                hold(Reason::SecretMissing, format_args!("{field}Secret {name} must exist, with a value under {key}"))?
            }
        }
    }
    if absent.is_empty() { Continue(()) } else { Break(Step::Generate(absent)) }
}

fn is_mounted(secret: &str, desired: &Desired, seen: &Observed) -> bool {
    let Some(live) = seen.live(&desired.stateful_set) else { return false };
    let volumes = live.body["spec"]["template"]["spec"]["volumes"].as_array().into_iter().flatten();
    let mut sources = volumes.filter_map(|volume| volume["projected"]["sources"].as_array()).flatten();
    sources.any(|source| source["secret"]["name"] == secret)
}

/// For a pod that serves: its answers, without which it is left alone.
pub fn server_answers<'a>(names: &Names, seen: &'a Observed) -> Stage<&'a Answers> {
    let error = match &seen.answers {
        Some(Ok(answers)) => return Continue(answers),
        Some(Err(error)) => error,
        None => &AdminError::Unavailable,
    };
    let remedy = match error {
        AdminError::Token => "delete the pod, so that it reads the token again",
        _ => "check that no NetworkPolicy keeps the operator from that port",
    };
    let pod = names.pod();
    hold(
        Reason::ServerUnreachable,
        format_args!("The change needs port {ADMIN_PORT} of pod {pod}, but {error}; {remedy}"),
    )
}
