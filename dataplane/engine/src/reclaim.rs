//! Frees large values on a thread of their own, so that no client waits for that.

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
        mpsc,
    },
};

use redshank_store::{Entry, memory};

/// A value with no more allocations than this is quicker to free than to hand over.
const CHEAP: usize = 64;
/// With this many values waiting, their owners free further ones themselves.
const QUEUE: usize = 16 * 1024;

struct Garbage {
    _value: Box<dyn Send>,
    objects: usize,
    bytes: usize,
}

#[derive(Default)]
pub(crate) struct Tally {
    pub pending_objects: AtomicUsize,
    /// As far as it is known. Eviction counts it as freed already.
    pub pending_bytes: AtomicUsize,
    pub freed_objects: AtomicUsize,
}

pub(crate) struct Reclaimer {
    queue: mpsc::SyncSender<Garbage>,
    pub tally: Arc<Tally>,
}

impl Tally {
    fn free(&self, Garbage { _value: value, objects, bytes }: Garbage) {
        drop(value);
        memory::settle();
        self.pending_bytes.fetch_sub(bytes, Relaxed);
        self.freed_objects.fetch_add(objects, Relaxed);
        self.pending_objects.fetch_sub(objects, Relaxed);
    }
}

impl Reclaimer {
    pub fn start() -> io::Result<Self> {
        let (queue, garbage) = mpsc::sync_channel(QUEUE);
        let tally = Arc::<Tally>::default();
        let shared = tally.clone();
        std::thread::Builder::new()
            .name("reclaim".into())
            .spawn(move || garbage.iter().for_each(|it| shared.free(it)))?;
        Ok(Self { queue, tally })
    }

    #[inline]
    pub fn drop_entry(&self, entry: Entry) {
        if entry.drop_cost() > CHEAP {
            let bytes = entry.memory();
            self.drop_later(entry, 1, bytes);
        }
    }

    pub fn drop_later(&self, value: impl Send + 'static, objects: usize, bytes: usize) {
        self.tally.pending_objects.fetch_add(objects, Relaxed);
        self.tally.pending_bytes.fetch_add(bytes, Relaxed);
        if let Err(mpsc::TrySendError::Full(garbage) | mpsc::TrySendError::Disconnected(garbage)) =
            self.queue.try_send(Garbage { _value: Box::new(value), objects, bytes })
        {
            self.tally.free(garbage);
        }
    }
}
