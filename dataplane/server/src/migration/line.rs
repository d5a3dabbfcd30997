//! A blocking connection to another server's client port.

use std::{
    io::{self, BufRead, BufReader, Read, Write},
    net::{TcpStream, ToSocketAddrs},
    time::Duration,
};

use rustls::{ClientConnection, StreamOwned, pki_types::ServerName};

use crate::{connection::tune, server::Server};

const MAX_LINE: u64 = 16 * 1024;

trait Socket: Read + Write + Send {}
impl<S: Read + Write + Send> Socket for S {}

pub struct Line {
    socket: BufReader<Box<dyn Socket>>,
    tcp: TcpStream,
}

impl Line {
    /// It uses TLS if replication does. `patience` bounds each attempt to connect, and each later read or write.
    pub fn open(server: &Server, host: &str, port: u16, patience: Duration) -> io::Result<Self> {
        let mut outcome = Err(io::Error::other("the name has no address"));
        for address in (host, port).to_socket_addrs()? {
            outcome = outcome.or_else(|_| TcpStream::connect_timeout(&address, patience));
        }
        let tcp = outcome?;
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
