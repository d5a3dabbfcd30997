//! Reads an RDB stream record by record.

mod batch;
pub mod foreign;
pub mod input;
mod stream;
pub mod values;

use std::io::{self, Read};

use redshank_store::value::Thresholds;
use redshank_store::{DbIndex, Entry, Millis, Value};

use self::foreign::{Foreign, ForeignKeys, ModulePolicy};
use self::input::Input;
use self::values::ValueReader;
use crate::error::{Cause, ReadError, Result};
use crate::layout::{ACTIVE_TIMES, Usage, Version, opcode, tag};
use crate::module;

const BUFFER_SIZE: usize = 128 * 1024;
/// A string this long is moved into its entry instead of being copied.
const LONG_STRING: usize = 64 * 1024;

#[derive(Clone, Copy, Debug)]
pub struct ReadOptions {
    pub thresholds: Thresholds,
    pub verify_checksum: bool,
    /// The longest string, or packed collection, once it is decompressed.
    pub max_string: usize,
}

impl Default for ReadOptions {
    fn default() -> Self {
        Self { thresholds: Thresholds::default(), verify_checksum: true, max_string: isize::MAX as usize }
    }
}

#[derive(Debug)]
pub enum Record {
    /// A key, even if it or some of its fields have expired. The caller checks that `db` exists and the key is new.
    Key { db: DbIndex, entry: Entry, usage: Option<Usage> },
    /// A fact about the file or its writer, such as `redis-ver` or `repl-id`.
    Aux { name: Vec<u8>, value: Vec<u8> },
    /// The source of a library of functions.
    Functions(Vec<u8>),
}

/// Yields records until the end mark or the first error. The checksum comes last, so nothing can be trusted until the
/// iterator has ended without an error. An empty collection, which old servers could write, is no key and is left out.
pub struct Reader<R> {
    values: ValueReader<R>,
    verify_checksum: bool,
    db: DbIndex,
    key: Vec<u8>,
    string: Vec<u8>,
    /// For the next stream.
    active_times: Vec<u8>,
    modules: ModulePolicy,
    refused: ForeignKeys,
    ended: bool,
}

impl<R: Read> Reader<R> {
    /// Reads the header. The source needs no buffer of its own.
    pub fn new(source: R, options: ReadOptions) -> std::result::Result<Self, ReadError> {
        let mut input = Input::new(source, BUFFER_SIZE, options.max_string);
        let version = read_header(&mut input).map_err(|cause| ReadError { offset: 0, cause })?;
        Ok(Self {
            values: ValueReader::new(input, version, options.thresholds),
            verify_checksum: options.verify_checksum,
            db: DbIndex(0),
            key: Vec::new(),
            string: Vec::new(),
            active_times: Vec::new(),
            modules: ModulePolicy::default(),
            refused: ForeignKeys::default(),
            ended: false,
        })
    }

    pub fn with_modules(self, modules: ModulePolicy) -> Self {
        Self { modules, ..self }
    }

    pub fn version(&self) -> Version {
        self.values.version
    }

    /// How many bytes have been read.
    pub fn offset(&self) -> u64 {
        self.values.input.offset()
    }

    /// Whatever follows the records that have been read.
    pub fn into_rest(self) -> impl Read {
        let (buffered, source) = self.values.input.into_rest();
        io::Cursor::new(buffered).chain(source)
    }

