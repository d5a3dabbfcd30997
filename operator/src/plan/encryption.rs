//! Turns TLS on and off under running members, and chooses the files that they use for it.
//!
//! The mode moves one step at a time, as members that are one step apart can reach each other. The StatefulSets say which
//! step has been published, and the status which is next.

use std::ops::ControlFlow::{Break, Continue};

use super::{Situation, Stage, Step, credentials, hold};
use crate::{
    api::{RedshankStatus, TlsMode, TlsStatus, Topology},
    build::{Access, Desired},
    manifest::text_digest,
    names::{Names, Set, TLS, annotation},
    observe::{Health, Member, Observed},
    progress::{Progress, Reason},
    secrets::{
        AUTHORITIES, CERTIFICATE, CLIENT_AUTHORITIES, MEMBER_FILES, PRIVATE_KEY, TLS_FILES, Values,
        certificates::{self, Fitness},
    },
};

pub fn published(names: &Names, seen: &Observed) -> Option<TlsStatus> {
    let live = seen.stateful_set(names, Set::SERVERS)?;
    if let Some(text) = annotation(&live.metadata, TLS) {
        return serde_json::from_str(text).ok();
    }
    // An older operator mounted a certificate only where TLS was required, and never one for members.
    let volumes = live.body["spec"]["template"]["spec"]["volumes"].as_array()?;
    let files = volumes.iter().find(|volume| volume["name"] == "config")?.to_string();
    let mode = if files.contains(CERTIFICATE) { TlsMode::Required } else { TlsMode::None };
    (!files.contains(MEMBER_FILES[0])).then_some(TlsStatus { mode, member_certificate: false })
}

fn toward(from: TlsMode, wanted: TlsMode) -> TlsMode {
    const MODES: [TlsMode; 4] = [TlsMode::None, TlsMode::Accepted, TlsMode::Preferred, TlsMode::Required];
    MODES[(from as isize + wanted.cmp(&from) as isize) as usize]
}

/// The stage that the members have, or are to be given now.
pub fn stage(names: &Names, wanted: TlsMode, status: &RedshankStatus, seen: &Observed) -> TlsStatus {
    let (published, next) = (published(names, seen), status.tls);
    let mode = match (published.map(|it| it.mode), next.map(|it| it.mode)) {
        (Some(published), Some(next)) if next == toward(published, wanted) => next,
        (Some(published), _) => published,
        (None, next) if !seen.pods.is_empty() => next.unwrap_or(wanted),
        (None, _) => wanted,
    };
    let member_certificate = published.iter().chain(&next).any(|it| it.member_certificate);
    TlsStatus { mode, member_certificate: member_certificate && mode != TlsMode::None }
}

/// With every member at the present stage.
pub fn advance(situation: &Situation, desired: &Desired) -> Stage {
    let (stage, wanted) = (desired.access.encryption, desired.spec.tls_mode());
    if stage.mode == wanted {
        return Continue(());
    }
    situation.seen.pods.values().try_for_each(|pod| super::guards::answers(pod).map_continue(drop))?;
    Break(Step::Encrypt(TlsStatus { mode: toward(stage.mode, wanted), ..stage }))
}

/// The digests that a member reports of these files: without a certificate for members, and with one.
pub fn digests(files: Option<&Values>) -> [String; 2] {
    let joined = |keys: &[&str]| Vec::from_iter(keys.iter().filter_map(|key| files?.get(key)).flatten().copied());
    [text_digest(joined(&TLS_FILES)), text_digest([joined(&TLS_FILES), joined(&MEMBER_FILES)].concat())]
}

/// The authorities that vouch for the certificate which clients are shown.
pub fn client_authorities(files: &Values) -> Option<&[u8]> {
    files.get(if files.get(MEMBER_FILES[0]).is_some() { CLIENT_AUTHORITIES } else { AUTHORITIES })
}

