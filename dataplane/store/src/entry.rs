//! A key, its expiry and its value in one allocation.
//!
//! ```text
//! header (4) | expiry (8), if any | key length (8), if long | key | short string, or padding and a typed value
//! ```
//!
//! The lengths of a short key and a short string are in the pointer's note. The header's kind and expiry flag never
//! change after the entry is made, because the layout follows from them.

use std::{
    fmt,
    mem::ManuallyDrop,
    sync::atomic::{AtomicU32, Ordering::Relaxed},
};

use crate::{
    Millis, Mover,
    block::{ALIGNMENT, Block},
    memory,
    table::Item,
    value::{Kind, LongString, Stored, Value, ValueRef, with_type},
};

const HEADER: usize = 4;
const WORD: usize = 8;

// The header: the form of the value, three flags, and the usage stamp in the top 24 bits.
const FORM: u32 = 0x0f;
const SHORT_STRING: u32 = FORM;
const EXPIRES: u32 = 0x10;
const PARITY: u32 = 0x20;
const FROZEN: u32 = 0x40;
const STAMP_SHIFT: u32 = 8;

// The note: the key's length in the low bits, and a short string's length above them.
const KEY_BITS: u32 = 6;
const LONG_KEY: usize = (1 << KEY_BITS) - 1;
const MAX_SHORT_STRING: usize = (1 << (16 - KEY_BITS)) - 1;

/// Readers that share a partition may each set the stamp. Any other bit is changed by a thread that has it to itself.
#[repr(transparent)]
struct Header(AtomicU32);

impl Header {
    #[inline]
    fn get(&self) -> u32 {
        self.0.load(Relaxed)
    }

    #[inline]
    fn update(&self, change: impl FnOnce(u32) -> u32) {
        self.0.store(change(self.get()), Relaxed);
    }
}

/// One key of a database.
pub struct Entry(Block);

impl Entry {
    /// An entry that holds a copy of a string.
    #[inline]
    pub fn string(key: &[u8], value: &[u8], expiry: Option<Millis>) -> Self {
        if value.len() > MAX_SHORT_STRING {
            return Self::typed(key, LongString::from(value.to_vec()), expiry);
        }
        let (mut block, key_end) = allocate(key, expiry, SHORT_STRING, value.len(), |key_end| key_end + value.len());
        // SAFETY: the block has room for the value after the key.
        unsafe { block.write(key_end, value) };
        Self(block)
    }

    pub fn new(key: &[u8], value: Value, expiry: Option<Millis>) -> Self {
        match value {
            Value::String(bytes) if bytes.len() <= MAX_SHORT_STRING => Self::string(key, &bytes, expiry),
            value => value.into_entry(key, expiry),
        }
    }

    pub fn typed<T: Stored>(key: &[u8], value: T, expiry: Option<Millis>) -> Self {
        const { assert!(align_of::<T>() <= ALIGNMENT && (T::KIND as u32) < SHORT_STRING) };
        let size = |key_end: usize| key_end.next_multiple_of(ALIGNMENT) + size_of::<T>();
        let (block, key_end) = allocate(key, expiry, T::KIND as u32, 0, size);
        // SAFETY: the block has aligned room for a `T` there.
        unsafe { block.at::<T>(key_end.next_multiple_of(ALIGNMENT)).write(value) };
        Self(block)
    }

    #[inline]
    fn header(&self) -> &Header {
        // SAFETY: a block begins with its aligned header.
        unsafe { &*self.0.at(0) }
    }

    #[inline]
    fn flag(&self, flag: u32) -> bool {
        self.header().get() & flag != 0
    }

    #[inline]
    fn set_flag(&self, flag: u32, on: bool) {
        self.header().update(|header| if on { header | flag } else { header & !flag });
    }

    #[inline]
    fn form(&self) -> u32 {
        self.header().get() & FORM
    }

