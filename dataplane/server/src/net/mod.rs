//! Sockets: listening, TLS, and the one way to reach another server.
//!
//! It is given the runtime, from which it reads the settings and the list of clients. It keeps the certificates and the
//! members' addresses, and touches no data. To reach a server, get a [`Route`] from [`Net`], and open it as a
//! [`Connection`] in a task or as a [`Line`] on a thread that may block.

mod connection;
pub mod descriptors;
mod line;
mod listen;
mod members;
mod private_key;
mod route;
mod sessions;
mod stream;
mod subject;
pub mod tls;

pub use connection::Connection;
pub use line::{Line, Socket};
pub use listen::{ACCEPT_RETRY, ListenError, bind, listen_on_all, resolve};
pub use members::{commands, own_name};
pub use route::{Access, DialError, Route, connect_timeout};
pub use stream::{Stream, outgoing_for_task, tune};

use self::{
    members::Members,
    tls::{Problem, Tls},
};
use crate::runtime::Runtime;

pub struct Net {
    runtime: Runtime,
    pub tls: Tls,
    pub members: Members,
}

impl Net {
    /// Reads the certificates that the settings name.
    pub fn new(runtime: Runtime) -> Result<Self, Problem> {
        Ok(Self { runtime, tls: Tls::new(&runtime.engine.settings())?, members: Members::default() })
    }
}
