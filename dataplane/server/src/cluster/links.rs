//! The sockets of the bus. Each link is a task that reads packets for the machine, and writes what is queued for it.

use std::{
    convert::Infallible,
    io::{self, ErrorKind},
    net::{IpAddr, SocketAddr},
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use redshank_cluster::{
    Dial, Ends, LinkId, codec,
    message::{Body, Kind, Packet},
};
use redshank_config::Config;
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader, BufWriter},
    net::{TcpListener, TcpStream},
    sync::mpsc,
    task::AbortHandle,
    time::timeout,
};
use tokio_rustls::TlsConnector;

use super::{
    Bus, StartError,
    bus::{State, count_bytes},
};
use crate::{
    net::{self, ACCEPT_RETRY, Stream, descriptors::Use, tune},
    saving::{Saver, Version},
};

/// For `cluster-link-sendbuf-limit 0`.
const DEFAULT_UNSENT_LIMIT: usize = 1 << 30;
const COMPLAINT_PERIOD: Duration = Duration::from_secs(10);

type Queue = (mpsc::UnboundedReceiver<Outgoing>, Arc<AtomicUsize>);

#[derive(Clone)]
struct Outgoing {
    bytes: Arc<Vec<u8>>,
    /// It tells of nothing that is not in this version of `nodes.conf`, and waits for that to be written.
    after: Version,
    /// It is dropped if that fails.
    is_vote: bool,
}

/// Dropping it closes the socket.
pub struct Link {
    queue: mpsc::UnboundedSender<Outgoing>,
    unsent: Arc<AtomicUsize>,
    task: AbortHandle,
}

impl Link {
    pub fn unsent(&self) -> usize {
        self.unsent.load(Relaxed)
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.task.abort();
    }
}

fn ends(socket: &TcpStream) -> io::Result<Ends> {
    let text = |address: SocketAddr| address.ip().to_canonical().to_string().into();
    Ok(Ends { local: text(socket.local_addr()?), remote: text(socket.peer_addr()?) })
}

/// Peers take a node to be where its links come from, so they come from an address that it listens on.
fn source_for(config: &Config, to: IpAddr) -> Option<IpAddr> {
    let mut bound = config.bind.iter().filter_map(|bind| bind.resolvable_host().parse::<IpAddr>().ok());
    let is_alike =
        |ip: &IpAddr| ip.is_ipv4() == to.is_ipv4() && (ip.is_unspecified() || ip.is_loopback() == to.is_loopback());
    bound.find(is_alike)
}

impl Bus {
    pub(super) fn listen(&'static self, config: &Config) -> Result<(), StartError> {
        let _runtime = self.thread.enter();
        let sockets = net::listen_on_all(config, self.port)?;
        sockets.into_iter().for_each(|socket| _ = self.thread.spawn(self.accept(socket)));
        Ok(())
    }

    async fn accept(&'static self, listener: TcpListener) {
        loop {
            let Ok((socket, _)) = listener.accept().await else {
                tokio::time::sleep(ACCEPT_RETRY).await;
                continue;
            };
            let Ok(ends) = Use::Link.admit(&socket).and_then(|()| ends(&socket)) else { continue };
            self.with_state(|state| {
                let id = state.machine.accepted(ends)?;
                let open = async move { self.parts.net.tls.accept(net::tls::Port::Bus, self.tuned(socket)?).await };
                state.links.insert(id, self.spawn_link(id, open))
            });
        }
    }

    pub(super) fn dial(&'static self, dial: Dial) -> Link {
        self.spawn_link(dial.link, async move {
            let (ip, config) = (self.address_for(&dial).ok_or(ErrorKind::NotFound)?, self.parts.engine.settings());
            let socket = net::outgoing_for_task(config.bind_source_addr, (ip, dial.port).into())?;
            Use::Link.admit(&socket)?;
            // An optional address may not exist here, and then the system picks.
            let listening =
                source_for(&config, ip).filter(|it| config.bind_source_addr.is_none() && !it.is_unspecified());
            listening.map(|source| socket.bind((source, 0).into()));
            let socket = timeout(net::connect_timeout(&config), socket.connect((ip, dial.port).into())).await??;
            let (ends, socket) = (ends(&socket)?, self.tuned(socket)?);
            let stream = match self.parts.net.tls.bus_client_config() {
                None => Stream::Tcp(socket),
                Some(tls) => Stream::Tls(Box::new(TlsConnector::from(tls).connect(ip.into(), socket).await?.into())),
            };
            self.with(|machine| machine.connected(dial.link, ends));
            Ok(stream)
        })
    }

    /// A peer that is set up wrongly comes back many times a second.
    fn may_complain(&self) -> bool {
        let mut last = self.last_complaint.lock();
        last.is_none_or(|at| at.elapsed() >= COMPLAINT_PERIOD).then(|| *last = Some(Instant::now())).is_some()
    }

