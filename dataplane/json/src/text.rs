//! Writes values as JSON.

use crate::{Error, Node, View};

/// What JSON.GET puts between tokens. The default is nothing.
#[derive(Clone, Copy, Default)]
pub struct Style<'a> {
    pub indent: &'a [u8],
    pub newline: &'a [u8],
    pub space: &'a [u8],
}

type Drain<'a> = &'a mut dyn FnMut(&[u8]);

const PART_BYTES: usize = 16 << 10;

pub struct Printer<'a> {
    out: &'a mut Vec<u8>,
    style: Style<'a>,
    /// The length of `out` past which it gives up.
    limit: usize,
    level: usize,
    /// If there is one, it takes the text at the limit, and the printer goes on.
    drain: Option<Drain<'a>>,
}

impl Node<'_> {
    /// Appends its compact text.
    pub fn write_text(self, out: &mut Vec<u8>) {
        Printer::new(out, Style::default(), usize::MAX).value(self).expect("there is no limit");
    }

    /// Gives the same text in parts, and never holds much of it.
    pub fn write_parts(self, mut take: impl FnMut(&[u8])) {
        let mut part = Vec::new();
        let mut printer = Printer { drain: Some(&mut take), ..Printer::new(&mut part, Style::default(), PART_BYTES) };
        printer.value(self).expect("it drains at its limit");
        take(&part);
    }
}

impl<'a> Printer<'a> {
    pub fn new(out: &'a mut Vec<u8>, style: Style<'a>, limit: usize) -> Self {
        Self { out, style, limit, level: 0, drain: None }
    }

    pub fn value(&mut self, node: Node) -> Result<(), Error> {
        match node.view() {
            View::Null => self.put(b"null"),
            View::Bool(value) => self.put(if value { b"true" } else { b"false" }),
            View::Int(number) => self.put(itoa::Buffer::new().format(number).as_bytes()),
            View::Unsigned(number) => self.put(itoa::Buffer::new().format(number).as_bytes()),
            View::Float(number) => self.put(ryu::Buffer::new().format_finite(number).as_bytes()),
            View::String(text) => self.string(text),
            View::Array(elements) => self.array(elements),
            View::Object(members) => self.object(members, Self::value),
        }
    }

    pub fn array<'n>(&mut self, elements: impl Iterator<Item = Node<'n>>) -> Result<(), Error> {
        self.container(b"[]", elements, Self::value)
    }

    pub fn object<'k, T>(
        &mut self,
        members: impl Iterator<Item = (&'k str, T)>,
        mut write: impl FnMut(&mut Self, T) -> Result<(), Error>,
    ) -> Result<(), Error> {
        self.container(b"{}", members, |this, (key, value)| {
            this.string(key)?;
            this.out.push(b':');
            this.put(this.style.space)?;
            write(this, value)
        })
    }

    fn container<T>(
        &mut self,
        [open, close]: &[u8; 2],
        children: impl Iterator<Item = T>,
        mut write: impl FnMut(&mut Self, T) -> Result<(), Error>,
    ) -> Result<(), Error> {
        self.out.push(*open);
        self.level += 1;
        let mut is_empty = true;
        for child in children {
            if !std::mem::take(&mut is_empty) {
                self.out.push(b',');
            }
            self.break_line()?;
            write(self, child)?;
        }
        self.level -= 1;
        if !is_empty {
            self.break_line()?;
        }
        self.put(&[*close])
    }

    #[inline]
    fn break_line(&mut self) -> Result<(), Error> {
        if !self.style.newline.is_empty() {
            self.put(self.style.newline)?;
        }
        let indents = if self.style.indent.is_empty() { 0 } else { self.level };
        (0..indents).try_for_each(|_| self.put(self.style.indent))
    }

    fn string(&mut self, text: &str) -> Result<(), Error> {
        self.out.push(b'"');
        let mut rest = text.as_bytes();
        while let Some(plain) = rest.iter().position(|&byte| matches!(byte, ..0x20 | b'"' | b'\\')) {
            self.put(&rest[..plain])?;
            let hex = |digit: u8| b"0123456789abcdef"[usize::from(digit)];
            match rest[plain] {
                byte @ (b'"' | b'\\') => self.out.extend([b'\\', byte]),
                byte @ (8..=10 | 12 | 13) => self.out.extend([b'\\', b"btn_fr"[usize::from(byte - 8)]]),
                byte => self.out.extend([b'\\', b'u', b'0', b'0', hex(byte >> 4), hex(byte & 15)]),
            }
            rest = &rest[plain + 1..];
        }
        self.put(rest)?;
        self.put(b"\"")
    }

    #[inline]
    fn put(&mut self, bytes: &[u8]) -> Result<(), Error> {
        if self.out.len() + bytes.len() > self.limit {
            let drain = self.drain.as_mut().ok_or(Error::TextTooLong)?;
            drain(self.out);
            drain(bytes);
            self.out.clear();
            return Ok(());
        }
        self.out.extend_from_slice(bytes);
        Ok(())
    }
}
