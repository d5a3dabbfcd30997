//! A primary's side of a full sync: one snapshot for all the replicas that wait, and the stream from its instant on.

use std::{
    io,
    sync::Arc,
    time::{Duration, Instant},
};

use redshank_engine::{Context, random_hex};
use tokio::{
    io::{AsyncWrite, AsyncWriteExt},
    sync::{oneshot, watch},
    time::timeout,
};

use super::{
    Point, Replication,
    pipe::{Inlet, Tap},
    replica::{Replica, Stage},
};
use crate::{
    persistence::{Job, Purpose},
    server::Server,
};

/// A replica that waits is sent a newline this often, so that it does not time out.
const KEEPALIVE: Duration = Duration::from_secs(1);

pub struct Applicant {
    replica: Arc<Replica>,
    since: Instant,
    grant: oneshot::Sender<Grant>,
}

/// A replica's share of a snapshot that has begun.
pub struct Grant {
    point: Point,
    tap: Tap,
    /// Where the length must go first, it comes through here once it is known.
    length: Option<watch::Receiver<Option<u64>>>,
}

impl Replication {
    /// Queues a replica for the next snapshot. Everything must be held.
    pub(super) fn apply_for_full_sync(&self, cx: &mut Context, replica: Arc<Replica>) -> oneshot::Receiver<Grant> {
        let (grant, granted) = oneshot::channel();
        self.keep_stream(cx);
        let mut roles = self.roles.lock();
        roles.replicas.push(replica.clone());
        roles.applicants.push(Applicant { replica, since: Instant::now(), grant });
        drop(roles);
        self.start_full_sync(cx);
        granted
    }

    /// Begins a snapshot for the replicas that wait, if it is time and none is running. Everything must be held.
    pub(super) fn start_full_sync(&self, cx: &mut Context) {
        let (server, settings) = (Server::of(cx.engine), cx.engine.settings());
        let Some(point) = self.point(cx.engine).filter(|_| server.snapshots.running().is_none()) else { return };
        let mut roles = self.roles.lock();
        roles.applicants.retain(|applicant| !applicant.grant.is_closed());
        let Some(first) = roles.applicants.first() else { return };
        let is_spooled =
            !settings.repl_diskless_sync || roles.applicants.iter().any(|it| !it.replica.greeting.reads_to_mark);
        let has_waited = first.since.elapsed().as_secs() >= settings.repl_diskless_sync_delay;
        if !(is_spooled
            || has_waited
            || (1..=roles.applicants.len()).contains(&settings.repl_diskless_sync_max_replicas))
        {
            return;
        }
        let (mut inlet, length) =
            (Inlet::new(cx.engine.backlog.clone(), settings.dir.clone(), is_spooled), watch::Sender::new(None));
        for Applicant { replica, grant, .. } in std::mem::take(&mut roles.applicants) {
            replica.standing.lock().reader =
                (!replica.greeting.wants_only_rdb).then(|| cx.engine.journal.reader_at_end());
            let _ = grant.send(Grant {
                point: point.clone(),
                tap: inlet.tap(),
                length: is_spooled.then(|| length.subscribe()),
            });
        }
        if roles.upstream.is_none() {
            cx.engine.journal.forget_stream_db();
        }
        drop(roles);
        let work = move |job: &mut Job| match job.write(&mut inlet) {
            Ok(size) => {
                length.send_replace(Some(size));
                inlet.finish();
            }
            Err(error) => tracing::warn!("The snapshot for a full sync failed: {error}"),
        };
        tracing::info!(
            "Starting a snapshot for a full sync, {}",
            if is_spooled { "through a file" } else { "with no file" }
        );
        server.snapshots.start(cx, Purpose::FullSync, work, |()| {});
    }
}

async fn keeping_alive<T>(socket: &mut (impl AsyncWrite + Unpin), event: impl Future<Output = T>) -> io::Result<T> {
    let mut event = std::pin::pin!(event);
    loop {
        match timeout(KEEPALIVE, &mut event).await {
            Ok(outcome) => return Ok(outcome),
            Err(_) => socket.write_all(b"\n").await.and(socket.flush().await)?,
        }
    }
}

/// Sends the snapshot, and tells whether it ended with a mark.
pub async fn send(
    server: &Server,
    replica: &Replica,
    granted: oneshot::Receiver<Grant>,
    socket: &mut (impl AsyncWrite + Unpin),
) -> io::Result<bool> {
    let failed = || io::Error::other("the snapshot failed");
    let Grant { point, mut tap, length } = keeping_alive(socket, granted).await?.map_err(|_| failed())?;
    if !replica.greeting.is_silent {
        socket.write_all(format!("+FULLRESYNC {} {}\r\n", point.id.0, point.offset).as_bytes()).await?;
    }
    let (header, mark) = match length {
        Some(mut length) => {
            let known = async { length.wait_for(Option::is_some).await.ok().and_then(|length| *length) };
            (format!("${}\r\n", keeping_alive(socket, known).await?.ok_or_else(failed)?), String::new())
        }
        None => {
            let mark = random_hex(40);
            (format!("$EOF:{mark}\r\n"), mark)
        }
    };
    replica.set_stage(Stage::ReceivingSnapshot);
    super::feed::send(server, socket, header.as_bytes()).await?;
    while let Some(bytes) = tap.next().await? {
        let patience = Duration::from_secs(server.engine.settings().repl_timeout);
        timeout(patience, super::feed::send(server, socket, &bytes)).await??;
    }
    super::feed::send(server, socket, mark.as_bytes()).await?;
    Ok(!mark.is_empty())
}
