//! Places on the Earth, kept as members of a sorted set whose scores are geohashes.

mod area;
mod decimals;
mod point;
mod query;
mod search;

use point::Point;
use query::Form;
use redshank_store::value::{Scored, SortedSet};

use super::{
    prelude::*,
    sorted_sets::{AddOptions, add_all},
};
use crate::command::{Find, Handler, KeySpec, Start, VerbatimHandler};

const GET: K = K::RO.union(K::ACCESS);
const STORE: K = K::OW.union(K::UPDATE);

pub fn commands() -> Vec<Command> {
    let write = F::WRITE | F::DENYOOM;
    let read = |name, arity, handler: Handler| command(name, arity, F::READONLY, handler).key(GET);
    let storing = |name, arity: i32, handler: VerbatimHandler| {
        let after = |word| Start::Keyword { word, from: -arity };
        let spec = |word| KeySpec { usage: STORE | K::VARIABLE_FLAGS, start: after(word), find: Find::ONE };
        verbatim(name, arity, write, handler)
            .key(GET)
            .spec(spec("STORE"))
            .spec(spec("STOREDIST"))
            .find_keys(query::find_keys)
    };
    let commands = [
        rewritten("geoadd", -5, write, geoadd)
            .key(K::RW | K::UPDATE)
            .takes("<key> [NX | XX] [CH] (<longitude:float> <latitude:float> <member>)...")
            .about("Adds places or moves them."),
        read("geodist", -4, geodist)
            .takes("<key> <member1> <member2> [M | KM | FT | MI]")
            .about("Returns the distance between two places."),
        read("geohash", -2, geohash).takes("<key> [<member>]...").about("Returns the standard geohashes of places."),
        read("geopos", -2, geopos)
            .takes("<key> [<member>]...")
            .about("Returns the longitudes and latitudes of places."),
        storing("georadius", -6, |cx, args, out| search::run(cx, args, out, Form::AroundPoint { may_store: true }))
            .takes(
                "<key> <longitude:float> <latitude:float> <radius:float> (M | KM | FT | MI) [WITHCOORD] [WITHDIST] \
                 [WITHHASH] [COUNT <count:int> [ANY]] [ASC | DESC] [STORE <key> | STOREDIST <key>]",
            )
            .about("The old form of GEOSEARCH and GEOSEARCHSTORE around a point."),
        read("georadius_ro", -6, |cx, args, out| {
            search::run(&mut cx.timeless(), args, out, Form::AroundPoint { may_store: false })
        })
        .takes(
            "<key> <longitude:float> <latitude:float> <radius:float> (M | KM | FT | MI) [WITHCOORD] [WITHDIST] \
                 [WITHHASH] [COUNT <count:int> [ANY]] [ASC | DESC]",
        )
        .about("The old form of GEOSEARCH around a point."),
        storing("georadiusbymember", -5, |cx, args, out| {
            search::run(cx, args, out, Form::AroundMember { may_store: true })
        })
        .takes(
            "<key> <member> <radius:float> (M | KM | FT | MI) [WITHCOORD] [WITHDIST] [WITHHASH] \
                 [COUNT <count:int> [ANY]] [ASC | DESC] [STORE <key> | STOREDIST <key>]",
        )
        .about("The old form of GEOSEARCH and GEOSEARCHSTORE around a place."),
        read("georadiusbymember_ro", -5, |cx, args, out| {
            search::run(&mut cx.timeless(), args, out, Form::AroundMember { may_store: false })
        })
        .takes(
            "<key> <member> <radius:float> (M | KM | FT | MI) [WITHCOORD] [WITHDIST] [WITHHASH] \
                 [COUNT <count:int> [ANY]] [ASC | DESC]",
        )
        .about("The old form of GEOSEARCH around a place."),
        read("geosearch", -7, |cx, args, out| search::run(&mut cx.timeless(), args, out, Form::Search))
            .takes(
                "<key> (FROMMEMBER <member> | FROMLONLAT (<longitude:float> <latitude:float>)) \
                 (BYRADIUS <radius:float> (M | KM | FT | MI) | BYBOX <width:float> <height:float> (M | KM | FT \
                 | MI) | BYPOLYGON <num-vertices:int> (<longitude:float> <latitude:float>)...) [ASC | DESC] \
                 [COUNT <count:int> [ANY]] [WITHCOORD] [WITHDIST] [WITHHASH]",
            )
            .about("Returns the places in a circle, a box or a polygon."),
        verbatim("geosearchstore", -8, write, |cx, args, out| search::run(cx, args, out, Form::SearchStore))
            .key(STORE)
            .key_at(2, GET)
            .takes(
                "<destination:key> <source:key> (FROMMEMBER <member> | FROMLONLAT \
                 (<longitude:float> <latitude:float>)) (BYRADIUS <radius:float> (M | KM | FT | MI) | \
                 BYBOX <width:float> <height:float> (M | KM | FT | MI) | BYPOLYGON <num-vertices:int> \
                 (<longitude:float> <latitude:float>)...) [ASC | DESC] [COUNT <count:int> [ANY]] [STOREDIST]",
            )
            .about("Stores the places in a circle, a box or a polygon."),
    ];
    family("geo", Category::GEO, commands)
}

