//! Writes replies. Callers name the RESP3 type, and RESP2 clients get its older equivalent.

use std::sync::Arc;

use crate::number::DoubleText;

/// The version of RESP that a connection has chosen.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Protocol {
    #[default]
    Resp2,
    Resp3,
}

/// Replies that have not been sent yet.
#[derive(Debug, Default)]
pub struct Reply {
    bytes: Vec<u8>,
    protocol: Protocol,
    /// Large values that have not been copied, each with the place in `bytes` at which it belongs.
    borrowed: Vec<(usize, Arc<Vec<u8>>)>,
    borrowed_len: usize,
    may_borrow: bool,
}

/// The place of an array whose length is not known yet.
#[derive(Debug)]
#[must_use = "the array has no header until it is finished"]
pub struct Deferred(usize);

impl Reply {
    pub fn protocol(&self) -> Protocol {
        self.protocol
    }

    pub fn is_resp3(&self) -> bool {
        self.protocol == Protocol::Resp3
    }

    pub fn set_protocol(&mut self, protocol: Protocol) {
        self.protocol = protocol;
    }

    /// Lets it borrow large values. The owner must then read it by [`Reply::parts`], or [flatten](Reply::flatten) it.
    pub fn allow_borrowing(&mut self) {
        self.may_borrow = true;
    }

    #[inline]
    pub fn has_borrowed(&self) -> bool {
        !self.borrowed.is_empty()
    }

    /// All its bytes, in order.
    pub fn parts(&self) -> impl Iterator<Item = &[u8]> {
        let (mut start, last) = (0, self.borrowed.last().map_or(0, |(place, _)| *place));
        let pairs = self
            .borrowed
            .iter()
            .flat_map(move |(place, value)| [&self.bytes[std::mem::replace(&mut start, *place)..*place], &value[..]]);
        pairs.chain([&self.bytes[last..]])
    }

    /// Drops the first `sent` bytes, and copies what it has borrowed of the rest.
    pub fn flatten(&mut self, mut sent: usize) {
        if sent == self.len() {
            return self.truncate(0);
        }
        let mut bytes = Vec::with_capacity(self.len() - sent);
        for part in self.parts() {
            bytes.extend_from_slice(part.get(sent..).unwrap_or_default());
            sent = sent.saturating_sub(part.len());
        }
        self.truncate(0);
        self.bytes = bytes;
    }

    /// Empties it, and gives what follows the first `sent` bytes in order: its own bytes to `copy`, and each borrowed
    /// value that is wholly unsent to `keep`.
    pub fn hand_over<T>(
        &mut self,
        mut sent: usize,
        heir: &mut T,
        copy: fn(&mut T, &[u8]),
        keep: fn(&mut T, Arc<Vec<u8>>),
    ) {
        for (index, part) in self.parts().enumerate() {
            match self.borrowed.get(index / 2).filter(|_| index % 2 == 1 && sent == 0) {
                Some((_, value)) => keep(heir, value.clone()),
                None if sent < part.len() => copy(heir, &part[sent..]),
                None => {}
            }
            sent = sent.saturating_sub(part.len());
        }
        self.truncate(0);
    }

    pub fn as_bytes(&self) -> &[u8] {
        debug_assert!(!self.has_borrowed());
        &self.bytes
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.bytes.len() + self.borrowed_len
    }

    pub fn capacity(&self) -> usize {
        self.bytes.capacity()
    }

    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    /// Drops what was written since it had this length.
    #[inline]
    pub fn truncate(&mut self, len: usize) {
        while let Some((_, value)) = self.borrowed.pop_if(|(place, _)| *place + self.borrowed_len > len) {
            self.borrowed_len -= value.len();
        }
        self.bytes.truncate(len - self.borrowed_len);
    }

    /// Exchanges the written bytes for another buffer, so that connections can share one.
    pub fn swap_buffer(&mut self, other: &mut Vec<u8>) {
        debug_assert!(!self.has_borrowed());
        std::mem::swap(&mut self.bytes, other);
    }

    /// Appends replies that are already encoded.
    pub fn raw(&mut self, encoded: &[u8]) {
        self.bytes.extend_from_slice(encoded);
    }

    #[inline]
    pub fn ok(&mut self) {
        self.bytes.extend_from_slice(b"+OK\r\n");
    }

    pub fn status(&mut self, text: &str) {
        self.line(b'+', text.as_bytes());
    }

    /// `text` begins with its code, such as `ERR`.
    pub fn error(&mut self, text: &[u8]) {
        self.line(b'-', text);
    }

    /// Line breaks become spaces, so quoted input cannot pass for another reply.
    pub fn line(&mut self, marker: u8, text: &[u8]) {
        self.bytes.push(marker);
        self.bytes.extend(text.iter().map(|&byte| if matches!(byte, b'\r' | b'\n') { b' ' } else { byte }));
        self.bytes.extend_from_slice(b"\r\n");
    }

    #[inline]
    pub fn int(&mut self, value: i64) {
        write_number(&mut self.bytes, b':', value);
    }

