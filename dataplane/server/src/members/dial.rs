//! A connection to another server's RESP port, from a task. Names are resolved off its thread.

use std::{
    io,
    net::{IpAddr, SocketAddr},
    time::Duration,
};

use redshank_config::{Config, HostPort};
use redshank_resp::{Answer, encode_request};
use redshank_sentinel::Credentials;
use rustls::pki_types::ServerName;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpStream, lookup_host},
    time::timeout,
};
use tokio_rustls::TlsConnector;

use super::{auth_request, link_tls, own_name};
use crate::{
    connection::{Stream, tune},
    server::Server,
};

const LOOKUP_TIMEOUT: Duration = Duration::from_secs(5);
const GREETING_TIMEOUT: Duration = Duration::from_secs(3);
const MAX_ANSWER: usize = 4 << 20;

pub struct Connection {
    stream: Stream,
    input: Vec<u8>,
    /// How much of the input has been taken.
    taken: usize,
    pub own_ip: IpAddr,
    pub remote_ip: IpAddr,
    /// The code of the error with which it refused the password, if it did. It may need none.
    pub login_error: Option<String>,
}

/// A dead address is given up after this long, so that the next is soon tried. Members are near each other.
pub fn connect_timeout(config: &Config) -> Duration {
    Duration::from_secs(if config.is_managed() { 1 } else { 3 })
}

/// What a managed member first asks of a process that should be the member `name`.
pub fn check_request<'a>(config: &'a Config, name: &'a str) -> Option<[&'a str; 4]> {
    config.is_managed().then_some(["MEMBER", "CHECK", &config.deployment_id, name])
}

/// Connects, with TLS if `tls-replication` is on, and logs in. A managed member first checks whom it has reached.
pub async fn connect(server: &Server, to: &HostPort, credentials: &Credentials) -> io::Result<Connection> {
    let known = server.members.last_address(&to.host).map(|ip| SocketAddr::new(ip, to.port));
    let mut outcome = Err(io::Error::other("the name has no address"));
    if let Some(address) = known {
        outcome = open(server, to, address, credentials).await;
    }
    if outcome.is_err() {
        for address in timeout(LOOKUP_TIMEOUT, lookup_host((to.host.as_str(), to.port))).await?? {
            if outcome.is_err() && Some(address) != known {
                outcome = open(server, to, address, credentials).await;
            }
        }
    }
    outcome
}

async fn open(
    server: &Server,
    to: &HostPort,
    address: SocketAddr,
    credentials: &Credentials,
) -> io::Result<Connection> {
    let settings = server.engine.settings();
    let socket = timeout(connect_timeout(&settings), TcpStream::connect(address)).await??.into_std()?;
    tune(&socket, settings.tcp_keepalive)?;
    let (own_ip, remote_ip, socket) = (socket.local_addr()?.ip(), address.ip(), TcpStream::from_std(socket)?);
    let greet = async {
        let stream = match link_tls(server) {
            None => Stream::Tcp(socket),
            Some(config) => {
                let name = ServerName::try_from(to.host.clone()).unwrap_or(remote_ip.into());
                Stream::Tls(Box::new(TlsConnector::from(config).connect(name, socket).await?.into()))
            }
        };
        let mut connection = Connection { stream, input: Vec::new(), taken: 0, own_ip, remote_ip, login_error: None };
        connection.greet(&settings, &to.host, credentials).await.map(|()| connection)
    };
    let connection = timeout(GREETING_TIMEOUT, greet).await??;
    if settings.is_managed() {
        server.members.note_address(&to.host, remote_ip);
    }
    Ok(connection)
}

impl Connection {
    async fn greet(&mut self, config: &Config, name: &str, credentials: &Credentials) -> io::Result<()> {
        if let Some(check) = check_request(config, name)
            && self.call(&check).await? != Answer::Status("OK".into())
        {
            return Err(io::Error::other(format!("another process answers at {}", self.remote_ip)));
        }
        if let Some(words) = auth_request(credentials)
            && let Answer::Error(error) = self.call(&words).await?
        {
            // The rest of an error can quote the request.
            self.login_error = error.split(' ').next().map(String::from);
        }
        if let Some(own) = own_name(config) {
            self.call(&["MEMBER", "AT", &own]).await?;
        }
        Ok(())
    }

    pub async fn call<A: AsRef<[u8]>>(&mut self, words: &[A]) -> io::Result<Answer> {
        let mut request = Vec::new();
        encode_request(&mut request, words.iter());
        self.send(&request).await?;
        self.read().await
    }

    pub async fn send(&mut self, requests: &[u8]) -> io::Result<()> {
        self.stream.write_all(requests).await?;
        self.stream.flush().await
    }

    /// Nothing is lost if this is dropped before it ends.
    pub async fn read(&mut self) -> io::Result<Answer> {
        loop {
            if let Some((answer, length)) = Answer::parse(&self.input[self.taken..]).map_err(io::Error::other)? {
                self.taken += length;
                return Ok(answer);
            }
            self.input.drain(..std::mem::take(&mut self.taken));
            if self.input.len() > MAX_ANSWER {
                return Err(io::Error::other(format!("it sent a reply of over {} MB", MAX_ANSWER >> 20)));
            }
            self.input.reserve(self.input.len().max(1024));
            if self.stream.read_buf(&mut self.input).await? == 0 {
                return Err(io::Error::other("it closed the connection"));
            }
        }
    }
}