    fn tuned(&self, socket: TcpStream) -> io::Result<TcpStream> {
        let socket = socket.into_std()?;
        tune(&socket, self.parts.engine.settings().tcp_keepalive)?;
        TcpStream::from_std(socket)
    }

    fn spawn_link(&'static self, id: LinkId, open: impl Future<Output = io::Result<Stream>> + Send + 'static) -> Link {
        let ((queue, queued), unsent) = (mpsc::unbounded_channel(), Arc::<AtomicUsize>::default());
        let outgoing = (queued, unsent.clone());
        let task = self.thread.spawn(async move {
            let outcome = async {
                let stream = open.await?;
                let is_plain = matches!(stream, Stream::Tcp(_));
                let (input, output) = tokio::io::split(stream);
                tokio::select! {
                    () = self.parts.net.tls.required_on_bus(), if is_plain => Err(io::Error::other("it has no TLS")),
                    outcome = self.read(id, input) => outcome,
                    outcome = write(outgoing, output, &self.saver) => outcome,
                }
            };
            match outcome.await {
                Err(error) if error.kind() == ErrorKind::InvalidData && self.may_complain() => {
                    tracing::warn!("Closed a link of the bus: {error}")
                }
                Err(error) => tracing::debug!("A link of the bus has ended: {error}"),
            }
            self.with_state(|state| {
                state.links.remove(&id);
                state.machine.closed(id);
            });
        });
        Link { queue, unsent, task: task.abort_handle() }
    }

    async fn read(&'static self, id: LinkId, input: impl AsyncRead + Unpin) -> io::Result<Infallible> {
        let malformed = |cause| io::Error::new(ErrorKind::InvalidData, format!("a packet is malformed: {cause}"));
        let (mut input, mut prefix, mut is_first) = (BufReader::new(input), [0; codec::PREFIX], true);
        loop {
            input.read_exact(&mut prefix).await?;
            let length = codec::packet_length(&prefix).map_err(malformed)?;
            // The length is only a claim, so the buffer grows with what arrives.
            let mut bytes = Vec::with_capacity(length.min(16 << 10));
            bytes.extend_from_slice(&prefix);
            while bytes.len() < length {
                let left = (length - bytes.len()) as u64;
                if (&mut input).take(left).read_buf(&mut bytes).await? == 0 {
                    return Err(ErrorKind::UnexpectedEof.into());
                }
            }
            let packet = codec::decode(&bytes).map_err(malformed)?;
            count_bytes(&self.counts.bytes_received, packet.kind(), length);
            let is_hint = std::mem::take(&mut is_first);
            let name = match &packet {
                Packet::Full(_, Body::Gossip(_, it)) if is_hint => {
                    it.presence.as_ref().map(|it| it.membership.name.clone())
                }
                _ => None,
            };
            self.with(|machine| {
                machine.receive(id, packet);
                // The link has passed the deployment's check, so replication can use its address too.
                if let (Some(name), Some(ip)) = (name, machine.remote_ip(id).and_then(|ip| ip.parse().ok())) {
                    self.parts.net.members.note_address(&name, ip);
                }
            });
            // What is already buffered would otherwise be read without a turn for the other links.
            tokio::task::consume_budget().await;
        }
    }

    pub(super) fn send(&self, state: &mut State, links: &[LinkId], packet: &Packet) {
        let (bytes, limit) = (Arc::new(codec::encode(packet)), self.parts.engine.settings().cluster_link_sendbuf_limit);
        let limit = if limit == 0 { DEFAULT_UNSENT_LIMIT } else { limit as usize };
        let after = if matches!(packet, Packet::Light(_)) { Version::default() } else { self.saver.latest() };
        let outgoing = Outgoing { bytes: bytes.clone(), after, is_vote: packet.kind() == Kind::Vote };
        for id in links {
            let Some(link) = state.links.get(id) else { continue };
            if link.unsent.fetch_add(bytes.len(), Relaxed) > limit {
                tracing::warn!("Closed a link of the bus, as it is over cluster-link-sendbuf-limit");
                self.counts.overflows.fetch_add(1, Relaxed);
                state.links.remove(id);
                state.machine.closed(*id);
            } else if link.queue.send(outgoing.clone()).is_ok() {
                count_bytes(&self.counts.bytes_sent, packet.kind(), bytes.len());
            }
        }
    }
}

async fn write((mut queue, unsent): Queue, output: impl AsyncWrite + Unpin, saver: &Saver) -> io::Result<Infallible> {
    let mut output = BufWriter::new(output);
    loop {
        let packet = queue.recv().await.ok_or(ErrorKind::ConnectionAborted)?;
        let saved = match saver.outcome(packet.after) {
            Some(saved) => saved,
            None => {
                output.flush().await?;
                saver.until_tried(packet.after).await
            }
        };
        if saved.is_ok() || !packet.is_vote {
            output.write_all(&packet.bytes).await?;
        }
        unsent.fetch_sub(packet.bytes.len(), Relaxed);
        if queue.is_empty() {
            output.flush().await?;
        }
    }
}
