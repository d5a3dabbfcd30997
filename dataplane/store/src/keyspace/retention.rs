//! Counts the memory that exists only because a snapshot still needs it.
//!
//! Every such byte is in the queue of the [`Backlog`], or under a [`Charge`] that ends when the byte is freed.

use std::sync::{
    Arc, OnceLock, Weak,
    atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
};

use parking_lot::Mutex;

use super::snapshot::Piece;
use crate::memory;

/// Some bytes that count as retained by a snapshot until this is dropped.
pub struct Charge {
    total: Arc<AtomicUsize>,
    bytes: AtomicUsize,
}

impl Charge {
    fn on(total: &Arc<AtomicUsize>) -> Self {
        Self { total: total.clone(), bytes: AtomicUsize::new(0) }
    }

    /// Another charge, of no bytes yet, for the same snapshot.
    pub fn another(&self) -> Self {
        Self::on(&self.total)
    }

    pub fn set(&self, bytes: usize) {
        self.total.fetch_add(bytes.wrapping_sub(self.bytes.swap(bytes, Relaxed)), Relaxed);
    }

    /// Makes room for more items in the one buffer that this pays for. The bytes count before they are allocated.
    #[inline]
    pub fn reserve<T>(&self, buffer: &mut Vec<T>, more: usize) {
        if buffer.capacity() - buffer.len() < more {
            let capacity = (buffer.len() + more).max(2 * buffer.capacity());
            let bytes = |capacity| memory::rounded(capacity * size_of::<T>());
            self.set(bytes(buffer.capacity()) + bytes(capacity));
            buffer.reserve_exact(capacity - buffer.len());
            self.set(bytes(capacity));
        }
    }

    pub(crate) fn add(&self, bytes: usize) {
        self.total.fetch_add(bytes, Relaxed);
        self.bytes.fetch_add(bytes, Relaxed);
    }

    pub(crate) fn subtract(&self, bytes: usize) {
        self.bytes.fetch_sub(bytes, Relaxed);
        self.total.fetch_sub(bytes, Relaxed);
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.set(0);
    }
}

/// Kept by a structure whose chunks a snapshot's clone shares. A chunk is charged when the structure parts with it, and
/// all that remain when the structure is dropped.
#[derive(Default)]
pub(crate) struct Loan(Option<Box<Terms>>);

struct Terms {
    charge: Weak<Charge>,
    /// The bytes that are still shared.
    shared: usize,
}

impl Loan {
    /// Returns `shared`.
    pub fn begin(&mut self, charge: &Arc<Charge>, shared: usize) -> usize {
        self.0 = Some(Box::new(Terms { charge: Arc::downgrade(charge), shared }));
        shared
    }

    /// For a structure that counts for itself what it has parted with.
    pub fn part_with_bytes(&mut self, bytes: usize) {
        if let Some(terms) = &mut self.0 {
            terms.give_up(bytes);
        }
    }

    /// Call it before a chunk is changed or dropped.
    #[inline]
    pub fn part_with<T: ?Sized>(&mut self, chunk: &Arc<T>, memory: impl FnOnce(&T) -> usize) {
        if let Some(terms) = &mut self.0
            && Arc::strong_count(chunk) > 1
        {
            terms.give_up(memory(chunk));
        }
    }
}

impl Clone for Loan {
    /// A clone has lent nothing.
    fn clone(&self) -> Self {
        Self(None)
    }
}

impl Terms {
    fn give_up(&mut self, bytes: usize) {
        let bytes = bytes.min(self.shared);
        self.shared -= bytes;
        if let Some(charge) = self.charge.upgrade() {
            charge.add(bytes);
        }
    }
}

impl Drop for Terms {
    fn drop(&mut self) {
        self.give_up(self.shared);
    }
}

/// A piece, with what it adds to the server's memory.
pub(super) struct Retained {
    pub piece: Piece,
    pub cost: Cost,
}

pub(super) enum Cost {
    /// A small original. A frozen value costs nothing here, as it has a charge of its own.
    Bytes(usize),
    /// A huge value that has left the table, or that shares its chunks with one there.
    Charged(Arc<Charge>),
}

