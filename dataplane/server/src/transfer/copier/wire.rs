//! A socket to a source or a destination. It blocks, but never for long without a look at whether it is still wanted.

use std::{
    io::{self, ErrorKind, Read},
    sync::Arc,
    time::{Duration, Instant},
};

use redshank_resp::{Answer, encode_request};

use crate::net::{Route, Socket};

const GLANCE: Duration = Duration::from_millis(50);
const READ_SIZE: usize = 256 * 1024;
const MAX_LINE: usize = 4096;

pub type IsWanted = Arc<dyn Fn() -> bool + Send + Sync>;

pub struct Wire {
    socket: Box<dyn Socket>,
    /// What has been read and not yet used.
    pub input: Vec<u8>,
    is_wanted: IsWanted,
    patience: Duration,
    /// When bytes last went either way, or for a wire that only listens, came.
    active: Instant,
}

impl Wire {
    /// It fails once it has waited for `patience` with no progress.
    pub fn open(route: Route, patience: Duration, is_wanted: IsWanted) -> io::Result<Self> {
        let line = route.open_line()?;
        line.set_patience(GLANCE)?;
        Ok(Self { socket: line.into_socket(), input: Vec::new(), is_wanted, patience, active: Instant::now() })
    }

    pub fn idle(&self) -> Duration {
        self.active.elapsed()
    }

    /// Tries once, and gives `None` if the socket was not ready.
    fn attempt<T>(&mut self, operation: impl FnOnce(&mut dyn Socket) -> io::Result<T>) -> io::Result<Option<T>> {
        if !(self.is_wanted)() {
            return Err(io::Error::other("it is no longer followed"));
        }
        match operation(&mut *self.socket) {
            Ok(outcome) => Ok(Some(outcome)),
            Err(error)
                if !matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::TimedOut | ErrorKind::Interrupted) =>
            {
                Err(error)
            }
            Err(_) if self.idle() >= self.patience => Err(io::Error::other("it did not answer in time")),
            Err(_) => Ok(None),
        }
    }

    fn receive(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self.attempt(|socket| socket.read(buffer))? {
            None => Ok(0),
            Some(0) => Err(io::Error::other("it closed the connection")),
            Some(read) => {
                self.active = Instant::now();
                Ok(read)
            }
        }
    }

    /// Adds what has come to the input, which may be nothing. The room doubles while reads fill it.
    pub fn glance(&mut self) -> io::Result<()> {
        let (mut input, mut room) = (std::mem::take(&mut self.input), 16 * 1024);
        input.shrink_to(input.len().max(READ_SIZE) * 4);
        loop {
            let start = input.len();
            input.resize(start + room, 0);
            let read = self.receive(&mut input[start..])?;
            input.truncate(start + read);
            if read < room || room >= READ_SIZE / 2 {
                self.input = input;
                return Ok(());
            }
            room *= 2;
        }
    }

    /// Sends bytes that need no answer, and so do not renew the patience.
    pub fn tell(&mut self, mut bytes: &[u8]) -> io::Result<()> {
        while !bytes.is_empty() {
            bytes = &bytes[self.attempt(|socket| socket.write(bytes))?.unwrap_or(0)..];
        }
        while self.attempt(|socket| socket.flush())?.is_none() {}
        Ok(())
    }

    pub fn send(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.active = Instant::now();
        self.tell(bytes)
    }

    pub fn answer(&mut self) -> io::Result<Answer> {
        loop {
            if let Some((answer, length)) = Answer::parse(&self.input).map_err(io::Error::other)? {
                self.input.drain(..length);
                return Ok(answer);
            }
            self.glance()?;
        }
    }

    /// The next line that is not empty, without its ending. A primary sends empty ones while it prepares a snapshot.
    pub fn line(&mut self) -> io::Result<String> {
        loop {
            let Some(end) = self.input.iter().take(MAX_LINE).position(|&byte| byte == b'\n') else {
                if self.input.len() >= MAX_LINE {
                    return Err(io::Error::other("it sent a line that is too long"));
                }
                self.glance()?;
                continue;
            };
            let line: Vec<u8> = self.input.drain(..=end).collect();
            if !line.trim_ascii().is_empty() {
                return Ok(String::from_utf8_lossy(line.trim_ascii()).into_owned());
            }
        }
    }

    pub fn call(&mut self, words: &[&str]) -> io::Result<Answer> {
        self.send(&request(words))?;
        self.answer()
    }
}

pub fn request<A: AsRef<[u8]>>(words: &[A]) -> Vec<u8> {
    let mut bytes = Vec::new();
    encode_request(&mut bytes, words.iter());
    bytes
}

impl Read for Wire {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut read = self.input.as_slice().read(buffer)?;
        self.input.drain(..read);
        while read == 0 && !buffer.is_empty() {
            read = self.receive(buffer)?;
        }
        Ok(read)
    }
}
