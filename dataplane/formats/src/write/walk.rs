//! The one walk of a snapshot, for every format.
//!
//! A huge value takes long, so the originals that writers set aside meanwhile are taken between its parts.

use std::io;

use redshank_store::{DbIndex, Entry, HugeValue, Part, Partition, Piece, Snapshot};

use super::items::{self, Item};

pub trait Encoder {
    /// What it keeps from the beginning of a huge value to its end.
    type Open;

    fn entry(&mut self, db: DbIndex, entry: &Entry) -> io::Result<()>;

    fn begin_huge(&mut self, huge: &HugeValue) -> io::Result<Self::Open>;

    fn item(&mut self, huge: &HugeValue, open: &mut Self::Open, item: Item) -> io::Result<()>;

    /// Another key, which comes in the middle of a huge value.
    fn interject(&mut self, huge: &HugeValue, open: &mut Self::Open, db: DbIndex, entry: &Entry) -> io::Result<()>;

    fn end_huge(&mut self, huge: &HugeValue, open: Self::Open) -> io::Result<()>;
}

/// Reads `snapshot` to its end.
pub fn walk<P: AsMut<Partition>>(snapshot: &mut Snapshot<P>, encoder: &mut impl Encoder) -> io::Result<()> {
    let (mut pieces, mut frozen, mut more) = (Vec::new(), Vec::new(), true);
    while more {
        more = snapshot.next(&mut pieces);
        encode_or_defer(&mut pieces, &mut frozen, |db, entry| encoder.entry(db, entry))?;
        while let Some(huge) = frozen.pop() {
            walk_huge(&huge, snapshot, encoder, &mut frozen)?;
        }
    }
    Ok(())
}

/// A frozen value takes no memory yet, and so waits in `frozen`.
#[inline]
fn encode_or_defer(
    pieces: &mut Vec<Piece>,
    frozen: &mut Vec<HugeValue>,
    mut encode: impl FnMut(DbIndex, &Entry) -> io::Result<()>,
) -> io::Result<()> {
    for piece in pieces.drain(..) {
        match piece {
            Piece::Whole { db, entry } => encode(db, &entry)?,
            Piece::Huge(huge) => frozen.push(*huge),
        }
    }
    Ok(())
}

fn walk_huge<P: AsMut<Partition>>(
    huge: &HugeValue,
    snapshot: &mut Snapshot<P>,
    encoder: &mut impl Encoder,
    frozen: &mut Vec<HugeValue>,
) -> io::Result<()> {
    let mut open = encoder.begin_huge(huge)?;
    let (mut part, mut pieces, mut len, mut more) = (Part::default(), Vec::new(), 0, true);
    while more {
        snapshot.take_backlog(&mut pieces);
        encode_or_defer(&mut pieces, frozen, |db, entry| encoder.interject(huge, &mut open, db, entry))?;
        more = snapshot.read(huge, &mut part);
        len += part.bytes.len() + part.fields.len();
        items::of_part(huge.shape.kind, &part, |item| encoder.item(huge, &mut open, item))?;
    }
    // A wrong count would make a whole file unreadable, and it must not replace a good one.
    if len != huge.shape.len {
        return Err(io::Error::other("a large value changed size while it was being saved"));
    }
    encoder.end_huge(huge, open)
}
