//! Drops an index with its documents from a cluster's other shards.
//!
//! A shard deletes only by the very definition that the client was checked against. The index goes once every shard has
//! done so, so that a failure can be mended by trying again.

use std::time::{Duration, Instant};

use redshank_resp::Reply;
use redshank_search::Changes;
use tokio::sync::oneshot;

use super::Unanswered;
use crate::{Context, Engine, Error, Flow, LateReply, Result};

const PATIENCE: Duration = Duration::from_secs(5);
const PATIENCE_WITH_DELETION: Duration = Duration::from_secs(300);
const POLL: Duration = Duration::from_millis(2);

pub(super) struct Dropping {
    index: Vec<u8>,
    stamp: i64,
    removal: Changes,
    client: oneshot::Sender<Result>,
}

impl Engine {
    /// Waits a while for indexes to drop, and drops them. In a cluster a thread of the host calls it for ever.
    pub fn drop_indexes(&self) {
        for dropping in self.search.droppings.take_within(PATIENCE_WITH_DELETION, |all| all.is_empty()) {
            let outcome = self.drop_everywhere(&dropping);
            _ = dropping.client.send(outcome);
        }
    }

    fn drop_everywhere(&self, Dropping { index, stamp, removal, .. }: &Dropping) -> Result {
        let shards = self.other_shards();
        let tell = |words: &[&[u8]], patience| match self
            .ask_each(&Vec::from_iter(&shards), words, patience)
            .into_iter()
            .find_map(Result::err)
        {
            Some(Unanswered::Refused(cause) | Unanswered::Unreachable(cause)) => Err(Error::coded(format!(
                "TRYAGAIN Some documents are deleted, but a shard has failed to drop the index: {cause}"
            ))),
            None => Ok(()),
        };
        tell(&[b"FT._MERGE", &self.index_definitions().unwrap_or_default()], PATIENCE)?;
        tell(&[b"FT._EMPTY", index, stamp.to_string().as_bytes()], PATIENCE_WITH_DELETION)?;
        tell(&[b"FT._MERGE", &removal.encode()], PATIENCE)?;
        // They pass the removal on to this node as to any other.
        let until = Instant::now() + PATIENCE;
        while self.catalog().stamp_of(index) == *stamp {
            if Instant::now() > until {
                return Err(Error::fixed("TRYAGAIN The documents are deleted, but this node still has the index"));
            }
            std::thread::sleep(POLL);
        }
        Ok(())
    }
}

impl Context<'_> {
    /// The client's reply waits for it.
    pub(crate) fn drop_from_other_shards(&mut self, index: &[u8], removal: Changes) {
        let ((client, outcome), stamp) = (oneshot::channel(), self.engine.catalog().stamp_of(index));
        self.engine.search.droppings.ring(|all| all.push(Dropping { index: index.into(), stamp, removal, client }));
        self.then(Flow::Await(Box::pin(async move {
            let outcome = outcome.await.unwrap_or_else(|error| Err(Error::new(error)));
            Box::new(move |out: &mut Reply| match outcome {
                Ok(()) => out.ok(),
                Err(error) => out.error(error.as_bytes()),
            }) as LateReply
        })));
    }
}
