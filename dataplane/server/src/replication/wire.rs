//! A replica's socket to its primary. It blocks, on the link's own thread, but never for long without a look at
//! whether the link should end.

use std::{
    io::{self, BufRead, BufReader, ErrorKind, Read},
    time::{Duration, Instant},
};

use redshank_engine::{Endpoints, stats::Count};
use redshank_resp::encode_request;

use super::link::{Link, LinkError};
use crate::net::{Access, Socket};

const GLANCE: Duration = Duration::from_millis(50);
const MAX_LINE: u64 = 4096;

pub struct Wire<'a> {
    link: &'a Link,
    socket: Box<dyn Socket>,
    pub endpoints: Endpoints,
    last_sent: Instant,
}

fn is_timeout(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::TimedOut | ErrorKind::Interrupted)
}

impl<'a> Wire<'a> {
    /// Reaches the primary and logs in.
    pub fn connect(link: &'a Link, access: Access) -> Result<BufReader<Self>, LinkError> {
        let patience = Duration::from_secs(link.replication.engine.settings().repl_timeout);
        let route = link.replication.net.to_peer(&link.primary.host, link.primary.port, access);
        let line = route.answering_within(patience).open_line()?;
        line.set_patience(GLANCE)?;
        link.hear(0);
        let endpoints = line.endpoints.clone();
        let socket = line.into_socket();
        Ok(BufReader::new(Self { link, socket, endpoints, last_sent: Instant::now() }))
    }

    /// Tries once, and gives `None` if the socket was not ready.
    fn attempt<T>(&mut self, operation: impl FnOnce(&mut dyn Socket) -> io::Result<T>) -> io::Result<Option<T>> {
        if self.link.is_stopped() {
            return Err(io::Error::other(LinkError::Stopped));
        }
        match operation(&mut *self.socket) {
            Err(error) if !is_timeout(&error) => Err(error),
            Err(_)
                if self.link.traffic().last_heard.elapsed().as_secs()
                    >= self.link.replication.engine.settings().repl_timeout =>
            {
                Err(io::Error::other(LinkError::Silent))
            }
            outcome => Ok(outcome.ok()),
        }
    }

    /// Reads what has come, which may be nothing.
    pub fn glance(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self.attempt(|socket| socket.read(buffer))? {
            None => Ok(0),
            Some(0) => Err(io::Error::other(LinkError::Closed)),
            Some(read) => {
                self.link.hear(read);
                self.link.replication.engine.stats.add_shared(Count::ReplicationBytesIn, read as u64);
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

impl Read for Wire<'_> {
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
