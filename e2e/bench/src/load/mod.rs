//! The load generator: one thread, with its connections on epoll. Each connection has one pipeline in flight.
//!
//! It must cost less than the server that it measures. So a pipeline is encoded once and only its numbers are redrawn,
//! replies are counted and not kept, and a pipeline takes one write and as a rule one read.

mod replies;

use std::io::{ErrorKind, Read, Write};
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use mio::net::TcpStream;
use mio::{Events, Interest, Poll, Token};
use redshank_resp::encode_request;
use rustls::pki_types::{CertificateDer, pem::PemObject};
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};

pub use self::replies::Replies;
use crate::rows::{NUMBER, words};
use crate::server::CONNECTIONS;

const PATIENCE: Duration = Duration::from_secs(120);

/// What a client needs to speak TLS with the server that has the certificate in this file.
#[expect(deprecated, reason = "ring is the provider that the server has")]
pub fn trusting(certificate: &str) -> Result<Arc<ClientConfig>> {
    let mut roots = RootCertStore::empty();
    roots.add(CertificateDer::from_pem_file(certificate)?)?;
    let builder = ClientConfig::builder_with_provider(Arc::new(rustls::crypto::ring::default_provider()));
    Ok(Arc::new(builder.with_safe_default_protocol_versions()?.with_root_certificates(roots).with_no_client_auth()))
}

trait Stream: Read + Write {}

impl<T: Read + Write> Stream for T {}

struct Client {
    stream: Box<dyn Stream>,
    /// A short read of a plain socket has emptied it. One through TLS may have ended with a record.
    is_plain: bool,
    pipeline: Vec<u8>,
    /// Where the pipeline's numbers lie.
    numbers: Vec<usize>,
    sent: usize,
    sent_at: Instant,
    replies: Replies,
}

pub struct Load {
    poll: Poll,
    clients: Vec<Client>,
    depth: usize,
    keys: usize,
}

pub struct Outcome {
    pub requests: usize,
    pub elapsed: Duration,
    /// The 99.9th percentile of the time from the sending of a pipeline to its last reply.
    pub tail: Duration,
}

impl Load {
    /// The commands share the connections. Each number in them is drawn from those below `keys`.
    pub fn connect(
        port: u16,
        tls: Option<&Arc<ClientConfig>>,
        commands: &[&str],
        depth: usize,
        keys: usize,
    ) -> Result<Self> {
        let (poll, mut clients) = (Poll::new()?, Vec::new());
        for (token, command) in commands.iter().cycle().take(CONNECTIONS).enumerate() {
            let mut socket = std::net::TcpStream::connect((Ipv4Addr::LOCALHOST, port))?;
            socket.set_nodelay(true).and(socket.set_read_timeout(Some(PATIENCE)))?;
            let mut session = None;
            if let Some(tls) = tls {
                let session = session.insert(ClientConnection::new(tls.clone(), "localhost".try_into()?)?);
                session.complete_io(&mut socket)?;
            }
            socket.set_nonblocking(true)?;
            let mut socket = TcpStream::from_std(socket);
            poll.registry().register(&mut socket, Token(token), Interest::READABLE | Interest::WRITABLE)?;
            let stream: Box<dyn Stream> = match session {
                Some(session) => Box::new(StreamOwned::new(session, socket)),
                None => Box::new(socket),
            };
            let (words, mut pipeline): (Vec<_>, _) = (words(command).collect(), Vec::new());
            (0..depth).for_each(|_| encode_request(&mut pipeline, words.iter()));
            let numbers = memchr::memmem::find_iter(&pipeline, NUMBER).collect();
            let (is_plain, sent, sent_at, replies) =
                (tls.is_none(), pipeline.len(), Instant::now(), Replies::default());
            clients.push(Client { stream, is_plain, pipeline, numbers, sent, sent_at, replies });
        }
        Ok(Self { poll, clients, depth, keys })
    }

    /// Sends requests until it has sent this many or the time is up, and waits for their replies. An error reply fails it.
    pub fn run(&mut self, requests: usize, time: Duration) -> Result<Outcome> {
        let (mut events, mut buffer, mut rng) =
            (Events::with_capacity(CONNECTIONS), vec![0; 256 << 10], fastrand::Rng::new());
        let most = requests.div_ceil(self.depth);
        let (mut waits, mut begun, start) = (Vec::with_capacity(most), 0, Instant::now());
        for client in self.clients.iter_mut().take(most) {
            client.begin(self.depth, || rng.usize(..self.keys), Instant::now())?;
            begun += 1;
        }
        while waits.len() < begun {
            match self.poll.poll(&mut events, Some(PATIENCE)) {
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                polled => polled?,
            }
            ensure!(!events.is_empty(), "the server has stopped answering");
            for event in &events {
                let client = &mut self.clients[event.token().0];
                client.send()?;
                if event.is_readable() && client.receive(&mut buffer)? {
                    let now = Instant::now();
                    waits.push(now - client.sent_at);
                    if begun < most && now - start < time {
                        client.begin(self.depth, || rng.usize(..self.keys), now)?;
                        begun += 1;
                    }
                }
            }
        }
        let elapsed = start.elapsed();
        let tail = *waits.select_nth_unstable(begun * 999 / 1000).1;
        Ok(Outcome { requests: begun * self.depth, elapsed, tail })
    }
}

impl Client {
    fn begin(&mut self, depth: usize, mut draw: impl FnMut() -> usize, now: Instant) -> Result<()> {
        for &at in &self.numbers {
            let mut number = draw();
            for digit in self.pipeline[at..at + NUMBER.len()].iter_mut().rev() {
                (*digit, number) = (b'0' + (number % 10) as u8, number / 10);
            }
        }
        (self.sent, self.sent_at) = (0, now);
        self.replies.expect(depth);
        self.send()
    }

    /// Sends as much of the pipeline as the socket takes.
    fn send(&mut self) -> Result<()> {
        while self.sent < self.pipeline.len() {
            match self.stream.write(&self.pipeline[self.sent..]) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(()),
                written => self.sent += written?,
            }
        }
        match self.stream.flush() {
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(()),
            flushed => Ok(flushed?),
        }
    }

    /// Reads what has come, and tells whether that ended the pipeline.
    fn receive(&mut self, buffer: &mut [u8]) -> Result<bool> {
        loop {
            let read = match self.stream.read(buffer) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(false),
                Ok(0) => bail!("the server closed a connection"),
                read => read?,
            };
            self.replies.take(&buffer[..read])?;
            if self.replies.are_complete() || (self.is_plain && read < buffer.len()) {
                return Ok(self.replies.are_complete());
            }
        }
    }
}
