//! The types that a key can hold. Each starts in a compact encoding and converts at its [`Thresholds`].
//!
//! A snapshot clones a value that is about to change, so a clone must be quick. A type manages that in one of two ways:
//! its large form shares chunks between clones, or it is [`Freezable`] and is read in parts instead.

mod array;
mod blob;
mod bloom;
mod bulk;
mod field;
mod field_table;
mod hash;
mod json;
mod list;
mod long_string;
mod pack;
mod set;
mod slim;
mod sorted_set;
pub mod stream;
mod suggestions;
mod varint;
mod vector_set;

pub use array::{Array, ChunkShape};
pub use bloom::{Bloom, BloomFull, BloomShape};
pub use bulk::Batch;
pub use field::Field;
pub use hash::{FieldRef, Hash};
pub use json::Json;
pub use list::{List, ListBuilder, ListIter};
pub use long_string::LongString;
pub use set::{Member, Set};
pub use sorted_set::{Scored, ScoredIter, SortedSet, SortedSetBuilder};
pub use stream::Stream;
pub use suggestions::{BadSuggestion, Suggestion, Suggestions};
pub use vector_set::VectorSet;

use std::sync::Arc;

use crate::{Charge, Entry, Millis, keyspace::huge::Freezable};

/// When a compact encoding gives way to a general one. The fields are the settings of the same names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Thresholds {
    pub hash_max_listpack_entries: usize,
    pub hash_max_listpack_value: usize,
    pub set_max_intset_entries: usize,
    pub set_max_listpack_entries: usize,
    pub set_max_listpack_value: usize,
    pub zset_max_listpack_entries: usize,
    pub zset_max_listpack_value: usize,
    /// A number of elements, or from -1 to -5 for 4 KB to 64 KB.
    pub list_max_listpack_size: i64,
    pub stream_node_max_entries: usize,
    pub stream_node_max_bytes: usize,
}

impl Default for Thresholds {
    fn default() -> Self {
        Self {
            hash_max_listpack_entries: 512,
            hash_max_listpack_value: 64,
            set_max_intset_entries: 512,
            set_max_listpack_entries: 128,
            set_max_listpack_value: 64,
            zset_max_listpack_entries: 128,
            zset_max_listpack_value: 64,
            list_max_listpack_size: -2,
            stream_node_max_entries: 100,
            stream_node_max_bytes: 4096,
        }
    }
}

/// An end of a sequence. The front has the lowest index, score or id.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    Front,
    Back,
}

impl End {
    pub fn opposite(self) -> Self {
        if self == Self::Front { Self::Back } else { Self::Front }
    }

    /// Takes an item from this end.
    #[inline]
    pub fn next<I: DoubleEndedIterator>(self, items: &mut I) -> Option<I::Item> {
        if self == Self::Front { items.next() } else { items.next_back() }
    }
}

/// The first index in `range` that is not below what is sought, or the end of the range.
#[inline]
fn bisect(mut range: std::ops::Range<usize>, is_below: impl Fn(usize) -> bool) -> usize {
    while !range.is_empty() {
        let middle = range.start.midpoint(range.end);
        range = if is_below(middle) { middle + 1..range.end } else { range.start..middle };
    }
    range.start
}

/// What every value can tell about itself, each in constant time or nearly so.
pub trait Contents {
    /// The name that OBJECT ENCODING gives.
    fn encoding(&self) -> &'static str;

    /// Whether its key should cease to exist, as that of an empty list does.
    fn is_void(&self) -> bool;

    /// The bytes that it has allocated.
    fn memory(&self) -> usize;

    /// About how many allocations it has.
    fn allocations(&self) -> usize;

    /// The part that a snapshot can read bit by bit, if this encoding has one.
    #[doc(hidden)]
    fn freezable(&mut self) -> Option<&mut dyn Freezable> {
        None
    }

