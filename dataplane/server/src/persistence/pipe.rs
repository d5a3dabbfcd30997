//! Carries one snapshot's bytes from its thread to the readers that share it: replicas, backups or a move of slots.
//!
//! A slow reader is waited for only while that holds up nobody: no writer, no other snapshot and no other reader.
//! Otherwise the bytes overflow into a temporary file. If that fails, the readers that are behind are dropped.

use std::{
    fs::File,
    io::{self, Write},
    os::unix::fs::FileExt,
    path::PathBuf,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use redshank_engine::{Engine, Held};
use redshank_node::Mark;
use redshank_store::Charge;
use tokio::sync::mpsc;

use super::Snapshots;

/// The most that waits in memory for a reader.
const IN_MEMORY: usize = 4 << 20;
/// With this many of the writers' originals waiting for the snapshot, it no longer waits for a reader.
const PRESSING: usize = 1 << 20;

#[derive(Clone)]
enum Chunk {
    /// It counts as retained by the snapshot until every reader has taken it.
    Memory {
        bytes: Arc<[u8]>,
        _charge: Arc<Charge>,
    },
    File {
        file: Arc<File>,
        offset: u64,
        len: usize,
    },
    End,
}

struct Outlet {
    chunks: mpsc::UnboundedSender<Chunk>,
    in_memory: Arc<AtomicUsize>,
}

pub struct Inlet {
    outlets: Vec<Outlet>,
    snapshots: &'static Snapshots,
    /// The last write that the snapshot has.
    last_write: Mark,
    /// The whole RDB must exist before any is sent, because its length goes first.
    is_spooled: bool,
    folder: PathBuf,
    overflow: Option<(Arc<File>, u64)>,
}

/// One reader's end.
pub struct Tap {
    engine: &'static Engine,
    last_write: Mark,
    chunks: mpsc::UnboundedReceiver<Chunk>,
    in_memory: Arc<AtomicUsize>,
}

impl Outlet {
    fn has_room(&self) -> bool {
        self.in_memory.load(Relaxed) < IN_MEMORY
    }
}

impl Inlet {
    /// For a snapshot that starts while `held` lasts.
    pub fn new(snapshots: &'static Snapshots, held: &Held, is_spooled: bool) -> Self {
        let (last_write, folder) = (held.engine.journal.last_own_write(), held.engine.settings().dir.clone());
        Self { outlets: Vec::new(), snapshots, last_write, is_spooled, folder, overflow: None }
    }

    pub fn tap(&mut self) -> Tap {
        let ((sender, chunks), in_memory) = (mpsc::unbounded_channel(), Arc::<AtomicUsize>::default());
        self.outlets.push(Outlet { chunks: sender, in_memory: in_memory.clone() });
        Tap { engine: self.snapshots.node.runtime.engine, last_write: self.last_write, chunks, in_memory }
    }

    /// Tells the readers that the RDB is whole. An inlet that is dropped without this fails them.
    pub fn finish(self) {
        self.outlets.iter().for_each(|outlet| _ = outlet.chunks.send(Chunk::End));
    }

    fn has_room(&mut self) -> bool {
        self.outlets.retain(|outlet| !outlet.chunks.is_closed());
        self.outlets.iter().all(Outlet::has_room)
    }

    fn may_wait(&self) -> bool {
        let is_anyone_idle = self.outlets.iter().any(|outlet| outlet.in_memory.load(Relaxed) == 0);
        self.snapshots.node.runtime.engine.backlog.bytes() < PRESSING
            && self.snapshots.waiting() == 0
            && !is_anyone_idle
    }

    fn spill(&mut self, bytes: &[u8]) -> io::Result<Chunk> {
        let (file, size) = match &mut self.overflow {
            Some(overflow) => overflow,
            none => none.insert((Arc::new(tempfile::tempfile_in(&self.folder)?), 0)),
        };
        file.write_all_at(bytes, *size)?;
        Ok(Chunk::File {
            file: file.clone(),
            offset: std::mem::replace(size, *size + bytes.len() as u64),
            len: bytes.len(),
        })
    }
}

impl Write for Inlet {
    /// It writes nothing while it waits for a reader, so that its caller can see a cancellation.
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let (has_room, bytes) = (self.has_room(), &bytes[..bytes.len().min(IN_MEMORY / 4)]);
        let chunk = match has_room {
            _ if self.outlets.is_empty() => return Err(io::Error::other("nobody is left to receive it")),
            true if !self.is_spooled => {
                self.outlets.iter().for_each(|outlet| _ = outlet.in_memory.fetch_add(bytes.len(), Relaxed));
                let charge = self.snapshots.node.runtime.engine.backlog.working_charge();
                charge.set(bytes.len());
                Chunk::Memory { bytes: bytes.into(), _charge: Arc::new(charge) }
            }
            false if self.may_wait() => {
                std::thread::sleep(Duration::from_millis(1));
                return Err(io::ErrorKind::Interrupted.into());
            }
            _ => match self.spill(bytes) {
                Err(error) if !self.is_spooled => {
                    tracing::warn!("Dropping a slow reader of a snapshot, as no file can take its share: {error}");
                    self.outlets.retain(Outlet::has_room);
                    return Err(io::ErrorKind::Interrupted.into());
                }
                spilt => spilt?,
            },
        };
        self.outlets.iter().for_each(|outlet| _ = outlet.chunks.send(chunk.clone()));
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Tap {
    /// For a member of a quorum, which is needed to commit what it is sent.
    pub fn unguarded(self) -> Self {
        Self { last_write: Mark(0), ..self }
    }

    /// The next bytes, or `None` after the last. None comes before the watermark has passed all that they hold.
    pub async fn next(&mut self) -> io::Result<Option<Arc<[u8]>>> {
        self.engine.watermark.reached(self.last_write).await.map_err(|_| io::Error::other("the data was replaced"))?;
        self.last_write = Mark(0);
        match self.chunks.recv().await.ok_or_else(|| io::Error::other("the snapshot failed"))? {
            Chunk::End => Ok(None),
            Chunk::Memory { bytes, .. } => {
                self.in_memory.fetch_sub(bytes.len(), Relaxed);
                Ok(Some(bytes))
            }
            Chunk::File { file, offset, len } => {
                let read = move || {
                    let mut bytes = vec![0; len];
                    file.read_exact_at(&mut bytes, offset).map(|()| Some(bytes.into()))
                };
                tokio::task::spawn_blocking(read).await?
            }
        }
    }
}
