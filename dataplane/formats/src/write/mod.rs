//! Writes a snapshot as RDB.

pub mod output;
mod stream;
pub mod values;

use std::io::{self, BufRead, BufReader, Read, Seek, Write};

use redshank_store::{DbIndex, Entry, HugeValue, Kind, Millis, Part, Partition, Piece, Snapshot, ValueRef};

use self::output::{MAX_COMPRESSED, Output};
use self::values::Members;
use crate::layout::{ACTIVE_TIMES, Usage, Version, opcode, tag};

/// Room for the keys that are set aside while a huge value is being written, such as a temporary file.
pub trait Spill: Read + Write + Seek {}

impl<T: Read + Write + Seek> Spill for T {}

#[derive(Clone, Copy)]
pub struct WriteOptions<'a> {
    /// From [`Version::REDIS_6`] on. With none it is [`Version::COMMON`], or [`Version::VALKEY_9`] if some hash field has
    /// a deadline.
    pub version: Option<Version>,
    /// Makes an empty one. The default is in memory.
    pub spill: &'a dyn Fn() -> Box<dyn Spill>,
    pub compress: bool,
    pub checksum: bool,
    /// Tells what an entry's stamp means under the eviction policy, if it is worth keeping.
    pub usage: &'a dyn Fn(u32) -> Option<Usage>,
}

impl Default for WriteOptions<'_> {
    fn default() -> Self {
        Self {
            version: None,
            spill: &|| Box::new(io::Cursor::new(Vec::new())),
            compress: true,
            checksum: true,
            usage: &|_| None,
        }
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
/// work by failing. Data that the chosen version cannot hold is an error.
pub fn write_snapshot<P: AsMut<Partition>>(
    sink: impl Write,
    snapshot: &mut Snapshot<P>,
    preamble: &Preamble,
    options: WriteOptions,
) -> io::Result<u64> {
    let has_deadlines = snapshot.census().values().any(|census| census.with_field_deadlines > 0);
    let version = options.version.unwrap_or(if has_deadlines { Version::VALKEY_9 } else { Version::COMMON });
    let mut writer = Writer::new(sink, version, options);
    writer.begin(snapshot, preamble)?;
    let (mut pieces, mut late) = (Vec::new(), Vec::new());
    let mut more = true;
    while more || !pieces.is_empty() {
        more = more && snapshot.next(&mut pieces);
        for piece in pieces.drain(..) {
            match piece {
                Piece::Whole { db, entry } => writer.entry(db, &entry)?,
                Piece::Huge(huge) => writer.huge_and_backlog(&huge, snapshot, &mut late)?,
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

impl<'a, W: Write> Writer<'a, W> {
    fn new(sink: W, version: Version, options: WriteOptions<'a>) -> Self {
        Self { version, out: Output::new(sink, options.compress), options, db: None }
    }

    fn tag_for(&self, key: &[u8], tag: u8) -> io::Result<u8> {
        values::tag_in(self.version, tag).ok_or_else(|| {
            let (key, version) = (key[..key.len().min(128)].escape_ascii(), self.version);
            io::Error::other(format!("the hash '{key}' has fields that expire, which {version} cannot hold"))
        })
    }

    fn begin<P: AsMut<Partition>>(&mut self, snapshot: &Snapshot<P>, preamble: &Preamble) -> io::Result<()> {
        self.out.raw(self.version.header().as_bytes())?;
        for (name, value) in &preamble.aux {
            self.aux(name.as_bytes(), value)?;
        }
        if self.version < Version::COMMON && !preamble.functions.is_empty() {
            return Err(io::Error::other(format!("there are functions, which {} cannot hold", self.version)));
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
        let fitting = values::tag_of(value);
        let tag = self.tag_for(entry.key(), fitting)?;
        if let ValueRef::Stream(stream) = value
            && fitting == tag::STREAM_3
            && tag != fitting
        {
            self.aux(ACTIVE_TIMES, &stream::active_times(stream))?;
        }
        self.introduce(db, entry.expiry(), entry.stamp());
        self.out.byte(tag);
        self.out.string(entry.key())?;
        values::value(&mut self.out, tag, value)
    }

    /// No other key can go out in the middle of a huge value, so those that writers set aside meanwhile are encoded
    /// into a spill and follow it. Other huge values take no memory yet, and wait in `late`.
    fn huge_and_backlog<P: AsMut<Partition>>(
        &mut self,
        huge: &HugeValue,
        snapshot: &mut Snapshot<P>,
        late: &mut Vec<Piece>,
    ) -> io::Result<()> {
        let (version, options, mut aside, mut pieces) = (self.version, self.options, None, Vec::new());
        self.huge(huge, |part| {
            snapshot.take_backlog(&mut pieces);
            for piece in pieces.drain(..) {
                match piece {
                    Piece::Whole { db, entry } => {
                        aside
                            .get_or_insert_with(|| Writer::new((options.spill)(), version, options))
                            .entry(db, &entry)?;
                    }
                    other => late.push(other),
                }
            }
            Ok(snapshot.read(huge, part))
        })?;
        let Some(aside) = aside else { return Ok(()) };
        self.db = aside.db;
        let mut spill = BufReader::with_capacity(64 * 1024, aside.out.into_sink()?);
        spill.rewind()?;
        while let bytes @ [_, ..] = spill.fill_buf()? {
            let len = bytes.len();
            self.out.raw(bytes)?;
            spill.consume(len);
        }
        Ok(())
    }

    fn huge(&mut self, huge: &HugeValue, mut read: impl FnMut(&mut Part) -> io::Result<bool>) -> io::Result<()> {
        let shape = huge.shape;
        let tag = self.tag_for(&huge.key, values::plain_tag(shape.kind, shape.field_deadline.is_some()))?;
        self.introduce(huge.db, huge.expiry, huge.stamp);
        self.out.byte(tag);
        self.out.string(&huge.key)?;
        let gathers = shape.kind == Kind::String && self.out.compresses() && shape.len <= MAX_COMPRESSED;
        let members = (!gathers).then(|| Members::begin(&mut self.out, tag, shape.len, shape.field_deadline));
        let (mut part, mut gathered, mut len, mut more) = (Part::default(), Vec::new(), 0, true);
        while more {
            more = read(&mut part)?;
            len += part.bytes.len() + part.fields.len();
            let Some(members) = &members else {
                gathered.extend_from_slice(&part.bytes);
                continue;
            };
            self.out.raw(&part.bytes)?;
            part.fields.iter().try_for_each(|field| members.write(&mut self.out, field.into()))?;
        }
        // A wrong count would make the whole file unreadable, and it must not replace a good one.
        if len != shape.len {
            return Err(io::Error::other("a large value changed size while it was being saved"));
        }
        if gathers { self.out.string(&gathered) } else { Ok(()) }
    }
}
