//! Checks a certificate before the members get it, and issues one where the spec names none.
//!
//! An authority is replaced a year before its end. Both are then trusted, and the old one goes on signing for as long as
//! it can, so clients have months to pick up the new one.

use std::{sync::Arc, time::SystemTime};

use k8s_openapi::jiff::{SignedDuration, Timestamp};
use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair, KeyUsagePurpose,
};
use rustls::{
    RootCertStore,
    client::{verify_server_cert_signed_by_trust_anchor, verify_server_name},
    crypto::CryptoProvider,
    pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime, pem::PemObject},
    server::{ParsedCertificate, WebPkiClientVerifier},
    sign::CertifiedKey,
};
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{AUTHORITIES, CERTIFICATE, PRIVATE_KEY, Values};
use crate::{
    manifest::digest,
    names::{Names, Set},
};

const fn days(days: i64) -> SignedDuration {
    SignedDuration::from_hours(24 * days)
}

const AUTHORITY_LIFE: SignedDuration = days(3650);
const AUTHORITY_NOTICE: SignedDuration = days(365);
const CERTIFICATE_LIFE: SignedDuration = days(90);
const RENEW_AFTER: SignedDuration = days(60);
/// For clocks that are behind.
const BACKDATING: SignedDuration = SignedDuration::from_hours(1);

const ALL_AUTHORITIES: &str = "authorities.json";
/// Beside an issued certificate: when it was made, and a digest of what it was made from.
const ISSUED: &str = "issued.json";

#[derive(Deserialize, Serialize)]
struct Authority {
    name: String,
    certificate: String,
    key: String,
    /// In Unix seconds.
    expires: i64,
}

#[expect(deprecated, reason = "ring lacks only post-quantum key exchange, and builds in a fraction of the time")]
pub fn provider() -> CryptoProvider {
    Arc::unwrap_or_clone(rustls::crypto::ring::default_provider().into())
}

/// The name that the operator and its Jobs expect of every member's certificate.
pub fn server_name(names: &Names) -> String {
    names.service_host(&names.name)
}

/// Whom a sound certificate can be shown to.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fitness {
    Anyone,
    /// It names no authority, is not valid for the Service's name, or is for servers only.
    Clients,
}

/// Says why a server could not work with this Secret, or else how far it can. It quotes no key.
pub fn check(values: &Values, name: &str, now: Timestamp) -> Result<Fitness, String> {
    let pem = |key| values.get(key).ok_or(format!("it has no {key}"));
    let certificates = |key| {
        let all = CertificateDer::pem_slice_iter(pem(key)?).collect::<Result<Vec<_>, _>>().unwrap_or_default();
        if all.is_empty() { Err(format!("{key} holds no PEM certificate")) } else { Ok(all) }
    };
    let (chain, mut roots, provider) = (certificates(CERTIFICATE)?, RootCertStore::empty(), provider());
    let key =
        PrivateKeyDer::from_pem_slice(pem(PRIVATE_KEY)?).map_err(|_| "tls.key is no PEM key without a password")?;
    CertifiedKey::from_der(chain.clone(), key, &provider).map_err(|error| match error {
        rustls::Error::InconsistentKeys(_) => "tls.key is not the key of tls.crt",
        _ => "tls.key is of a kind that the server cannot use; take RSA of 2048 to 4096 bits, P-256, P-384 or Ed25519",
    })?;

    let own = ParsedCertificate::try_from(&chain[0]).map_err(|error| format!("tls.crt: {error}"))?;
    if values.get(AUTHORITIES).is_none() {
        return Ok(Fitness::Clients);
    }
    roots.add_parsable_certificates(certificates(AUTHORITIES)?);
    let now = UnixTime::since_unix_epoch(now.as_duration().unsigned_abs());
    let algorithms = provider.signature_verification_algorithms.all;
    verify_server_cert_signed_by_trust_anchor(&own, &roots, &chain[1..], now, algorithms)
        .map_err(|error| format!("ca.crt does not vouch for tls.crt: {error}"))?;
    let is_named = ServerName::try_from(name).is_ok_and(|name| verify_server_name(&own, &name).is_ok());
    let verifier = WebPkiClientVerifier::builder_with_provider(roots.into(), provider.into()).build();
    let may_call = verifier.is_ok_and(|verifier| verifier.verify_client_cert(&chain[0], &chain[1..], now).is_ok());
    Ok(if is_named && may_call { Fitness::Anyone } else { Fitness::Clients })
}

