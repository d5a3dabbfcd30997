//! TLS certificates. They can be read again while the server runs, and new connections use the new ones.

use std::{fmt::Display, fs, io, path::PathBuf, sync::Arc, time::Duration};

use redshank_config::{Config, Secret, TlsAuthClients, TlsProtocols, read_lines};
use rustls::{
    ClientConfig, DigitallySignedStruct, RootCertStore, ServerConfig, SignatureScheme, SupportedProtocolVersion,
    client::{
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
        verify_server_cert_signed_by_trust_anchor,
    },
    crypto::{CryptoProvider, WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature},
    pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime, pem::PemObject},
    server::{ClientHello, ParsedCertificate, ResolvesServerCert, WebPkiClientVerifier},
    sign::CertifiedKey,
    version::{TLS12, TLS13},
};
use tokio::{net::TcpStream, sync::watch, time::timeout};
use tokio_rustls::TlsAcceptor;

use super::{Stream, private_key, sessions};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// The first byte that a TLS client sends. No request, bus packet or HTTP/2 preface begins with it.
const HANDSHAKE_RECORD: u8 = 0x16;
/// The application protocol by which a server asks another for its `tls-member-cert-file`.
const MEMBER_PROTOCOL: &[u8] = b"redshank-member";

/// The setting at fault, and the cause.
pub type Problem = (&'static str, String);

#[derive(Clone, Default)]
pub struct Certificates {
    server: Option<Arc<ServerConfig>>,
    /// For the link to a primary.
    client: Option<Arc<ClientConfig>>,
    /// For the cluster bus, which has no other authentication, and so always asks for a certificate.
    bus_server: Option<Arc<ServerConfig>>,
    bus_client: Option<Arc<ClientConfig>>,
    /// For the admin API, whose callers show a token.
    admin: Option<Arc<ServerConfig>>,
    is_optional: bool,
}

pub struct Tls(watch::Sender<Certificates>);

/// Where a connection has arrived.
#[derive(Clone, Copy)]
pub enum Port {
    Clients,
    /// `port` and `tls-port` in one.
    Shared,
    Bus,
    Admin,
}

/// Shows members their own certificate, and everybody else the public one.
#[derive(Debug)]
struct ByPeer {
    public: Arc<CertifiedKey>,
    member: Option<Arc<CertifiedKey>>,
}

impl ResolvesServerCert for ByPeer {
    fn resolve(&self, hello: ClientHello) -> Option<Arc<CertifiedKey>> {
        let is_member = hello.alpn().is_some_and(|mut protocols| protocols.any(|it| it == MEMBER_PROTOCOL));
        Some(self.member.as_ref().filter(|_| is_member).unwrap_or(&self.public).clone())
    }
}

fn problem<E: Display>(setting: &'static str) -> impl Fn(E) -> Problem {
    move |cause| (setting, format!("Unable to update TLS configuration: {cause}"))
}

fn required<'a>(path: &'a Option<PathBuf>, setting: &'static str) -> Result<&'a PathBuf, Problem> {
    path.as_ref().ok_or_else(|| problem(setting)("it must be set"))
}

fn certificates(path: &PathBuf, setting: &'static str) -> Result<Vec<CertificateDer<'static>>, Problem> {
    let in_file = |cause: &dyn Display| problem(setting)(format!("{}: {cause}", path.display()));
    let text = read_lines(path).map_err(|error| in_file(&error))?;
    let found: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(&text).collect();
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
    password: &Secret,
) -> Result<(Vec<CertificateDer<'static>>, PrivateKeyDer<'static>), Problem> {
    let (chain, file) = (certificates(required(chain, chain_setting)?, chain_setting)?, required(key, key_setting)?);
    let text = read_lines(file).map_err(|error| problem(key_setting)(format!("{}: {error}", file.display())))?;
    let key = private_key::parse(&text, password);
    Ok((chain, key.map_err(|error| problem(key_setting)(format!("{} {error}", file.display())))?))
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

fn certified(config: &Config, chain: Named, key: Named) -> Result<Arc<CertifiedKey>, Problem> {
    let (certificates, private) = identity(chain, key, &config.tls_key_file_pass)?;
    CertifiedKey::from_der(certificates, private, &provider()).map(Arc::new).map_err(problem(key.1))
}

fn member_files(config: &Config) -> Option<(Named<'_>, Named<'_>)> {
    let files =
        ((&config.tls_member_cert_file, "tls-member-cert-file"), (&config.tls_member_key_file, "tls-member-key-file"));
    config.tls_member_cert_file.is_some().then_some(files)
}

fn server_config(config: &Config, port: Port) -> Result<Arc<ServerConfig>, Problem> {
    let asks = match port {
        Port::Clients | Port::Shared => config.tls_auth_clients,
        Port::Bus => TlsAuthClients::Yes,
        Port::Admin => TlsAuthClients::No,
    };
    let verifying =
        || authorities(config).map(|roots| WebPkiClientVerifier::builder_with_provider(roots.into(), provider()));
    let verifier = match asks {
        TlsAuthClients::No => Ok(WebPkiClientVerifier::no_client_auth()),
        TlsAuthClients::Yes => verifying()?.build(),
        TlsAuthClients::Optional => verifying()?.allow_unauthenticated().build(),
    };
    let verifier = verifier.map_err(problem("tls-ca-cert-file"))?;
    let public = certified(config, (&config.tls_cert_file, "tls-cert-file"), (&config.tls_key_file, "tls-key-file"))?;
    let resolver = match (port, member_files(config).map(|(chain, key)| certified(config, chain, key)).transpose()?) {
        (Port::Bus | Port::Admin, Some(member)) => ByPeer { public: member, member: None },
        (_, member) => ByPeer { public, member },
    };
    let builder = ServerConfig::builder_with_provider(provider()).with_protocol_versions(&versions(config));
    let builder = builder.map_err(problem("tls-protocols"))?.with_client_cert_verifier(verifier);
    let mut server = builder.with_cert_resolver(Arc::new(resolver));
    sessions::configure(&mut server, config).map_err(problem("tls-session-caching"))?;
    Ok(Arc::new(server))
}

fn client_config(config: &Config) -> Result<Arc<ClientConfig>, Problem> {
    let verifier = AnyName { roots: authorities(config)?, algorithms: provider().signature_verification_algorithms };
    let builder = ClientConfig::builder_with_provider(provider()).with_protocol_versions(&versions(config));
    let builder =
        builder.map_err(problem("tls-protocols"))?.dangerous().with_custom_certificate_verifier(Arc::new(verifier));
    if let Some((chain_file, key_file)) = member_files(config) {
        let (chain, key) = identity(chain_file, key_file, &config.tls_key_file_pass)?;
        let mut client = builder.with_client_auth_cert(chain, key).map_err(problem(key_file.1))?;
        client.alpn_protocols = vec![MEMBER_PROTOCOL.into()];
        return Ok(Arc::new(client));
    }
    let (chain, key) = match (&config.tls_client_cert_file, &config.tls_cert_file) {
        (None, None) => return Ok(Arc::new(builder.with_no_client_auth())),
        (None, own) => {
            identity((own, "tls-cert-file"), (&config.tls_key_file, "tls-key-file"), &config.tls_key_file_pass)?
        }
        (other, _) => identity(
            (other, "tls-client-cert-file"),
            (&config.tls_client_key_file, "tls-client-key-file"),
            &config.tls_client_key_file_pass,
        )?,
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
        Ok(Self(watch::Sender::new(Self::prepare(config)?)))
    }

    /// Reads the files, and changes nothing.
    pub fn prepare(config: &Config) -> Result<Certificates, Problem> {
        let server = (config.tls_port != 0).then(|| server_config(config, Port::Clients)).transpose()?;
        let bus_accepts = config.cluster_enabled && (config.tls_cluster || config.tls_optional);
        let mut admin = config.admin_tls.then(|| server_config(config, Port::Admin)).transpose()?;
        admin.iter_mut().for_each(|admin| Arc::make_mut(admin).alpn_protocols = vec![b"h2".into()]);
        Ok(Certificates {
            server,
            bus_server: bus_accepts.then(|| server_config(config, Port::Bus)).transpose()?,
            bus_client: (config.cluster_enabled && config.tls_cluster).then(|| client_config(config)).transpose()?,
            is_optional: config.tls_optional,
            admin,
            client: config.tls_replication.then(|| client_config(config)).transpose()?,
        })
    }

    pub fn install(&self, certificates: Certificates) {
        self.0.send_replace(certificates);
    }

    pub fn client_config(&self) -> Option<Arc<ClientConfig>> {
        self.0.borrow().client.clone()
    }

    pub fn bus_client_config(&self) -> Option<Arc<ClientConfig>> {
        self.0.borrow().bus_client.clone()
    }

    /// Resolves once the bus may have no link without TLS.
    pub async fn required_on_bus(&self) {
        let _ = self.0.subscribe().wait_for(|it| it.bus_server.is_some() && !it.is_optional).await;
    }

    /// Shakes hands, if the port calls for that or lets the peer choose it.
    pub async fn accept(&self, port: Port, socket: TcpStream) -> io::Result<Stream> {
        let is_optional = self.0.borrow().is_optional;
        if is_optional && !matches!(port, Port::Clients) {
            // A client with TLS speaks at once.
            let mut first = [0];
            timeout(HANDSHAKE_TIMEOUT, socket.peek(&mut first)).await.unwrap_or(Ok(0))?;
            if first != [HANDSHAKE_RECORD] && self.0.borrow().is_optional {
                return Ok(Stream::Tcp(socket));
            }
        }
        let config = match (port, &*self.0.borrow()) {
            (Port::Clients, it) => Some(it.server.clone().ok_or_else(|| io::Error::other("TLS has been turned off"))?),
            (Port::Shared, it) => it.server.clone(),
            (Port::Bus, it) => it.bus_server.clone(),
            (Port::Admin, it) => it.admin.clone(),
        };
        let Some(config) = config else { return Ok(Stream::Tcp(socket)) };
        let stream = timeout(HANDSHAKE_TIMEOUT, TlsAcceptor::from(config).accept(socket)).await??;
        Ok(Stream::Tls(Box::new(stream.into())))
    }
}
