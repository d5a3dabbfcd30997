//! Proof that a thread has the whole keyspace, for the functions that need it.

use std::ops::{Deref, DerefMut};

use super::Context;

/// A context that holds everything. No command runs, and nothing is added to the log, while it lasts.
pub struct Held<'c, 'a>(&'c mut Context<'a>);

impl<'a> Context<'a> {
    /// Takes the whole keyspace, until this context is dropped. Fails if a script is busy.
    pub fn hold(&mut self) -> Option<Held<'_, 'a>> {
        self.lock_everything().then_some(Held(self))
    }

    /// For the handler of a command that is declared to take everything.
    ///
    /// # Panics
    /// If it is not.
    pub fn held(&mut self) -> Held<'_, 'a> {
        assert!(self.access.holds_everything(), "a command needs the whole keyspace, and did not declare that");
        Held(self)
    }
}

impl<'a> Deref for Held<'_, 'a> {
    type Target = Context<'a>;

    fn deref(&self) -> &Self::Target {
        self.0
    }
}

impl DerefMut for Held<'_, '_> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        self.0
    }
}
