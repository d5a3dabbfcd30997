//! A client's socket, from its acceptance to its first byte.

use std::{
    io::{self, Write},
    os::fd::{AsRawFd, RawFd},
};

use redshank_engine::{Address, Endpoints};
use tokio::net::{TcpStream, UnixStream};

use crate::net::{
    Stream,
    tls::{Port, Tls},
    tune,
};

/// A new connection that belongs to no runtime yet.
pub enum Accepted {
    Tcp { stream: std::net::TcpStream, tls: Option<Port> },
    Unix { stream: std::os::unix::net::UnixStream, path: String },
}

impl AsRawFd for Accepted {
    fn as_raw_fd(&self) -> RawFd {
        match self {
            Self::Tcp { stream, .. } => stream.as_raw_fd(),
            Self::Unix { stream, .. } => stream.as_raw_fd(),
        }
    }
}

impl Accepted {
    /// Closes it at once. It is told that there is no room, unless that would take a handshake.
    pub fn turn_away(self) {
        let _ = match self {
            Self::Tcp { tls: Some(_), .. } => Ok(()),
            Self::Tcp { mut stream, .. } => stream.write_all(super::TOO_MANY.as_bytes()),
            Self::Unix { mut stream, .. } => stream.write_all(super::TOO_MANY.as_bytes()),
        };
    }

    pub fn prepare(&self, keepalive: u64) -> io::Result<Endpoints> {
        match self {
            Self::Tcp { stream, .. } => tune(stream, keepalive),
            Self::Unix { stream, path } => {
                let address = Address::Unix(path.clone());
                Ok(Endpoints { remote: address.clone(), local: address, descriptor: stream.as_raw_fd() })
            }
        }
    }

    /// Joins the current runtime, and shakes hands if it is a TLS connection.
    pub async fn open(self, tls: &Tls) -> io::Result<Stream> {
        match self {
            Self::Unix { stream, .. } => UnixStream::from_std(stream).map(Stream::Unix),
            Self::Tcp { stream, tls: None } => TcpStream::from_std(stream).map(Stream::Tcp),
            // Boxed, or every connection's task would be as large as a handshake.
            Self::Tcp { stream, tls: Some(port) } => Box::pin(tls.accept(port, TcpStream::from_std(stream)?)).await,
        }
    }
}
