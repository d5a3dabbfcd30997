//! Keeps the members' users and certificate in step with the Secrets that the spec names.
//!
//! Members mount only a Secret of the operator's own, into which nothing goes unchecked, and take up a change with no
//! restart. Applications are told of a new password only once every member accepts it.

use std::ops::ControlFlow::{Break, Continue};

use super::{Situation, Stage, Step, guards, hold, quorum};
use crate::{
    api::SecretKey,
    build::{Access, Credential},
    manifest::{Kind, text_digest},
    names::{CREDENTIALS, Seat, Set, annotation},
    observe::{Health, Member},
    progress::{Progress, Reason},
    secrets::{
        AUTHORITIES, CERTIFICATE, PRIVATE_KEY, Values, certificates,
        users::{self, Ledger},
    },
};

const TLS_FILES: [&str; 3] = [CERTIFICATE, PRIVATE_KEY, AUTHORITIES];
/// A kubelet that is prompted before it has heard of the new Secret is prompted again after this many seconds.
const PROMPT_EVERY: i64 = 5;

pub fn publish(situation: &Situation, access: &Access) -> Stage {
    let Situation { names, seen, .. } = *situation;
    let old = Ledger::published(names, &seen.secrets);
    generate(situation, access, &old)?;
    let mut values = ledger(situation, access, &old)?.write(
        Values::default(),
        situation.outline.topology,
        quorum::is_in_use(situation),
    );
    let token = password(situation, &access.token.source, "")?;
    for set in [Set::SERVERS, Set::Sentinels] {
        values = values.with(users::password_file(set), users::member_password(token, set));
    }
    if let Some(source) = certificate(situation, access)? {
        values =
            TLS_FILES.into_iter().fold(values, |values, key| values.with(key, source.get(key).unwrap_or_default()));
    }
    store(situation, &names.credentials_secret(), &values)
}

/// Writes a Secret of the operator's own, unless it has these values.
fn store(situation: &Situation, name: &str, values: &Values) -> Stage {
    is_ours(situation, name)?;
    let Situation { names, seen, .. } = *situation;
    let is_owned = seen.secrets.metadata(name).is_some_and(|metadata| metadata.owner_references.is_some());
    let is_met = is_owned && seen.secrets.values(name).is_some_and(|live| live.contains(values));
    super::publish(Vec::from_iter((!is_met).then(|| values.manifest(names, name))))
}

fn is_ours(situation: &Situation, secret: &str) -> Stage {
    match situation.seen.secrets.metadata(secret) {
        Some(metadata) if !situation.names.owns(metadata) => guards::conflict(Kind::Secret, secret),
        _ => Continue(()),
    }
}

/// A credential is generated once. If it goes missing while in use, a new one would lock every client out.
fn generate(situation: &Situation, access: &Access, published: &Ledger) -> Stage {
    let Situation { names, seen, .. } = *situation;
    let has_members = seen.stateful_set(names, Set::SERVERS).is_some();
    let is_mounted = published.password_secret.as_ref().map_or(has_members, |it| *it == access.password.source);
    let mut absent = Vec::new();
    for (Credential { source, generated }, is_in_use) in
        [(&access.password, has_members && is_mounted), (&access.token, has_members)]
    {
        if *generated && !is_in_use {
            is_ours(situation, &source.name)?;
            absent.extend(seen.secrets.metadata(&source.name).is_none().then(|| source.clone()));
        }
    }
    if absent.is_empty() { Continue(()) } else { Break(Step::Generate(absent)) }
}

/// `field` is what to blame, with its colon.
pub fn password<'a>(situation: &Situation<'a>, source: &SecretKey, field: &str) -> Stage<&'a [u8]> {
    let (name, key) = (&source.name, &source.key);
    let missing =
        || hold(Reason::SecretMissing, format_args!("{field}Secret {name} must exist, with a value under {key}"));
    situation.seen.secrets.password(source).map_or_else(missing, Continue)
}

fn ledger(situation: &Situation, access: &Access, old: &Ledger) -> Stage<Ledger> {
    let (mut ledger, grace) = (Ledger::default(), access.grace(situation.now));
    ledger.password_secret = Some(access.password.source.clone());
    let field = if access.password.generated { "" } else { "spec.auth.passwordSecret: " };
    ledger.carry(old, (users::DEFAULT, None), password(situation, &access.password.source, field)?, grace);
    let token = password(situation, &access.token.source, "")?;
    for set in [Set::SERVERS, Set::Sentinels] {
        ledger.carry(old, (users::member_user(set), None), users::member_password(token, set).as_bytes(), grace);
    }
    // A pod could not start with a rule that is wrong, so new rules wait until a server has seen them.
    let verdict = situation.seen.user_objections.as_deref();
    if let Some([problem, ..]) = verdict {
        let field = format!("spec.auth.users[{}].rules", problem.line.saturating_sub(1));
        return Break(Step::Hold(Progress::invalid(&field, &problem.message)));
    }
    for (index, user) in access.users.iter().enumerate() {
        let password =
            password(situation, &user.password_secret, &format!("spec.auth.users[{index}].passwordSecret: "))?;
        if let Some(rules) = if verdict.is_some() { Some(user.rules.as_str()) } else { old.rules(&user.name) } {
            ledger.carry(old, (&user.name, Some(rules)), password, grace);
        }
    }
    Continue(ledger)
}