/// Adds the TLS files to the members' Secret.
pub fn add_files(situation: &Situation, access: &Access, values: Values) -> Stage<Values> {
    let Situation { names, seen, .. } = *situation;
    let (none, stage) = (Values::default(), access.encryption);
    let mounted = seen.secrets.values(&names.credentials_secret()).unwrap_or(&none);
    let Some(name) = access.certificate_secret(names) else {
        let may_read_them = |pod: &Member| pod.status().is_none_or(|status| !status.tls_digest.is_empty());
        let is_in_use = stage.mode != TlsMode::None
            || published(names, seen).is_some_and(|it| it.mode != TlsMode::None)
            || seen.pods.values().any(may_read_them);
        let keys = TLS_FILES.into_iter().chain(MEMBER_FILES).chain([CLIENT_AUTHORITIES]);
        return Continue(values.with_those_of(mounted, keys.filter(|_| is_in_use)));
    };
    let own = if access.has_own_authority() { issued(situation, access)? } else { &none };
    let Some(source) = seen.secrets.values(&name) else {
        return hold(Reason::SecretMissing, format_args!("spec.tls.secretName: Secret {name} must exist"));
    };
    let needs_own = fitness(situation, access, (&name, source), mounted)? == Fitness::Clients;
    let has_begun = published(names, seen).is_some_and(|it| it.member_certificate);
    if stage.mode != TlsMode::None && !has_begun && needs_own != stage.member_certificate {
        return Break(Step::Encrypt(TlsStatus { member_certificate: needs_own, ..stage }));
    }
    if !stage.member_certificate {
        return Continue(values.with_those_of(source, TLS_FILES));
    }

    // A member would show the new certificate to the others for as long as it has no other.
    let [_, with_own] = digests(Some(mounted));
    let lacks_own = |pod: &Member| match pod.status() {
        Some(status) => {
            !status.tls_digest.is_empty() && (mounted.get(MEMBER_FILES[0]).is_none() || status.tls_digest != with_own)
        }
        None => pod.health == Health::Serving,
    };
    let is_held_back = mounted.get(CERTIFICATE).is_some() && seen.pods.values().any(lacks_own);
    let public = if is_held_back { mounted } else { source };
    let (for_clients, file) = (client_authorities(public).unwrap_or_default(), |key| own.get(key).unwrap_or_default());
    Continue(
        values
            .with_those_of(public, [CERTIFICATE, PRIVATE_KEY])
            .with(CLIENT_AUTHORITIES, for_clients)
            .with(AUTHORITIES, [for_clients, file(AUTHORITIES)].join(&b'\n'))
            .with(MEMBER_FILES[0], file(CERTIFICATE))
            .with(MEMBER_FILES[1], file(PRIVATE_KEY)),
    )
}

/// The operator's own certificate, renewed if it is due.
fn issued<'a>(situation: &Situation<'a>, access: &Access) -> Stage<&'a Values> {
    let Situation { names, seen, now, .. } = *situation;
    credentials::is_ours(situation, &names.authority_secret())?;
    credentials::is_ours(situation, &names.certificate_secret())?;
    let authority = seen.secrets.values(&names.authority_secret());
    if certificates::needs_authority(authority, now) {
        return Break(Step::AddAuthority { old: authority.cloned(), now });
    }
    let alt_names = access.tls.as_ref().and_then(|tls| tls.alt_names.as_deref());
    let hosts = certificates::host_names(names, alt_names.unwrap_or_default());
    match seen.secrets.values(&names.certificate_secret()) {
        Some(values) if !certificates::needs_issuing(Some(values), authority, &hosts, now) => Continue(values),
        _ => Break(Step::Issue { authority: authority.cloned(), hosts, now }),
    }
}

fn fitness(
    situation: &Situation,
    access: &Access,
    (name, source): (&str, &Values),
    mounted: &Values,
) -> Stage<Fitness> {
    let refuse = |cause: &str| Break(Step::Hold(Progress::invalid("spec.tls", format_args!("Secret {name}: {cause}"))));
    let checks_clients = access.tls.as_ref().is_some_and(|tls| tls.require_client_certificate == Some(true));
    if checks_clients && source.get(AUTHORITIES).is_none() {
        return refuse("it has no ca.crt, which requireClientCertificate needs");
    }
    let is_mounted = [CERTIFICATE, PRIVATE_KEY]
        .into_iter()
        .all(|key| source.get(key).is_some() && source.get(key) == mounted.get(key))
        && source.get(AUTHORITIES) == client_authorities(mounted);
    // Only the bus cannot do with a certificate for servers alone. One that members already use may predate their own.
    let is_proven = is_mounted
        && situation.outline.topology != Topology::Cluster
        && !checks_clients
        && published(situation.names, situation.seen).is_some_and(|it| it.mode.is_used() && !it.member_certificate);
    match certificates::check(source, &certificates::server_name(situation.names), situation.now) {
        Ok(_) if is_proven => Continue(Fitness::Anyone),
        Ok(fitness) => Continue(fitness),
        // One that has run out while in use is past helping, and must not hold up a change of password.
        Err(_) if is_mounted && access.encryption.member_certificate => Continue(Fitness::Clients),
        Err(_) if is_mounted => Continue(Fitness::Anyone),
        Err(cause) => refuse(&cause),
    }
}
