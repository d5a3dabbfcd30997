//! Writes a snapshot as RDB, and in `requests` as requests. Both are fed by the one `walk`.

pub mod compact;
mod items;
pub mod output;
mod requests;
mod stream;
pub mod values;
mod walk;

use std::io::{self, BufRead, BufReader, Read, Seek, Write};

use redshank_store::{Census, Charge, DbIndex, Entry, HugeValue, Kind, Millis, Partition, Snapshot, ValueRef, memory};

use self::compact::Packer;
use self::items::Item;
use self::output::{MAX_COMPRESSED, Output};
pub use self::requests::{append_request, write_key_requests, write_requests};
use self::values::Members;
use self::walk::{Encoder, walk};
use crate::layout::{ACTIVE_TIMES, Usage, Version, opcode, tag};

/// Room for the keys that are set aside while a huge value is being written, such as a temporary file.
pub trait Spill: Read + Write + Seek {}

impl<T: Read + Write + Seek> Spill for T {}

#[derive(Clone, Copy)]
pub struct WriteOptions<'a> {
    /// From [`Version::REDIS_6`] on. With none it is what [`fitting_version`] says.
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

/// The version that most servers can read, of those that can hold the data. Valkey's is preferred to Redis's.
pub fn fitting_version<P: AsMut<Partition>>(snapshot: &Snapshot<P>) -> Version {
    let total = snapshot.census().values().fold(Census::default(), |total, census| total + *census);
    match (total.needing_redis_8, total.with_field_deadlines) {
        (1.., _) => Version::REDIS_8_8,
        (0, 1..) => Version::VALKEY_9,
        (0, 0) => Version::COMMON,
    }
}

/// Reads `snapshot` to its end, writes it, and returns the size. The sink needs no buffer of its own, and can stop the
/// work by failing. Data that the chosen version cannot hold is an error.
pub fn write_snapshot<P: AsMut<Partition>>(
    sink: impl Write,
    snapshot: &mut Snapshot<P>,
    preamble: &Preamble,
    options: WriteOptions,
) -> io::Result<u64> {
    let version = options.version.unwrap_or_else(|| fitting_version(snapshot));
    let mut writer = Writer::new(sink, version, options, snapshot.charge());
    writer.begin(snapshot, preamble)?;
    walk(snapshot, &mut writer)?;
    writer.out.byte(opcode::END);
    writer.out.finish(options.checksum)
}

/// Writes a file that has no keys.
pub fn write_preamble(sink: impl Write, preamble: &Preamble) -> io::Result<u64> {
    let mut out = Output::new(sink, true);
    begin(&mut out, Version::COMMON, preamble)?;
    out.byte(opcode::END);
    out.finish(true)
}

fn begin(out: &mut Output<impl Write>, version: Version, preamble: &Preamble) -> io::Result<()> {
    out.raw(version.header().as_bytes())?;
    preamble.aux.iter().try_for_each(|(name, value)| aux(out, name.as_bytes(), value))?;
    if version < Version::COMMON && !preamble.functions.is_empty() {
        return Err(io::Error::other(format!("there are functions, which {version} cannot hold")));
    }
    values::functions(out, &preamble.functions)
}

fn aux(out: &mut Output<impl Write>, name: &[u8], value: &[u8]) -> io::Result<()> {
    out.byte(opcode::AUX);
    out.string(name)?;
    out.string(value)
}

struct Writer<'a, W> {
    version: Version,
    out: Output<W>,
    options: WriteOptions<'a>,
    db: Option<DbIndex>,
    packer: Packer,
    /// For a string that is being gathered.
    charge: Charge,
}

/// A huge value that is being written.
struct Open<'a> {
    body: Body,
    /// No other key can go out in the middle of it, so those that come meanwhile are encoded into a spill and follow it.
    aside: Option<Writer<'a, Box<dyn Spill>>>,
}

enum Body {
    Streamed(Members),
    /// A string that will be compressed, which needs all of it.
    Gathered(Vec<u8>),
}

