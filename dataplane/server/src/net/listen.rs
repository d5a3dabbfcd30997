//! Opens listening sockets on the addresses of `bind`.

use std::{
    io::{self, ErrorKind},
    net::{SocketAddr, ToSocketAddrs},
    time::Duration,
};

use redshank_config::{BindAddress, Config};
use socket2::{Domain, Socket, Type};
use tokio::net::TcpListener;

/// After a failure such as too many open files, accepting at once would only fail again.
pub const ACCEPT_RETRY: Duration = Duration::from_millis(100);

#[derive(Debug, thiserror::Error)]
pub enum ListenError {
    #[error("cannot resolve {host}: {error}")]
    Unresolved { host: String, error: io::Error },
    #[error("Unable to listen on this port, at {address}: {error}")]
    Refused { address: SocketAddr, error: io::Error },
    #[error("there is nowhere to listen; set bind")]
    Nowhere,
}

impl ListenError {
    /// The setting at fault, given the one that names the port.
    pub fn setting<'a>(&self, port_setting: &'a str) -> &'a str {
        if matches!(self, Self::Unresolved { .. }) { "bind" } else { port_setting }
    }
}

/// Listens on a port at every address of `bind`, and on one at least. It needs a runtime.
pub fn listen_on_all(config: &Config, port: u16) -> Result<Vec<TcpListener>, ListenError> {
    let mut sockets = Vec::new();
    for entry in &config.bind {
        if let Some(address) = resolve(entry, port)? {
            sockets.extend(bind(address, config.tcp_backlog, entry.optional)?);
        }
    }
    if sockets.is_empty() { Err(ListenError::Nowhere) } else { Ok(sockets) }
}

/// The address for a `bind` entry, unless it is optional and has none.
pub fn resolve(bind: &BindAddress, port: u16) -> Result<Option<SocketAddr>, ListenError> {
    match (bind.resolvable_host(), port).to_socket_addrs() {
        Ok(addresses) => Ok(addresses.min_by_key(SocketAddr::is_ipv6)),
        Err(_) if bind.optional => Ok(None),
        Err(error) => Err(ListenError::Unresolved { host: bind.host.to_string(), error }),
    }
}

/// Listens on an address, unless it is optional and this machine does not have it. It needs a runtime.
pub fn bind(address: SocketAddr, backlog: u32, optional: bool) -> Result<Option<TcpListener>, ListenError> {
    let listen = || {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        socket.set_reuse_address(true)?;
        socket.set_nonblocking(true)?;
        if address.is_ipv6() {
            socket.set_only_v6(true)?;
        }
        socket.bind(&address.into())?;
        socket.listen(backlog.try_into().unwrap_or(i32::MAX))?;
        TcpListener::from_std(socket.into())
    };
    match listen() {
        Err(error) if optional && !matches!(error.kind(), ErrorKind::AddrInUse | ErrorKind::PermissionDenied) => {
            Ok(None)
        }
        outcome => outcome.map(Some).map_err(|error| ListenError::Refused { address, error }),
    }
}