/// Pays for the pieces that a snapshot has given out, while they are being written.
pub(super) struct InHand {
    small: Charge,
    huge: Vec<Arc<Charge>>,
}

impl InHand {
    pub fn take(&mut self, Retained { piece, cost }: Retained) -> Piece {
        match cost {
            Cost::Bytes(bytes) => self.add(bytes),
            Cost::Charged(charge) => self.huge.push(charge),
        }
        piece
    }

    pub fn add(&self, bytes: usize) {
        self.small.add(bytes);
    }

    pub fn clear(&mut self) {
        self.small.set(0);
        self.huge.clear();
    }
}

/// What the running snapshot retains. Writers should slow down while [`Backlog::bytes`] is large.
#[derive(Default)]
pub struct Backlog {
    /// The originals that writers have set aside, and the bytes of the small ones.
    queue: Mutex<Vec<Retained>>,
    queued: AtomicUsize,
    /// For the queue itself.
    room: OnceLock<Charge>,
    /// What is kept of huge values and of flushed tables.
    lasting: Arc<AtomicUsize>,
    /// The pieces that are being written, and the buffers for that.
    working: Arc<AtomicUsize>,
    /// The server's memory at the snapshot's instant.
    baseline: AtomicUsize,
    /// Tables have been flushed whose memory is only estimated.
    pub(super) has_estimates: AtomicBool,
}

impl Backlog {
    /// The memory that would be free if no snapshot were running.
    pub fn retained(&self) -> usize {
        self.queued() + self.lasting.load(Relaxed) + self.working.load(Relaxed)
    }

    /// How far writers are ahead of the snapshot. It falls to zero as the snapshot goes on or is dropped, with no help
    /// from them.
    ///
    /// A deleted value or a flushed table takes no more memory than it did. So those count only as far as the server
    /// has grown since the instant, and a flush alone holds up nobody.
    #[inline]
    pub fn bytes(&self) -> usize {
        match (self.queued(), self.lasting.load(Relaxed)) {
            (queued, 0) => queued,
            (queued, lasting) => {
                let explained = self.baseline.load(Relaxed) + queued + self.working.load(Relaxed);
                queued + lasting.min(memory::used().saturating_sub(explained))
            }
        }
    }

    #[inline]
    pub(super) fn queued(&self) -> usize {
        self.queued.load(Relaxed)
    }

    pub(super) fn is_drained(&self) -> bool {
        self.queue.lock().is_empty()
    }

    pub(super) fn begin(&self) {
        self.baseline.store(memory::used(), Relaxed);
    }

    pub(super) fn end(&self) {
        let mut queue = self.queue.lock();
        queue.shrink_to_fit();
        self.room.get().into_iter().for_each(|room| room.set(queue.capacity() * size_of::<Retained>()));
    }

    pub(super) fn lasting_charge(&self) -> Charge {
        Charge::on(&self.lasting)
    }

    /// For buffers on the way from the snapshot to its readers. They are no reason to evict, and slow no writer.
    pub fn working_charge(&self) -> Charge {
        Charge::on(&self.working)
    }

    pub(super) fn hand(&self) -> InHand {
        InHand { small: self.working_charge(), huge: Vec::new() }
    }

    pub(super) fn push(&self, retained: Retained) {
        let mut queue = self.queue.lock();
        if let Cost::Bytes(bytes) = retained.cost {
            self.queued.store(self.queued() + bytes, Relaxed);
        }
        self.room.get_or_init(|| self.working_charge()).reserve(&mut queue, 1);
        queue.push(retained);
    }

    /// Takes about `most` bytes, and stops after a huge value, so that what is in hand is soon freed.
    pub(super) fn drain_into(&self, out: &mut Vec<Piece>, hand: &mut InHand, most: usize) {
        let (mut queue, mut taken) = (self.queue.lock(), 0);
        while let Some(Retained { piece, cost }) = queue.pop_if(|_| taken < most) {
            out.push(piece);
            match cost {
                Cost::Bytes(bytes) => taken += bytes,
                Cost::Charged(charge) => {
                    hand.huge.push(charge);
                    break;
                }
            }
        }
        hand.add(taken);
        self.queued.store(self.queued() - taken, Relaxed);
    }
}
