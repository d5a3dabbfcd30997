//! A replica's socket to its primary. It blocks, on the link's own thread, but never for long without a look at
//! whether the link should end.

use std::{
    io::{self, BufRead, BufReader, ErrorKind, Read, Write},
    net::{SocketAddr, TcpStream, ToSocketAddrs},
    sync::Arc,
    time::{Duration, Instant},
};

use redshank_engine::{Endpoints, stats::Count};
use redshank_resp::encode_request;
use rustls::{ClientConnection, StreamOwned, pki_types::ServerName};

use super::link::Link;
use crate::{connection::tune, members, server::Server};

const GLANCE: Duration = Duration::from_millis(50);
const MAX_LINE: u64 = 4096;

trait Socket: Read + Write {}
impl<S: Read + Write> Socket for S {}

pub struct Wire {
    server: &'static Server,
    link: Arc<Link>,
    socket: Box<dyn Socket>,
    pub endpoints: Endpoints,
    last_sent: Instant,
}

fn is_timeout(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::TimedOut | ErrorKind::Interrupted)
}

impl Wire {
    /// Tries where a managed member was last met, and then looks the name up afresh and tries each of its addresses.
    pub fn connect(server: &'static Server, link: &Arc<Link>) -> io::Result<BufReader<Self>> {
        let (host, port) = (link.primary.host.as_str(), link.primary.port);
        let known = server.members.last_address(host).map(|ip| SocketAddr::new(ip, port));
        let mut outcome =
            known.map_or(Err(io::Error::other("the name has no address")), |it| Self::open(server, link, it));
        if outcome.is_err() {
            for address in (host, port).to_socket_addrs()?.filter(|&address| Some(address) != known) {
                outcome = outcome.or_else(|_| Self::open(server, link, address));
            }
        }
        outcome
    }

    fn open(server: &'static Server, link: &Arc<Link>, address: SocketAddr) -> io::Result<BufReader<Self>> {
        let (settings, host) = (server.engine.settings(), link.primary.host.as_str());
        let stream = TcpStream::connect_timeout(&address, members::connect_timeout(&settings))?;
        let endpoints = tune(&stream, settings.tcp_keepalive)?;
        stream.set_read_timeout(Some(GLANCE))?;
        stream.set_write_timeout(Some(GLANCE))?;
        let socket: Box<dyn Socket> = match members::link_tls(server) {
            None => Box::new(stream),
            Some(config) => {
                let name = ServerName::try_from(host.to_owned()).unwrap_or(stream.peer_addr()?.ip().into());
                Box::new(StreamOwned::new(ClientConnection::new(config, name).map_err(io::Error::other)?, stream))
            }
        };
        link.hear(0);
        let mut wire =
            BufReader::new(Self { server, link: link.clone(), socket, endpoints, last_sent: Instant::now() });
        if let Some(check) = members::check_request(&settings, host) {
            if call(&mut wire, &check)? != "+OK" {
                return Err(io::Error::other(format!("another process answers at {}", address.ip())));
            }
            server.members.note_address(host, address.ip());
        }
        Ok(wire)
    }

    /// Tries once, and gives `None` if the socket was not ready.
    fn attempt<T>(&mut self, operation: impl FnOnce(&mut dyn Socket) -> io::Result<T>) -> io::Result<Option<T>> {
        if self.link.is_stopped() {
            return Err(io::Error::other("this server no longer follows it"));
        }
        match operation(&mut *self.socket) {
            Err(error) if !is_timeout(&error) => Err(error),
            Err(_)
                if self.link.status().last_heard.elapsed().as_secs() >= self.server.engine.settings().repl_timeout =>
            {
                Err(io::Error::other("it has been silent for repl-timeout"))
            }
            outcome => Ok(outcome.ok()),
        }
    }

    /// Reads what has come, which may be nothing.
    pub fn glance(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self.attempt(|socket| socket.read(buffer))? {
            None => Ok(0),
            Some(0) => Err(io::Error::other("it closed the connection")),
            Some(read) => {
                self.link.hear(read);
                self.server.engine.stats.add_shared(Count::ReplicationBytesIn, read as u64);
                Ok(read)
            }
        }
    }

    fn send_bytes(&mut self, mut bytes: &[u8]) -> io::Result<()> {
        while !bytes.is_empty() {
            bytes = &bytes[self.attempt(|socket| socket.write(bytes))?.unwrap_or(0)..];
        }
        while self.attempt(|socket| socket.flush())?.is_none() {}
        self.last_sent = Instant::now();
        Ok(())
    }

    pub fn send<A: AsRef<[u8]>>(&mut self, arguments: &[A]) -> io::Result<()> {
        let mut request = Vec::new();
        encode_request(&mut request, arguments.iter());
        self.send_bytes(&request)
    }

    pub fn has_been_quiet(&self) -> bool {
        self.last_sent.elapsed() >= Duration::from_secs(1)
    }

    /// Shows the primary that this side is alive, during work in which it has nothing to say.
    pub fn keep_alive(&mut self) {
        if self.has_been_quiet() {
            self.link.hear(0);
            // A link that has broken is noticed after the work, which is worth finishing.
            let _ = self.send_bytes(b"\n");
        }
    }
}

impl Read for Wire {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            match self.glance(buffer)? {
                0 if !buffer.is_empty() => {}
                read => return Ok(read),
            }
        }
    }
}

/// The next line that is not empty, without its ending.
pub fn line(wire: &mut BufReader<Wire>) -> io::Result<String> {
    loop {
        let mut line = Vec::new();
        wire.by_ref().take(MAX_LINE).read_until(b'\n', &mut line)?;
        if !line.trim_ascii().is_empty() {
            return Ok(String::from_utf8_lossy(line.trim_ascii()).into_owned());
        }
    }
}

/// Sends a request, and returns its reply of one line.
pub fn call<A: AsRef<[u8]>>(wire: &mut BufReader<Wire>, arguments: &[A]) -> io::Result<String> {
    wire.get_mut().send(arguments)?;
    line(wire)
}
