//! What SCAN, HSCAN, SSCAN and ZSCAN share: their options and the shape of their replies.

use redshank_resp::glob;
use redshank_store::{Cursor, Entry, Kind, Slot, value::Stored};

use super::prelude::*;

pub struct Scan<'a> {
    pub count: usize,
    pattern: Option<&'a [u8]>,
    /// SCAN's TYPE.
    pub kind: Option<Kind>,
    /// NOVALUES or NOSCORES.
    pub names_only: bool,
}

pub fn cursor(args: &mut Args) -> Result<u64> {
    let text = std::str::from_utf8(args.bytes()?).ok();
    text.and_then(|text| text.parse().ok()).ok_or(Error::fixed("ERR invalid cursor"))
}

impl<'a> Scan<'a> {
    /// `within` is the type whose members are scanned, if not keys.
    pub fn read(args: Args<'a>, within: Option<Kind>) -> Result<Self> {
        Self::read_with(args, within, |_, _| Err(Error::SYNTAX))
    }

    /// `other` takes an option of the command's own.
    pub fn read_with(
        mut args: Args<'a>,
        within: Option<Kind>,
        mut other: impl FnMut(&[u8], &mut Args) -> Result,
    ) -> Result<Self> {
        let mut scan = Self { count: 10, pattern: None, kind: None, names_only: false };
        while let Some(word) = args.option() {
            match (&*word, within.map(Kind::name)) {
                (b"COUNT", _) => {
                    scan.count = usize::try_from(args.int()?).ok().filter(|&it| it > 0).ok_or(Error::SYNTAX)?
                }
                (b"MATCH", _) => scan.pattern = Some(args.bytes()?).filter(|&pattern| pattern != b"*"),
                (b"TYPE", None) => {
                    let name = args.bytes()?;
                    let kind = Kind::ALL.iter().find(|kind| kind.name().as_bytes().eq_ignore_ascii_case(name));
                    scan.kind = Some(*kind.ok_or_else(|| Error::quoting("ERR unknown type name '", name, "'"))?);
                }
                (b"NOVALUES", Some("hash")) | (b"NOSCORES", Some("zset")) => scan.names_only = true,
                (b"NOVALUES", _) => return Err(Error::fixed("ERR NOVALUES option can only be used in HSCAN")),
                (b"NOSCORES", _) => return Err(Error::fixed("ERR NOSCORES option can only be used in ZSCAN")),
                (word, _) => other(word, &mut args)?,
            }
        }
        Ok(scan)
    }

    /// Whether a key has the name and the type that are asked for.
    pub fn takes(&self, entry: &Entry) -> bool {
        self.matches(entry.key()) && self.kind.is_none_or(|kind| kind == entry.kind())
    }

    /// The one slot whose keys can match.
    pub fn slot(&self) -> Option<Slot> {
        Slot::of_pattern(self.pattern?)
    }

    pub fn matches(&self, name: &[u8]) -> bool {
        self.pattern.is_none_or(|pattern| glob::matches(pattern, name))
    }
}

/// Writes a reply. `list` writes the elements, and gives their number and the next cursor.
pub fn reply(out: &mut Reply, list: impl FnOnce(&mut Reply) -> (usize, u64)) {
    let start = out.defer();
    let (elements, next) = list(out);
    out.insert_before(start, |out| {
        out.array(2);
        out.bulk(itoa::Buffer::new().format(next));
        out.array(elements);
    });
}

/// Handles HSCAN and its like. `list` writes the elements, and gives their number and where to go on.
pub fn members<T: Stored>(
    cx: &mut Context,
    mut args: Args,
    out: &mut Reply,
    list: impl FnOnce(&T, Cursor, &Scan, &mut Reply) -> (usize, Option<Cursor>),
) -> Result {
    let (key, cursor) = (args.key()?, Cursor::from_number(cursor(&mut args)?));
    let Some(value) = cx.read::<T>(key)? else {
        reply(out, |_| (0, 0));
        return Ok(());
    };
    let scan = Scan::read(args, Some(T::KIND))?;
    reply(out, |out| {
        let (elements, next) = list(value, cursor, &scan, out);
        (elements, next.map_or(0, Cursor::number))
    });
    Ok(())
}