fn certificate<'a>(situation: &Situation<'a>, access: &Access) -> Stage<Option<&'a Values>> {
    let Situation { names, seen, now, .. } = *situation;
    let (Some(tls), Some(name)) = (&access.tls, access.certificate_secret(names)) else { return Continue(None) };
    let values = seen.secrets.values(&name);
    if tls.secret_name.is_none() {
        is_ours(situation, &names.authority_secret())?;
        is_ours(situation, &name)?;
        let authority = seen.secrets.values(&names.authority_secret());
        let hosts = certificates::host_names(names, tls.alt_names.as_deref().unwrap_or_default());
        if certificates::needs_authority(authority, now) {
            return Break(Step::AddAuthority { old: authority.cloned(), now });
        }
        if certificates::needs_issuing(values, authority, &hosts, now) {
            return Break(Step::Issue { authority: authority.cloned(), hosts, now });
        }
    }
    let Some(values) = values else {
        return hold(Reason::SecretMissing, format_args!("spec.tls.secretName: Secret {name} must exist"));
    };
    // One that has run out while in use is past helping, and must not hold up a change of password.
    let published = |key| seen.secrets.get(&names.credentials_secret(), key);
    let is_in_use = TLS_FILES.into_iter().all(|key| values.get(key).is_some() && values.get(key) == published(key));
    match if is_in_use { Ok(()) } else { certificates::check(values, &certificates::server_name(names), now) } {
        Ok(()) => Continue(Some(values)),
        Err(cause) => Break(Step::Hold(Progress::invalid("spec.tls", format_args!("Secret {name}: {cause}")))),
    }
}

/// The digests of its users and of its certificate that a member should report.
pub fn digests(situation: &Situation, set: Set) -> (String, String) {
    let file = |key| situation.seen.secrets.get(&situation.names.credentials_secret(), key).unwrap_or_default();
    (text_digest(file(users::acl_file(set))), text_digest(TLS_FILES.map(file).concat()))
}

/// Whether it says that it has other credentials than the published ones.
fn is_behind(situation: &Situation, seat: Seat, pod: &Member) -> bool {
    let (users, tls) = digests(situation, seat.set);
    let differs = |reported: &str, wanted: &str| !reported.is_empty() && reported != wanted;
    pod.status().is_some_and(|status| differs(&status.users_digest, &users) || differs(&status.tls_digest, &tls))
}

fn first_behind<'a>(situation: &Situation<'a>) -> Option<&'a Member> {
    situation.seen.pods.iter().find(|(seat, pod)| is_behind(situation, **seat, pod)).map(|(_, pod)| pod)
}

/// A kubelet brings a pod's files up to date within a minute or two, or at once when the pod changes.
pub fn spread(situation: &Situation, access: &Access) -> Stage {
    let Situation { names, seen, now, .. } = *situation;
    let prompt = |(seat, pod): (&Seat, &Member)| {
        let version = text_digest(<[String; 2]>::from(digests(situation, seat.set)).concat())[..16].to_owned();
        let (value, last) =
            (format!("{version}/{}", now.as_second() / PROMPT_EVERY), annotation(&pod.metadata, CREDENTIALS));
        // It may be silent because its certificate is from an authority that has been replaced.
        let is_suspect = access.tls.is_some() && pod.answer.is_err() && pod.health == Health::Serving;
        let is_due = (is_behind(situation, *seat, pod) && last != Some(&value))
            || (is_suspect && last.is_none_or(|last| !last.starts_with(&version)));
        is_due.then(|| (pod.into(), value))
    };
    let prompts: Vec<_> = seen.pods.iter().filter_map(prompt).collect();
    if !prompts.is_empty() {
        return Break(Step::Prompt(prompts));
    }
    let is_unknown = |pod: &Member| pod.answer.is_err() && pod.health == Health::Serving;
    if first_behind(situation).is_some() || seen.pods.values().any(is_unknown) {
        return Continue(());
    }
    let authorities = seen.secrets.get(&names.credentials_secret(), AUTHORITIES);
    let connection = access.connection(names, password(situation, &access.password.source, "")?, authorities);
    store(situation, &names.connection_secret(), &connection)
}

pub fn await_members(situation: &Situation, access: &Access) -> Stage {
    if let Some(pod) = first_behind(situation) {
        return hold(Reason::WaitingForPod, format_args!("Waiting for pod {} to take the new credentials", pod.name()));
    }
    if !Ledger::published(situation.names, &situation.seen.secrets).has_rules_of(&access.users) {
        situation.seen.examiner().map_or(Continue(()), |pod| guards::answers(pod).map_continue(drop))?;
        return hold(Reason::WaitingForPod, "Waiting for a server to check spec.auth.users");
    }
    Continue(())
}
