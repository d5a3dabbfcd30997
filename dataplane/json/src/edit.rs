//! Plans the changes of one command. Whatever can be refused is refused here, before the document is touched, and all
//! positions are those of the document as it was.

use std::ops::Range;

use crate::{
    Document, Error, MAX_DEPTH, Match, Node, Work,
    document::Form,
    rewrite,
    tree::{Filler, Parted},
};

/// The way to a value: the position that is taken in each container, be it an array or an object.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place(pub(crate) Vec<u32>);

impl Place {
    pub fn is_root(&self) -> bool {
        self.0.is_empty()
    }

    pub fn is_within(&self, other: &Self) -> bool {
        self.0.starts_with(&other.0)
    }

    fn child(&self, position: usize) -> Self {
        Self([&self.0[..], &[position as u32]].concat())
    }
}

pub(crate) enum Change<'a> {
    /// Elements that come before the one at the place, or at the end.
    Insert(&'a [Document]),
    /// A new member. Its place is the end of the object.
    Add(&'a str, Document),
    /// This many children, from the one at the place.
    Remove(usize),
    Replace(Document),
    /// To a string.
    Append(&'a str),
}

pub(crate) struct Edit<'a> {
    pub place: Place,
    pub change: Change<'a>,
}

/// Changes to one document. No two may be of one value, and none may lie within a value that is replaced or removed.
pub struct Edits<'a> {
    list: Vec<Edit<'a>>,
    /// The bytes by which the document may still grow.
    room: usize,
}

/// About what a member of a large object takes besides its key and its value.
const MEMBER_OVERHEAD: usize = 13;

impl<'a> Edits<'a> {
    pub fn with_room(room: usize) -> Self {
        Self { list: Vec::new(), room }
    }

    pub fn is_empty(&self) -> bool {
        self.list.is_empty()
    }

    fn grow(&mut self, bytes: usize) -> Result<(), Error> {
        self.room = self.room.checked_sub(bytes).ok_or(Error::TooLarge)?;
        Ok(())
    }

    /// Admits a value that `enclosing` containers will be around.
    fn admit(&mut self, value: &Document, enclosing: usize) -> Result<(), Error> {
        self.grow(value.memory())?;
        // Each container takes three bytes or more, so most values need not be walked.
        let may_be_deep = enclosing > 0 && enclosing + value.memory() / 3 > MAX_DEPTH;
        if may_be_deep && enclosing + value.root().depth() > MAX_DEPTH { Err(Error::TooDeep) } else { Ok(()) }
    }

    fn push(&mut self, place: Place, change: Change<'a>) {
        self.list.push(Edit { place, change });
    }

    pub fn replace(&mut self, old: &Match, value: Document) -> Result<(), Error> {
        self.room = self.room.saturating_add(old.node.memory());
        self.admit(&value, old.place.0.len())?;
        self.push(old.place.clone(), Change::Replace(value));
        Ok(())
    }

    /// The root cannot be removed, and is passed over.
    pub fn remove(&mut self, old: &Match) {
        if !old.place.is_root() {
            self.push(old.place.clone(), Change::Remove(1));
        }
    }

    /// What lies within those elements may have edits of its own, which then come to nothing.
    pub fn remove_elements(&mut self, array: &Match, range: Range<usize>) {
        if !range.is_empty() {
            self.push(array.place.child(range.start), Change::Remove(range.len()));
        }
    }

    pub fn insert(&mut self, array: &Match, position: usize, values: &'a [Document]) -> Result<(), Error> {
        values.iter().try_for_each(|value| self.admit(value, array.place.0.len() + 1))?;
        self.push(array.place.child(position), Change::Insert(values));
        Ok(())
    }

    /// The object must not have the key.
    pub fn add(&mut self, object: &Match, key: &'a str, value: Document) -> Result<(), Error> {
        self.grow(key.len() + MEMBER_OVERHEAD)?;
        self.admit(&value, object.place.0.len() + 1)?;
        self.push(object.place.child(object.node.child_count().unwrap_or(0)), Change::Add(key, value));
        Ok(())
    }

    pub fn append(&mut self, string: &Match, tail: &'a str) -> Result<(), Error> {
        self.grow(tail.len())?;
        self.push(string.place.clone(), Change::Append(tail));
        Ok(())
    }

    /// Applies a merge patch, as RFC 7396 defines it.
    pub fn merge(&mut self, target: &Match, patch: Node<'a>, work: &mut Work) -> Result<(), Error> {
        let (Some(members), Some(_)) = (patch.members(), target.node.members()) else {
            work.spend_on_bytes(patch.memory())?;
            return self.replace(target, Document::from_patch(patch));
        };
        for (key, patch) in members {
            work.spend(target.node.lookup_steps() + target.place.0.len() + key.len() / 64)?;
            match target.node.member(key).map(|(position, node)| Match { place: target.place.child(position), node }) {
                Some(old) if patch.is_null() => self.remove(&old),
                Some(old) => self.merge(&old, patch, work)?,
                None if patch.is_null() => {}
                None => {
                    work.spend_on_bytes(patch.memory())?;
                    self.add(target, key, Document::from_patch(patch))?;
                }
            }
        }
        Ok(())
    }
}

impl Document {
    /// What a merge patch makes of nothing: itself, less the members that are null.
    fn from_patch(patch: Node) -> Self {
        let Some(members) = patch.members() else { return patch.to_document() };
        let mut filler = Filler::new(true);
        for (key, value) in members.filter(|(_, value)| !value.is_null()) {
            filler.push(key.as_bytes(), Self::from_patch(value).root());
        }
        filler.into_document()
    }

    /// Carries out edits that were planned on this document. Returns the bytes that it gave up and a clone still has.
    pub fn apply(&mut self, mut edits: Edits) -> usize {
        // What is inserted before a value comes before what happens to the value.
        let is_later = |edit: &Edit| !matches!(edit.change, Change::Insert(_) | Change::Add(..));
        edits.list.sort_by(|left, right| (&left.place, is_later(left)).cmp(&(&right.place, is_later(right))));
        let mut parted = Parted::default();
        let taken = std::mem::replace(self, Self(Form::Packed(Box::default())));
        *self = rewrite::value(taken, &edits.list, 0, &mut parted);
        parted.0
    }
}
