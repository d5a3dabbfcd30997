//! Writes a snapshot as RDB, in the oldest version that can hold its data.

pub mod output;
mod stream;
pub mod values;

use std::io::{self, Write};

use redshank_store::{DbIndex, Entry, HugeValue, Kind, Millis, Part, Partition, Piece, Snapshot, ValueRef};

use self::output::{MAX_COMPRESSED, Output};
use crate::layout::{ACTIVE_TIMES, Usage, Version, opcode, tag};

#[derive(Clone, Copy)]
pub struct WriteOptions<'a> {
    pub compress: bool,
    pub checksum: bool,
    /// Tells what an entry's stamp means under the eviction policy, if it is worth keeping.
    pub usage: &'a dyn Fn(u32) -> Option<Usage>,
}

impl Default for WriteOptions<'_> {
    fn default() -> Self {
        Self { compress: true, checksum: true, usage: &|_| None }
    }
}

/// What comes before the keys.
#[derive(Clone, Debug, Default)]
pub struct Preamble {
    /// Facts about the file, such as `redis-ver` and `ctime`.
    pub aux: Vec<(&'static str, Vec<u8>)>,
    /// The source of each library of functions.
    pub functions: Vec<Vec<u8>>,
}

/// Reads `snapshot` to its end, writes it, and returns the size. The sink needs no buffer of its own, and can stop the
/// work by failing.
///
/// The version is [`Version::COMMON`], or [`Version::VALKEY_9`] if some hash field has a deadline.
pub fn write_snapshot<P: AsMut<Partition>>(
    sink: impl Write,
    snapshot: &mut Snapshot<P>,
    preamble: &Preamble,
    options: WriteOptions,
) -> io::Result<u64> {
    let has_deadlines = snapshot.census().values().any(|census| census.with_field_deadlines > 0);
    let version = if has_deadlines { Version::VALKEY_9 } else { Version::COMMON };
    let mut writer = Writer { version, out: Output::new(sink, options.compress), options, db: None };
    writer.begin(snapshot, preamble)?;
    let (mut pieces, mut late) = (Vec::new(), Vec::new());
    let mut more = true;
    while more || !pieces.is_empty() {
        more = more && snapshot.next(&mut pieces);
        for piece in pieces.drain(..) {
            match piece {
                Piece::Whole { db, entry } => writer.entry(db, &entry)?,
                Piece::Huge(huge) => writer.huge(&huge, |part| {
                    snapshot.take_backlog(&mut late);
                    snapshot.read(&huge, part)
                })?,
            }
        }
        pieces.append(&mut late);
    }
    writer.out.byte(opcode::END);
    writer.out.finish(options.checksum)
}

struct Writer<'a, W> {
    version: Version,
    out: Output<W>,
    options: WriteOptions<'a>,
    db: Option<DbIndex>,
}

impl<W: Write> Writer<'_, W> {
    fn begin<P: AsMut<Partition>>(&mut self, snapshot: &Snapshot<P>, preamble: &Preamble) -> io::Result<()> {
        self.out.raw(self.version.header().as_bytes())?;
        for (name, value) in &preamble.aux {
            self.aux(name.as_bytes(), value)?;
        }
        values::functions(&mut self.out, &preamble.functions)?;
        for (db, census) in snapshot.census() {
            self.select(*db);
            self.out.byte(opcode::RESIZE_DB);
            self.out.count(census.keys);
            self.out.count(census.expiring);
        }
        Ok(())
    }

    fn aux(&mut self, name: &[u8], value: &[u8]) -> io::Result<()> {
        self.out.byte(opcode::AUX);
        self.out.string(name)?;
        self.out.string(value)
    }

    fn select(&mut self, db: DbIndex) {
        if self.db.replace(db) != Some(db) {
            self.out.byte(opcode::SELECT_DB);
            self.out.length(db.0.into());
        }
    }

    #[inline]
    fn introduce(&mut self, db: DbIndex, expiry: Option<Millis>, stamp: u32) {
        self.select(db);
        if let Some(expiry) = expiry {
            self.out.byte(opcode::EXPIRY_MILLIS);
            self.out.millis(expiry);
        }
        match (self.options.usage)(stamp) {
            Some(Usage::IdleSeconds(seconds)) => {
                self.out.byte(opcode::IDLE);
                self.out.length(seconds);
            }
            Some(Usage::Frequency(counter)) => self.out.array([opcode::FREQUENCY, counter]),
            None => {}
        }
    }

    fn entry(&mut self, db: DbIndex, entry: &Entry) -> io::Result<()> {
        let value = entry.value();
        let mut tag = values::tag_of(value);
        if let ValueRef::Stream(stream) = value
            && values::version_for(tag) > self.version
        {
            self.aux(ACTIVE_TIMES, &stream::active_times(stream))?;
            tag = tag::STREAM_2;
        }
        self.introduce(db, entry.expiry(), entry.stamp());
        self.out.byte(tag);
        self.out.string(entry.key())?;
        values::value(&mut self.out, tag, value)
    }

    fn huge(&mut self, huge: &HugeValue, mut read: impl FnMut(&mut Part) -> bool) -> io::Result<()> {
        let shape = huge.shape;
        let tag = values::plain_tag(shape.kind, shape.field_deadline.is_some());
        self.introduce(huge.db, huge.expiry, huge.stamp);
        self.out.byte(tag);
        self.out.string(&huge.key)?;
        let gathers = shape.kind == Kind::String && self.out.compresses() && shape.len <= MAX_COMPRESSED;
        if !gathers {
            self.out.count(shape.len);
        }
        let (mut part, mut gathered, mut len, mut more) = (Part::default(), Vec::new(), 0, true);
        while more {
            more = read(&mut part);
            len += part.bytes.len() + part.fields.len();
            if gathers {
                gathered.extend_from_slice(&part.bytes)
            } else {
                self.out.raw(&part.bytes)?
            }
            part.fields.iter().try_for_each(|field| values::member(&mut self.out, tag, field.into()))?;
        }
        // A wrong count would make the whole file unreadable, and it must not replace a good one.
        if len != shape.len {
            return Err(io::Error::other("a large value changed size while it was being saved"));
        }
        if gathers { self.out.string(&gathered) } else { Ok(()) }
    }
}
