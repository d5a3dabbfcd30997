//! A connected socket of any kind.

use std::{
    io,
    os::fd::AsRawFd,
    pin::Pin,
    task::{Context, Poll},
    time::Duration,
};

use redshank_engine::{Address, Endpoints};
use socket2::{SockRef, TcpKeepalive};
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::{TcpStream, UnixStream},
};
use tokio_rustls::TlsStream;

use crate::server::Server;

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);

/// A new connection that belongs to no runtime yet.
pub enum Accepted {
    Tcp { stream: std::net::TcpStream, is_tls: bool },
    Unix { stream: std::os::unix::net::UnixStream, path: String },
}

pub enum Stream {
    Tcp(TcpStream),
    Unix(UnixStream),
    Tls(Box<TlsStream<TcpStream>>),
}

/// Turns off the delay of small packets, and has the system probe a peer that has been silent for `keepalive` seconds.
pub fn tune(stream: &std::net::TcpStream, keepalive: u64) -> io::Result<Endpoints> {
    stream.set_nodelay(true)?;
    if keepalive > 0 {
        // Linux takes no longer time than this.
        let idle = Duration::from_secs(keepalive.min(32_767));
        let probes = TcpKeepalive::new().with_time(idle).with_interval((idle / 3).max(Duration::from_secs(1)));
        SockRef::from(stream).set_tcp_keepalive(&probes.with_retries(3))?;
    }
    let (remote, local) = (Address::Tcp(stream.peer_addr()?), Address::Tcp(stream.local_addr()?));
    Ok(Endpoints { remote, local, descriptor: stream.as_raw_fd() })
}

impl Accepted {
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
    pub async fn open(self, server: &Server) -> io::Result<Stream> {
        match self {
            Self::Unix { stream, .. } => UnixStream::from_std(stream).map(Stream::Unix),
            Self::Tcp { stream, is_tls: false } => TcpStream::from_std(stream).map(Stream::Tcp),
            Self::Tcp { stream, is_tls: true } => {
                let acceptor = server.tls.acceptor().ok_or_else(|| io::Error::other("TLS has been turned off"))?;
                // Boxed, or every connection's task would be as large as a handshake.
                let handshake =
                    Box::pin(tokio::time::timeout(HANDSHAKE_TIMEOUT, acceptor.accept(TcpStream::from_std(stream)?)));
                Ok(Stream::Tls(Box::new(handshake.await??.into())))
            }
        }
    }
}

macro_rules! on_any {
    ($self:ident, $stream:ident => $call:expr) => {
        match $self.get_mut() {
            Stream::Tcp($stream) => $call,
            Stream::Unix($stream) => $call,
            Stream::Tls($stream) => $call,
        }
    };
}

impl AsyncRead for Stream {
    #[inline]
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        on_any!(self, stream => Pin::new(stream).poll_read(cx, buffer))
    }
}

impl AsyncWrite for Stream {
    #[inline]
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        on_any!(self, stream => Pin::new(stream).poll_write(cx, bytes))
    }

    fn poll_write_vectored(self: Pin<&mut Self>, cx: &mut Context, parts: &[io::IoSlice]) -> Poll<io::Result<usize>> {
        on_any!(self, stream => Pin::new(stream).poll_write_vectored(cx, parts))
    }

    #[inline]
    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        on_any!(self, stream => Pin::new(stream).poll_flush(cx))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        on_any!(self, stream => Pin::new(stream).poll_shutdown(cx))
    }
}
