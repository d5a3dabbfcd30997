//! The policy for reaching another server's client port: which addresses to try, with what TLS, and what to say first.
//! It does no I/O on a socket, so that tasks and blocking threads can share it.

use std::{
    io::{self, ErrorKind},
    net::{IpAddr, SocketAddr, TcpStream},
    sync::Arc,
    time::Duration,
};

use redshank_config::Config;
use redshank_engine::{Endpoints, Settings};
use redshank_resp::encode_request;
use redshank_sentinel::Credentials;
use rustls::{ClientConfig, pki_types::ServerName};

use super::{Net, own_name, tune};

const GREETING_TIMEOUT: Duration = Duration::from_secs(3);

/// What a server shows to another.
#[derive(Clone, Default)]
pub struct Access {
    pub login: Credentials,
    pub tls: Option<Arc<ClientConfig>>,
}

#[derive(Debug, thiserror::Error)]
pub enum DialError {
    #[error("{0}")]
    Lookup(io::Error),
    #[error("the name has no address")]
    NoAddress,
    #[error("it did not answer in time")]
    TimedOut,
    #[error("another process answers at {0}")]
    WrongMember(IpAddr),
    /// Only the error's code is kept, as the rest can quote the request.
    #[error("it answered AUTH with {code}")]
    LoginRefused { code: String },
    #[error(transparent)]
    Io(io::Error),
}

impl DialError {
    /// Whether the right server was reached, so that its other addresses would do no better.
    pub(super) fn is_final(&self) -> bool {
        matches!(self, Self::LoginRefused { .. })
    }
}

impl From<io::Error> for DialError {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            ErrorKind::WouldBlock | ErrorKind::TimedOut => Self::TimedOut,
            _ => Self::Io(error),
        }
    }
}

impl From<tokio::time::error::Elapsed> for DialError {
    fn from(_: tokio::time::error::Elapsed) -> Self {
        Self::TimedOut
    }
}

impl From<DialError> for io::Error {
    fn from(error: DialError) -> Self {
        Self::other(error)
    }
}

/// How to reach one server. It reads the settings once, so it is for one attempt.
pub struct Route<'a> {
    net: &'a Net,
    settings: Arc<Settings>,
    pub(super) host: &'a str,
    pub(super) port: u16,
    access: Access,
    /// Both ends are managed members of one deployment.
    is_member: bool,
    is_login_optional: bool,
    /// For each address.
    pub(super) connect_timeout: Duration,
    pub(super) greeting_timeout: Duration,
}

/// A request that is made before a connection is handed to its user.
#[derive(Clone, Copy)]
pub(super) enum Step {
    Check,
    Login,
    Introduce,
}

/// A dead address is given up after this long, so that the next is soon tried. Members are near each other.
pub fn connect_timeout(config: &Config) -> Duration {
    Duration::from_secs(if config.is_managed() { 1 } else { 3 })
}

impl Net {
    /// By the settings. The members of a deployment share a password unless told otherwise.
    pub fn own_access(&self) -> Access {
        let config = self.runtime.engine.settings();
        let password = match &config.primaryauth_file {
            Some(file) => redshank_config::read_password(file).unwrap_or_default(),
            None if config.primaryauth.is_empty() && config.is_managed() => config.requirepass.clone(),
            None => config.primaryauth.clone(),
        };
        Access { login: Credentials { user: config.primaryuser.clone(), password }, tls: self.tls.client_config() }
    }

    /// To a primary, a replica, a sentinel or a node of the cluster. For a managed member `host` is another member's name.
    pub fn to_peer<'a>(&'a self, host: &'a str, port: u16, access: Access) -> Route<'a> {
        let settings = self.runtime.engine.settings();
        Route {
            net: self,
            host,
            port,
            access,
            is_member: settings.is_managed(),
            is_login_optional: false,
            connect_timeout: connect_timeout(&settings),
            greeting_timeout: GREETING_TIMEOUT,
            settings,
        }
    }

    /// To any server that a client names. It uses TLS if replication does, and never shows this server's password.
    pub fn to_stranger<'a>(&'a self, host: &'a str, port: u16, patience: Duration) -> Route<'a> {
        let access = Access { login: Credentials::default(), tls: self.tls.client_config() };
        let route = self.to_peer(host, port, access).answering_within(patience);
        Route { is_member: false, connect_timeout: patience, ..route }
    }
}

impl Route<'_> {
    pub fn answering_within(self, greeting_timeout: Duration) -> Self {
        Self { greeting_timeout, ..self }
    }

    /// For a server that is no member of this deployment.
    pub fn outside(self) -> Self {
        Self { is_member: false, connect_timeout: self.connect_timeout.max(GREETING_TIMEOUT), ..self }
    }

    /// Goes on if the password is refused, as the server may need none.
    pub fn with_optional_login(self) -> Self {
        Self { is_login_optional: true, ..self }
    }

    /// Where the member was last met. It is tried before the name is looked up.
    pub(super) fn known_address(&self) -> Option<SocketAddr> {
        let ip = self.is_member.then(|| self.net.members.last_address(self.host))??;
        Some(SocketAddr::new(ip, self.port))
    }

    pub(super) fn source(&self) -> Option<IpAddr> {
        self.settings.bind_source_addr
    }

    pub(super) fn tune(&self, socket: &TcpStream) -> io::Result<Endpoints> {
        tune(socket, self.settings.tcp_keepalive)
    }

    pub(super) fn tls(&self, ip: IpAddr) -> Option<(Arc<ClientConfig>, ServerName<'static>)> {
        let name = || ServerName::try_from(self.host.to_owned()).unwrap_or(ip.into());
        self.access.tls.clone().map(|config| (config, name()))
    }

    /// Each is sent only after the last has been judged, so no password reaches a process that fails the check.
    pub(super) fn greeting(&self) -> Vec<(Step, Vec<u8>)> {
        let mut steps = Vec::new();
        let mut add = |step, words: &[&[u8]]| {
            let mut request = Vec::new();
            encode_request(&mut request, words.iter());
            steps.push((step, request));
        };
        if self.is_member {
            add(Step::Check, &[b"MEMBER", b"CHECK", self.settings.deployment_id.as_bytes(), self.host.as_bytes()]);
        }
        match (self.access.login.user.expose(), self.access.login.password.expose()) {
            (_, []) => {}
            ([], password) => add(Step::Login, &[b"AUTH", password]),
            (user, password) => add(Step::Login, &[b"AUTH", user, password]),
        }
        if let Some(own) = own_name(&self.settings).filter(|_| self.is_member) {
            add(Step::Introduce, &[b"MEMBER", b"AT", own.as_bytes()]);
        }
        steps
    }

    /// Judges a step's answer, which is a status or the text of an error. It gives a fault that is let pass, if any.
    pub(super) fn judge(
        &self,
        step: Step,
        answer: Result<&[u8], &[u8]>,
        ip: IpAddr,
    ) -> Result<Option<DialError>, DialError> {
        match (step, answer) {
            (Step::Check, Ok(b"OK")) => self.net.members.note_address(self.host, ip),
            (Step::Check, _) => return Err(DialError::WrongMember(ip)),
            (Step::Login, Err(text)) => {
                let code = String::from_utf8_lossy(text).split(' ').next().unwrap_or_default().to_owned();
                let refusal = DialError::LoginRefused { code };
                return if self.is_login_optional { Ok(Some(refusal)) } else { Err(refusal) };
            }
            (Step::Login | Step::Introduce, _) => {}
        }
        Ok(None)
    }
}
