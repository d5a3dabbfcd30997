//! The threads that own the connections and run their commands.
//!
//! Each is a runtime of its own with one thread, so no task ever moves to another worker. They are of tokio's
//! multi-thread kind only because that kind can be handed to a fresh thread when a script or a query will not let go of its own.

use std::{
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
    time::Duration,
};

use redshank_engine::Origin;
use redshank_store::memory;
use tokio::runtime::{Builder, Handle, Runtime};

use crate::runtime;

/// The upkeep lets clients in after this long.
const UPKEEP_SLICE: Duration = Duration::from_micros(500);
const STACK: usize = 8 << 20;
/// More than the engine lets queries keep.
const SPARE_THREADS: usize = 4096;

struct Worker {
    runtime: &'static Runtime,
    connections: AtomicUsize,
}

pub struct Workers(Vec<Worker>);

impl Workers {
    /// With a count of 0, there is one for each CPU that the process may use.
    pub fn start(count: usize) -> Result<Self, String> {
        let count =
            if count == 0 { std::thread::available_parallelism().map_or(1, |cpus| cpus.get().min(256)) } else { count };
        let start = |index| {
            let mut builder = Builder::new_multi_thread();
            builder.worker_threads(1).thread_name(format!("worker-{index}")).thread_stack_size(STACK).enable_all();
            builder.max_blocking_threads(SPARE_THREADS);
            let runtime = Box::leak(Box::new(builder.on_thread_stop(memory::settle).build()?));
            Ok(Worker { runtime, connections: AtomicUsize::new(0) })
        };
        (0..count).map(start).collect::<std::io::Result<_>>().map(Self).map_err(|error| format!("threads: {error}"))
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }

    /// Runs a connection on the worker that has the fewest. `serve` is given that worker's number.
    pub fn assign<F: Future<Output = ()> + Send + 'static>(&'static self, serve: impl FnOnce(usize) -> F) {
        let least_loaded = self.0.iter().enumerate().min_by_key(|(_, worker)| worker.connections.load(Relaxed));
        let Some((index, worker)) = least_loaded else { return };
        worker.connections.fetch_add(1, Relaxed);
        let serving = serve(index);
        worker.runtime.spawn(async move {
            serving.await;
            worker.connections.fetch_sub(1, Relaxed);
        });
    }

    /// Has each worker in turn give its free memory back to the system.
    pub async fn purge(&self) {
        for worker in &self.0 {
            let _ = worker.runtime.spawn(async { memory::purge() }).await;
        }
    }

    pub fn spawn_on_first(&self, work: impl Future<Output = ()> + Send + 'static) {
        self.0[0].runtime.spawn(work);
    }

    pub fn start_upkeep(&self, runtime: runtime::Runtime) {
        for (index, worker) in self.0.iter().enumerate() {
            worker.runtime.spawn(async move {
                let mut session = runtime.engine.internal_session(Some(index), Origin::Server);
                loop {
                    tokio::time::sleep(runtime.tick_period()).await;
                    while runtime.engine.upkeep(&mut session, UPKEEP_SLICE) {
                        tokio::task::yield_now().await;
                    }
                }
            });
        }
    }
}

/// Moves the calling worker's other tasks to a new thread. This one ends its task's turn, and then retires.
pub fn release_current() {
    let Ok(runtime) = Handle::try_current() else { return };
    // The runtime would be taken back on return, unless the new thread has it by then, which a task's running proves.
    tokio::task::block_in_place(|| {
        let (ran, has_run) = std::sync::mpsc::channel();
        runtime.spawn(async move { ran.send(()) });
        let _ = has_run.recv_timeout(Duration::from_secs(1));
    });
}
