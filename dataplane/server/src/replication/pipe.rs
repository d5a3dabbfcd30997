//! Carries one snapshot's bytes from its thread to the replicas that share it, or to a backup.
//!
//! The snapshot goes at the pace of the slowest replica, in memory, for as long as that keeps no writer waiting.
//! Otherwise its bytes overflow into a temporary file, so a slow or stalled replica never slows the primary.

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

use redshank_store::Backlog;
use tokio::sync::mpsc;

/// The most that waits in memory for a replica.
const IN_MEMORY: usize = 4 << 20;
/// With this many of the writers' originals waiting for the snapshot, it no longer waits for a replica.
const PRESSING: usize = 1 << 20;

#[derive(Clone)]
enum Chunk {
    Memory(Arc<[u8]>),
    File { file: Arc<File>, offset: u64, len: usize },
    End,
}

struct Outlet {
    chunks: mpsc::UnboundedSender<Chunk>,
    in_memory: Arc<AtomicUsize>,
}

pub struct Inlet {
    outlets: Vec<Outlet>,
    backlog: Arc<Backlog>,
    /// The whole RDB must exist before any is sent, because its length goes first.
    is_spooled: bool,
    folder: PathBuf,
    overflow: Option<(Arc<File>, u64)>,
}

/// One replica's end.
pub struct Tap {
    chunks: mpsc::UnboundedReceiver<Chunk>,
    in_memory: Arc<AtomicUsize>,
}

impl Inlet {
    pub fn new(backlog: Arc<Backlog>, folder: PathBuf, is_spooled: bool) -> Self {
        Self { outlets: Vec::new(), backlog, is_spooled, folder, overflow: None }
    }

    pub fn tap(&mut self) -> Tap {
        let ((sender, chunks), in_memory) = (mpsc::unbounded_channel(), Arc::<AtomicUsize>::default());
        self.outlets.push(Outlet { chunks: sender, in_memory: in_memory.clone() });
        Tap { chunks, in_memory }
    }

    /// Tells the replicas that the RDB is whole. An inlet that is dropped without this fails them.
    pub fn finish(self) {
        self.outlets.iter().for_each(|outlet| _ = outlet.chunks.send(Chunk::End));
    }

    fn has_room(&mut self) -> bool {
        self.outlets.retain(|outlet| !outlet.chunks.is_closed());
        self.outlets.iter().all(|outlet| outlet.in_memory.load(Relaxed) < IN_MEMORY)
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
    /// It writes nothing while it waits for a replica, so that its caller can see a cancellation.
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let (has_room, bytes) = (self.has_room(), &bytes[..bytes.len().min(IN_MEMORY / 4)]);
        let chunk = match has_room {
            _ if self.outlets.is_empty() => return Err(io::Error::other("nobody is left to receive it")),
            true if !self.is_spooled => {
                self.outlets.iter().for_each(|outlet| _ = outlet.in_memory.fetch_add(bytes.len(), Relaxed));
                Chunk::Memory(bytes.into())
            }
            false if self.backlog.bytes() < PRESSING => {
                std::thread::sleep(Duration::from_millis(1));
                return Err(io::ErrorKind::Interrupted.into());
            }
            _ => self.spill(bytes)?,
        };
        self.outlets.iter().for_each(|outlet| _ = outlet.chunks.send(chunk.clone()));
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Tap {
    /// The next bytes, or `None` after the last.
    pub async fn next(&mut self) -> io::Result<Option<Arc<[u8]>>> {
        match self.chunks.recv().await.ok_or_else(|| io::Error::other("the snapshot failed"))? {
            Chunk::End => Ok(None),
            Chunk::Memory(bytes) => {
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
