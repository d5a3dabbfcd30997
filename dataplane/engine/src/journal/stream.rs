//! The replication stream's recent bytes, in one buffer for the backlog and for all replicas.

use std::{
    collections::VecDeque,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

const BLOCK: usize = 16 * 1024;
/// The offset of a reader whose stream has been restarted.
const CUT_OFF: u64 = u64::MAX;
/// That of one which fell too far behind.
const OVERRUN: u64 = CUT_OFF - 1;

/// A place in the stream. What lies after it is kept until it is dropped.
#[derive(Clone)]
pub struct Reader(Arc<AtomicU64>);

impl Reader {
    pub fn offset(&self) -> u64 {
        self.0.load(Relaxed)
    }

    /// The bytes between it and `end`. Those of one that has been overrun are past any limit.
    pub fn behind(&self, end: u64) -> usize {
        if self.offset() == OVERRUN { isize::MAX as usize } else { end.saturating_sub(self.offset()) as usize }
    }
}

#[derive(Default)]
pub(super) struct Stream {
    /// All but the last are full.
    blocks: VecDeque<Vec<u8>>,
    start: u64,
    end: u64,
    retention: usize,
    /// The most that is kept for a reader, unless it is 0. A fast writer would add far more between two looks at the replicas.
    limit: usize,
    readers: Vec<Reader>,
}

impl Stream {
    pub fn start(&self) -> u64 {
        self.start
    }

    #[inline]
    pub fn end(&self) -> u64 {
        self.end
    }

    #[inline]
    pub fn memory(&self) -> usize {
        self.blocks.len() * BLOCK
    }

    #[inline]
    pub fn excess(&self) -> usize {
        self.memory().saturating_sub(self.retention.saturating_add(2 * BLOCK))
    }

    pub fn set_retention(&mut self, bytes: usize, limit: usize) {
        (self.retention, self.limit) = (bytes, if limit == 0 { 0 } else { limit.max(bytes) });
        self.trim();
    }

    pub fn restart(&mut self, offset: u64) {
        self.readers.iter().for_each(|reader| reader.0.store(CUT_OFF, Relaxed));
        *self = Self { start: offset, end: offset, retention: self.retention, limit: self.limit, ..Self::default() };
    }

    #[inline]
    pub fn write(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            match self.blocks.back_mut().filter(|block| block.len() < BLOCK) {
                Some(block) => {
                    let (fitting, rest) = bytes.split_at(bytes.len().min(BLOCK - block.len()));
                    block.extend_from_slice(fitting);
                    (self.end, bytes) = (self.end + fitting.len() as u64, rest);
                }
                None => {
                    self.trim();
                    self.blocks.push_back(Vec::with_capacity(BLOCK));
                }
            }
        }
    }

    pub fn add_reader(&mut self, offset: u64) -> Reader {
        let reader = Reader(Arc::new(AtomicU64::new(offset)));
        self.readers.push(reader.clone());
        reader
    }

    pub fn has_readers(&mut self) -> bool {
        self.trim();
        !self.readers.is_empty()
    }

    pub fn reader_at(&mut self, offset: u64) -> Option<Reader> {
        (self.start..=self.end).contains(&offset).then(|| self.add_reader(offset))
    }

    pub fn read(&mut self, reader: &Reader, most: usize, out: &mut Vec<u8>) -> bool {
        let mut offset = reader.offset();
        let end = self.end.min(offset.saturating_add(most as u64));
        while offset < end {
            let position = (offset - self.start) as usize;
            let block = &self.blocks[position / BLOCK][position % BLOCK..];
            let part = &block[..block.len().min((end - offset) as usize)];
            out.extend_from_slice(part);
            offset += part.len() as u64;
        }
        reader.0.store(offset, Relaxed);
        self.trim();
        offset < OVERRUN
    }

    fn trim(&mut self) {
        self.readers.retain(|reader| Arc::strong_count(&reader.0) > 1);
        for reader in self.readers.iter().filter(|reader| (1..reader.behind(self.end)).contains(&self.limit)) {
            reader.0.store(OVERRUN, Relaxed);
        }
        let needed =
            self.readers.iter().map(Reader::offset).fold(self.end.saturating_sub(self.retention as u64), u64::min);
        while self.start + BLOCK as u64 <= needed {
            self.blocks.pop_front();
            self.start += BLOCK as u64;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn readers_get_every_byte_and_only_what_is_needed_is_kept() {
        let (mut rng, mut stream, mut written) = (fastrand::Rng::with_seed(1), Stream::default(), Vec::new());
        stream.set_retention(20_000, 0);
        let mut readers = [(); 2].map(|()| (stream.add_reader(0), Vec::new()));
        for _ in 0..300 {
            let bytes = vec![rng.u8(..); rng.usize(..40_000)];
            stream.write(&bytes);
            written.extend(bytes);
            let (reader, read) = &mut readers[rng.usize(..2)];
            assert!(stream.read(reader, rng.usize(..90_000), read));
        }
        for (reader, read) in &mut readers {
            assert!(stream.read(reader, usize::MAX, read) && *read == written);
        }
        assert!(stream.reader_at(stream.end() - 20_000).is_some() && stream.excess() == 0);
        stream.restart(5);
        assert!(!stream.read(&readers[0].0, 10, &mut Vec::new()));
    }

    #[test]
    fn a_reader_that_stalls_costs_no_more_than_the_limit_at_any_moment() {
        let mut stream = Stream::default();
        stream.set_retention(BLOCK, 10 * BLOCK);
        let (stalled, quick) = (stream.add_reader(0), stream.add_reader(0));
        for _ in 0..100 {
            stream.write(&[0; BLOCK]);
            assert!(stream.memory() <= 12 * BLOCK && stream.read(&quick, usize::MAX, &mut Vec::new()));
        }
        assert!(stalled.behind(stream.end()) > 10 * BLOCK && !stream.read(&stalled, 1, &mut Vec::new()));
    }
}
