//! Keeps a published message from the other nodes of a cluster until the watermark has passed what it could reveal.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::SeqCst},
};

use redshank_engine::journal::Receipt;
use redshank_node::Verdict;
use tokio::sync::mpsc;

use crate::runtime::Runtime;

/// With this many bytes waiting, further messages stay on this node.
const MAX_WAITING: usize = 256 << 20;
/// What a message costs beyond its text.
const OVERHEAD: usize = 128;

struct Message {
    receipt: Option<Receipt>,
    channel: Box<[u8]>,
    payload: Box<[u8]>,
    is_for_shard: bool,
}

type Send = dyn Fn(&[u8], &[u8], bool) + std::marker::Send + Sync;

pub struct Relay {
    send: Arc<Send>,
    queue: mpsc::UnboundedSender<Message>,
    waiting: Arc<AtomicUsize>,
}

impl Relay {
    /// `send` is given each channel and payload in order, and whether the message is only for the shard.
    pub fn start(runtime: Runtime, send: Arc<Send>) -> Self {
        let (queue, mut queued) = mpsc::unbounded_channel();
        let relay = Self { send: send.clone(), queue, waiting: Arc::default() };
        let waiting = relay.waiting.clone();
        runtime.control.spawn(async move {
            while let Some(Message { receipt, channel, payload, is_for_shard }) = queued.recv().await {
                let verdict = match receipt {
                    Some(receipt) => runtime.engine.watermark.verdict(receipt.filled().await, false).await,
                    None => Verdict::Send,
                };
                (verdict == Verdict::Send).then(|| send(&channel, &payload, is_for_shard));
                waiting.fetch_sub(channel.len() + payload.len() + OVERHEAD, SeqCst);
            }
        });
        relay
    }

    pub fn pass(&self, receipt: Option<&Receipt>, channel: &[u8], payload: &[u8], is_for_shard: bool) {
        match (receipt, self.waiting.load(SeqCst)) {
            (None, 0) => (self.send)(channel, payload, is_for_shard),
            (_, MAX_WAITING..) => tracing::debug!("A message stays on this node, as too many wait for the log"),
            _ => {
                self.waiting.fetch_add(channel.len() + payload.len() + OVERHEAD, SeqCst);
                let (channel, payload) = (channel.into(), payload.into());
                let _ = self.queue.send(Message { receipt: receipt.cloned(), channel, payload, is_for_shard });
            }
        }
    }
}
