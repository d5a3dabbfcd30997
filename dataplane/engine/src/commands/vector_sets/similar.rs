//! VSIM.

use redshank_resp::number::parse_double;
use redshank_store::value::VectorSet;
use redshank_vector::set::{Filter, FilterError, Item, Search, Set};

use super::{dimension_mismatch, projection_mismatch, read_effort, read_vector, score};
use crate::commands::prelude::*;

/// How much of a filter an error repeats.
const QUOTED: usize = 128;

const TOO_MUCH_WORK: Error =
    Error::fixed("ERR this search needs too much work; lower its EF, COUNT or FILTER-EF, or leave out TRUTH");

#[derive(Clone, Copy, Default)]
struct Columns {
    scores: bool,
    attributes: bool,
}

pub fn similar(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let Some(set) = cx.read::<VectorSet>(args.key()?)? else {
        out.array(0);
        return Ok(());
    };
    let vector = read_query(set, &mut args)?;
    let (mut search, mut filter, mut columns) = (Search::default(), None, Columns::default());
    while let Some(word) = args.option() {
        match (&*word, args.is_empty()) {
            (b"WITHSCORES", _) => columns.scores = true,
            (b"WITHATTRIBS", _) => columns.attributes = true,
            (b"TRUTH", _) => search.is_exhaustive = true,
            // Every search runs on its client's thread.
            (b"NOTHREAD", _) => {}
            (b"COUNT", false) => search.count = args.int_or(1..=i64::MAX, "ERR invalid COUNT")? as usize,
            (b"EF", false) => search.ef = read_effort(&mut args)?,
            (b"EPSILON", false) => {
                let epsilon = parse_double(args.bytes()?).filter(|&epsilon| epsilon > 0.0);
                search.radius = 2.0 * epsilon.ok_or(Error::fixed("ERR invalid EPSILON"))? as f32;
            }
            (b"FILTER", false) => filter = Some(parse_filter(args.bytes()?)?),
            (b"FILTER-EF", false) => search.visits = Some(args.int_or(1..=i64::MAX, "ERR invalid FILTER-EF")? as usize),
            _ => return Err(Error::new("syntax error in VSIM command")),
        }
    }
    let found = set.similar(&vector, Search { filter: filter.as_ref(), ..search }).map_err(|_| TOO_MUCH_WORK)?;
    columns.reply(&found, out);
    Ok(())
}

/// The vector to compare with, in the set's own dimensions.
fn read_query(set: &Set, args: &mut Args) -> Result<Vec<f32>> {
    if args.accept("ELE") {
        return set.get(args.bytes()?).map(Item::vector).ok_or(Error::fixed("ERR element not found in set"));
    }
    let (vector, shape) = (read_vector(args)?, set.shape());
    match &shape.projection {
        _ if vector.len() == shape.dimensions => Ok(vector),
        Some(projection) if vector.len() == projection.inputs() => Ok(projection.apply(&vector)),
        Some(projection) => Err(projection_mismatch(vector.len(), projection.inputs())),
        None => Err(dimension_mismatch(vector.len(), shape.dimensions)),
    }
}

fn parse_filter(text: &[u8]) -> Result<Filter> {
    Filter::parse(text).map_err(|error| match error {
        FilterError::Syntax(at) => {
            Error::quoting("ERR syntax error in FILTER expression near: ", &text[at..text.len().min(at + QUOTED)], "")
        }
        FilterError::TooLong => Error::new(format_args!(
            "a FILTER expression may have at most {} terms and {} bytes",
            Filter::MAX_STEPS,
            Filter::MAX_LEN
        )),
    })
}

impl Columns {
    fn reply(self, found: &[(Item, f32)], out: &mut Reply) {
        let extras = usize::from(self.scores) + usize::from(self.attributes);
        if extras > 0 && out.is_resp3() {
            out.map(found.len())
        } else {
            out.array(found.len() * (1 + extras))
        }
        for &(item, distance) in found {
            out.bulk(item.name());
            if extras == 2 && out.is_resp3() {
                out.array(2);
            }
            if self.scores {
                out.double(score(distance));
            }
            if self.attributes {
                out.bulk_or_null(item.attributes());
            }
        }
    }
}
