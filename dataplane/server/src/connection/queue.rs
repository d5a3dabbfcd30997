//! Replies that the socket will not take yet. They are kept in blocks, so that a slow reader's memory is freed as it
//! reads, and a value that the keyspace has lent stays where it is, however many replies have it.

use std::{collections::VecDeque, io::IoSlice, sync::Arc};

use redshank_resp::Reply;

/// Short replies are gathered in blocks of up to this size.
const BLOCK: usize = 64 * 1024;
const BLOCKS_IN_WRITE: usize = 64;

enum Block {
    Own(Vec<u8>),
    Lent(Arc<Vec<u8>>),
}

impl Block {
    fn bytes(&self) -> &[u8] {
        match self {
            Self::Own(bytes) => bytes,
            Self::Lent(bytes) => bytes,
        }
    }
}

#[derive(Default)]
pub struct Queue {
    blocks: VecDeque<Block>,
    /// How much of the first block has been sent.
    sent: usize,
    len: usize,
    lent: usize,
}

impl Queue {
    /// The bytes that have not been sent.
    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    /// How many of them are lent.
    #[inline]
    pub fn lent(&self) -> usize {
        self.lent
    }

    /// Empties `reply`, and keeps what follows its first `sent` bytes. If any have been sent, the queue must be empty.
    pub fn take(&mut self, reply: &mut Reply, sent: usize) {
        self.len += reply.len() - sent;
        if reply.has_borrowed() || reply.len() - sent < BLOCK {
            return reply.hand_over(sent, self, Self::copy, Self::keep);
        }
        let mut bytes = Vec::new();
        reply.swap_buffer(&mut bytes);
        bytes.shrink_to_fit();
        self.blocks.push_back(Block::Own(bytes));
        self.sent += sent;
    }

    fn copy(&mut self, bytes: &[u8]) {
        match self.blocks.back_mut() {
            Some(Block::Own(last)) if last.len() + bytes.len() <= BLOCK => {
                if last.capacity() - last.len() < bytes.len() {
                    last.reserve_exact(bytes.len().max(last.len()).min(BLOCK - last.len()));
                }
                last.extend_from_slice(bytes);
            }
            _ => self.blocks.push_back(Block::Own(bytes.to_vec())),
        }
    }

    fn keep(&mut self, value: Arc<Vec<u8>>) {
        self.lent += value.len();
        self.blocks.push_back(Block::Lent(value));
    }

    /// The next bytes to send.
    pub fn front(&self) -> Vec<IoSlice<'_>> {
        let mut sent = self.sent;
        let blocks = self.blocks.iter().take(BLOCKS_IN_WRITE);
        blocks.map(|block| IoSlice::new(&block.bytes()[std::mem::take(&mut sent)..])).collect()
    }

    /// Forgets bytes that have been sent.
    pub fn advance(&mut self, mut written: usize) {
        self.len -= written;
        while let Some(first) = self.blocks.front() {
            let step = written.min(first.bytes().len() - self.sent);
            self.lent -= if matches!(first, Block::Lent(_)) { step } else { 0 };
            (written, self.sent) = (written - step, self.sent + step);
            if self.sent < first.bytes().len() {
                return;
            }
            self.blocks.pop_front();
            self.sent = 0;
        }
        *self = Self::default();
    }
}

#[test]
fn the_queue_gives_the_bytes_of_its_replies_in_order() {
    let (mut rng, mut queue, mut expected) = (fastrand::Rng::with_seed(1), Queue::default(), VecDeque::<u8>::new());
    let mut reply = Reply::default();
    reply.allow_borrowing();
    for _ in 0..2000 {
        for _ in 0..rng.u8(..4) {
            let value = Arc::new(vec![rng.u8(..); [1, 300, BLOCK + 1][rng.usize(..3)]]);
            if rng.bool() { reply.lent_bulk(&value) } else { reply.bulk(&value[..]) }
        }
        let sent = if queue.len() == 0 { rng.usize(..=reply.len()) } else { 0 };
        expected.extend(&reply.parts().collect::<Vec<_>>().concat()[sent..]);
        queue.take(&mut reply, sent);
        let front = queue.front().iter().map(|part| &**part).collect::<Vec<_>>().concat();
        let written = if rng.bool() { front.len() } else { rng.usize(..=front.len()) };
        assert!(front[..written] == expected.make_contiguous()[..written]);
        expected.drain(..written);
        queue.advance(written);
        assert!(reply.is_empty() && queue.len() == expected.len() && queue.lent() <= queue.len());
    }
}