/// The metres in a unit.
fn unit(args: &mut Args) -> Result<f64> {
    match &*args.word()? {
        b"M" => Ok(1.0),
        b"KM" => Ok(1000.0),
        b"FT" => Ok(0.3048),
        b"MI" => Ok(1609.34),
        _ => Err(Error::new("unsupported unit provided. please use M, KM, FT, MI")),
    }
}

fn locate(set: Option<&SortedSet>, member: &[u8]) -> Option<Point> {
    set?.score(member).map(Point::from_score)
}

fn write_distance(out: &mut Reply, distance: f64) {
    out.bulk(decimals::fixed::<4>(distance));
}

fn write_point(out: &mut Reply, point: Point) {
    out.array(2);
    for degrees in [point.longitude, point.latitude] {
        let text = decimals::fixed::<17>(degrees);
        let text = &text[..text.iter().rposition(|digit| *digit != b'0').map_or(0, |last| last + 1)];
        let text = text.strip_suffix(b".").unwrap_or(text);
        if out.is_resp3() { out.line(b',', text) } else { out.bulk(text) }
    }
}

fn geoadd(mut cx: Rewriter, mut args: Args, out: &mut Reply) -> Result<Effect> {
    let (key, mut options) = (args.key()?, AddOptions::default());
    let mut words = args.clone();
    loop {
        match () {
            () if args.accept("NX") => options.only_new = true,
            () if args.accept("XX") => options.only_existing = true,
            () if args.accept("CH") => options.count_changed = true,
            () => break,
        }
    }
    if args.is_empty() || !args.len().is_multiple_of(3) || (options.only_new && options.only_existing) {
        return Err(Error::SYNTAX);
    }
    let (words, mut members) = (words.front(words.len() - args.len())?, Vec::new());
    while !args.is_empty() {
        members.push(Scored { score: Point::read(&mut args)?.score(), member: args.bytes()? });
    }
    add_all(&mut cx.timeless(), key, options, &members, out)?;
    Ok(cx.log_with(|log| {
        let scores: Vec<String> = members.iter().map(|place| place.score.to_string()).collect();
        let mut effect: Vec<&[u8]> = [b"ZADD", key.bytes()].into_iter().chain(words).collect();
        effect.extend(scores.iter().zip(&members).flat_map(|(score, place)| [score.as_bytes(), place.member]));
        log.push(&effect);
    }))
}

fn geodist(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let (key, from, to) = (args.key()?, args.bytes()?, args.bytes()?);
    let unit = if args.len() == 1 { unit(&mut args)? } else { args.end().map(|()| 1.0)? };
    let set = cx.read::<SortedSet>(key)?;
    match locate(set, from).zip(locate(set, to)) {
        Some((from, to)) => write_distance(out, from.distance_to(to) / unit),
        None => out.null(),
    }
    Ok(())
}

fn geohash(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let set = cx.read::<SortedSet>(args.key()?)?;
    out.array(args.len());
    args.for_each(|member| out.bulk_or_null(locate(set, member).map(Point::standard_hash)));
    Ok(())
}

fn geopos(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let set = cx.read::<SortedSet>(args.key()?)?;
    out.array(args.len());
    for member in args {
        match locate(set, member) {
            Some(point) => write_point(out, point),
            None => out.null_array(),
        }
    }
    Ok(())
}
