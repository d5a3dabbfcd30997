//! A blocking connection to another server's client port.

use std::{
    io::{self, BufRead, BufReader, Read, Write},
    net::{SocketAddr, TcpStream, ToSocketAddrs},
    time::Duration,
};

use redshank_resp::encode_request;
use rustls::{ClientConnection, StreamOwned, pki_types::ServerName};

use crate::{connection::tune, members, server::Server};

const MAX_LINE: u64 = 16 * 1024;

trait Socket: Read + Write + Send {}
impl<S: Read + Write + Send> Socket for S {}

pub struct Line {
    socket: BufReader<Box<dyn Socket>>,
    tcp: TcpStream,
}

fn first_to_open(host: &str, port: u16, open: impl Fn(SocketAddr) -> io::Result<Line>) -> io::Result<Line> {
    let mut outcome = Err(io::Error::other("the name has no address"));
    for address in (host, port).to_socket_addrs()? {
        outcome = outcome.or_else(|_| open(address));
    }
    outcome
}

impl Line {
    /// It uses TLS if replication does. `patience` bounds each attempt to connect, and each later read or write.
    pub fn open(server: &Server, host: &str, port: u16, patience: Duration) -> io::Result<Self> {
        first_to_open(host, port, |address| Self::open_at(server, host, address, patience))
    }

    /// The same for another node of the cluster. A managed node tries its last address first, and checks who answers.
    pub fn to_member(server: &Server, host: &str, port: u16) -> io::Result<Self> {
        let settings = server.engine.settings();
        let open = |address| {
            let mut line = Self::open_at(server, host, address, members::connect_timeout(&settings))?;
            let Some(check) = members::check_request(&settings, host) else { return Ok(line) };
            let mut request = Vec::new();
            encode_request(&mut request, check.iter());
            line.send(&request)?;
            line.reply()?.map(|_| line).map_err(|_| io::Error::other(format!("another process answers at {address}")))
        };
        let known = server.members.last_address(host).and_then(|ip| open(SocketAddr::new(ip, port)).ok());
        known.map_or_else(|| first_to_open(host, port, open), Ok)
    }

    fn open_at(server: &Server, host: &str, address: SocketAddr, patience: Duration) -> io::Result<Self> {
        let tcp = TcpStream::connect_timeout(&address, patience)?;
        tune(&tcp, server.engine.settings().tcp_keepalive)?;
        let socket: Box<dyn Socket> = match server.tls.client_config() {
            None => Box::new(tcp.try_clone()?),
            Some(config) => {
                let name = ServerName::try_from(host.to_owned()).unwrap_or(tcp.peer_addr()?.ip().into());
                let session = ClientConnection::new(config, name).map_err(io::Error::other)?;
                Box::new(StreamOwned::new(session, tcp.try_clone()?))
            }
        };
        let line = Self { socket: BufReader::new(socket), tcp };
        line.set_patience(patience).map(|()| line)
    }

    pub fn set_patience(&self, patience: Duration) -> io::Result<()> {
        self.tcp.set_read_timeout(Some(patience)).and(self.tcp.set_write_timeout(Some(patience)))
    }

    /// A means to close it from another thread.
    pub fn handle(&self) -> io::Result<TcpStream> {
        self.tcp.try_clone()
    }

    pub fn send(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.socket.get_mut().write_all(bytes)?;
        self.socket.get_mut().flush()
    }

    /// Reads a reply of one line: a status, or the text of an error.
    pub fn reply(&mut self) -> io::Result<Result<Vec<u8>, Vec<u8>>> {
        let mut line = Vec::new();
        self.socket.by_ref().take(MAX_LINE).read_until(b'\n', &mut line)?;
        match &line[..] {
            [b'+', text @ .., b'\r', b'\n'] => Ok(Ok(text.into())),
            [b'-', text @ .., b'\r', b'\n'] => Ok(Err(text.into())),
            _ => Err(io::ErrorKind::InvalidData.into()),
        }
    }
}
