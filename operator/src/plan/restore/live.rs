//! The first server copies a server or a cluster outside, until the spec asks for the cut-over.
//!
//! It is alone meanwhile, or in a Cluster it feeds all the primaries. It does that whatever its own role, and begins anew
//! by itself when they change, so there is never a second one to stop.

use std::ops::ControlFlow::{Break, Continue};

use redshank_proto::v1::{CutOverMode, Endpoint, FollowRequest, LiveCopy, Role};

use super::{record, servers_are_empty};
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

fn keys(situation: &Situation) -> Option<u64> {
    let primaries = situation.seen.pods.values().filter(|pod| pod.role() == Some(Role::Primary));
    primaries.map(|pod| pod.status()?.keys).sum()
}

pub fn copy(situation: &Situation, source: &LiveSource, status: &RestoreStatus) -> Stage {
    let Some(pod) = server(situation) else { return hold(Reason::WaitingForPod, "Waiting for the server") };
    let (answer, request) = (guards::answers(pod)?, request(situation, source)?);
    match (&answer.live_copy, source.cut_over) {
        (Some(LiveCopy { cut_over: true, .. }), _) if situation.outline.durability == Durability::Quorum => {
            let loaded =
                RestoreStatus { phase: RestorePhase::Loaded, keys: keys(situation), ..RestoreStatus::default() };
            record(loaded, Reason::Restoring, "The copy is cut over, and gets its quorum")
        }
        (Some(LiveCopy { cut_over: true, .. }), _) => {
            let complete =
                RestoreStatus { phase: RestorePhase::Complete, keys: keys(situation), ..RestoreStatus::default() };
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
        (_, cut_over) => {
            if cut_over == Some(CutOver::Force) {
                // The source is taken to be gone, so they may be the only copy, as after a cut-over that was not recorded.
                let remedy = "To keep them, remove spec.restore; to replace them with a new copy, remove spec.restore.live.cutOver";
                servers_are_empty(situation, remedy)?;
            }
            Break(Step::Follow { pod: pod.name().to_owned(), request: Hidden(request) })
        }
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
            format_args!("spec.restore.live{}: the copy is not in sync: {}", culprit(&copy.error), copy.error),
        ),
    };
    let lag_bytes = copy.lag_bytes.map(|bytes| if bytes < 1024 { 0 } else { 1 << bytes.ilog2() });
    Break(Step::Record(Some(RestoreStatus { lag_bytes, ..status.clone() }), progress))
}

/// The field that the source's refusal points to.
fn culprit(error: &str) -> &'static str {
    match ["NOAUTH", "WRONGPASS", "invalid password"].iter().any(|sign| error.contains(sign)) {
        _ if error.starts_with("the destination") => "",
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

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use crate::{
        api::{RedshankStatus, RestorePhase},
        fixtures::World,
        manifest::Kind,
        names::Set,
        progress::Reason,
    };

    fn cluster(cut_over: Value) -> Value {
        let live = json!({"address": "old:6379", "cutOver": cut_over});
        json!({"topology": "Cluster", "shards": 2, "restore": {"live": live}})
    }

    fn is_ready(world: &World) -> bool {
        world.status.condition(RedshankStatus::READY).unwrap().status == "True"
    }

    fn may_be_replaced(world: &World) -> bool {
        let config = &world.object(Kind::ConfigMap, "cache-config")["data"]["redis.conf"];
        config.as_str().unwrap().contains("admin-load yes")
    }

    #[test]
    fn a_cluster_forms_whole_before_its_first_pod_copies_and_opens_after_the_cut_over() {
        let mut world = World::new(cluster(json!(null)));
        let log = world.run(Reason::Restoring);
        assert_eq!(log.last().unwrap(), "follow old");
        assert!(log.contains(&"attach cache-1-1 to cache-1-0".to_owned()), "{log:?}");
        world.answer().live_copy.as_mut().unwrap().linked = true;
        world.run(Reason::Copying);
        assert!(!is_ready(&world) && may_be_replaced(&world) && world.seen.pods.len() == 4);

        for (seat, pod) in &mut world.seen.pods {
            pod.answer.as_mut().unwrap().keys = Some(if seat.set == Set::Shard(0) { 3 } else { 4 });
        }
        world.edit(cluster(json!("StopWrites")));
        let log = world.run(Reason::UpToDate);
        assert!(log[0] == "cut over by StopWrites" && !log.iter().any(|it| it.starts_with("restart")), "{log:?}");
        assert!(is_ready(&world) && !may_be_replaced(&world));
        assert_eq!(
            world.status.restore.as_ref().map(|it| (it.phase, it.keys)),
            Some((RestorePhase::Complete, Some(7)))
        );
    }

    #[test]
    fn keys_that_outlast_a_forced_copy_are_not_replaced_unasked() {
        let mut world = World::new(cluster(json!(null)));
        world.run(Reason::Restoring);
        world.edit(cluster(json!("Force")));
        // Its pod has restarted, and only another shard has keys.
        world.answer().live_copy = None;
        world.says(Set::Shard(1).seat(0)).keys = Some(4);
        let message = world.settle(Reason::RestoreFailed);
        assert!(message.contains("cache-1-0 holds keys") && message.contains("remove spec.restore.live.cutOver"));
        assert!(world.answer().live_copy.is_none());

        world.edit(cluster(json!(null)));
        assert_eq!(world.run(Reason::Restoring), ["follow old"]);
    }

    #[test]
    fn a_copy_that_has_stopped_shows_its_cause_and_is_not_cut_over() {
        let mut world = World::new(cluster(json!("StopWrites")));
        world.run(Reason::Restoring);
        world.answer().live_copy.as_mut().unwrap().error = "the source is being resharded: slot 5 is open".into();
        assert_eq!(
            world.settle(Reason::RestoreFailed),
            "spec.restore.live: the copy is not in sync: the source is being resharded: slot 5 is open"
        );
        assert!(!is_ready(&world) && world.log.is_empty());

        // Its pod has restarted.
        world.answer().live_copy = None;
        assert_eq!(world.run(Reason::Restoring), ["follow old"]);
    }
}
