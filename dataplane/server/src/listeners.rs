//! The sockets that clients connect to. They follow `bind`, `port` and `tls-port` as those change.

use std::{
    collections::BTreeMap,
    fs,
    future::poll_fn,
    io::{self, ErrorKind},
    net::SocketAddr,
    os::unix::fs::{FileTypeExt, PermissionsExt, chown},
    path::Path,
    sync::{Arc, atomic::Ordering::Relaxed},
    task::Poll,
};

use nix::unistd::Group;
use parking_lot::Mutex;
use redshank_config::{BindAddress, Config};
use redshank_engine::{Address, stats::Count};
use tokio::{
    net::{TcpListener, UnixListener},
    task::AbortHandle,
};

use crate::{
    connection::{self, Accepted},
    net::{ACCEPT_RETRY, Net, bind, descriptors::Use, resolve, tls::Port},
    runtime::Runtime,
    workers::Workers,
};

/// Dropping it closes the socket at once, so that its address can be bound again.
struct Listener {
    socket: Arc<Mutex<Option<TcpListener>>>,
    /// It can change with no moment in which the port is closed.
    tls: Arc<Mutex<Option<Port>>>,
    accepting: AbortHandle,
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.accepting.abort();
        self.socket.lock().take();
    }
}

#[derive(Default)]
struct Open {
    /// The settings that `tcp` follows from.
    settings: Option<(Vec<BindAddress>, u16, u16, bool)>,
    tcp: BTreeMap<SocketAddr, Listener>,
    unix: Option<String>,
}

/// What an accepted connection is handed to.
#[derive(Clone, Copy)]
struct Door {
    runtime: Runtime,
    net: &'static Net,
    workers: &'static Workers,
}

pub struct Listeners {
    door: Door,
    open: Mutex<Open>,
}

impl Listeners {
    pub fn new(runtime: Runtime, net: &'static Net, workers: &'static Workers) -> Self {
        Self { door: Door { runtime, net, workers }, open: Mutex::default() }
    }

    /// Makes the listeners match the settings. An error names the setting.
    pub fn open(&self, config: &Config) -> Result<(), (&'static str, String)> {
        let (mut open, _runtime) = (self.open.lock(), self.door.runtime.control.enter());
        let settings = Some((config.bind.clone(), config.port, config.tls_port, config.tls_optional));
        if open.settings == settings {
            return Ok(());
        }
        let is_shared = config.port != 0 && config.port == config.tls_port;
        if is_shared && !config.tls_optional {
            return Err((
                "tls-port",
                "Unable to listen on this port: it is `port` too, which needs tls-optional".into(),
            ));
        }
        let is_first = open.settings.is_none();
        // It stays unknown until all has gone well, so that a call with the old settings puts things back.
        open.settings = Some((Vec::new(), 0, 0, false));
        let mut wanted = Vec::new();
        let (plain, secure) = if is_shared { (0, Port::Shared) } else { (config.port, Port::Clients) };
        for (name, port, tls) in [("port", plain, None), ("tls-port", config.tls_port, Some(secure))] {
            for entry in config.bind.iter().filter(|_| port != 0) {
                wanted.extend(
                    resolve(entry, port)
                        .map_err(|cause| ("bind", cause.to_string()))?
                        .map(|it| (it, tls, name, entry.optional)),
                );
            }
        }
        open.tcp.retain(|key, _| wanted.iter().any(|(wanted, ..)| wanted == key));
        for (address, tls, name, optional) in wanted {
            if let Some(listener) = open.tcp.get(&address) {
                *listener.tls.lock() = tls;
            } else if let Some(socket) =
                bind(address, config.tcp_backlog, optional).map_err(|cause| (name, cause.to_string()))?
            {
                open.tcp.insert(address, accept_tcp(self.door, socket, tls));
            }
        }
        if let (true, Some(path)) = (is_first, &config.unixsocket) {
            let failed = |error| ("unixsocket", format!("cannot listen on {}: {error}", path.display()));
            let in_group = |cause| ("unixsocketgroup", cause);
            let group = find_group(&config.unixsocketgroup).map_err(in_group)?;
            let socket = bind_unix(path, config.unixsocketperm).map_err(failed)?;
            if group.is_some() {
                let refused = |error| in_group(format!("cannot give {} to this group: {error}", path.display()));
                chown(path, None, group).map_err(refused)?;
            }
            accept_unix(self.door, socket, path.display().to_string());
            open.unix = Some(path.display().to_string());
        }
        if is_first && open.tcp.is_empty() && open.unix.is_none() {
            return Err(("port", "there is nowhere to listen; set port, tls-port or unixsocket, and bind".into()));
        }
        open.settings = settings;
        Ok(())
    }