    /// The key's offset and length.
    #[inline]
    fn key_span(&self) -> (usize, usize) {
        let offset = HEADER + if self.flag(EXPIRES) { WORD } else { 0 };
        match usize::from(self.0.note()) & LONG_KEY {
            // SAFETY: a long key's length is written at this offset.
            LONG_KEY => (offset + WORD, usize::from_ne_bytes(unsafe { self.0.word(offset) })),
            len => (offset, len),
        }
    }

    #[inline]
    fn key_end(&self) -> usize {
        let (offset, len) = self.key_span();
        offset + len
    }

    #[inline]
    fn short_len(&self) -> usize {
        usize::from(self.0.note() >> KEY_BITS)
    }

    #[inline]
    fn typed_pointer<T: Stored>(&self) -> Option<*mut T> {
        (self.form() == T::KIND as u32).then(|| self.0.at(self.key_end().next_multiple_of(ALIGNMENT)))
    }

    #[inline]
    pub fn key(&self) -> &[u8] {
        let (offset, len) = self.key_span();
        // SAFETY: that is where the key was written.
        unsafe { self.0.bytes(offset, len) }
    }

    #[inline]
    pub fn expiry(&self) -> Option<Millis> {
        // SAFETY: with the flag set, the expiry follows the header.
        self.flag(EXPIRES).then(|| Millis(i64::from_ne_bytes(unsafe { self.0.word(HEADER) })))
    }

    #[inline]
    pub fn kind(&self) -> Kind {
        Kind::ALL.get(self.form() as usize).copied().unwrap_or(Kind::String)
    }

    /// Whether the value is a string held in the entry itself.
    #[inline]
    pub fn is_short_string(&self) -> bool {
        self.form() == SHORT_STRING
    }

    #[inline]
    pub fn as_string(&self) -> Option<&[u8]> {
        if self.is_short_string() {
            // SAFETY: that is where a short string was written.
            return Some(unsafe { self.0.bytes(self.key_end(), self.short_len()) });
        }
        self.get::<LongString>().map(LongString::as_bytes)
    }

    /// The value, if it is a `T`. Use [`Entry::as_string`] for strings, which have two forms.
    #[inline]
    pub fn get<T: Stored>(&self) -> Option<&T> {
        // SAFETY: `Stored` is sealed and gives each type its own kind, so a `T` was written there.
        self.typed_pointer().map(|value| unsafe { &*value })
    }

    #[inline]
    pub(crate) fn get_mut<T: Stored>(&mut self) -> Option<&mut T> {
        // SAFETY: as in `get`, and the entry is borrowed mutably.
        self.typed_pointer().map(|value| unsafe { &mut *value })
    }

