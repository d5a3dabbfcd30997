//! Finds the places in an area, and returns or stores them.

use redshank_store::value::{End, Scored, SortedSet};

use super::{
    area::Area,
    point::Point,
    query::{self, Form, Options},
    write_distance, write_point,
};
use crate::commands::{prelude::*, sorted_sets};

struct Found<'a> {
    place: Scored<'a>,
    /// In the query's unit.
    distance: f64,
}

fn find<'a>(set: &'a SortedSet, area: &Area, options: &Options) -> Vec<Found<'a>> {
    let nearby = area.cells().into_iter().map(|cell| cell.scores()).flat_map(|scores| {
        set.range(set.count_below_score(scores.start, false)..set.count_below_score(scores.end, false), End::Front)
    });
    let inside = nearby.filter_map(|place| {
        Some(Found { place, distance: area.distance_of(Point::from_score(place.score))? / options.unit })
    });
    let count = options.count.unwrap_or(usize::MAX);
    let mut found: Vec<_> = inside.take(if options.any { count } else { usize::MAX }).collect();
    if let Some(first) = options.order.or((options.count.is_some() && !options.any).then_some(End::Front)) {
        let order = |a: &f64, b: &f64| if first == End::Front { a.total_cmp(b) } else { b.total_cmp(a) };
        if count < found.len() / 4 {
            // Only those that can be among the first are sorted. They stay in their order, which settles ties.
            let mut distances: Vec<_> = found.iter().map(|found| found.distance).collect();
            let bound = *distances.select_nth_unstable_by(count, order).1;
            found.retain(|found| order(&found.distance, &bound).is_le());
        }
        found.sort_by(|a, b| order(&a.distance, &b.distance));
    }
    found.truncate(count);
    found
}

fn write(out: &mut Reply, Found { place, distance }: Found, options: &Options) {
    let extras = [options.with_distance, options.with_hash, options.with_point].into_iter().filter(|it| *it).count();
    if extras > 0 {
        out.array(1 + extras);
    }
    out.bulk(place.member);
    if options.with_distance {
        write_distance(out, distance);
    }
    if options.with_hash {
        out.int(place.score as i64);
    }
    if options.with_point {
        write_point(out, Point::from_score(place.score));
    }
}

pub fn run(cx: &mut Timeless, mut args: Args, out: &mut Reply, form: Form) -> Result {
    let destination = (form == Form::SearchStore).then(|| args.key()).transpose()?;
    let (name, thresholds) = (cx.name(), cx.thresholds());
    let set = cx.read::<SortedSet>(args.key()?)?;
    let (area, options) = query::read(args, (name, form), set, destination)?;
    let found = set.map(|set| find(set, &area, &options)).unwrap_or_default();
    let Some(destination) = options.destination else {
        out.array(found.len());
        found.into_iter().for_each(|found| write(out, found, &options));
        return Ok(());
    };
    let scored = found.into_iter().map(|Found { place, distance }| match options.stores_distances {
        true => Scored { score: distance, ..place },
        false => place,
    });
    let set = sorted_sets::collect(scored, &thresholds);
    out.count(set.len());
    cx.store(
        destination,
        set,
        Event::sorted_set(if form == Form::SearchStore { "geosearchstore" } else { "georadiusstore" }),
    );
    Ok(())
}
