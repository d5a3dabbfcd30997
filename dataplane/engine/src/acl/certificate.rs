//! Logging in by a TLS certificate, for `tls-auth-clients-user`.

use crate::{Context, Engine, Session};

impl Engine {
    /// Logs a new client in as the first of these names, from its verified certificate, that is a user who is on. With
    /// no such user it stays as it is, and ACL LOG says so.
    pub fn log_in_by_certificate(&self, session: &mut Session, names: &[Vec<u8>]) {
        let account = names.iter().filter_map(|name| self.acl.account(name)).find(|account| account.user().enabled);
        match (account, names.last()) {
            (Some(account), _) => session.log_in(account, true),
            (None, Some(name)) => Context::new(self, session).log_unknown_certificate(name),
            (None, None) => {}
        }
    }
}
