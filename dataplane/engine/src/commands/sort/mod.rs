//! SORT: the elements of a list, set or sorted set, ordered by themselves or by other keys.
//!
//! Text is ordered by its bytes, whatever the locale.

mod order;

use redshank_resp::Request;
use redshank_store::{
    Kind, Slot, ValueRef,
    value::{End, Hash, List},
};
use smallvec::SmallVec;

use self::order::Strings;
use super::prelude::*;
use crate::{
    args::Word,
    command::{Find, KeySpec, Start},
    context::Caller,
};

const GET: K = K::RO.union(K::ACCESS);
const STORE: K = K::OW.union(K::UPDATE);

pub fn commands() -> Vec<Command> {
    let unknown = |usage| KeySpec { usage, start: Start::Unknown, find: Find::Unknown };
    let commands = [
        rewritten("sort", -2, F::WRITE | F::DENYOOM | F::EVERYTHING, sort)
            .key(GET)
            .spec(unknown(GET))
            .spec(unknown(STORE))
            .find_keys(find_keys)
            .keeps_to_its_keys_if(forms_no_keys)
            .takes(
                "<key> [BY <pattern:pattern>] [LIMIT (<offset:int> <count:int>)] [GET <pattern:pattern>]... [ASC \
                 | DESC] [ALPHA] [STORE <destination:key>]",
            )
            .about("Returns or stores the sorted elements of a list, set or sorted set."),
        command("sort_ro", -2, F::READONLY | F::EVERYTHING, sort_ro)
            .key(GET)
            .spec(unknown(GET))
            .find_keys(|_, report| report(1, GET))
            .keeps_to_its_keys_if(forms_no_keys)
            .takes(
                "<key> [BY <pattern:pattern>] [LIMIT (<offset:int> <count:int>)] [GET <pattern:pattern>]... [ASC \
                 | DESC] [ALPHA]",
            )
            .about("Returns the sorted elements of a list, set or sorted set."),
    ];
    family("generic", Category::SET | Category::SORTEDSET | Category::LIST | Category::DANGEROUS, commands)
}

/// Only a pattern with a star forms keys. A destination that is named BY or GET is taken for an option, which is safe.
fn forms_no_keys(request: &Request) -> bool {
    let mut pairs = request.clone().zip(request.clone().skip(1)).skip(2);
    !pairs.any(|(option, pattern)| pattern.contains(&b'*') && matches!(&*Word::new(option), b"BY" | b"GET"))
}

/// Of several destinations the last one counts.
fn find_keys(request: &Request, report: &mut dyn FnMut(usize, K)) {
    let (mut index, mut destination) = (2, None);
    while let Some(word) = request.get(index) {
        index += match &*Word::new(word) {
            b"LIMIT" => 3,
            b"BY" | b"GET" => 2,
            b"STORE" if index + 1 < request.len() => {
                destination = Some(index + 1);
                2
            }
            _ => 1,
        };
    }
    report(1, GET);
    destination.into_iter().for_each(|index| report(index, STORE));
}

#[derive(Default)]
struct Options<'a> {
    by: Option<&'a [u8]>,
    /// BY had a pattern that is the same for every element.
    unsorted: bool,
    gets: Vec<&'a [u8]>,
    descending: bool,
    as_text: bool,
    offset: usize,
    count: Option<usize>,
    destination: Option<Key<'a>>,
}

impl<'a> Options<'a> {
    /// What to give for each element.
    fn patterns(&self) -> &[&'a [u8]] {
        if self.gets.is_empty() { &[b"#"] } else { &self.gets }
    }