    pub fn value(&self) -> ValueRef<'_> {
        ValueRef::of(self)
    }

    pub fn into_value(self) -> Value {
        if self.is_short_string() {
            return Value::String(self.as_string().unwrap_or_default().to_vec());
        }
        with_type!(self.kind(), T => self.into_typed::<T>().into())
    }

    fn into_typed<T: Stored>(self) -> T {
        let mut this = ManuallyDrop::new(self);
        let (value, size) = (this.typed_pointer::<T>().expect("the type was chosen by the kind"), this.size());
        // SAFETY: the value is moved out once, then the block is freed with its size, and `drop` does not run.
        unsafe {
            let value = value.read();
            this.0.free(size);
            value
        }
    }

    /// When the key was last used, or how often: 24 bits that the eviction policy interprets.
    #[inline]
    pub fn stamp(&self) -> u32 {
        self.header().get() >> STAMP_SHIFT
    }

    #[inline]
    pub fn set_stamp(&self, stamp: u32) {
        // Left alone when equal, so that reading a hot key does not take its cache line from other cores.
        if self.stamp() != stamp {
            self.header().update(|header| (header & ((1 << STAMP_SHIFT) - 1)) | (stamp << STAMP_SHIFT));
        }
    }

    /// The earliest deadline of a field in the value.
    #[inline]
    pub fn field_deadline(&self) -> Option<Millis> {
        self.get::<crate::value::Hash>()?.next_deadline()
    }

    /// Whether only Redis 8's files can hold the value. Every change asks twice, so it must take constant time.
    #[inline]
    pub fn needs_redis_8(&self) -> bool {
        self.form() == Kind::Array as u32
            || self.get::<crate::value::Stream>().is_some_and(crate::value::Stream::needs_redis_8)
    }

    /// The name that OBJECT ENCODING gives.
    pub fn encoding(&self) -> &'static str {
        /// Valkey calls a string embedded when it fits in 128 bytes with its key and about this many more.
        const OVERHEAD: usize = 16;
        match (self.stored(), self.as_string().unwrap_or_default()) {
            (Some(value), _) => value.encoding(),
            (None, short) if redshank_resp::number::parse_int(short).is_some() => "int",
            (None, short) if short.len() <= 44 || self.size() + OVERHEAD <= 128 + HEADER => "embstr",
            (None, _) => "raw",
        }
    }

    /// The memory that the entry and its value take, in bytes.
    pub fn memory(&self) -> usize {
        memory::rounded(self.size()) + self.stored().map_or(0, |value| value.memory())
    }

    /// About how many allocations dropping it would free.
    #[inline]
    pub fn drop_cost(&self) -> usize {
        self.stored().map_or(1, |value| value.allocations())
    }

    #[inline]
    pub(crate) fn stored(&self) -> Option<&dyn crate::value::Contents> {
        if self.is_short_string() {
            return None;
        }
        with_type!(self.kind(), T => self.get::<T>().map(|value| value as _))
    }

    pub(crate) fn stored_mut(&mut self) -> Option<&mut dyn crate::value::Contents> {
        with_type!(self.kind(), T => self.get_mut::<T>().map(|value| value as _))
    }

    #[inline]
    fn size(&self) -> usize {
        if self.is_short_string() {
            return self.key_end() + self.short_len();
        }
        self.key_end().next_multiple_of(ALIGNMENT) + with_type!(self.kind(), T => size_of::<T>())
    }

    /// Equal to its partition's parity unless a snapshot has yet to take this entry.
    #[inline]
    pub(crate) fn parity(&self) -> bool {
        self.flag(PARITY)
    }

    #[inline]
    pub(crate) fn set_parity(&self, parity: bool) {
        self.set_flag(PARITY, parity);
    }

    /// Whether a snapshot may be reading the value in parts.
    #[inline]
    pub(crate) fn is_frozen(&self) -> bool {
        self.flag(FROZEN)
    }

    pub(crate) fn set_frozen(&self, frozen: bool) {
        self.set_flag(FROZEN, frozen);
    }

    /// Whether it would have the same layout with this string and expiry.
    #[inline]
    pub(crate) fn fits(&self, value: &[u8], expiry: Option<Millis>) -> bool {
        self.is_short_string() && self.short_len() == value.len() && self.flag(EXPIRES) == expiry.is_some()
    }

    /// Replaces a short string and its expiry in place. They must [fit](Self::fits).
    #[inline]
    pub(crate) fn overwrite(&mut self, value: &[u8], expiry: Option<Millis>) {
        assert!(self.fits(value, expiry));
        self.overwrite_expiry(expiry);
        // SAFETY: the old string has the same length.
        unsafe { self.0.write(self.key_end(), value) };
    }

    /// Replaces the expiry in place, if the layout stays the same.
    #[inline]
    pub(crate) fn overwrite_expiry(&mut self, expiry: Option<Millis>) -> bool {
        let fits = self.flag(EXPIRES) == expiry.is_some();
        if let (true, Some(expiry)) = (fits, expiry) {
            // SAFETY: with the flag set, the expiry follows the header.
            unsafe { self.0.write(HEADER, &expiry.0.to_ne_bytes()) };
        }
        fits
    }

    /// The same value and marks under another key or expiry. A typed value is moved, not copied.
    pub(crate) fn rebuilt(self, key: &[u8], expiry: Option<Millis>) -> Self {
        let marks = self.marks();
        let rebuilt = match self.as_string() {
            Some(short) if self.is_short_string() => Self::string(key, short, expiry),
            _ => with_type!(self.kind(), T => Self::typed(key, self.into_typed::<T>(), expiry)),
        };
        rebuilt.header().update(|header| header | marks);
        rebuilt
    }

    /// Moves a short string out to where it can grow.
    pub(crate) fn make_growable(&mut self) {
        if let Some(short) = self.as_string().filter(|_| self.is_short_string()) {
            let grown = Self::typed(self.key(), LongString::from(short.to_vec()), self.expiry());
            grown.header().update(|header| header | self.marks());
            *self = grown;
        }
    }

    /// Offers its allocations to the mover.
    #[inline]
    pub(crate) fn defragment(&mut self, mover: &mut Mover) {
        mover.offer(self.0.at::<u8>(0).addr(), || {
            let size = self.size();
            // SAFETY: the size follows from the layout that made the block, and a value may be moved as bytes.
            unsafe { self.0.relocate(size) };
            self.0.at::<u8>(0).addr()
        });
        // The length is in the pointer, so most strings are passed over without being read.
        if self.short_len() == 0
            && !self.is_short_string()
            && let Some(value) = self.stored_mut()
        {
            value.defragment(mover);
        }
    }

    /// What to prefetch: a small entry often straddles two cache lines. It reads only the pointer.
    #[inline]
    pub(crate) fn ends(&self) -> [*const u8; 2] {
        let end = HEADER + (usize::from(self.0.note()) & LONG_KEY) + self.short_len().clamp(16, 64);
        [self.0.at::<u8>(0), self.0.at::<u8>(end - 1)].map(<*mut u8>::cast_const)
    }

    /// The bits of the header that do not affect the layout.
    fn marks(&self) -> u32 {
        self.header().get() & !(FORM | EXPIRES)
    }

    /// A copy of the value and the expiry under another key.
    pub fn copied_to(&self, key: &[u8]) -> Self {
        if self.is_short_string() {
            return Self::string(key, self.as_string().unwrap_or_default(), self.expiry());
        }
        with_type!(self.kind(), T => {
            Self::typed(key, self.get::<T>().expect("the type was chosen by the kind").clone(), self.expiry())
        })
    }
}

