//! The clients in WAIT and WAITAOF, by what they wait for, so that an acknowledgement wakes only those it satisfies.

use std::{collections::BTreeMap, sync::Arc};

use parking_lot::Mutex;
use redshank_node::Offset;
use tokio::sync::oneshot;

use super::Replica;

/// How far a replica must have taken a write.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Depth {
    Applied,
    Synced,
}

/// So many replicas must have the stream as far as an offset.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Demand {
    pub depth: Depth,
    pub replicas: usize,
    pub offset: Offset,
}

#[derive(Default)]
pub struct Waiters(Mutex<Queue>);

#[derive(Default)]
struct Queue {
    /// Dropping a sender wakes its client.
    waiting: BTreeMap<(Demand, u64), oneshot::Sender<()>>,
    last_number: u64,
}

/// A place among the waiters, which is given up when it is dropped.
pub struct Ticket<'w> {
    waiters: &'w Waiters,
    place: (Demand, u64),
    woken: oneshot::Receiver<()>,
}

impl Depth {
    /// How far a replica has the stream, if it is online.
    pub fn of(self, replica: &Replica) -> Option<Offset> {
        replica.is_online().then(|| replica.place.lock()).and_then(|place| match self {
            Self::Applied => place.applied,
            Self::Synced => place.synced,
        })
    }
}

impl Waiters {
    /// The caller must look at the replicas after this, as the demand may have been met already.
    pub fn join(&self, demand: Demand) -> Ticket<'_> {
        let (mut queue, (waker, woken)) = (self.0.lock(), oneshot::channel());
        queue.last_number += 1;
        let place = (demand, queue.last_number);
        queue.waiting.insert(place, waker);
        Ticket { waiters: self, place, woken }
    }

    /// Wakes those whose demands these replicas meet.
    pub fn wake(&self, replicas: &[Arc<Replica>]) {
        if self.0.lock().waiting.is_empty() {
            return;
        }
        for depth in [Depth::Applied, Depth::Synced] {
            let mut offsets: Vec<_> = replicas.iter().filter_map(|replica| depth.of(replica)).collect();
            offsets.sort_unstable();
            let waiting = &mut self.0.lock().waiting;
            for (offset, replicas) in offsets.into_iter().rev().zip(1..) {
                let most = Demand { depth, replicas, offset };
                let met = (Demand { offset: Offset(0), ..most }, 0)..=(most, u64::MAX);
                while let Some((&place, _)) = waiting.range(met.clone()).next() {
                    waiting.remove(&place);
                }
            }
        }
    }
}

impl Ticket<'_> {
    pub async fn woken(mut self) {
        let _ = (&mut self.woken).await;
    }
}

impl Drop for Ticket<'_> {
    fn drop(&mut self) {
        self.waiters.0.lock().waiting.remove(&self.place);
    }
}
