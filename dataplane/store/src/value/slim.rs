//! Either a compact encoding or a boxed general one, in one word. An enum would take two, in every small collection's
//! entry.

use std::{marker::PhantomData, mem::ManuallyDrop, ptr};

use super::blob::Blob;
use crate::block::Block;

/// The note of a box. No blob has it.
const BOXED: u16 = u16::MAX;

/// A type that gives a meaning to a blob's bytes.
///
/// # Safety
/// It is a transparent wrapper of a [`Blob`], with no `Drop` of its own.
pub unsafe trait Compact: Sized {
    #[inline]
    fn view(blob: &Blob) -> &Self {
        // SAFETY: by the trait's contract.
        unsafe { &*ptr::from_ref(blob).cast() }
    }

    #[inline]
    fn view_mut(blob: &mut Blob) -> &mut Self {
        // SAFETY: by the trait's contract.
        unsafe { &mut *ptr::from_mut(blob).cast() }
    }
}

// SAFETY: it is the blob itself.
unsafe impl Compact for Blob {}

pub enum Form<S, L> {
    Small(S),
    Large(L),
}

pub struct Slim<S: Compact, L>(Block, PhantomData<(S, Box<L>)>);

impl<S: Compact, L> Slim<S, L> {
    #[inline]
    pub fn small(small: impl Compact) -> Self {
        // SAFETY: a compact type is a block, which gets a new owner here.
        Self(unsafe { std::mem::transmute_copy(&ManuallyDrop::new(small)) }, PhantomData)
    }

    pub fn large(large: Box<L>) -> Self {
        Self(Block::adopt(ptr::NonNull::from(Box::leak(large)).cast(), BOXED), PhantomData)
    }

    #[inline]
    pub fn get(&self) -> Form<&S, &L> {
        // SAFETY: the note tells which of the two it was made from.
        unsafe {
            match self.0.note() {
                BOXED => Form::Large(&*self.0.at(0)),
                _ => Form::Small(&*ptr::from_ref(&self.0).cast()),
            }
        }
    }

    #[inline]
    pub fn get_mut(&mut self) -> Form<&mut S, &mut L> {
        // SAFETY: as in `get`. Whatever is done to the small form leaves it a blob, whose note is never that of a box.
        unsafe {
            match self.0.note() {
                BOXED => Form::Large(&mut *self.0.at(0)),
                _ => Form::Small(&mut *ptr::from_mut(&mut self.0).cast()),
            }
        }
    }
}

impl<S: Compact, L> Default for Slim<S, L> {
    #[inline]
    fn default() -> Self {
        Self::small(Blob::default())
    }
}

impl<S: Compact + Clone, L: Clone> Clone for Slim<S, L> {
    #[inline]
    fn clone(&self) -> Self {
        match self.get() {
            Form::Small(small) => Self::small(small.clone()),
            Form::Large(large) => Self::large(Box::new(large.clone())),
        }
    }
}

impl<S: Compact, L> Drop for Slim<S, L> {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: it owns whichever it was made from, and this is the last use of that.
        unsafe {
            match self.0.note() {
                BOXED => drop(Box::from_raw(self.0.at::<L>(0))),
                _ => ptr::from_mut(&mut self.0).cast::<S>().drop_in_place(),
            }
        }
    }
}
