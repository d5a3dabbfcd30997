//! Follows each shard's primary, and feeds its stream to the recorder.

use std::{cell::RefCell, collections::BTreeSet, convert::Infallible, time::Duration};

use futures::stream::FuturesUnordered;
use redshank_archive::{Offset, Opening, Point, Replicated, Shard};
use redshank_proto::v1::{Role, StreamPoint, TailResponse};
use tokio::time::{Instant, sleep};
use tonic::Streaming;

use super::{
    keeper::{Duty, Keeper},
    members::{Member, beside},
    now,
};
use crate::{admin::AdminError, job::Result};

/// With so much in memory no stream is read. A server then keeps as much as it would for a replica, and no more.
pub const MOST_BUFFERED: usize = 48 << 20;
const GLANCE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);
/// After so long with no other, a primary that had been replaced counts again: its failover was undone.
const LONGEST_ABSENCE: Duration = Duration::from_secs(30);

pub async fn run(keeper: &Keeper<'_>) -> Infallible {
    let (followed, mut followers) = (&RefCell::new(BTreeSet::new()), FuturesUnordered::new());
    loop {
        let primaries = keeper.members.all().into_iter().filter(|member| member.role == Role::Primary);
        let new = primaries.filter(|member| followed.borrow_mut().insert(member.shard.id.clone()));
        followers.extend(new.map(|Member { shard, .. }| async move {
            follow(keeper, &shard).await;
            followed.borrow_mut().remove(&shard.id);
        }));
        beside(&mut followers, sleep(GLANCE * 2)).await;
    }
}

/// Ends when no member of the shard answers. The window tells whether it is missed.
async fn follow(keeper: &Keeper<'_>, shard: &Shard) {
    let (duty, mut pause, mut followed_at) = (Duty::Following(shard.id.clone()), GLANCE, Instant::now());
    while keeper.members.all().iter().any(|member| member.shard.id == shard.id) {
        let mut cause = "it has no primary".to_owned();
        for primary in keeper.members.of(&shard.id, Role::Primary) {
            let is_only = keeper.members.of(&shard.id, Role::Primary).len() == 1;
            let attempt = async {
                let stream = open(keeper, &primary, is_only && followed_at.elapsed() > LONGEST_ABSENCE).await?;
                receive(keeper, shard, stream, || {
                    keeper.note(duty.clone(), None);
                    (pause, followed_at) = (GLANCE, Instant::now());
                })
                .await
            };
            let ending = tokio::select! {
                Err(cause) = attempt => cause,
                () = successor(keeper, &primary) => "another has taken its place".to_owned(),
            };
            keeper.recorder.borrow_mut().pause(&shard.id);
            cause = format!("pod {}: {ending}", primary.pod);
        }
        keeper.note(duty.clone(), Some(format!("shard {} is not followed: {cause}", shard.number)));
        keeper.members.hurry();
        sleep(pause).await;
        pause = (pause + GLANCE / 5).min(LONGEST_PAUSE);
    }
    keeper.note(duty, None);
}

/// A primary that has been cut off from its electors does not know that it has a successor.
async fn successor(keeper: &Keeper<'_>, primary: &Member) {
    let is_newer = |it: &Member| it.era > primary.era && it.address != primary.address;
    while !keeper.members.of(&primary.shard.id, Role::Primary).iter().any(is_newer) {
        sleep(GLANCE * 2).await;
    }
}

pub fn read_point(point: StreamPoint) -> Point {
    Point { history: point.history, offset: Offset(point.offset) }
}

pub fn write_point(point: Point) -> StreamPoint {
    StreamPoint { history: point.history, offset: point.offset.0 }
}

async fn open(keeper: &Keeper<'_>, primary: &Member, is_last_resort: bool) -> Result<Streaming<TailResponse>> {
    let (shard, admin) = (&primary.shard, keeper.members.connect(primary.address, false)?);
    loop {
        let from = keeper.recorder.borrow_mut().pause(&shard.id);
        let mut stream = admin.tail(from.clone().map(write_point)).await.map_err(|error| error.to_string())?;
        let first = next(&mut stream).await?.opening.unwrap_or_default();
        let at = read_point(first.at.ok_or("its stream has no opening")?);
        let (name, mut recorder) = (keeper.new_name(), keeper.recorder.borrow_mut());
        if recorder.is_superseded(&shard.id, &at.history) && !is_last_resort {
            return Err("another has taken its place".to_owned());
        }
        let opening = Opening { at, fork: first.fork.map(read_point), is_resumed: first.resumed };
        if recorder.open(shard, &opening, name) {
            match (opening.is_resumed, from) {
                (false, Some(_)) => {
                    keeper.teller.gaps.inc();
                    tracing::warn!(primary.pod, "the stream cannot be resumed, so there is a gap until the next base");
                }
                (true, _) => tracing::info!(primary.pod, offset = opening.at.offset.0, "resuming"),
                (false, None) => {}
            }
            return Ok(stream);
        }
        tracing::info!(primary.pod, "a failover has discarded the last writes, and they are taken out");
    }
}

async fn next(stream: &mut Streaming<TailResponse>) -> Result<TailResponse> {
    let message = stream.message().await.map_err(|status| AdminError::from(status).to_string())?;
    message.ok_or_else(|| "its stream has ended".to_owned())
}

async fn receive(
    keeper: &Keeper<'_>,
    shard: &Shard,
    mut stream: Streaming<TailResponse>,
    mut recorded: impl FnMut(),
) -> Result<Infallible> {
    let (mut has_had_replica, mut has_recorded) = (false, false);
    loop {
        while keeper.buffered.get() >= MOST_BUFFERED {
            keeper.buffer_changed.notified().await;
        }
        let TailResponse { data, replicated_offset, .. } = next(&mut stream).await?;
        has_had_replica =
            has_had_replica || replicated_offset.is_some() || !keeper.members.of(&shard.id, Role::Replica).is_empty();
        let replicated = match has_had_replica {
            true => Replicated::Until(Offset(replicated_offset.unwrap_or_default())),
            false => Replicated::Needless,
        };
        keeper.buffered.set(keeper.buffered.get() + data.len());
        keeper.buffer_changed.notify_waiters();
        keeper.recorder.borrow_mut().feed(&shard.id, &data, replicated, now()).map_err(|fault| {
            keeper.teller.gaps.inc_by(has_recorded.into());
            fault.to_string()
        })?;
        has_recorded = true;
        recorded();
        tokio::task::yield_now().await;
    }
}
