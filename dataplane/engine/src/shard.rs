//! All that one partition's lock guards: its keys, and the clients that have an interest in them.

use redshank_store::Partition;

use crate::{blocking::Waiters, local_expiry::LocalExpiries, tracking::Readers, watch::Watchers};

#[derive(Default)]
#[repr(C)]
pub struct Shard {
    /// Absent while no client has an interest here, so that a write checks one word.
    interests: Option<Box<Interests>>,
    pub(crate) data: Partition,
}

#[derive(Default)]
pub(crate) struct Interests {
    pub watchers: Watchers,
    pub waiters: Waiters,
    pub readers: Readers,
    pub local_expiries: LocalExpiries,
}

impl Shard {
    #[inline]
    pub(crate) fn interests(&mut self) -> Option<&mut Interests> {
        self.interests.as_deref_mut()
    }

    pub(crate) fn has_interests(&self) -> bool {
        self.interests.is_some()
    }

    pub(crate) fn add_interest(&mut self) -> &mut Interests {
        self.interests.get_or_insert_default()
    }

    /// Withdraws an interest, and frees the tables if it was the last.
    pub(crate) fn withdraw_interest(&mut self, withdraw: impl FnOnce(&mut Interests)) {
        self.interests().map(withdraw);
        self.interests.take_if(|it| {
            it.watchers.is_empty() && it.waiters.is_empty() && it.readers.is_empty() && it.local_expiries.is_empty()
        });
    }
}

impl AsMut<Partition> for Shard {
    fn as_mut(&mut self) -> &mut Partition {
        &mut self.data
    }
}