/// Makes a block of `size(key_end)` bytes, and writes everything up to the end of the key.
#[inline]
fn allocate(
    key: &[u8],
    expiry: Option<Millis>,
    form: u32,
    short_len: usize,
    size: impl FnOnce(usize) -> usize,
) -> (Block, usize) {
    let is_long = key.len() >= LONG_KEY;
    let key_end = HEADER + WORD * (usize::from(expiry.is_some()) + usize::from(is_long)) + key.len();
    let mut block = Block::new(size(key_end), (key.len().min(LONG_KEY) | (short_len << KEY_BITS)) as u16);
    let header = form | if expiry.is_some() { EXPIRES } else { 0 };
    // SAFETY: these writes add up to `key_end` bytes, and both callers make the block at least that large.
    unsafe {
        let mut offset = block.write(0, &header.to_ne_bytes());
        if let Some(expiry) = expiry {
            offset = block.write(offset, &expiry.0.to_ne_bytes());
        }
        if is_long {
            offset = block.write(offset, &key.len().to_ne_bytes());
        }
        block.write(offset, key);
    }
    (block, key_end)
}

impl Clone for Entry {
    fn clone(&self) -> Self {
        let copy = self.copied_to(self.key());
        copy.set_stamp(self.stamp());
        copy
    }
}

impl Drop for Entry {
    #[inline]
    fn drop(&mut self) {
        let size = self.size();
        if !self.is_short_string() {
            // SAFETY: the value is live, and is dropped only here.
            with_type!(self.kind(), T => self.typed_pointer::<T>().map(|value| unsafe { value.drop_in_place() }));
        }
        // SAFETY: the size follows from the same layout that made the block.
        unsafe { self.0.free(size) }
    }
}

impl Item for Entry {
    #[inline]
    fn prefetch(&self) {
        self.ends().into_iter().for_each(memory::prefetch);
    }
}

impl fmt::Debug for Entry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ({})", self.key().escape_ascii(), self.kind().name())
    }
}
