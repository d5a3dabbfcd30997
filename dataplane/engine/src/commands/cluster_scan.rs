//! CLUSTERSCAN, whose cursor has a hash tag, so that a cluster client is led from slot to slot and from node to node.

use std::{fmt, sync::LazyLock};

use redshank_store::{Cursor, Entry, SLOTS, Slot};

use super::{prelude::*, scan::Scan};
use crate::Engine;

const INVALID: Error = Error::fixed("ERR Invalid cursor");

/// A hash tag of three letters or digits for each slot.
static TAGS: LazyLock<Vec<[u8; 3]>> = LazyLock::new(|| {
    let symbols = || (b'0'..=b'z').filter(u8::is_ascii_alphanumeric);
    let mut tags = vec![[0; 3]; SLOTS];
    for tag in symbols().flat_map(|a| symbols().flat_map(move |b| symbols().map(move |c| [a, b, c]))) {
        tags[Slot::of(&tag).index()] = tag;
    }
    tags
});

/// Written as `ORDER-{TAG}-CURSOR`. Each process has its own order of keys, so on any other the slot begins again.
struct Place<'a> {
    order: &'a str,
    slot: Slot,
    cursor: Cursor,
}

fn order(engine: &Engine) -> &str {
    &engine.run_id[..10]
}

impl<'a> Place<'a> {
    fn start_of(slot: Slot) -> Self {
        Self { order: "0", slot, cursor: Cursor::START }
    }

    fn read(text: &'a [u8]) -> Option<Self> {
        let (order, rest) = str::from_utf8(text).ok()?.split_once("-{")?;
        let cursor = Cursor::from_number(rest.split_once("}-")?.1.parse().ok()?);
        Some(Self { order, slot: Slot::of(text), cursor })
    }
}

impl fmt::Display for Place<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{{{}}}-{}", self.order, TAGS[self.slot.index()].escape_ascii(), self.cursor.number())
    }
}

fn reply(out: &mut Reply, next: Option<Place>, keys: &[&[u8]]) -> Result {
    out.array(2);
    out.bulk(next.map_or("0".into(), |next| next.to_string()));
    out.bulks(keys);
    Ok(())
}

pub fn clusterscan(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    cx.require_cluster()?;
    let (text, mut asked) = (args.bytes()?, None);
    let scan = Scan::read_with(args, None, |word, args| match word {
        b"SLOT" if asked.is_some() => Err(Error::fixed("ERR SLOT option can only be specified once")),
        b"SLOT" => args.slot().map(|slot| asked = Some(slot)),
        _ => Err(Error::SYNTAX),
    })?;
    let matched = scan.slot();
    let only = asked.or(matched);
    let can_match = matched.is_none_or(|slot| only == Some(slot));
    if text == b"0" {
        return reply(out, only.or(Slot::new(0)).filter(|_| can_match).map(Place::start_of), &[]);
    }
    let place = Place::read(text).ok_or(INVALID)?;
    cx.route_scan(place.slot)?;
    if asked.is_some_and(|slot| slot != place.slot) {
        return Err(Error::fixed("ERR Cursor slot mismatch with SLOT argument"));
    }
    if only.is_some_and(|slot| slot != place.slot) || !can_match {
        return reply(out, only.filter(|_| can_match).map(Place::start_of), &[]);
    }
    let (order, map) = (order(cx.engine), cx.engine.slot_map());
    let (mut slot, mut cursor) = (place.slot, if place.order == order { place.cursor } else { Cursor::START });
    let (mut keys, mut visited) = (Vec::new(), 0);
    let next = loop {
        let wanted = scan.count - visited;
        let rest = cx.partition(slot.partition()).scan_slot(cx.session.db, slot, cursor, wanted, |entry: &Entry| {
            visited += 1;
            keys.extend((scan.takes(entry) && !cx.is_expired(entry.expiry())).then(|| entry.key()));
        });
        let following = Slot::new(slot.index() + 1).filter(|_| only.is_none());
        match (rest, following) {
            (Some(cursor), _) if visited >= scan.count => break Some(Place { order, slot, cursor }),
            (Some(rest), _) => cursor = rest,
            (None, Some(next)) if visited < scan.count && map.is_ours(next) && !map.is_open(next) => {
                (slot, cursor) = (next, Cursor::START);
            }
            (None, next) => break next.map(Place::start_of),
        }
    };
    reply(out, next, &keys)
}

#[test]
fn every_slot_has_a_cursor_that_leads_to_it() {
    for slot in Slot::all() {
        assert_eq!(Place::read(Place::start_of(slot).to_string().as_bytes()).unwrap().slot, slot);
    }
}
