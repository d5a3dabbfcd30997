//! What is kept in step with a partition's hashes and JSON documents, as indexes are.
//!
//! The partition's own mutators tell it of each change under the same lock, so no way of writing can pass it by. It follows
//! database 0 alone, hidden slots included.

use std::any::Any;

use super::partition::{DbIndex, Found, Partition};
use crate::{Entry, Kind};

pub trait Follower: Any + Send + Sync {
    /// The key has a new value, or a changed one. It is no longer a document if that is of another type.
    fn changed(&mut self, entry: &Entry);

    /// Only the key's expiry has changed.
    fn retimed(&mut self, entry: &Entry);

    fn removed(&mut self, key: &[u8]);

    /// The database has been flushed or swapped, so any key may have come or gone.
    fn replaced(&mut self);
}

pub const FOLLOWED: DbIndex = DbIndex(0);

#[inline]
pub(super) const fn is_document(kind: Kind) -> bool {
    matches!(kind, Kind::Hash | Kind::Json)
}

impl Partition {
    /// Returns the one that it had.
    pub fn set_follower(&mut self, follower: Option<Box<dyn Follower>>) -> Option<Box<dyn Follower>> {
        self.is_followed = follower.is_some();
        std::mem::replace(&mut self.follower, follower)
    }

    #[inline]
    pub fn follower<F: Follower>(&self) -> Option<&F> {
        (self.follower.as_deref()? as &dyn Any).downcast_ref()
    }

    /// Lets the follower read the partition while it changes itself.
    pub fn with_follower<F: Follower, R>(&mut self, work: impl FnOnce(&mut F, &Self) -> R) -> Option<R> {
        let mut follower = self.follower.take()?;
        let result = (&mut *follower as &mut dyn Any).downcast_mut().map(|follower| work(follower, self));
        self.follower = Some(follower);
        result
    }

    #[inline]
    pub(super) fn follows(&self, at: Found) -> bool {
        self.is_followed && at.is_in_first_database() && is_document(self.get(at).kind())
    }

    #[inline(never)]
    pub(super) fn tell(&mut self, at: Found, tell: impl FnOnce(&mut dyn Follower, &Entry)) {
        if let Some(mut follower) = self.follower.take() {
            tell(&mut *follower, self.get(at));
            self.follower = Some(follower);
        }
    }

    #[inline]
    pub(super) fn tell_of_removal(&mut self, at: Found) {
        if self.follows(at) {
            self.tell(at, |follower, entry| follower.removed(entry.key()));
        }
    }

    #[inline]
    pub(super) fn tell_of_replacement(&mut self, databases: &[DbIndex]) {
        if self.is_followed && databases.contains(&FOLLOWED) {
            self.follower.iter_mut().for_each(|follower| follower.replaced());
        }
    }
}
