//! What every part of the server is given: the engine, and the main thread for work that no client's worker should do.

use std::time::Duration;

use redshank_engine::{Context, Engine, Error, Flow, Held, LateReply, Origin, Result};
use redshank_resp::Reply;
use tokio::runtime::Handle;

/// How soon to try again for a lock that a busy script holds.
pub const BUSY_RETRY: Duration = Duration::from_millis(10);

#[derive(Clone, Copy)]
pub struct Runtime {
    pub engine: &'static Engine,
    /// The main thread's runtime, which accepts connections and does the periodic work.
    pub control: &'static Handle,
}

/// Keeps a part for as long as the process runs.
pub fn lasting<T>(part: T) -> &'static T {
    Box::leak(Box::new(part))
}

impl Runtime {
    /// Runs `work` on a thread that is no worker, with the whole keyspace held. It fails while a script is busy.
    pub fn exclusively<R>(self, work: impl FnOnce(&mut Held) -> R) -> Option<R> {
        let mut session = self.engine.internal_session(None, Origin::Server);
        let mut cx = Context::new(self.engine, &mut session);
        cx.hold().map(|mut held| work(&mut held))
    }

    /// The same, but it waits out a busy script.
    pub async fn when_exclusive<R>(self, mut work: impl FnMut(&mut Held) -> R) -> R {
        loop {
            match self.exclusively(&mut work) {
                Some(result) => return result,
                None => tokio::time::sleep(BUSY_RETRY).await,
            }
        }
    }

    /// The same, for a thread that may block.
    pub fn blocking_exclusively<R>(self, mut work: impl FnMut(&mut Held) -> R) -> R {
        loop {
            match self.exclusively(&mut work) {
                Some(result) => return result,
                None => std::thread::sleep(BUSY_RETRY),
            }
        }
    }

    /// Has the client wait for work that goes on even if it leaves, and then answers OK or the error.
    pub fn reply_after(self, cx: &mut Context, work: impl Future<Output = Result> + Send + 'static) {
        let outcome = self.control.spawn(work);
        cx.then(Flow::Await(Box::pin(async move {
            let outcome = outcome.await.unwrap_or_else(|error| Err(Error::new(error)));
            outcome.as_ref().err().into_iter().for_each(|error| self.engine.stats.record_error(error.as_bytes()));
            Box::new(move |out: &mut Reply| match outcome {
                Ok(()) => out.ok(),
                Err(error) => out.error(error.as_bytes()),
            }) as LateReply
        })));
    }

    pub fn tick_period(self) -> Duration {
        Duration::from_secs(1) / self.engine.settings().hz.max(1)
    }
}
