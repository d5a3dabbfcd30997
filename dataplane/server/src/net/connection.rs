//! A connection to another server's client port, for a task. Names are resolved off its thread.

use std::{
    io,
    net::{IpAddr, SocketAddr},
    time::Duration,
};

use redshank_resp::{Answer, encode_request};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpStream, lookup_host},
    time::timeout,
};
use tokio_rustls::TlsConnector;

use super::{DialError, Route, Stream, descriptors::Use, outgoing_for_task};

const LOOKUP_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_ANSWER: usize = 4 << 20;

pub struct Connection {
    stream: Stream,
    input: Vec<u8>,
    /// How much of the input has been taken.
    taken: usize,
    pub own_ip: IpAddr,
    pub remote_ip: IpAddr,
    /// Why an optional login failed, if it did.
    pub login_error: Option<DialError>,
}

impl Route<'_> {
    pub async fn connect(&self) -> Result<Connection, DialError> {
        let known = self.known_address();
        let mut outcome = match known {
            Some(address) => self.connect_at(address).await,
            None => Err(DialError::NoAddress),
        };
        let may_go_on =
            |outcome: &Result<Connection, DialError>| outcome.as_ref().is_err_and(|error| !error.is_final());
        if may_go_on(&outcome) {
            let found = timeout(LOOKUP_TIMEOUT, lookup_host((self.host, self.port))).await;
            for address in found.unwrap_or_else(|late| Err(late.into())).map_err(DialError::Lookup)? {
                if may_go_on(&outcome) && Some(address) != known {
                    outcome = self.connect_at(address).await;
                }
            }
        }
        outcome
    }

    async fn connect_at(&self, address: SocketAddr) -> Result<Connection, DialError> {
        let socket = outgoing_for_task(self.source(), address)?;
        let socket = timeout(self.connect_timeout, socket.connect(address)).await??.into_std()?;
        Use::Link.admit(&socket)?;
        self.tune(&socket)?;
        timeout(self.greeting_timeout, self.greet(TcpStream::from_std(socket)?, address.ip())).await?
    }

    async fn greet(&self, socket: TcpStream, remote_ip: IpAddr) -> Result<Connection, DialError> {
        let own_ip = socket.local_addr()?.ip();
        let stream = match self.tls(remote_ip) {
            None => Stream::Tcp(socket),
            Some((config, name)) => {
                Stream::Tls(Box::new(TlsConnector::from(config).connect(name, socket).await?.into()))
            }
        };
        let mut connection = Connection { stream, input: Vec::new(), taken: 0, own_ip, remote_ip, login_error: None };
        for (step, request) in self.greeting() {
            connection.send(&request).await?;
            let answer = connection.read().await?;
            let answer = match &answer {
                Answer::Status(text) => Ok(text.as_bytes()),
                Answer::Error(text) => Err(text.as_bytes()),
                _ => Ok(&b""[..]),
            };
            if let Some(fault) = self.judge(step, answer, remote_ip)? {
                connection.login_error = Some(fault);
            }
        }
        Ok(connection)
    }
}

impl Connection {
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
