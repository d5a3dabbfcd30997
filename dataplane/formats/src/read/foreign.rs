//! What a file holds of modules that Redshank does not have.

use std::fmt;

use redshank_store::DbIndex;

/// A refusal names this many.
const MAX_NAMED: usize = 10;
const MAX_KEY_BYTES: usize = 128;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Foreign {
    /// What a module keeps apart from any key. Some write it even when they hold nothing.
    State {
        module: String,
    },
    Key {
        module: String,
        db: DbIndex,
        key: Vec<u8>,
    },
    /// What some module has attached to an ordinary key.
    Metadata {
        db: DbIndex,
        key: Vec<u8>,
    },
}

impl fmt::Display for Foreign {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let place = |db: &DbIndex, key: &[u8]| {
            format!("'{}' in database {}", key[..key.len().min(MAX_KEY_BYTES)].escape_ascii(), db.0)
        };
        match self {
            Self::State { module } => write!(f, "the state of the module type '{module}'"),
            Self::Key { module, db, key } => write!(f, "{} of the module type '{module}'", place(db, key)),
            Self::Metadata { db, key } => write!(f, "a module's metadata of {}", place(db, key)),
        }
    }
}

/// What a reader does with keys and metadata of modules. Their state is always passed over.
#[derive(Clone, Copy)]
pub struct ModulePolicy {
    /// Otherwise the file is refused.
    pub skips_keys: bool,
    /// Told of all that is passed over.
    pub report: fn(&Foreign),
}

impl Default for ModulePolicy {
    fn default() -> Self {
        Self { skips_keys: false, report: |_| {} }
    }
}

/// The keys for which a file is refused.
#[derive(Debug, Default)]
pub struct ForeignKeys {
    pub first: Vec<Foreign>,
    pub count: u64,
}

impl ForeignKeys {
    pub(super) fn add(&mut self, foreign: Foreign) {
        self.count += 1;
        self.first.extend((self.first.len() < MAX_NAMED).then_some(foreign));
    }
}

impl fmt::Display for ForeignKeys {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&Vec::from_iter(self.first.iter().map(Foreign::to_string)).join(", "))?;
        match self.count - self.first.len() as u64 {
            0 => Ok(()),
            more => write!(f, " and {more} more"),
        }
    }
}
