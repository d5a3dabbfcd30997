//! Where a command's keys are among its arguments, and what it does to them.

use bitflags::bitflags;
use redshank_resp::{Request, number::parse_int};
use redshank_store::Key;

use super::Command;

bitflags! {
    /// One of the first four, and any of the rest.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct KeyUse: u16 {
        /// Only read.
        const RO = 1;
        /// Read and written.
        const RW = 1 << 1;
        /// Overwritten unread.
        const OW = 1 << 2;
        /// Removed.
        const RM = 1 << 3;
        /// The user gets to see the value, so ACL wants read permission.
        const ACCESS = 1 << 4;
        const UPDATE = 1 << 5;
        const INSERT = 1 << 6;
        const DELETE = 1 << 7;
        /// A shard channel, which routes like a key.
        const NOT_KEY = 1 << 8;
        const INCOMPLETE = 1 << 9;
        const VARIABLE_FLAGS = 1 << 10;
    }
}

/// Reports the index and the use of each key in a request that has the right arity.
pub type Finder = fn(&Request, &mut dyn FnMut(usize, KeyUse));

#[derive(Clone, Copy, Debug)]
pub struct KeySpec {
    pub usage: KeyUse,
    pub start: Start,
    pub find: Find,
}

#[derive(Clone, Copy, Debug)]
pub enum Start {
    Index(usize),
    /// After the first such word from the index `from` on. A negative `from` needs a [`Finder`].
    Keyword {
        word: &'static str,
        from: i32,
    },
    /// Only a [`Finder`] can tell.
    Unknown,
}

#[derive(Clone, Copy, Debug)]
pub enum Find {
    /// `last` counts from the start, or if negative from the end. A `limit` of 2 means half of what remains.
    Range {
        last: i32,
        step: usize,
        limit: usize,
    },
    /// The argument at the start says how many keys follow.
    Counted {
        step: usize,
    },
    Unknown,
}

impl Find {
    pub const ONE: Self = Self::Range { last: 0, step: 1, limit: 0 };
}

impl KeySpec {
    pub(super) fn is_movable(&self) -> bool {
        !matches!((self.start, self.find), (Start::Index(_), Find::Range { .. }))
    }

    /// The first index, the index after the last, and the step. There are none if the request is malformed.
    #[inline]
    fn locate(&self, request: &Request) -> Option<(usize, usize, usize)> {
        let len = request.len();
        let start = match self.start {
            Start::Index(index) => index,
            Start::Keyword { word, from } => {
                let is_word =
                    |index: &usize| request.get(*index).is_some_and(|it| it.eq_ignore_ascii_case(word.as_bytes()));
                (usize::try_from(from).ok()?..len).find(is_word)? + 1
            }
            Start::Unknown => return None,
        };
        let (first, end, step) = match self.find {
            Find::Range { last: last @ 0.., step, .. } => (start, start + last as usize + 1, step),
            Find::Range { last, step, limit } => {
                (start, (start + len.checked_sub(start)? / limit.max(1) + 1).checked_add_signed(last as isize)?, step)
            }
            Find::Counted { step } => {
                let count = usize::try_from(parse_int(request.get(start)?)?).ok()?;
                (start + 1, count.checked_mul(step)?.checked_add(start + 1)?, step)
            }
            Find::Unknown => return None,
        };
        (end <= len).then_some((first, end, step))
    }
}

impl Command {
    /// Whether a request's count of keys is no number, or more than it has.
    pub(crate) fn lacks_counted_keys(&self, request: &Request) -> bool {
        let is_counted = |spec: &&KeySpec| matches!(spec.find, Find::Counted { .. });
        !self.has(super::Flags::NO_MANDATORY_KEYS)
            && self.keys.iter().filter(is_counted).any(|spec| spec.locate(request).is_none())
    }

    /// Visits the arguments that are routed like keys and are none.
    pub(crate) fn visit_shard_channels<'a>(&self, request: &Request<'a>, visit: impl FnMut(&'a [u8])) {
        let specs = self.keys.iter().filter(|spec| spec.usage.contains(KeyUse::NOT_KEY));
        let indexes =
            specs.filter_map(|spec| spec.locate(request)).flat_map(|(from, end, step)| (from..end).step_by(step));
        indexes.filter_map(|index| request.get(index)).for_each(visit);
    }

    /// Visits the same keys as [`Command::visit_keys`], and is quicker for a command whose one key is its first argument.
    #[inline(always)]
    pub(crate) fn hash_keys<'a>(&self, request: &Request<'a>, mut visit: impl FnMut(Key<'a>)) {
        match (&self.keys[..], request.get(1)) {
            ([KeySpec { start: Start::Index(1), find: Find::Range { last: 0, .. }, usage }], Some(key))
                if !usage.contains(KeyUse::NOT_KEY) =>
            {
                visit(Key::new(key));
            }
            _ => self.visit_keys(request, |key, _| visit(Key::new(key))),
        }
    }

    /// Visits each key of a request that has the right arity, in the order of the specs.
    #[inline]
    pub fn visit_keys<'a>(&self, request: &Request<'a>, mut visit: impl FnMut(&'a [u8], KeyUse)) {
        let mut visit_at = |index, usage| request.get(index).into_iter().for_each(|key| visit(key, usage));
        if let Some(finder) = self.find_keys {
            return finder(request, &mut visit_at);
        }
        for spec in self.keys.iter().filter(|spec| !spec.usage.contains(KeyUse::NOT_KEY)) {
            let Some((mut index, end, step)) = spec.locate(request) else { continue };
            while index < end {
                visit_at(index, spec.usage);
                index += step;
            }
        }
    }
}