    fn read(cx: &Context, key: Key, mut args: Args<'a>, may_store: bool) -> Result<Self> {
        let is_elsewhere = |pattern| pattern != b"#" && Slot::of_pattern(pattern) != Some(key.slot());
        // A replay is not routed, and a live copy lends it the keys of other slots.
        let is_routed = cx.engine.is_clustered() && cx.session.origin != crate::Origin::Replay;
        let permitted = |option, pattern: &'a [u8]| match cx.may_read_any_key() {
            _ if is_routed && is_elsewhere(pattern) => Err(Error::new(format_args!(
                "{option} option of SORT denied in Cluster mode when keys formed by the pattern may be in different \
                 slots."
            ))),
            true => Ok(pattern),
            false => {
                Err(Error::new(format_args!("{option} option of SORT denied due to insufficient ACL permissions.")))
            }
        };
        let mut options = Self::default();
        while let Some(word) = args.option() {
            match &*word {
                b"ASC" => options.descending = false,
                b"DESC" => options.descending = true,
                b"ALPHA" => options.as_text = true,
                b"LIMIT" if args.len() >= 2 => {
                    (options.offset, options.count) = (args.int()?.max(0) as usize, args.int()?.try_into().ok());
                }
                b"STORE" if may_store => options.destination = Some(args.key()?),
                b"BY" => match args.bytes()? {
                    pattern if pattern.contains(&b'*') => options.by = Some(permitted("BY", pattern)?),
                    _ => options.unsorted = true,
                },
                b"GET" => options.gets.push(permitted("GET", args.bytes()?)?),
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(options)
    }
}

/// What a pattern gives for an element: `#` the element, `a*b` the string at a key, and `a*b->c` a field of a hash.
fn look_up<'a>(cx: &'a mut Context, pattern: &[u8], element: &'a [u8]) -> Option<&'a [u8]> {
    if pattern == b"#" {
        return Some(element);
    }
    let star = pattern.iter().position(|byte| *byte == b'*')?;
    let after = &pattern[star + 1..];
    let arrow = after.windows(2).position(|pair| pair == b"->").filter(|arrow| arrow + 2 < after.len());
    let mut name = SmallVec::<[u8; 64]>::from_slice(&pattern[..star]);
    name.extend_from_slice(element);
    name.extend_from_slice(&after[..arrow.unwrap_or(after.len())]);
    let horizon = cx.horizon();
    let entry = cx.entry(Key::new(&name))?;
    let Some(field) = arrow.map(|arrow| &after[arrow + 2..]) else { return entry.as_string() };
    entry.get::<Hash>().filter(|hash| hash.deadline(field).is_none_or(|it| !it.has_passed(horizon)))?.get(field)
}

/// The elements that the options select, in order.
fn select(cx: &mut Context, key: Key, options: &mut Options) -> Result<Strings> {
    let must_repeat = options.destination.is_some() || cx.caller == Caller::Script;
    let Some(entry) = cx.entry(key) else { return Ok(Strings::default()) };
    let (kind, count) = (entry.kind(), options.count.unwrap_or(usize::MAX));
    if options.unsorted && kind == Kind::Set && must_repeat {
        (options.unsorted, options.as_text, options.by) = (false, true, None);
    }
    let from = if options.unsorted && options.descending { End::Back } else { End::Front };
    let (skip, take) = if options.unsorted { (options.offset, count) } else { (0, usize::MAX) };
    let elements = match entry.value() {
        ValueRef::List(list) => Strings::of(list.len(), list.iter_from(from, skip).take(take)),
        ValueRef::Set(set) => Strings::of(set.len(), set.iter().skip(skip).take(take)),
        ValueRef::SortedSet(set) => {
            let left = set.len().saturating_sub(skip);
            let ranks = if from == End::Front { skip..skip + left.min(take) } else { left.saturating_sub(take)..left };
            Strings::of(set.len(), set.range(ranks, from).map(|it| it.member))
        }
        _ => return Err(Error::WRONG_TYPE),
    };
    if options.unsorted { Ok(elements) } else { order::sort(cx, elements, options, kind) }
}

fn reply(cx: &mut Context, elements: &Strings, options: &Options, out: &mut Reply) -> Result {
    out.array(elements.len() * options.patterns().len());
    for element in elements.iter() {
        for pattern in options.patterns() {
            out.bulk_or_null(look_up(cx, pattern, element));
            if !options.gets.is_empty() {
                cx.check_reply_room(out, 0)?;
            }
        }
    }
    Ok(())
}

fn sort_ro(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let key = args.key()?;
    let mut options = Options::read(cx, key, args, false)?;
    let elements = select(cx, key, &mut options)?;
    reply(cx, &elements, &options, out)
}

/// What it stores is logged element by element: another server could order ties otherwise, or have another locale.
fn sort(mut cx: Rewriter, mut args: Args, out: &mut Reply) -> Result<Effect> {
    const BATCH: usize = 1024;
    let key = args.key()?;
    let mut options = Options::read(&cx, key, args, true)?;
    let elements = select(&mut cx, key, &mut options)?;
    let Some(destination) = options.destination else {
        return reply(&mut cx, &elements, &options, out).map(|()| cx.unchanged());
    };
    let (mut list, thresholds) = (List::default(), cx.thresholds());
    for element in elements.iter() {
        for pattern in options.patterns() {
            list.push(End::Back, look_up(&mut cx, pattern, element).unwrap_or_default(), &thresholds);
        }
    }
    out.count(list.len());
    // The clone shares the chunks.
    cx.store(destination, list.clone(), Event::list("sortstore"));
    Ok(cx.log_with(|log| {
        log.push(&[b"DEL", destination.bytes()]);
        for elements in list.iter().collect::<Vec<_>>().chunks(BATCH) {
            log.push(&[&[b"RPUSH", destination.bytes()], elements].concat());
        }
    }))
}