/// All that a client may call a member. They do not depend on the topology, which can change.
pub fn host_names(names: &Names, more: &[String]) -> Vec<String> {
    let services = [names.name.clone(), names.replicas_service(), names.set(Set::Sentinels)];
    let short = services.iter().flat_map(|service| [service.clone(), format!("{service}.{}", names.namespace)]);
    let pods = [Set::SERVERS, Set::Sentinels].map(|set| format!("*.{}", names.domain(set)));
    let long = services.iter().map(|service| names.service_host(service)).chain(pods);
    let other = names.cluster_domain.as_ref().filter(|domain| *domain != "cluster.local");
    let long = long.flat_map(|host| {
        let in_other = other.map(|domain| format!("{host}.{domain}"));
        [format!("{host}.cluster.local"), host].into_iter().chain(in_other)
    });
    // The last is for `kubectl port-forward`.
    short.chain(long).chain(more.iter().cloned()).chain(["localhost".to_owned()]).collect()
}

fn authorities(values: Option<&Values>, now: Timestamp) -> Vec<Authority> {
    let all = values.and_then(|values| serde_json::from_slice::<Vec<Authority>>(values.get(ALL_AUTHORITIES)?).ok());
    all.into_iter().flatten().filter(|authority| authority.expires > now.as_second()).collect()
}

fn outlasts(authority: &Authority, time: Timestamp) -> bool {
    authority.expires > time.as_second()
}

pub fn needs_authority(values: Option<&Values>, now: Timestamp) -> bool {
    !authorities(values, now).iter().any(|authority| outlasts(authority, now + AUTHORITY_NOTICE))
}

fn valid_from(mut params: CertificateParams, now: Timestamp, life: SignedDuration) -> CertificateParams {
    params.not_before = SystemTime::from(now - BACKDATING).into();
    params.not_after = SystemTime::from(now + life).into();
    params
}

fn authority_params(name: &str) -> CertificateParams {
    let mut params = CertificateParams::default();
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
    params.distinguished_name.push(DnType::CommonName, name);
    params
}

fn bundle(all: &[Authority]) -> String {
    all.iter().map(|authority| authority.certificate.as_str()).collect()
}

/// The values of the authorities' Secret, with a new one added.
pub fn add_authority(values: Option<&Values>, now: Timestamp) -> Result<Values, rcgen::Error> {
    let (name, key) = (format!("Redshank authority {}", now.as_second()), KeyPair::generate()?);
    let certificate = valid_from(authority_params(&name), now, AUTHORITY_LIFE).self_signed(&key)?.pem();
    let mut all = authorities(values, now);
    all.push(Authority { name, certificate, key: key.serialize_pem(), expires: (now + AUTHORITY_LIFE).as_second() });
    Ok(Values::default().with(AUTHORITIES, bundle(&all)).with(ALL_AUTHORITIES, json!(all).to_string()))
}

fn ingredients(authorities: &[Authority], hosts: &[String]) -> String {
    digest(json!([bundle(authorities), hosts]))
}

pub fn needs_issuing(issued: Option<&Values>, authority: Option<&Values>, hosts: &[String], now: Timestamp) -> bool {
    let note = issued.and_then(|values| serde_json::from_slice::<(i64, String)>(values.get(ISSUED)?).ok());
    note.is_none_or(|(at, made_from)| {
        at <= (now - RENEW_AFTER).as_second() || made_from != ingredients(&authorities(authority, now), hosts)
    })
}

