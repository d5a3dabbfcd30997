//! A connected socket of any kind.

use std::{
    io,
    net::{IpAddr, SocketAddr},
    os::fd::AsRawFd,
    pin::Pin,
    task::{Context, Poll},
    time::Duration,
};

use redshank_engine::{Address, Endpoints};
use socket2::{Domain, SockRef, Socket, TcpKeepalive, Type};
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::{TcpSocket, TcpStream, UnixStream},
};
use tokio_rustls::TlsStream;

pub enum Stream {
    Tcp(TcpStream),
    Unix(UnixStream),
    Tls(Box<TlsStream<TcpStream>>),
}

/// A socket for reaching `target`, from `source` if that is given. Every outgoing connection begins here.
pub fn outgoing(source: Option<IpAddr>, target: SocketAddr) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(target), Type::STREAM, None)?;
    if let Some(source) = source {
        let failed = |cause: &dyn std::fmt::Display| {
            io::Error::other(format!("cannot reach {} from bind-source-addr {source}: {cause}", target.ip()))
        };
        if source.is_ipv4() != target.is_ipv4() {
            return Err(failed(&"one is IPv4 and the other IPv6"));
        }
        socket.bind(&SocketAddr::new(source, 0).into()).map_err(|error| failed(&error))?;
    }
    Ok(socket)
}

/// The same, for a task.
pub fn outgoing_for_task(source: Option<IpAddr>, target: SocketAddr) -> io::Result<TcpSocket> {
    let socket = outgoing(source, target)?;
    socket.set_nonblocking(true)?;
    Ok(TcpSocket::from_std_stream(socket.into()))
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
