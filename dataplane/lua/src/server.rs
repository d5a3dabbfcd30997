//! What a script needs from the server that runs it.

use std::time::Instant;

use redshank_resp::{Reply, Request};

/// The version of Redis whose commands scripts may count on.
pub const REDIS_VERSION: &str = "8.8.0";

pub trait Server {
    /// Runs a command and writes its one reply, which may be an error.
    fn call(&mut self, request: Request, out: &mut Reply);

    /// Whether the user may run a command, or `None` if there is no such command.
    fn permits(&self, request: Request) -> Option<bool>;

    /// Chooses who gets the script's further effects.
    fn replicate(&mut self, to_file: bool, to_replicas: bool);

    /// Called every few microseconds. An error, with its code, ends the script, which cannot catch it.
    fn poll(&mut self) -> Result<(), &'static str>;
}

/// Stands in for the server while code is compiled or a library is loaded, perhaps with a deadline.
pub(crate) struct Detached(pub Option<Instant>);

impl Server for Detached {
    fn call(&mut self, _: Request, out: &mut Reply) {
        out.error(b"ERR no script is running");
    }

    fn permits(&self, _: Request) -> Option<bool> {
        None
    }

    fn replicate(&mut self, _: bool, _: bool) {}

    fn poll(&mut self) -> Result<(), &'static str> {
        if self.0.is_some_and(|deadline| Instant::now() > deadline) { Err("ERR FUNCTION LOAD timeout") } else { Ok(()) }
    }
}

/// The name of a script.
pub fn sha1_hex(bytes: &[u8]) -> [u8; 40] {
    let digest = sha1_smol::Sha1::from(bytes).digest().bytes();
    std::array::from_fn(|at| b"0123456789abcdef"[usize::from(digest[at / 2] >> (4 - at % 2 * 4) & 15)])
}