    fn record(&mut self) -> Result<Option<Record>> {
        let (mut expiry, mut usage, mut has_metadata) = (None, None, false);
        loop {
            let version = self.version();
            let input = &mut self.values.input;
            match input.byte()? {
                opcode::EXPIRY_MILLIS => expiry = Some(input.millis()?),
                opcode::EXPIRY_SECONDS => expiry = Some(Millis(i64::from(i32::from_le_bytes(input.array()?)) * 1000)),
                opcode::IDLE => usage = Some(Usage::IdleSeconds(input.length()?)),
                opcode::FREQUENCY => usage = Some(Usage::Frequency(input.byte()?)),
                opcode::SELECT_DB => {
                    let index = input.length()?.try_into();
                    self.db = DbIndex(index.map_err(|_| Cause::Damaged("a database number is out of range"))?);
                }
                // Both give only sizes to make room for, and our tables need no warning.
                opcode::RESIZE_DB => _ = (input.length()?, input.length()?),
                opcode::SLOT_INFO => _ = (input.length()?, input.length()?, input.length()?),
                opcode::AUX => {
                    let (name, value) = (input.owned_string()?, input.owned_string()?);
                    if name != ACTIVE_TIMES {
                        return Ok(Some(Record::Aux { name, value }));
                    }
                    self.active_times = value;
                }
                opcode::FUNCTION => return Ok(Some(Record::Functions(input.owned_string()?))),
                opcode::FUNCTION_PRERELEASE => return Err(Cause::Unsupported("functions from a Redis 7.0 prerelease")),
                opcode::KEY_METADATA if version.is_redis_from(Version::REDIS_8_6) => {
                    for _ in 0..input.length()? {
                        let _class = input.array::<4>()?;
                        module::skip_items(input)?;
                    }
                    has_metadata = true;
                }
                opcode::SLOT_IMPORT => return Err(Cause::Unsupported("an unfinished import of cluster slots")),
                opcode::MODULE_AUX => {
                    let module = module::name(input.length()?);
                    module::skip_items(input)?;
                    (self.modules.report)(&Foreign::State { module });
                }
                opcode::END => return self.check_end().map(|()| None),
                tag => {
                    let entry = self.entry(tag, expiry.take().filter(|expiry| *expiry != Millis(-1)))?;
                    if std::mem::take(&mut has_metadata) && entry.is_some() {
                        self.pass_over(Foreign::Metadata { db: self.db, key: self.key.clone() });
                    }
                    match entry {
                        Some(entry) => return Ok(Some(Record::Key { db: self.db, entry, usage })),
                        None => usage = None,
                    }
                }
            }
        }
    }

    fn pass_over(&mut self, foreign: Foreign) {
        if self.modules.skips_keys { (self.modules.report)(&foreign) } else { self.refused.add(foreign) }
    }

    /// After a module's key nothing more is yielded, but the rest is read so that the refusal can name them all.
    fn accepted_record(&mut self) -> Result<Option<Record>> {
        let mut record = self.record();
        if self.refused.count == 0 {
            return record;
        }
        while let Ok(Some(_)) = record {
            record = self.record();
        }
        record.and(Err(Cause::ModuleKeys(Box::new(std::mem::take(&mut self.refused)))))
    }

    fn entry(&mut self, tag: u8, expiry: Option<Millis>) -> Result<Option<Entry>> {
        if tag > tag::ARRAY {
            return Err(Cause::UnknownType(tag));
        }
        self.values.input.string(&mut self.key)?;
        if tag == tag::MODULE {
            let input = &mut self.values.input;
            let id = input.length()?;
            if module::is_known(id) {
                return Ok(Some(Entry::new(&self.key, module::read(input, id)?, expiry)));
            }
            module::skip_items(input)?;
            self.pass_over(Foreign::Key { module: module::name(id), db: self.db, key: self.key.clone() });
            return Ok(None);
        }
        if tag != tag::STRING {
            let mut value = self.values.value(tag)?;
            if let Value::Stream(stream) = &mut value {
                stream::set_active_times(stream, &std::mem::take(&mut self.active_times));
            }
            return Ok((!value.is_void()).then(|| Entry::new(&self.key, value, expiry)));
        }
        self.values.input.string(&mut self.string)?;
        Ok(Some(match self.string.len() {
            ..LONG_STRING => Entry::string(&self.key, &self.string, expiry),
            _ => Entry::new(&self.key, Value::String(std::mem::take(&mut self.string)), expiry),
        }))
    }

    fn check_end(&mut self) -> Result<()> {
        if !self.version().has_checksum() {
            return Ok(());
        }
        let input = &mut self.values.input;
        let (actual, stored) = (input.checksum(), u64::from_le_bytes(input.array()?));
        // Zero stands for a file written without a checksum.
        if self.verify_checksum && stored != 0 && stored != actual {
            return Err(Cause::Checksum { stored, actual });
        }
        Ok(())
    }
}

fn read_header(input: &mut Input<impl Read>) -> Result<Version> {
    let version = Version::from_header(&input.array::<9>()?).ok_or(Cause::NotRdb)?;
    if version.is_readable() { Ok(version) } else { Err(Cause::UnknownVersion(version)) }
}

impl<R: Read> Iterator for Reader<R> {
    type Item = std::result::Result<Record, ReadError>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.ended {
            return None;
        }
        let record = self.accepted_record();
        self.ended = !matches!(record, Ok(Some(_)));
        record.map_err(|cause| ReadError { offset: self.offset(), cause }).transpose()
    }
}