impl<'a, W: Write> Writer<'a, W> {
    fn new(sink: W, version: Version, options: WriteOptions<'a>, charge: Charge) -> Self {
        Self {
            version,
            out: Output::new(sink, options.compress).charged_to(charge.another()),
            options,
            db: None,
            packer: Packer::default(),
            charge,
        }
    }

    fn tag_for(&self, key: &[u8], tag: u8) -> io::Result<u8> {
        values::tag_in(self.version, tag).ok_or_else(|| {
            let (key, version) = (key[..key.len().min(128)].escape_ascii(), self.version);
            let what = match tag {
                tag::ARRAY => format!("'{key}' is an array"),
                tag::STREAM_5 => format!("the stream '{key}' has idempotent producers or released entries"),
                _ => format!("the hash '{key}' has fields that expire"),
            };
            io::Error::other(format!("{what}, which {version} cannot hold"))
        })
    }

    fn begin<P: AsMut<Partition>>(&mut self, snapshot: &Snapshot<P>, preamble: &Preamble) -> io::Result<()> {
        begin(&mut self.out, self.version, preamble)?;
        for (db, census) in snapshot.census() {
            self.select(*db);
            self.out.byte(opcode::RESIZE_DB);
            self.out.count(census.keys);
            self.out.count(census.expiring);
        }
        Ok(())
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
}

impl<'a, W: Write> Encoder for Writer<'a, W> {
    type Open = Open<'a>;

    fn entry(&mut self, db: DbIndex, entry: &Entry) -> io::Result<()> {
        let value = entry.value();
        let fitting = values::tag_of(value);
        let tag = self.tag_for(entry.key(), fitting)?;
        if let ValueRef::Stream(stream) = value
            && fitting == tag::STREAM_3
            && tag != fitting
        {
            aux(&mut self.out, ACTIVE_TIMES, &stream::active_times(stream))?;
        }
        self.introduce(db, entry.expiry(), entry.stamp());
        let compact = self.packer.pack(&mut self.out, self.version, value);
        self.out.byte(compact.unwrap_or(tag));
        self.out.string(entry.key())?;
        match compact {
            Some(_) => self.packer.write(&mut self.out, value),
            None => values::value(&mut self.out, self.version, tag, value),
        }
    }

    fn begin_huge(&mut self, huge: &HugeValue) -> io::Result<Open<'a>> {
        let shape = huge.shape;
        let tag = self.tag_for(&huge.key, values::plain_tag(shape))?;
        self.introduce(huge.db, huge.expiry, huge.stamp);
        self.out.byte(tag);
        self.out.string(&huge.key)?;
        let body = if shape.kind == Kind::String && self.out.compresses() && shape.len <= MAX_COMPRESSED {
            self.charge.set(memory::rounded(shape.len));
            Body::Gathered(Vec::with_capacity(shape.len))
        } else {
            Body::Streamed(Members::begin(&mut self.out, tag, shape))
        };
        Ok(Open { body, aside: None })
    }

    #[inline]
    fn item(&mut self, _: &HugeValue, open: &mut Open<'a>, item: Item) -> io::Result<()> {
        match (&mut open.body, item) {
            (Body::Streamed(members), item) => members.write(&mut self.out, item),
            (Body::Gathered(string), Item::Bytes(bytes)) => string.write_all(bytes),
            (Body::Gathered(_), _) => Err(io::Error::other("a string has a part that is not bytes")),
        }
    }

    fn interject(&mut self, _: &HugeValue, open: &mut Open<'a>, db: DbIndex, entry: &Entry) -> io::Result<()> {
        let spill = || Writer::new((self.options.spill)(), self.version, self.options, self.charge.another());
        open.aside.get_or_insert_with(spill).entry(db, entry)
    }

    fn end_huge(&mut self, _: &HugeValue, Open { body, aside }: Open<'a>) -> io::Result<()> {
        if let Body::Gathered(string) = body {
            self.out.string(&string)?;
        }
        self.charge.set(0);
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
}
