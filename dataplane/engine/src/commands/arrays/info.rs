//! ARINFO. The fields have Redis's names and describe our structure, in which a slice is a chunk.

use redshank_store::value::Array;

use super::indexes;
use crate::commands::prelude::*;

/// Some chunks, counted together.
#[derive(Default)]
struct Tally {
    chunks: usize,
    elements: usize,
}

impl Tally {
    fn average(&self) -> f64 {
        self.elements as f64 / self.chunks.max(1) as f64
    }
}

pub fn arinfo(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let (key, is_full) = (args.key()?, args.accept("FULL"));
    args.end()?;
    let array = cx.read::<Array>(key)?.ok_or(Error::NO_SUCH_KEY)?;
    out.map(if is_full { 12 } else { 7 });
    out.named("count").count(array.count());
    indexes::write(out.named("len"), array.end());
    // Redis shows a cursor that has run out as 0.
    indexes::write(out.named("next-insert-index"), if array.cursor > Array::MAX_INDEX { 0 } else { array.cursor });
    out.named("slices").count(array.directory_len().max(1));
    out.named("directory-size").count(array.directory_len());
    out.named("super-dir-entries").count(0);
    out.named("slice-size").count(Array::CHUNK_LEN);
    if is_full {
        let (mut dense, mut sparse) = (Tally::default(), Tally::default());
        for chunk in array.chunk_shapes() {
            let tally = if chunk.elements as u64 == chunk.span { &mut dense } else { &mut sparse };
            tally.chunks += 1;
            tally.elements += chunk.elements;
        }
        out.named("dense-slices").count(dense.chunks);
        out.named("sparse-slices").count(sparse.chunks);
        out.named("avg-dense-size").double(dense.average());
        out.named("avg-dense-fill").double(dense.average() / Array::CHUNK_LEN as f64);
        out.named("avg-sparse-size").double(sparse.average());
    }
    Ok(())
}
