//! The functions of a source. Each of its shards has its own, and every primary of the destination gets them all.

use std::collections::BTreeMap;

use redshank_formats::{ReadOptions, dump_functions, restore_functions};
use redshank_resp::words;
use redshank_store::DbIndex;

use super::{fault::Fault, outlets::Outlets};

/// The code of libraries, by their names.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Shelf(BTreeMap<Vec<u8>, Vec<u8>>);

impl Shelf {
    pub fn add(&mut self, code: Vec<u8>) -> Result<(), Fault> {
        let shebang = words::split(code.split(|&byte| byte == b'\n').next().unwrap_or_default());
        let name = shebang.ok().into_iter().flatten().find_map(|word| {
            word.split_at_checked(5).filter(|(label, _)| label.eq_ignore_ascii_case(b"name=")).map(|it| it.1.to_vec())
        });
        self.0.insert(name.ok_or(Fault::BadLibrary)?, code);
        Ok(())
    }

    /// Follows a FUNCTION command that has succeeded at the source. `name` is the command table's.
    pub fn follow(&mut self, name: &str, arguments: &[&[u8]]) -> Result<(), Fault> {
        match (name, arguments) {
            ("function|load", [.., code]) => self.add(code.to_vec())?,
            ("function|delete", [library]) => _ = self.0.remove(*library),
            ("function|flush", _) => self.0.clear(),
            ("function|restore", [payload, policy @ ..]) => {
                if policy.iter().any(|policy| policy.eq_ignore_ascii_case(b"FLUSH")) {
                    self.0.clear();
                }
                let libraries = restore_functions(payload, ReadOptions::default()).map_err(|_| Fault::BadLibrary)?;
                libraries.into_iter().try_for_each(|code| self.add(code))?;
            }
            _ => return Err(Fault::UnknownCommand(name.to_uppercase().replace('|', " "))),
        }
        Ok(())
    }
}

pub struct Libraries {
    /// One for each shard of the source.
    pub shelves: Vec<Shelf>,
    sent: Shelf,
}

impl Libraries {
    pub fn new(shards: usize) -> Self {
        Self { shelves: vec![Shelf::default(); shards], sent: Shelf::default() }
    }

    /// Brings the destination up to date. Of libraries with one name, that of the shard with the lowest slot counts.
    pub fn publish(&mut self, outlets: &mut Outlets) -> Result<(), Fault> {
        let all = Shelf(self.shelves.iter().rev().flat_map(|shelf| shelf.0.clone()).collect());
        if all == self.sent {
            return Ok(());
        }
        let payload = dump_functions(&all.0.values().collect::<Vec<_>>(), false).map_err(|_| Fault::BadLibrary)?;
        for to in outlets.places() {
            outlets.add(to, DbIndex(0), &[b"FUNCTION", b"RESTORE", &payload, b"FLUSH"])?;
        }
        self.sent = all;
        outlets.settle()
    }
}
