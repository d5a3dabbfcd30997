//! A connection to another server's client port, for a thread that may block.

use std::{
    io::{self, BufRead, BufReader, ErrorKind, Read, Write},
    net::{SocketAddr, TcpStream, ToSocketAddrs},
    time::Duration,
};

use redshank_engine::Endpoints;
use redshank_resp::number::parse_int;
use rustls::{ClientConnection, StreamOwned};

use super::{DialError, Route, descriptors::Use, stream::outgoing};

const MAX_LINE: u64 = 16 * 1024;

pub trait Socket: Read + Write + Send {}
impl<S: Read + Write + Send> Socket for S {}

pub struct Line {
    socket: BufReader<Box<dyn Socket>>,
    tcp: TcpStream,
    pub endpoints: Endpoints,
}

impl Route<'_> {
    /// Reads and writes keep the greeting's timeout until [`Line::set_patience`].
    pub fn open_line(&self) -> Result<Line, DialError> {
        let known = self.known_address();
        let mut outcome = known.map_or(Err(DialError::NoAddress), |address| self.open_line_at(address));
        let may_go_on = |outcome: &Result<Line, DialError>| outcome.as_ref().is_err_and(|error| !error.is_final());
        if may_go_on(&outcome) {
            for address in (self.host, self.port).to_socket_addrs().map_err(DialError::Lookup)? {
                if may_go_on(&outcome) && Some(address) != known {
                    outcome = self.open_line_at(address);
                }
            }
        }
        outcome
    }

    fn open_line_at(&self, address: SocketAddr) -> Result<Line, DialError> {
        let socket = outgoing(self.source(), address)?;
        socket.connect_timeout(&address.into(), self.connect_timeout)?;
        let tcp = TcpStream::from(socket);
        let endpoints = self.tune(&tcp)?;
        let handle = tcp.try_clone()?;
        Use::Link.admit(&handle)?;
        let socket: Box<dyn Socket> = match self.tls(address.ip()) {
            None => Box::new(tcp),
            Some((config, name)) => {
                Box::new(StreamOwned::new(ClientConnection::new(config, name).map_err(io::Error::other)?, tcp))
            }
        };
        let mut line = Line { socket: BufReader::new(socket), tcp: handle, endpoints };
        line.set_patience(self.greeting_timeout)?;
        for (step, request) in self.greeting() {
            line.send(&request)?;
            let answer = line.reply()?;
            self.judge(step, answer.as_deref().map_err(Vec::as_slice), address.ip())?;
        }
        Ok(line)
    }
}

impl Line {
    /// Bounds each later read or write.
    pub fn set_patience(&self, patience: Duration) -> io::Result<()> {
        self.tcp.set_read_timeout(Some(patience)).and(self.tcp.set_write_timeout(Some(patience)))
    }

    /// A means to close it from another thread.
    pub fn handle(&self) -> io::Result<TcpStream> {
        self.tcp.try_clone()
    }

    /// For a caller that does its own framing. Every request so far must have had its reply read.
    pub fn into_socket(self) -> Box<dyn Socket> {
        self.socket.into_inner()
    }

    pub fn send(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.socket.get_mut().write_all(bytes)?;
        self.socket.get_mut().flush()
    }

    /// Reads a reply of one line: a status, or the text of an error.
    pub fn reply(&mut self) -> io::Result<Result<Vec<u8>, Vec<u8>>> {
        Self::status(&self.line()?)
    }

    /// The same, or a string of up to `most` bytes.
    pub fn string(&mut self, most: usize) -> io::Result<Result<Vec<u8>, Vec<u8>>> {
        let line = self.line()?;
        let Some(len) = line.strip_prefix(b"$").and_then(|len| parse_int(len.trim_ascii_end())) else {
            return Self::status(&line);
        };
        let len = usize::try_from(len)
            .ok()
            .filter(|len| *len <= most)
            .ok_or_else(|| io::Error::other("its reply is too long"))?;
        let mut bytes = Vec::new();
        self.socket.by_ref().take(len as u64).read_to_end(&mut bytes)?;
        self.socket.read_exact(&mut [0; 2]).map(|()| Ok(bytes))
    }

    /// Whether the other end has neither closed it nor sent anything since the last reply.
    pub fn is_open(&self) -> bool {
        let peeked = self.tcp.set_nonblocking(true).and_then(|()| self.tcp.peek(&mut [0]));
        self.tcp.set_nonblocking(false).is_ok() && peeked.is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
    }

    /// Waits for a reply to begin, and reads none of it. That changes the patience.
    pub fn stays_silent_for(&self, time: Duration) -> bool {
        let peeked = self.set_patience(time).and_then(|()| self.tcp.peek(&mut [0]));
        peeked.is_err_and(|error| {
            matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::TimedOut | ErrorKind::Interrupted)
        })
    }

    fn line(&mut self) -> io::Result<Vec<u8>> {
        let mut line = Vec::new();
        self.socket.by_ref().take(MAX_LINE).read_until(b'\n', &mut line).map(|_| line)
    }

    fn status(line: &[u8]) -> io::Result<Result<Vec<u8>, Vec<u8>>> {
        match line {
            [b'+', text @ .., b'\r', b'\n'] => Ok(Ok(text.into())),
            [b'-', text @ .., b'\r', b'\n'] => Ok(Err(text.into())),
            [] => Err(io::Error::new(ErrorKind::UnexpectedEof, "it closed the connection")),
            _ => Err(io::Error::new(ErrorKind::InvalidData, "its reply is neither a status nor an error")),
        }
    }
}
