//! Keeps the members' users and certificate in step with the Secrets that the spec names.
//!
//! Members mount only a Secret of the operator's own, into which nothing goes unchecked, and take up a change with no
//! restart. Applications are told of a new password only once every member accepts it.

use std::ops::ControlFlow::{Break, Continue};

use redshank_proto::v1::Status;

use super::{Situation, Stage, Step, encryption, guards, hold, quorum};
use crate::{
    api::SecretKey,
    build::{Access, Credential},
    manifest::{Kind, text_digest},
    names::{CREDENTIALS, Seat, Set, annotation},
    observe::{Health, Member},
    progress::{Progress, Reason},
    secrets::{
        Values,
        users::{self, Ledger},
    },
};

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
    store(situation, &names.credentials_secret(), &encryption::add_files(situation, access, values)?)
}

/// Writes a Secret of the operator's own, unless it has these values.
fn store(situation: &Situation, name: &str, values: &Values) -> Stage {
    is_ours(situation, name)?;
    let Situation { names, seen, .. } = *situation;
    let is_owned = seen.secrets.metadata(name).is_some_and(|metadata| metadata.owner_references.is_some());
    let is_met = is_owned && seen.secrets.holds(name, values);
    super::publish(Vec::from_iter((!is_met).then(|| values.manifest(names, name))))
}

pub fn is_ours(situation: &Situation, secret: &str) -> Stage {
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
    ledger.allows_anonymous = access.allows_anonymous;
    let Situation { names, seen, .. } = *situation;
    let remaining =
        old.connections.iter().filter(|it| seen.secrets.metadata(it).is_some_and(|it| names.owns(it))).cloned();
    ledger.connections =
        access.users.iter().map(|user| names.connection_secret_of(&user.name)).chain(remaining).collect();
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

/// The digests of the users and of the certificates that members should report.
struct Digests {
    users: [String; 2],
    tls: [String; 2],
}

impl Digests {
    fn of(situation: &Situation) -> Self {
        let files = situation.seen.secrets.values(&situation.names.credentials_secret());
        let users = |set| text_digest(files.and_then(|it| it.get(users::acl_file(set))).unwrap_or_default());
        Self { users: [Set::SERVERS, Set::Sentinels].map(users), tls: encryption::digests(files) }
    }

    fn users(&self, seat: Seat) -> &String {
        &self.users[usize::from(seat.set == Set::Sentinels)]
    }

    /// Whether it says that it has other credentials than these.
    fn is_behind(&self, seat: Seat, pod: &Member) -> bool {
        pod.status().is_some_and(|Status { users_digest: users, tls_digest: tls, .. }| {
            (!users.is_empty() && users != self.users(seat)) || (!tls.is_empty() && !self.tls.contains(tls))
        })
    }
}

fn first_behind<'a>(situation: &Situation<'a>) -> Option<&'a Member> {
    let digests = Digests::of(situation);
    situation.seen.pods.iter().find(|(seat, pod)| digests.is_behind(**seat, pod)).map(|(_, pod)| pod)
}

/// A kubelet brings a pod's files up to date within a minute or two, or at once when the pod changes.
pub fn spread(situation: &Situation, access: &Access) -> Stage {
    let Situation { names, seen, now, .. } = *situation;
    let digests = Digests::of(situation);
    let version = &text_digest(digests.users.concat() + &digests.tls.concat())[..16];
    let value = format!("{version}/{}", now.as_second() / PROMPT_EVERY);
    let prompt = |(seat, pod): (&Seat, &Member)| {
        let last = annotation(&pod.metadata, CREDENTIALS);
        // It may be silent because its certificate is from an authority that has been replaced.
        let is_suspect = access.encryption.mode.is_used() && pod.answer.is_err() && pod.health == Health::Serving;
        let is_due = (digests.is_behind(*seat, pod) && last != Some(&value))
            || (is_suspect && last.is_none_or(|last| !last.starts_with(version)));
        is_due.then(|| (pod.into(), value.clone()))
    };
    let prompts: Vec<_> = seen.pods.iter().filter_map(prompt).collect();
    if !prompts.is_empty() {
        return Break(Step::Prompt(prompts));
    }
    if !have_arrived(situation) {
        return Continue(());
    }
    let login = (users::DEFAULT, password(situation, &access.password.source, "")?);
    store(
        situation,
        &names.connection_secret(),
        &connection(situation, access, Some(login).filter(|_| !access.allows_anonymous)),
    )
}

/// Whether every member that serves is known to have the published credentials.
fn have_arrived(situation: &Situation) -> bool {
    let is_unknown = |pod: &Member| pod.answer.is_err() && pod.health == Health::Serving;
    first_behind(situation).is_none() && !situation.seen.pods.values().any(is_unknown)
}

fn connection(situation: &Situation, access: &Access, login: Option<(&str, &[u8])>) -> Values {
    let files = situation.seen.secrets.values(&situation.names.credentials_secret());
    access.connection(situation.names, login, files.and_then(encryption::client_authorities))
}

/// Keeps a connection Secret for each user that the members know, and for no other.
pub fn connect_users(situation: &Situation, access: &Access) -> Stage {
    let Situation { names, seen, .. } = *situation;
    let ledger = Ledger::published(names, &seen.secrets);
    let is_wanted = |secret: &str| access.users.iter().any(|user| names.connection_secret_of(&user.name) == secret);
    let is_spare =
        |secret: &&String| !is_wanted(secret) && seen.secrets.metadata(secret).is_some_and(|it| names.owns(it));
    let spare: Vec<_> = ledger.connections.iter().filter(is_spare).map(|name| (Kind::Secret, name.clone())).collect();
    if !spare.is_empty() {
        return Break(Step::Remove(spare));
    }
    for user in access.users.iter().filter(|_| have_arrived(situation)) {
        let secret = names.connection_secret_of(&user.name);
        let password = seen.secrets.password(&user.password_secret).filter(|it| ledger.has_password(&user.name, it));
        if let Some(password) = password.filter(|_| ledger.connections.contains(&secret)) {
            store(situation, &secret, &connection(situation, access, Some((&user.name, password))))?;
        }
    }
    Continue(())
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