    /// Has `charge` grow by each chunk that this parts with and a clone keeps. Returns the bytes that a clone shares.
    #[doc(hidden)]
    fn lend(&mut self, _charge: &Arc<Charge>) -> usize {
        0
    }

    /// Offers its allocation to the mover, if this encoding has just one.
    #[doc(hidden)]
    fn defragment(&mut self, _mover: &mut crate::Mover) {}

    /// The table in which its members are looked up, if this encoding has one.
    #[doc(hidden)]
    fn fields(&self) -> Option<&field_table::FieldTable> {
        None
    }
}

/// A type that an [`Entry`] holds in place.
pub trait Stored: Contents + Clone + Send + Sync + Into<Value> + sealed::Sealed + 'static {
    const KIND: Kind;
}

mod sealed {
    pub trait Sealed {}
}

impl sealed::Sealed for LongString {}

impl Stored for LongString {
    const KIND: Kind = Kind::String;
}

/// Declares each type but the string, with the name that TYPE gives it. The first token must be `$`.
macro_rules! types {
    ($dollar:tt $($type:ident = $name:literal,)*) => {
        /// The type of a value.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Kind {
            String,
            $($type,)*
        }

        impl Kind {
            pub const ALL: &[Self] = &[Self::String, $(Self::$type,)*];

            pub fn name(self) -> &'static str {
                match self {
                    Self::String => "string",
                    $(Self::$type => $name,)*
                }
            }
        }

        /// A value that no key holds.
        #[derive(Clone)]
        pub enum Value {
            String(Vec<u8>),
            $($type($type),)*
        }

        impl Value {
            pub fn as_ref(&self) -> ValueRef<'_> {
                match self {
                    Self::String(bytes) => ValueRef::String(bytes),
                    $(Self::$type(value) => ValueRef::$type(value),)*
                }
            }

            /// Whether a key that held it would cease to exist.
            pub fn is_void(&self) -> bool {
                match self {
                    Self::String(_) => false,
                    $(Self::$type(value) => value.is_void(),)*
                }
            }

            pub(crate) fn into_entry(self, key: &[u8], expiry: Option<Millis>) -> Entry {
                match self {
                    Self::String(bytes) => Entry::typed(key, LongString::from(bytes), expiry),
                    $(Self::$type(value) => Entry::typed(key, value, expiry),)*
                }
            }
        }

        /// A borrowed value.
        #[derive(Clone, Copy)]
        pub enum ValueRef<'a> {
            String(&'a [u8]),
            $($type(&'a $type),)*
        }

        impl<'a> ValueRef<'a> {
            pub(crate) fn of(entry: &'a Entry) -> Self {
                let value = match entry.kind() {
                    Kind::String => entry.as_string().map(Self::String),
                    $(Kind::$type => entry.get().map(Self::$type),)*
                };
                value.expect("the type was chosen by the kind")
            }
        }

        $(
            impl sealed::Sealed for $type {}

            impl Stored for $type {
                const KIND: Kind = Kind::$type;
            }

            impl From<$type> for Value {
                fn from(value: $type) -> Self {
                    Self::$type(value)
                }
            }
        )*

        /// Evaluates an expression in which an alias names the stored type of a kind.
        macro_rules! with_stored_type {
            ($dollar kind:expr, $dollar alias:ident => $dollar body:expr) => {
                match $dollar kind {
                    crate::Kind::String => {
                        type $dollar alias = crate::value::LongString;
                        $dollar body
                    }
                    $(crate::Kind::$type => {
                        type $dollar alias = crate::value::$type;
                        $dollar body
                    })*
                }
            };
        }
        pub(crate) use with_stored_type as with_type;
    };
}

types! { $
    Hash = "hash",
    List = "list",
    Set = "set",
    SortedSet = "zset",
    Stream = "stream",
    Bloom = "bloomfltr",
    Array = "array",
    Json = "ReJSON-RL",
    VectorSet = "vectorset",
    Suggestions = "trietype0",
}