    /// An integer reply that counts something.
    #[inline]
    pub fn count(&mut self, value: usize) {
        write_header(&mut self.bytes, b':', value);
    }

    /// The integer 1 or 0.
    #[inline]
    pub fn flag(&mut self, value: bool) {
        self.count(usize::from(value));
    }

    #[inline]
    pub fn bulk(&mut self, value: impl AsRef<[u8]>) {
        write_bulk(&mut self.bytes, value.as_ref());
    }

    /// The same for a value that it may borrow.
    pub fn lent_bulk(&mut self, value: &Arc<Vec<u8>>) {
        if !self.may_borrow {
            return self.bulk(&value[..]);
        }
        write_header(&mut self.bytes, b'$', value.len());
        self.borrowed.push((self.bytes.len(), value.clone()));
        self.borrowed_len += value.len();
        self.bytes.extend_from_slice(b"\r\n");
    }

    #[inline]
    pub fn bulk_or_null(&mut self, value: Option<impl AsRef<[u8]>>) {
        match value {
            Some(value) => self.bulk(value),
            None => self.null(),
        }
    }

    pub fn double(&mut self, value: f64) {
        let text = DoubleText::new(value);
        if self.is_resp3() { self.line(b',', text.as_bytes()) } else { self.bulk(text.as_bytes()) }
    }

    /// Text for people to read, which a RESP3 client prints without escaping it.
    pub fn verbatim(&mut self, text: &[u8]) {
        if !self.is_resp3() {
            return self.bulk(text);
        }
        write_header(&mut self.bytes, b'=', text.len() + 4);
        for part in [b"txt:", text, b"\r\n"] {
            self.bytes.extend_from_slice(part);
        }
    }

    /// A missing string.
    #[inline]
    pub fn null(&mut self) {
        self.bytes.extend_from_slice(if self.is_resp3() { b"_\r\n" } else { b"$-1\r\n" });
    }

    /// A missing array.
    pub fn null_array(&mut self) {
        self.bytes.extend_from_slice(if self.is_resp3() { b"_\r\n" } else { b"*-1\r\n" });
    }

    #[inline]
    pub fn array(&mut self, len: usize) {
        write_header(&mut self.bytes, b'*', len);
    }

    pub fn set(&mut self, len: usize) {
        let marker = if self.is_resp3() { b'~' } else { b'*' };
        write_header(&mut self.bytes, marker, len);
    }

    /// A message that the client did not ask for.
    pub fn push(&mut self, len: usize) {
        let marker = if self.is_resp3() { b'>' } else { b'*' };
        write_header(&mut self.bytes, marker, len);
    }

    pub fn map(&mut self, pairs: usize) {
        if self.is_resp3() { write_header(&mut self.bytes, b'%', pairs) } else { self.array(pairs * 2) }
    }

    /// Writes a key of a map. Its value comes next.
    pub fn named(&mut self, key: &str) -> &mut Self {
        self.bulk(key);
        self
    }

    /// A whole array of strings.
    pub fn bulks<I>(&mut self, values: I)
    where
        I: IntoIterator<Item: AsRef<[u8]>, IntoIter: ExactSizeIterator>,
    {
        let values = values.into_iter();
        self.array(values.len());
        values.for_each(|value| self.bulk(value));
    }

    /// Starts an array. Write its elements, then call [`Reply::finish_array`].
    pub fn defer(&mut self) -> Deferred {
        Deferred(self.bytes.len())
    }

    pub fn finish_array(&mut self, deferred: Deferred, len: usize) {
        self.insert_before(deferred, |out| out.array(len));
    }

    /// Puts what `write` writes at the deferred place.
    pub fn insert_before(&mut self, deferred: Deferred, write: impl FnOnce(&mut Self)) {
        let end = self.bytes.len();
        write(self);
        let added = self.bytes.len() - end;
        self.bytes[deferred.0..].rotate_right(added);
        let inside = self.borrowed.iter_mut().rev().take_while(|(place, _)| *place > deferred.0);
        inside.for_each(|(place, _)| *place += added);
    }
}

#[inline(always)]
pub(crate) fn write_header(out: &mut Vec<u8>, marker: u8, len: usize) {
    let digit = |value: usize| b'0' + value as u8;
    match len {
        0..10 => out.extend_from_slice(&[marker, digit(len), b'\r', b'\n']),
        10..100 => out.extend_from_slice(&[marker, digit(len / 10), digit(len % 10), b'\r', b'\n']),
        _ => write_number(out, marker, len),
    }
}

fn write_number(out: &mut Vec<u8>, marker: u8, value: impl itoa::Integer) {
    out.push(marker);
    out.extend_from_slice(itoa::Buffer::new().format(value).as_bytes());
    out.extend_from_slice(b"\r\n");
}

#[inline(always)]
pub(crate) fn write_bulk(out: &mut Vec<u8>, value: &[u8]) {
    // Reserved at once, or the line ending would double a buffer that a huge value has just filled.
    out.reserve(value.len() + 24);
    write_header(out, b'$', value.len());
    out.extend_from_slice(value);
    out.extend_from_slice(b"\r\n");
}
