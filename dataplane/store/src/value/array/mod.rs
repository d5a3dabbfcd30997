//! A sparse array: one chunk while it is small, and a directory of them once it is large. Empty places take neither
//! memory nor time, however many there are.

mod chunk;
mod directory;

use std::{ops::RangeInclusive, sync::Arc};

use chunk::Chunk;
use directory::Directory;

use super::{Contents, End};
use crate::{Charge, Mover};

#[derive(Clone, Default)]
pub struct Array {
    form: Form,
    /// The index after that of the last insertion, at which the next one goes. Setting an element does not move it.
    pub cursor: u64,
}

#[derive(Clone)]
enum Form {
    Packed(Chunk),
    Chunked(Box<Directory>),
}

impl Default for Form {
    fn default() -> Self {
        Self::Packed(Chunk::default())
    }
}

/// How full one chunk is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ChunkShape {
    pub elements: usize,
    /// The places from its first element to its last.
    pub span: u64,
}

impl Array {
    /// The highest index, which leaves room for the length.
    pub const MAX_INDEX: u64 = u64::MAX - 1;
    /// The most elements in a chunk.
    pub const CHUNK_LEN: usize = chunk::MAX_LEN;

    /// The number of elements.
    pub fn count(&self) -> usize {
        match &self.form {
            Form::Packed(chunk) => chunk.len(),
            Form::Chunked(directory) => directory.len(),
        }
    }

    /// One past the highest index that has an element.
    pub fn end(&self) -> u64 {
        match &self.form {
            Form::Packed(chunk) => chunk.end(),
            Form::Chunked(directory) => directory.end(),
        }
    }

    fn chunk_for(&self, index: u64) -> Option<&Chunk> {
        match &self.form {
            Form::Packed(chunk) => Some(chunk),
            Form::Chunked(directory) => directory.floor(index).map(|(_, chunk)| chunk),
        }
    }

    fn chunks_around(&self, indexes: &RangeInclusive<u64>) -> impl DoubleEndedIterator<Item = &Chunk> + use<'_> {
        let (packed, chunked) = match &self.form {
            _ if indexes.is_empty() => (None, None),
            Form::Packed(chunk) => (Some(chunk), None),
            Form::Chunked(directory) => (None, Some(directory.around(indexes))),
        };
        packed.into_iter().chain(chunked.into_iter().flatten().map(|(_, chunk)| &**chunk))
    }

    pub fn get(&self, index: u64) -> Option<&[u8]> {
        self.chunk_for(index)?.get(index)
    }

    /// Each element with its index, lowest first.
    pub fn iter(&self) -> impl Iterator<Item = (u64, &[u8])> {
        self.chunks_around(&(0..=u64::MAX)).flat_map(Chunk::iter)
    }

    /// The elements at `indexes`, from one end to the other.
    pub fn range(&self, indexes: RangeInclusive<u64>, from: End) -> impl Iterator<Item = (u64, &[u8])> {
        let (mut chunks, (start, end)) = (self.chunks_around(&indexes), indexes.into_inner());
        // A chunk can only be read forwards, so going back takes a stack.
        let (mut ahead, mut stack) = (chunk::Elements::default(), Vec::new());
        std::iter::from_fn(move || {
            loop {
                if let Some(element) = ahead.next().or_else(|| stack.pop()) {
                    return Some(element).filter(|(index, _)| *index <= end);
                }
                let elements = from.next(&mut chunks)?.seek(start);
                match from {
                    End::Front => ahead = elements,
                    End::Back => stack.extend(elements.take_while(|(index, _)| *index <= end)),
                }
            }
        })
    }

    /// Visits the values that [`Self::range`] gives, and is quicker.
    #[inline]
    pub fn visit<'a>(&'a self, indexes: RangeInclusive<u64>, from: End, mut visit: impl FnMut(&'a [u8])) {
        if from == End::Back {
            return self.range(indexes, from).for_each(|(_, value)| visit(value));
        }
        for chunk in self.chunks_around(&indexes) {
            let elements = chunk.seek(*indexes.start()).take_while(|(index, _)| index <= indexes.end());
            elements.for_each(|(_, value)| visit(value));
        }
    }

    /// What is at each of `indexes`, empty or not, from one end to the other.
    pub fn places(&self, mut indexes: RangeInclusive<u64>, from: End) -> impl Iterator<Item = Option<&[u8]>> {
        let mut elements = self.range(indexes.clone(), from).peekable();
        std::iter::from_fn(move || {
            let index = from.next(&mut indexes)?;
            Some(elements.next_if(|(found, _)| *found == index).map(|(_, value)| value))
        })
    }

    /// Tells whether the place was empty. `index` must not pass [`Array::MAX_INDEX`].
    pub fn set(&mut self, index: u64, value: &[u8]) -> bool {
        assert!(index <= Self::MAX_INDEX);
        match &mut self.form {
            Form::Chunked(directory) => directory.set(index, value),
            Form::Packed(chunk) if chunk.has_room_for(value) => chunk.set(index, value),
            Form::Packed(chunk) => {
                self.form = Form::Chunked(Box::new(Directory::of(std::mem::take(chunk))));
                self.set(index, value)
            }
        }
    }

    /// Empties those places, and tells how many had an element.
    pub fn remove(&mut self, indexes: RangeInclusive<u64>) -> usize {
        match &mut self.form {
            _ if indexes.is_empty() => 0,
            Form::Packed(chunk) => chunk.remove(indexes),
            Form::Chunked(directory) => {
                let removed = directory.remove(indexes);
                if let Some(chunk) = directory.take_if_small() {
                    self.form = Form::Packed(chunk);
                }
                removed
            }
        }
    }

    /// The number of chunks in its directory. A small array is one chunk, and has none.
    pub fn directory_len(&self) -> usize {
        match &self.form {
            Form::Packed(_) => 0,
            Form::Chunked(directory) => directory.chunks().len(),
        }
    }

    pub fn chunk_shapes(&self) -> impl Iterator<Item = ChunkShape> {
        let shape = |chunk: &Chunk| ChunkShape { elements: chunk.len(), span: chunk.end() - chunk.first() };
        self.chunks_around(&(0..=u64::MAX)).map(shape)
    }
}

impl Contents for Array {
    fn encoding(&self) -> &'static str {
        "sliced-array"
    }

    fn is_void(&self) -> bool {
        self.count() == 0
    }

    fn memory(&self) -> usize {
        match &self.form {
            Form::Packed(chunk) => chunk.memory(),
            Form::Chunked(directory) => directory.memory(),
        }
    }

    fn allocations(&self) -> usize {
        1 + 2 * self.directory_len()
    }

    fn lend(&mut self, charge: &Arc<Charge>) -> usize {
        match &mut self.form {
            Form::Packed(_) => 0,
            Form::Chunked(directory) => directory.lend(charge),
        }
    }

    fn defragment(&mut self, mover: &mut Mover) {
        if let Form::Packed(chunk) = &mut self.form {
            chunk.defragment(mover);
        }
    }
}
