//! What the engine needs from the server around it, which owns the sockets and the disk.

use std::{any::Any, fmt::Display, io::Write, time::Duration};

use redshank_config::Config;
use redshank_resp::Reply;

use crate::{Args, Context, Engine, Result, Unanswered, cluster::Member, journal::Receipt};

/// Each method's default suits an engine that runs alone, as it does in tests.
pub trait Host: Any + Send + Sync {
    /// Acts on a CONFIG SET of the named settings before it takes effect.
    /// A failure changes nothing, and gives the setting and the cause.
    fn reconfigure(&self, _cx: &mut Context, _new: &Config, _names: &[&[u8]]) -> Result<(), (&'static str, String)> {
        Ok(())
    }

    /// Acts on a CONFIG SET that has just taken effect, in ways that cannot fail. Everything is held.
    fn reconfigured(&self, _cx: &mut Context) {}

    /// The bytes of the process that are in physical memory, if that can be measured.
    fn resident_memory(&self) -> Option<usize> {
        None
    }

    /// The processor time of the process in the kernel and outside it, if that can be measured.
    fn cpu_times(&self) -> Option<[Duration; 2]> {
        None
    }

    /// Adds the host's lines to a section of INFO.
    fn info(&self, _engine: &Engine, _section: &str, _text: &mut InfoText) {}

    /// Runs a DEBUG subcommand that concerns the host, if `word` names one.
    fn debug(&self, _cx: &mut Context, _word: &[u8], _args: Args, _out: &mut Reply) -> Option<Result> {
        None
    }

    /// Learns that FLUSHALL has run, so that the dump file does not bring the keys back.
    fn flushed(&self, _engine: &Engine) {}

    /// Learns that a transaction has both written and made this server a replica, so that its offset may not count
    /// all its writes. Everything is held.
    fn wrote_while_demoted(&self, _cx: &mut Context) {}

    /// Passes a message on to the other nodes of the cluster. Locks may be held, so it must not wait.
    fn published(&self, _channel: &[u8], _message: &[u8], _shard: bool) {}

    /// The same. With a receipt, the message must stay in the process until the watermark has reached its mark.
    fn published_after(&self, _receipt: Option<&Receipt>, channel: &[u8], message: &[u8], shard: bool) {
        self.published(channel, message, shard);
    }

    fn reset_stats(&self) {}

    /// Lets the calling worker's other connections be served elsewhere while this thread stays in a script or a query.
    fn release_worker(&self) {}

    /// Sends other nodes of the cluster a request each, runs `meanwhile`, and waits for their replies, each a string.
    /// It gives up on a node that is no longer awaited. No lock is held, and the calling worker has been released.
    fn ask(
        &self,
        requests: &[(&Member, Vec<u8>)],
        _patience: Duration,
        _is_awaited: &dyn Fn(&Member) -> bool,
        meanwhile: &mut dyn FnMut(),
    ) -> Vec<Result<Vec<u8>, Unanswered>> {
        meanwhile();
        requests.iter().map(|_| Err(Unanswered::Unreachable("there is no network".into()))).collect()
    }
}

impl Host for () {}

/// The text of INFO.
#[derive(Default)]
pub struct InfoText(pub(crate) Vec<u8>);

impl InfoText {
    /// Adds a line. Control characters in the value become spaces, so that it cannot pass for another line.
    pub fn field(&mut self, name: impl Display, value: impl Display) {
        let start = self.0.len();
        let _ = write!(self.0, "{name}:{value}");
        if self.0[start..].iter().fold(false, |is_odd, byte| is_odd | !(b' '..=b'~').contains(byte)) {
            let line = String::from_utf8_lossy(&self.0.split_off(start)).replace(char::is_control, " ");
            self.0.extend_from_slice(line.as_bytes());
        }
        self.0.extend_from_slice(b"\r\n");
    }

    pub fn flag(&mut self, name: &str, value: bool) {
        self.number(name, u8::from(value));
    }

    /// Like [`InfoText::field`], without the cost of formatting. The name must need no cleaning.
    pub(crate) fn number(&mut self, name: &str, value: impl itoa::Integer) {
        for part in [name, ":", itoa::Buffer::new().format(value), "\r\n"] {
            self.0.extend_from_slice(part.as_bytes());
        }
    }
}
