//! TLS certificates. They can be read again while the server runs, and new connections use the new ones.

use std::{fmt::Display, fs, path::PathBuf, sync::Arc};

use parking_lot::Mutex;
use redshank_config::{Config, TlsAuthClients, TlsProtocols};
use rustls::{
    ClientConfig, DigitallySignedStruct, RootCertStore, ServerConfig, SignatureScheme, SupportedProtocolVersion,
    client::{
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
        verify_server_cert_signed_by_trust_anchor,
    },
    crypto::{CryptoProvider, WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature},
    pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime, pem::PemObject},
    server::{ParsedCertificate, WebPkiClientVerifier},
    version::{TLS12, TLS13},
};
use tokio_rustls::TlsAcceptor;

/// The setting at fault, and the cause.
pub type Problem = (&'static str, String);

#[derive(Clone, Default)]
pub struct Certificates {
    server: Option<Arc<ServerConfig>>,
    /// For the link to a primary.
    client: Option<Arc<ClientConfig>>,
    /// For the cluster bus, which has no other authentication, and so always asks for a certificate.
    bus: Option<(Arc<ServerConfig>, Arc<ClientConfig>)>,
    /// For the admin API, whose callers show a token.
    admin: Option<Arc<ServerConfig>>,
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

/// A file, if it is set, and its setting.
type Named<'a> = (&'a Option<PathBuf>, &'static str);

fn identity(
    (chain, chain_setting): Named,
    (key, key_setting): Named,
) -> Result<(Vec<CertificateDer<'static>>, PrivateKeyDer<'static>), Problem> {
    let (chain, file) = (certificates(required(chain, chain_setting)?, chain_setting)?, required(key, key_setting)?);
    // The parser's own errors can quote the file.
    let unreadable =
        |_| problem(key_setting)(format!("{} is not a readable PEM key without a password", file.display()));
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

fn server_config(config: &Config, asks: TlsAuthClients) -> Result<Arc<ServerConfig>, Problem> {
    let verifying =
        || authorities(config).map(|roots| WebPkiClientVerifier::builder_with_provider(roots.into(), provider()));
    let verifier = match asks {
        TlsAuthClients::No => Ok(WebPkiClientVerifier::no_client_auth()),
        TlsAuthClients::Yes => verifying()?.build(),
        TlsAuthClients::Optional => verifying()?.allow_unauthenticated().build(),
    };
    let (verifier, (chain, key)) = (
        verifier.map_err(problem("tls-ca-cert-file"))?,
        identity((&config.tls_cert_file, "tls-cert-file"), (&config.tls_key_file, "tls-key-file"))?,
    );
    let builder = ServerConfig::builder_with_provider(provider()).with_protocol_versions(&versions(config));
    let builder = builder.map_err(problem("tls-protocols"))?.with_client_cert_verifier(verifier);
    builder.with_single_cert(chain, key).map(Arc::new).map_err(problem("tls-key-file"))
}

fn client_config(config: &Config) -> Result<Arc<ClientConfig>, Problem> {
    let verifier = AnyName { roots: authorities(config)?, algorithms: provider().signature_verification_algorithms };
    let builder = ClientConfig::builder_with_provider(provider()).with_protocol_versions(&versions(config));
    let builder =
        builder.map_err(problem("tls-protocols"))?.dangerous().with_custom_certificate_verifier(Arc::new(verifier));
    let (chain, key) = match (&config.tls_client_cert_file, &config.tls_cert_file) {
        (None, None) => return Ok(Arc::new(builder.with_no_client_auth())),
        (None, own) => identity((own, "tls-cert-file"), (&config.tls_key_file, "tls-key-file"))?,
        (other, _) => identity((other, "tls-client-cert-file"), (&config.tls_client_key_file, "tls-client-key-file"))?,
    };
    builder.with_client_auth_cert(chain, key).map(Arc::new).map_err(problem("tls-client-key-file"))
}

/// For a server of another deployment. `checks_name` is for one that is reached by a name that its certificate should bear.
pub fn outside_config(authorities: &[u8], checks_name: bool) -> Result<Arc<ClientConfig>, String> {
    let mut roots = RootCertStore::empty();
    if roots.add_parsable_certificates(CertificateDer::pem_slice_iter(authorities).flatten()).0 == 0 {
        return Err("the authorities hold no PEM certificate".into());
    }
    let builder = ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
    let builder = builder.map_err(|error| error.to_string())?;
    let builder = if checks_name {
        builder.with_root_certificates(roots)
    } else {
        let verifier = AnyName { roots, algorithms: provider().signature_verification_algorithms };
        builder.dangerous().with_custom_certificate_verifier(Arc::new(verifier))
    };
    Ok(Arc::new(builder.with_no_client_auth()))
}

/// Trusts a primary whose certificate the configured authority has signed, whatever name it bears. Redis does the same,
/// so the certificates of existing deployments seldom name the addresses that replicas are given.
#[derive(Debug)]
struct AnyName {
    roots: RootCertStore,
    algorithms: WebPkiSupportedAlgorithms,
}

type Verdict<T> = Result<T, rustls::Error>;

impl ServerCertVerifier for AnyName {
    fn verify_server_cert(
        &self,
        own: &CertificateDer,
        chain: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        now: UnixTime,
    ) -> Verdict<ServerCertVerified> {
        verify_server_cert_signed_by_trust_anchor(
            &ParsedCertificate::try_from(own)?,
            &self.roots,
            chain,
            now,
            self.algorithms.all,
        )?;
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        own: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Verdict<HandshakeSignatureValid> {
        verify_tls12_signature(message, own, signed, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        own: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Verdict<HandshakeSignatureValid> {
        verify_tls13_signature(message, own, signed, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

impl Tls {
    pub fn new(config: &Config) -> Result<Self, Problem> {
        Ok(Self(Mutex::new(Self::prepare(config)?)))
    }

    /// Reads the files, and changes nothing.
    pub fn prepare(config: &Config) -> Result<Certificates, Problem> {
        let server = (config.tls_port != 0).then(|| server_config(config, config.tls_auth_clients)).transpose()?;
        let bus = || Ok((server_config(config, TlsAuthClients::Yes)?, client_config(config)?));
        let bus = (config.cluster_enabled && config.tls_cluster).then(bus).transpose()?;
        let mut admin = config.admin_tls.then(|| server_config(config, TlsAuthClients::No)).transpose()?;
        admin.iter_mut().for_each(|admin| Arc::make_mut(admin).alpn_protocols = vec![b"h2".into()]);
        Ok(Certificates {
            server,
            bus,
            admin,
            client: config.tls_replication.then(|| client_config(config)).transpose()?,
        })
    }

    pub fn install(&self, certificates: Certificates) {
        *self.0.lock() = certificates;
    }

    pub fn client_config(&self) -> Option<Arc<ClientConfig>> {
        self.0.lock().client.clone()
    }

    pub fn bus_configs(&self) -> Option<(Arc<ServerConfig>, Arc<ClientConfig>)> {
        self.0.lock().bus.clone()
    }

    pub fn admin_acceptor(&self) -> Option<TlsAcceptor> {
        self.0.lock().admin.clone().map(TlsAcceptor::from)
    }

    pub fn acceptor(&self) -> Option<TlsAcceptor> {
        self.0.lock().server.clone().map(TlsAcceptor::from)
    }
}
