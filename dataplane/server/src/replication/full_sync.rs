//! A primary's side of a full sync: one snapshot for all the replicas that wait, and the stream from its instant on.

use std::{
    io,
    sync::Arc,
    time::{Duration, Instant},
};

use redshank_config::Config;
use redshank_engine::{Held, random_hex};
use redshank_node::{Point, Purpose};
use tokio::{
    io::{AsyncWrite, AsyncWriteExt},
    sync::{oneshot, watch},
    time::timeout,
};

use super::{
    Downstream, Replication, membership,
    replica::{Replica, Stage},
};
use crate::persistence::{
    Job,
    pipe::{Inlet, Tap},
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
    offer: String,
    tap: Tap,
    /// Where the length must go first, it comes through here once it is known.
    length: Option<watch::Receiver<Option<u64>>>,
}

impl Downstream {
    fn needs_length_first(&self, settings: &Config) -> bool {
        !settings.repl_diskless_sync || self.applicants.iter().any(|it| !it.replica.greeting.reads_to_mark)
    }
}

impl Replication {
    /// Queues a replica for the next snapshot. The stream must be kept.
    pub(super) fn apply_for_full_sync(&self, held: &mut Held, replica: Arc<Replica>) -> oneshot::Receiver<Grant> {
        let (grant, granted) = oneshot::channel();
        let mut downstream = self.downstream.lock();
        downstream.replicas.push(replica.clone());
        downstream.applicants.push(Applicant { replica, since: Instant::now(), grant });
        drop(downstream);
        self.start_full_sync(held);
        granted
    }

    /// Keeps a place in the queue once the replicas have waited long enough for company, and tells whether it is next.
    pub(super) fn is_full_sync_due(&self, downstream: &mut Downstream) -> bool {
        let settings = self.engine.settings();
        downstream.applicants.retain(|applicant| !applicant.grant.is_closed());
        let is_time = downstream.applicants.first().is_some_and(|first| {
            downstream.needs_length_first(&settings)
                || downstream.applicants.iter().any(|it| it.replica.greeting.is_member(self.engine))
                || first.since.elapsed().as_secs() >= settings.repl_diskless_sync_delay
                || (1..=downstream.applicants.len()).contains(&settings.repl_diskless_sync_max_replicas)
        });
        downstream.turn.take_if(|_| !is_time);
        is_time && downstream.turn.get_or_insert_with(|| self.disk.snapshots.ask(Purpose::FullSync)).is_next()
    }

    /// Begins one snapshot for all the replicas that wait, if it is their turn.
    pub(super) fn start_full_sync(&self, held: &mut Held) {
        let mut downstream = self.downstream.lock();
        let Some(point) = self.node.point(held).filter(|_| self.is_full_sync_due(&mut downstream)) else { return };
        // Redis and Valkey each have their own record for fields that expire, so then they cannot share a snapshot.
        let is_redis = |applicant: &Applicant| applicant.replica.greeting.is_redis_replica();
        let for_redis = downstream.applicants.first().is_some_and(is_redis);
        let must_part = held.census().values().any(|census| census.with_field_deadlines > 0);
        let is_served = |applicant: &Applicant| !must_part || is_redis(applicant) == for_redis;
        let is_spooled = downstream.needs_length_first(&self.engine.settings());
        let (mut inlet, length) = (Inlet::new(self.disk.snapshots, held, is_spooled), watch::Sender::new(None));
        let mut grant = |Applicant { replica, .. }: &Applicant| Grant {
            point: point.clone(),
            offer: membership::offer(self.engine, &replica.greeting),
            tap: if replica.greeting.is_member(self.engine) { inlet.tap().unguarded() } else { inlet.tap() },
            length: is_spooled.then(|| length.subscribe()),
        };
        let grants: Vec<_> = downstream.applicants.iter().filter(|it| is_served(it)).map(&mut grant).collect();
        let named = point.clone();
        let work = move |job: &mut Job| {
            job.name_point(&named);
            match job.write_for(&mut inlet, for_redis) {
                Ok(size) => {
                    length.send_replace(Some(size));
                    inlet.finish();
                }
                Err(error) => tracing::warn!("The snapshot for a full sync failed: {error}"),
            }
        };
        if downstream.turn.take_if(|turn| turn.start(held, None, work, |()| {})).is_none() {
            return;
        }
        for (Applicant { replica, grant, .. }, share) in
            downstream.applicants.extract_if(.., |it| is_served(it)).zip(grants)
        {
            let wants_stream = !replica.greeting.wants_only_rdb;
            replica.place.lock().reader = wants_stream.then(|| self.engine.journal.reader_at(point.offset.0)).flatten();
            let _ = grant.send(share);
        }
        drop(downstream);
        if self.node.status().is_primary() {
            self.engine.journal.forget_stream_db();
            self.onlooker.get().into_iter().for_each(|onlooker| onlooker.full_sync_began(held));
            membership::welcome(self.engine);
        }
        let way = if is_spooled { "through a file" } else { "with no file" };
        tracing::info!("Starting a snapshot for a full sync, {way}");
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
    replication: &Replication,
    replica: &Replica,
    granted: oneshot::Receiver<Grant>,
    socket: &mut (impl AsyncWrite + Unpin),
) -> io::Result<bool> {
    let failed = || io::Error::other("the snapshot failed");
    let Grant { point, offer, mut tap, length } = keeping_alive(socket, granted).await?.map_err(|_| failed())?;
    if !replica.greeting.is_silent {
        socket.write_all(format!("+FULLRESYNC {} {}{offer}\r\n", point.id, point.offset).as_bytes()).await?;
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
    super::feed::send(replication, socket, header.as_bytes()).await?;
    while let Some(bytes) = tap.next().await? {
        let patience = Duration::from_secs(replication.engine.settings().repl_timeout);
        timeout(patience, super::feed::send(replication, socket, &bytes)).await??;
    }
    super::feed::send(replication, socket, mark.as_bytes()).await?;
    Ok(!mark.is_empty())
}
