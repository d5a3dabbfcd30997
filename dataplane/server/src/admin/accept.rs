//! Bounds a port's connections. A newcomer displaces the oldest stranger, so idle sockets cannot starve a probe.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use tokio::{
    net::{TcpListener, TcpStream},
    task::JoinHandle,
};

use crate::net::{ACCEPT_RETRY, descriptors::Use};

const MAX_CONNECTIONS: usize = 32;

/// Whether a connection has shown the admin token.
#[derive(Clone, Default)]
pub struct Trust(Arc<AtomicBool>);

impl Trust {
    pub fn grant(&self) {
        self.0.store(true, Relaxed);
    }
}

pub async fn run<F>(socket: TcpListener, serve: impl Fn(TcpStream, Trust) -> F)
where
    F: Future<Output = ()> + Send + 'static,
{
    let mut open: Vec<(JoinHandle<()>, Trust)> = Vec::new();
    loop {
        let Ok((stream, _)) = socket.accept().await else {
            tokio::time::sleep(ACCEPT_RETRY).await;
            continue;
        };
        open.retain(|(task, _)| !task.is_finished());
        // With descriptors short, it is served only in a stranger's place.
        if open.len() == MAX_CONNECTIONS || Use::Admin.admit(&stream).is_err() {
            let Some(stranger) = open.iter().position(|(_, trust)| !trust.0.load(Relaxed)) else { continue };
            open.remove(stranger).0.abort();
        }
        let (_, trust) = (stream.set_nodelay(true), Trust::default());
        open.push((tokio::spawn(serve(stream, trust.clone())), trust));
        // Each connection gets a turn before the rest of a burst can displace it.
        tokio::task::yield_now().await;
    }
}
