//! A replica's connection on its primary: the stream goes out, and acknowledgements come in.

use std::{any::Any, future::poll_fn, io, sync::Arc, task::Poll, time::Instant};

use redshank_engine::{Engine, stats::Count};
use redshank_node::Offset;
use redshank_quorum::{Ack, Text};
use redshank_resp::{Batch, Limits, Parser, Request, number::parse_int};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    sync::oneshot,
};

use super::{
    Replication,
    full_sync::{self, Grant},
    replica::{Replica, Stage},
};
use crate::net::Stream;

const SENT_AT_ONCE: usize = 256 * 1024;
/// A replica has no reason to send a longer request.
const MAX_REQUEST: usize = 16 * 1024;

/// What SYNC and PSYNC hand to the connection. Dropping it strikes the replica off.
pub struct Enlisted {
    pub replication: &'static Replication,
    pub replica: Arc<Replica>,
    pub full_sync: Option<oneshot::Receiver<Grant>>,
}

impl Drop for Enlisted {
    fn drop(&mut self) {
        self.replication.downstream.lock().replicas.retain(|other| !Arc::ptr_eq(other, &self.replica));
        self.replica.place.lock().reader = None;
        self.replication.review_replicas();
    }
}

/// Serves a connection that has become a replica's, until it ends.
pub async fn serve(stream: Stream, takeover: Box<dyn Any + Send>) {
    let Ok(mut enlisted) = takeover.downcast::<Enlisted>() else { return };
    let (full_sync, Enlisted { replication, replica, .. }) = (enlisted.full_sync.take(), &*enlisted);
    let (mut incoming, mut outgoing) = tokio::io::split(stream);
    let killed = poll_fn(|cx| {
        replica.peer.take_signal(cx.waker());
        if replica.peer.is_killed() { Poll::Ready(()) } else { Poll::Pending }
    });
    let outcome = tokio::select! {
        outcome = send_all(replication, replica, full_sync, &mut outgoing) => outcome,
        outcome = listen(replication, replica, &mut incoming) => outcome,
        () = killed => Err(io::Error::other("this server closed it")),
    };
    if let Err(cause) = outcome {
        tracing::info!("Connection with replica {} lost: {cause}", replica.name());
    }
}

pub async fn send(replication: &Replication, socket: &mut (impl AsyncWrite + Unpin), bytes: &[u8]) -> io::Result<()> {
    socket.write_all(bytes).await?;
    replication.engine.stats.add_shared(Count::ReplicationBytesOut, bytes.len() as u64);
    socket.flush().await
}

async fn send_all(
    replication: &Replication,
    replica: &Replica,
    full_sync: Option<oneshot::Receiver<Grant>>,
    socket: &mut (impl AsyncWrite + Unpin),
) -> io::Result<()> {
    let mut awaits_ack = false;
    if let Some(granted) = full_sync {
        // A replica finds the mark at the end of what it has read, so nothing may follow until it has spoken.
        awaits_ack = full_sync::send(replication, replica, granted, socket).await? && !replica.greeting.is_silent;
        tracing::info!("Synchronization with replica {} succeeded", replica.name());
    }
    let Some(reader) = replica.place.lock().reader.clone() else { return socket.shutdown().await };
    replica.set_stage(Stage::Online);
    replication.review_replicas();
    replication.node.announce();
    replication.until(|_| !awaits_ack || replica.place.lock().applied.is_some()).await;
    let (engine, journal, mut bytes) = (replication.engine, &replication.engine.journal, Vec::new());
    // The watermark has passed the stream this far.
    let mut cleared = 0;
    loop {
        let grown = journal.grown();
        if reader.offset() >= cleared {
            cleared = clear(engine, replica).await?;
        }
        bytes.clear();
        let most = cleared.saturating_sub(reader.offset()).min(SENT_AT_ONCE as u64) as usize;
        if !journal.read(&reader, most, &mut bytes) {
            replica.check_health(replication.engine, &replication.engine.settings());
            return Err(io::Error::other("this server no longer has the rest of its stream"));
        }
        if !bytes.is_empty() {
            send(replication, socket, &bytes).await?;
        }
        if reader.offset() >= cleared {
            if journal.end().stream == cleared {
                grown.await;
            }
            // The worker's other connections run first, so that one write carries all their effects.
            tokio::task::yield_now().await;
        }
    }
}

/// Waits until the stream as far as it goes now may be sent to this replica, and gives that offset.
async fn clear(engine: &Engine, replica: &Replica) -> io::Result<u64> {
    let replaced = || io::Error::other("this server's data has been replaced");
    if replica.greeting.is_member(engine) {
        return engine.journal.checkpoint().map(|tip| tip.end.stream).ok_or_else(replaced);
    }
    let end = engine.journal.end().stream;
    engine.watermark.reached(engine.journal.last_own_write()).await.map(|()| end).map_err(|_| replaced())
}

async fn listen(replication: &Replication, replica: &Replica, socket: &mut (impl AsyncRead + Unpin)) -> io::Result<()> {
    let (mut input, mut parser, mut batch) = (Vec::new(), Parser::default(), Batch::default());
    let limits = Limits { max_bulk: MAX_REQUEST, authenticated: true, inline: true };
    while input.len() < MAX_REQUEST {
        input.reserve(1024);
        if socket.read_buf(&mut input).await? == 0 {
            return Err(io::Error::other("the replica closed it"));
        }
        // A replica that is loading sends only newlines, which show that it is alive.
        replica.place.lock().last_heard = Instant::now();
        parser.parse(&mut input, limits, usize::MAX, &mut batch).map_err(io::Error::other)?;
        let last = (0..batch.len()).filter_map(|index| note_ack(replica, batch.request(index, &input))).last();
        last.and_then(Ack::from_text).into_iter().for_each(|ack| replication.quorum.hear_ack(ack));
        input.drain(..batch.consumed());
        replication.waiters.wake(&replication.downstream.lock().replicas);
        replication.acknowledged.notify_waiters();
    }
    Err(io::Error::other("the replica sent too long a request"))
}

/// `REPLCONF ACK offset [FACK offset [QUORUM ack]]`. Anything else is passed over. Gives the text of a member's ack.
fn note_ack<'a>(replica: &Replica, request: Request<'a>) -> Option<&'a [u8]> {
    let offset_after = |index: usize, word: &str| {
        request.get(index).filter(|it| it.eq_ignore_ascii_case(word.as_bytes()))?;
        u64::try_from(parse_int(request.get(index + 1)?)?).ok().map(Offset)
    };
    let mut place = replica.place.lock();
    place.applied = place.applied.max(offset_after(1, "ACK"));
    place.synced = place.synced.max(offset_after(3, "FACK"));
    request.get(6).filter(|_| request.get(5) == Some(b"QUORUM"))
}
