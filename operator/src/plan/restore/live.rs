//! A lone server copies one outside, until the spec asks for the cut-over.

use std::ops::ControlFlow::{Break, Continue};

use redshank_proto::v1::{CutOverMode, Endpoint, FollowRequest, LiveCopy};

use super::record;
use crate::{
    api::{CutOver, Durability, LiveSource, RestorePhase, RestoreStatus, SecretKey},
    build::Credential,
    manifest::text_digest,
    names::Set,
    observe::Member,
    plan::{Situation, Stage, Step, credentials::password, guards, hold, hold_for, requests},
    progress::{Progress, Reason},
    secrets::{AUTHORITIES, Hidden},
};

fn server<'a>(situation: &Situation<'a>) -> Option<&'a Member> {
    situation.seen.pods.get(&Set::SERVERS.seat(0))
}

pub fn copy(situation: &Situation, source: &LiveSource, status: &RestoreStatus) -> Stage {
    let Some(pod) = server(situation) else { return hold(Reason::WaitingForPod, "Waiting for the server") };
    let (answer, request) = (guards::answers(pod)?, request(situation, source)?);
    match (&answer.live_copy, source.cut_over) {
        (Some(LiveCopy { cut_over: true, .. }), _) if situation.outline.durability == Durability::Quorum => {
            let loaded = RestoreStatus { phase: RestorePhase::Loaded, keys: answer.keys, ..RestoreStatus::default() };
            record(loaded, Reason::Restoring, "The copy is cut over, and gets its quorum")
        }
        (Some(LiveCopy { cut_over: true, .. }), _) => {
            let complete =
                RestoreStatus { phase: RestorePhase::Complete, keys: answer.keys, ..RestoreStatus::default() };
            record(complete, Reason::Applying, "Opening the Services")
        }
        (Some(copy), Some(mode)) if copy.revision == request.revision && (copy.linked || mode == CutOver::Force) => {
            hold_for(requests::recent_failure(situation, Reason::SwitchoverFailed))?;
            let mode = match mode {
                CutOver::StopWrites => CutOverMode::StopWrites,
                CutOver::CatchUp => CutOverMode::CatchUp,
                CutOver::Force => CutOverMode::Force,
            };
            Break(Step::CutOver { pod: pod.name().to_owned(), mode })
        }
        (Some(copy), _) if copy.revision == request.revision => describe(situation, status),
        _ => Break(Step::Follow { pod: pod.name().to_owned(), request: Hidden(request) }),
    }
}

/// Reports how the copy is doing, if the server has begun one.
pub fn describe(situation: &Situation, status: &RestoreStatus) -> Stage {
    let Some(answer) = server(situation).and_then(Member::status) else { return Continue(()) };
    let Some(copy) = answer.live_copy.as_ref().filter(|copy| !copy.cut_over) else { return Continue(()) };
    let (source, is_loading) = (&copy.source, answer.phase() == redshank_proto::v1::Phase::Loading);
    let progress = match copy.linked {
        true => Progress::new(
            Reason::Copying,
            format_args!("In sync with {source}, until spec.restore.live.cutOver is set"),
        ),
        false if copy.error.is_empty() || is_loading => Progress::new(Reason::Restoring, "Receiving the source's data"),
        false => Progress::new(
            Reason::RestoreFailed,
            format_args!("spec.restore.live{}: no link to the source: {}", culprit(&copy.error), copy.error),
        ),
    };
    let lag_bytes = copy.lag_bytes.map(|bytes| if bytes < 1024 { 0 } else { 1 << bytes.ilog2() });
    Break(Step::Record(Some(RestoreStatus { lag_bytes, ..status.clone() }), progress))
}

/// The field that the source's refusal points to.
fn culprit(error: &str) -> &'static str {
    match ["NOAUTH", "WRONGPASS", "invalid password"].iter().any(|sign| error.contains(sign)) {
        true if error.contains("sentinel") => ".sentinel.passwordSecret",
        true => ".passwordSecret",
        false if error.contains("NOPERM") => ".username",
        false => "",
    }
}

fn request(situation: &Situation, source: &LiveSource) -> Stage<FollowRequest> {
    let value = |key: Option<&SecretKey>, field: &str| match key {
        Some(key) => password(situation, key, &format!("spec.restore.live.{field}: ")).map_continue(Vec::from),
        None => Continue(Vec::new()),
    };
    let endpoint = |address: &String| {
        let (host, port) = address.rsplit_once(':').unwrap_or((address, ""));
        Endpoint { host: host.trim_matches(['[', ']']).to_owned(), port: port.parse().unwrap_or_default() }
    };
    let (sentinel, authorities) = (source.sentinel.as_ref(), source.ca_secret.clone());
    let authorities = authorities.map(|name| SecretKey { name, key: AUTHORITIES.to_owned() });
    let mut request = FollowRequest {
        revision: String::new(),
        endpoints: source.address.iter().chain(sentinel.iter().flat_map(|it| &it.addresses)).map(endpoint).collect(),
        group: sentinel.map(|it| it.group.clone()).unwrap_or_default(),
        user: source.username.clone().unwrap_or_default(),
        password: value(source.password_secret.as_ref(), "passwordSecret")?,
        sentinel_password: value(sentinel.and_then(|it| it.password_secret.as_ref()), "sentinel.passwordSecret")?,
        authorities: value(authorities.as_ref(), "caSecret")?,
    };
    // With the token in it, the digest gives no way to guess the passwords.
    let token = password(situation, &Credential::token(situation.names).source, "")?;
    request.revision = text_digest(format!("{token:?}{request:?}"));
    Continue(request)
}