    /// Closes the clients that came without TLS to a port which now has no other kind.
    pub fn enforce_tls(&self, config: &Config) {
        let is_strict = |port| port == config.tls_port && port != config.port;
        for peer in self.door.runtime.engine.clients.all() {
            let is_there = matches!(peer.endpoints.local, Address::Tcp(local) if is_strict(local.port()));
            if is_there && peer.has_declined_tls.load(Relaxed) {
                peer.kill();
            }
        }
    }

    pub fn summary(&self) -> String {
        let open = self.open.lock();
        let tcp = open.tcp.iter().map(|(address, listener)| match *listener.tls.lock() {
            None => address.to_string(),
            Some(Port::Shared) => format!("{address} (with or without TLS)"),
            Some(_) => format!("{address} (TLS)"),
        });
        tcp.chain(open.unix.clone()).collect::<Vec<_>>().join(", ")
    }
}

/// The id of a group, by its name or its number. The empty name is none.
fn find_group(name: &str) -> Result<Option<u32>, String> {
    if name.is_empty() {
        return Ok(None);
    }
    let id = Group::from_name(name).ok().flatten().map(|group| group.gid.as_raw()).or(name.parse().ok());
    id.map(Some).ok_or_else(|| "this machine has no such group".into())
}

fn bind_unix(path: &Path, mode: u32) -> io::Result<UnixListener> {
    // A socket that a dead server left is replaced. A live one, or any other file, is not.
    let is_socket = fs::symlink_metadata(path).is_ok_and(|metadata| metadata.file_type().is_socket());
    if is_socket && std::os::unix::net::UnixStream::connect(path).is_err() {
        fs::remove_file(path)?;
    }
    let listener = UnixListener::bind(path)?;
    if mode != 0 {
        fs::set_permissions(path, fs::Permissions::from_mode(mode))?;
    }
    Ok(listener)
}

fn accept_tcp(door: Door, socket: TcpListener, tls: Option<Port>) -> Listener {
    let (socket, tls) = (Arc::new(Mutex::new(Some(socket))), Arc::new(Mutex::new(tls)));
    let (shared, kind) = (socket.clone(), tls.clone());
    let accepting = door.runtime.control.spawn(async move {
        loop {
            let accepted =
                poll_fn(|cx| shared.lock().as_ref().map_or(Poll::Pending, |socket| socket.poll_accept(cx))).await;
            let tls = *kind.lock();
            hand_over(door, accepted.and_then(|(stream, _)| Ok(Accepted::Tcp { stream: stream.into_std()?, tls })))
                .await;
        }
    });
    Listener { socket, tls, accepting: accepting.abort_handle() }
}

fn accept_unix(door: Door, socket: UnixListener, path: String) {
    door.runtime.control.spawn(async move {
        loop {
            let accepted = socket.accept().await.and_then(|(stream, _)| stream.into_std());
            hand_over(door, accepted.map(|stream| Accepted::Unix { stream, path: path.clone() })).await;
        }
    });
}

async fn hand_over(door: Door, accepted: io::Result<Accepted>) {
    match accepted {
        Ok(accepted) if Use::Client.admit(&accepted).is_err() => {
            door.runtime.engine.stats.add_shared(Count::RejectedConnections, 1);
            accepted.turn_away();
        }
        Ok(accepted) => {
            door.workers.assign(|worker| connection::serve(door.runtime.engine, door.net, worker, accepted))
        }
        Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
        Err(error) => {
            tracing::warn!("Cannot accept a connection: {error}");
            tokio::time::sleep(ACCEPT_RETRY).await;
        }
    }
}
