//! TLS certificates. They are read again at a CONFIG SET of any `tls-` setting, and new connections use the new ones.

use std::{fmt::Display, fs, path::PathBuf, sync::Arc};

use parking_lot::Mutex;
use redshank_config::{Config, TlsAuthClients, TlsProtocols};
use rustls::{
    RootCertStore, ServerConfig, SupportedProtocolVersion,
    crypto::CryptoProvider,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    server::WebPkiClientVerifier,
    version::{TLS12, TLS13},
};
use tokio_rustls::TlsAcceptor;

/// The setting at fault, and the cause.
type Problem = (&'static str, String);

#[derive(Clone, Default)]
pub struct Certificates {
    server: Option<Arc<ServerConfig>>,
}

pub struct Tls(Mutex<Certificates>);

fn problem<E: Display>(setting: &'static str) -> impl Fn(E) -> Problem {
    move |cause| (setting, format!("Unable to update TLS configuration: {cause}"))
}

fn required<'a>(path: &'a Option<PathBuf>, setting: &'static str) -> Result<&'a PathBuf, Problem> {
    path.as_ref().ok_or_else(|| problem(setting)("it must be set"))
}

fn certificates(path: &PathBuf, setting: &'static str) -> Result<Vec<CertificateDer<'static>>, Problem> {
    let found: Result<Vec<_>, _> = CertificateDer::pem_file_iter(path).and_then(Iterator::collect);
    let in_file = |cause: &dyn Display| problem(setting)(format!("{}: {cause}", path.display()));
    Some(found.map_err(|error| in_file(&error))?)
        .filter(|all| !all.is_empty())
        .ok_or_else(|| in_file(&"it has no PEM certificate"))
}

fn authorities(config: &Config) -> Result<RootCertStore, Problem> {
    let mut roots = RootCertStore::empty();
    if let Some(file) = &config.tls_ca_cert_file {
        roots.add_parsable_certificates(certificates(file, "tls-ca-cert-file")?);
    }
    if let Some(folder) = &config.tls_ca_cert_dir {
        for entry in fs::read_dir(folder).map_err(problem("tls-ca-cert-dir"))?.flatten() {
            roots.add_parsable_certificates(certificates(&entry.path(), "tls-ca-cert-dir").unwrap_or_default());
        }
    }
    let missing = "it or tls-ca-cert-dir must give the authority that signs the peers' certificates";
    if roots.is_empty() { Err(problem("tls-ca-cert-file")(missing)) } else { Ok(roots) }
}

fn identity(config: &Config) -> Result<(Vec<CertificateDer<'static>>, PrivateKeyDer<'static>), Problem> {
    let chain = certificates(required(&config.tls_cert_file, "tls-cert-file")?, "tls-cert-file")?;
    let file = required(&config.tls_key_file, "tls-key-file")?;
    // The parser's own errors can quote the file.
    let unreadable =
        |_| problem("tls-key-file")(format!("{} is not a readable PEM key without a password", file.display()));
    Ok((chain, PrivateKeyDer::from_pem_file(file).map_err(unreadable)?))
}

#[expect(deprecated, reason = "ring lacks only post-quantum key exchange, and builds in a fraction of the time")]
fn provider() -> Arc<CryptoProvider> {
    rustls::crypto::ring::default_provider().into()
}

fn versions(config: &Config) -> Vec<&'static SupportedProtocolVersion> {
    let is_wanted = |protocol| config.tls_protocols.is_empty() || config.tls_protocols.contains(protocol);
    let all = [(TlsProtocols::TLS_1_3, &TLS13), (TlsProtocols::TLS_1_2, &TLS12)];
    all.into_iter().filter_map(|(protocol, version)| is_wanted(protocol).then_some(version)).collect()
}

fn server_config(config: &Config) -> Result<Arc<ServerConfig>, Problem> {
    let verifying =
        || authorities(config).map(|roots| WebPkiClientVerifier::builder_with_provider(roots.into(), provider()));
    let verifier = match config.tls_auth_clients {
        TlsAuthClients::No => Ok(WebPkiClientVerifier::no_client_auth()),
        TlsAuthClients::Yes => verifying()?.build(),
        TlsAuthClients::Optional => verifying()?.allow_unauthenticated().build(),
    };
    let (verifier, (chain, key)) = (verifier.map_err(problem("tls-ca-cert-file"))?, identity(config)?);
    let builder = ServerConfig::builder_with_provider(provider()).with_protocol_versions(&versions(config));
    let builder = builder.map_err(problem("tls-protocols"))?.with_client_cert_verifier(verifier);
    builder.with_single_cert(chain, key).map(Arc::new).map_err(problem("tls-key-file"))
}

impl Tls {
    pub fn new(config: &Config) -> Result<Self, Problem> {
        Ok(Self(Mutex::new(Self::prepare(config)?)))
    }

    /// Reads the files, and changes nothing.
    pub fn prepare(config: &Config) -> Result<Certificates, Problem> {
        Ok(Certificates { server: (config.tls_port != 0).then(|| server_config(config)).transpose()? })
    }

    pub fn install(&self, certificates: Certificates) {
        *self.0.lock() = certificates;
    }

    pub fn acceptor(&self) -> Option<TlsAcceptor> {
        self.0.lock().server.clone().map(TlsAcceptor::from)
    }
}