/// The values of a new certificate's Secret.
pub fn issue(authority: Option<&Values>, hosts: &[String], now: Timestamp) -> Result<Values, rcgen::Error> {
    let all = authorities(authority, now);
    let signer =
        all.iter().find(|it| outlasts(it, now + CERTIFICATE_LIFE)).ok_or(rcgen::Error::CouldNotParseKeyPair)?;
    let issuer = Issuer::new(authority_params(&signer.name), KeyPair::from_pem(&signer.key)?);
    let (mut params, key) = (valid_from(CertificateParams::new(hosts)?, now, CERTIFICATE_LIFE), KeyPair::generate()?);
    params.distinguished_name.push(DnType::CommonName, "Redshank");
    params.use_authority_key_identifier_extension = true;
    params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
    // Members are each other's clients.
    params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
    Ok(Values::default()
        .with(CERTIFICATE, params.signed_by(&key, &issuer)?.pem())
        .with(PRIVATE_KEY, key.serialize_pem())
        .with(AUTHORITIES, bundle(&all))
        .with(ISSUED, json!([now.as_second(), ingredients(&all, hosts)]).to_string()))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::names;

    /// The start of a PKCS #8 key on the curve P-521.
    const UNUSABLE_KEY: &str =
        "-----BEGIN PRIVATE KEY-----\nMBUCAQAwEAYHKoZIzj0CAQYFK4EEACM=\n-----END PRIVATE KEY-----";
    const START: Timestamp = Timestamp::constant(1_800_000_000, 0);

    #[test]
    fn over_twenty_years_a_client_that_is_half_a_year_behind_trusts_every_certificate() {
        let (hosts, name) = (host_names(&names(), &[]), server_name(&names()));
        let (mut authority, mut issued, mut history) = (None, None::<Values>, Vec::new());
        for now in (0..250).map(|month| START + days(30 * month)) {
            if needs_authority(authority.as_ref(), now) {
                authority = Some(add_authority(authority.as_ref(), now).unwrap());
            }
            if needs_issuing(issued.as_ref(), authority.as_ref(), &hosts, now) {
                issued = Some(issue(authority.as_ref(), &hosts, now).unwrap());
            }
            let values = issued.clone().unwrap();
            history.push(values.get(AUTHORITIES).unwrap().to_vec());
            let old_trust = history[history.len().saturating_sub(7)].clone();
            assert_eq!(
                check(&values.with(AUTHORITIES, old_trust), &name, now + days(29)),
                Ok(Fitness::Anyone),
                "at {now}"
            );
        }
        history.dedup();
        assert_eq!(history.len(), 5);
    }

    #[test]
    fn each_fault_of_a_secret_is_named() {
        let make = || issue(add_authority(None, START).ok().as_ref(), &["cache.shop.svc".into()], START).unwrap();
        let (good, other) = (make(), make());
        let mixed = |key| good.clone().with(key, other.get(key).unwrap());
        for (values, name, now, cause) in [
            (good.clone().with(PRIVATE_KEY, ""), "cache.shop.svc", START, "it has no tls.key"),
            (good.clone().with(PRIVATE_KEY, UNUSABLE_KEY), "cache.shop.svc", START, "tls.key is of a kind"),
            (good.clone().with(CERTIFICATE, "text"), "cache.shop.svc", START, "tls.crt holds no PEM"),
            (good.clone().with(PRIVATE_KEY, "text"), "cache.shop.svc", START, "tls.key is no PEM key"),
            (mixed(PRIVATE_KEY), "cache.shop.svc", START, "tls.key is not the key"),
            (mixed(AUTHORITIES), "cache.shop.svc", START, "ca.crt does not vouch"),
            (good.clone(), "cache.shop.svc", START + days(91), "ca.crt does not vouch"),
        ] {
            assert!(check(&values, name, now).unwrap_err().starts_with(cause), "{cause}");
        }
        assert_eq!(check(&good, "other.shop.svc", START), Ok(Fitness::Clients));
        assert_eq!(check(&good.with(AUTHORITIES, ""), "cache.shop.svc", START), Ok(Fitness::Clients));
    }
}
