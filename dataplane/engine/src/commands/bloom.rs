//! Bloom filters, with the commands and replies of valkey-bloom.
//!
//! A new filter takes its shape from the settings and a random seed, so it is logged as a BF.INSERT that spells out both.

use redshank_resp::number::{DoubleText, parse_double};
use redshank_store::value::{Bloom, BloomFull, BloomShape, Contents};

use super::prelude::*;
use crate::{
    EffectLog, Origin,
    command::{Handler, RewritingHandler},
};

const ADD: Event = Event::generic("bloom.add");
const RESERVE: Event = Event::generic("bloom.reserve");
const NOT_FOUND: Error = Error::fixed("ERR not found");

pub fn commands() -> Vec<Command> {
    let write = |name, arity, handler: RewritingHandler| {
        rewritten(name, arity, F::WRITE | F::DENYOOM | F::FAST, handler).key(K::RW | K::INSERT)
    };
    let read =
        |name, arity, handler: Handler| command(name, arity, F::READONLY | F::FAST, handler).key(K::RO | K::ACCESS);
    let commands = [
        write("bf.add", 3, add).takes("<key> <item>").about("Adds an item to a Bloom filter."),
        read("bf.card", 2, card).takes("<key>").about("Counts the items that were added to a Bloom filter."),
        read("bf.exists", 3, exists).takes("<key> <item>").about("Tells whether a Bloom filter may have an item."),
        read("bf.info", -2, info)
            .takes("<key> [CAPACITY | SIZE | FILTERS | ITEMS | EXPANSION | ERROR | TIGHTENING | MAXSCALEDCAPACITY]")
            .about("Describes a Bloom filter."),
        write("bf.insert", -2, insert)
            .takes(
                "<key> [CAPACITY <capacity:int>] [ERROR <error-rate:float>] [EXPANSION <factor:int>] \
                 [TIGHTENING <ratio:float>] [SEED <seed>] [VALIDATESCALETO <capacity:int>] [NOCREATE] [NONSCALING] \
                 [ITEMS <item>...]",
            )
            .about("Adds items to a Bloom filter, which is created with options if need be."),
        write("bf.madd", -3, madd).takes("<key> <item>...").about("Adds items to a Bloom filter."),
        read("bf.mexists", -3, mexists)
            .takes("<key> <item>...")
            .about("Tells which of several items a Bloom filter may have."),
        write("bf.reserve", -4, reserve)
            .takes("<key> <error-rate:float> <capacity:int> [EXPANSION <factor:int> | NONSCALING]")
            .about("Creates a Bloom filter with an error rate and a capacity."),
    ];
    family("bloom", Category::BLOOM, commands)
}

fn error_for(full: BloomFull) -> Error {
    Error::fixed(match full {
        BloomFull::NotScaling => "ERR non scaling filter is full",
        BloomFull::Memory => "ERR operation exceeds bloom object memory limit",
        BloomFull::Layers => "ERR bloom object reached max number of filters",
        BloomFull::ErrorRate => "ERR false positive degrades to 0 on scale out",
    })
}

/// What was once allowed must replay, whatever the limit is now.
fn memory_limit(cx: &Context) -> usize {
    if cx.session.origin == Origin::Client { cx.settings().bf_bloom_memory_usage_limit } else { usize::MAX }
}

fn default_shape(cx: &Context) -> BloomShape {
    let (settings, mut seed) = (cx.settings(), [0; 32]);
    cx.chance().fill(&mut seed);
    let (capacity, error_rate) = (settings.bf_bloom_capacity, settings.bf_bloom_fp_rate);
    BloomShape { capacity, error_rate, expansion: settings.bf_bloom_expansion, tightening: 0.5, seed }
}

fn fraction(args: &mut Args, name: &str) -> Result<f64> {
    let value = parse_double(args.bytes()?).ok_or_else(|| Error::new(format_args!("bad {name}")))?;
    (value > 0.0 && value < 1.0).then_some(value).ok_or_else(|| Error::new(format_args!("(0 < {name} range < 1)")))
}

fn capacity(args: &mut Args) -> Result<u64> {
    match args.int_or(0..=i64::MAX, "ERR bad capacity")? {
        0 => Err(Error::new("(capacity should be larger than 0)")),
        capacity => Ok(capacity as u64),
    }
}

fn expansion(args: &mut Args) -> Result<u32> {
    Ok(args.int_or(1..=u32::MAX.into(), "ERR bad expansion")? as u32)
}

fn create(cx: &mut Context, key: Key, shape: BloomShape) -> Result {
    cx.store(key, Bloom::new(shape, memory_limit(cx)).map_err(error_for)?, RESERVE);
    Ok(())
}

fn log_creation(log: &mut EffectLog, key: Key, shape: BloomShape) {
    let numbers = [shape.capacity.to_string(), shape.expansion.to_string()];
    let (error_rate, tightening) = (DoubleText::new(shape.error_rate), DoubleText::new(shape.tightening));
    let scaling: &[&[u8]] =
        if shape.expansion == 0 { &[b"NONSCALING"] } else { &[b"EXPANSION", numbers[1].as_bytes()] };
    let sizes: &[&[u8]] = &[b"CAPACITY", numbers[0].as_bytes(), b"ERROR", error_rate.as_bytes()];
    let rest: &[&[u8]] = &[b"TIGHTENING", tightening.as_bytes(), b"SEED", &shape.seed];
    log.push(&[&[b"BF.INSERT", key.bytes()], sizes, scaling, rest].concat());
}

/// What became of the items of one request.
struct Additions<'a> {
    key: Key<'a>,
    /// The shape of the filter, if it had to be created.
    created: Option<BloomShape>,
    /// Each item as far as the first that failed, and whether it was new.
    outcomes: Vec<(&'a [u8], Result<bool>)>,
}

impl<'a> Additions<'a> {
    /// Adds items until one fails. `shape` is that of a filter that must be created.
    fn make(
        cx: &mut Context,
        key: Key<'a>,
        items: Args<'a>,
        shape: impl FnOnce(&Context) -> Result<BloomShape>,
    ) -> Result<Self> {
        let created = cx.read::<Bloom>(key)?.is_none().then(|| shape(cx)).transpose()?;
        created.map_or(Ok(()), |shape| create(cx, key, shape))?;
        let (limit, mut outcomes) = (memory_limit(cx), Vec::new());
        cx.update(key, ADD, |bloom: &mut Bloom| {
            for item in items {
                let outcome = bloom.insert(item, limit);
                outcomes.push((item, outcome.map_err(error_for)));
                if outcome.is_err() {
                    break;
                }
            }
            Ok(outcomes.iter().any(|(_, outcome)| *outcome == Ok(true)))
        })?;
        Ok(Self { key, created, outcomes })
    }

    fn log(self, cx: Rewriter) -> Effect {
        cx.log_with(|log| {
            if let Some(shape) = self.created {
                log_creation(log, self.key, shape);
            }
            let new = self.outcomes.iter().filter(|(_, outcome)| *outcome == Ok(true)).map(|(item, _)| *item);
            let request: Vec<&[u8]> = [b"BF.MADD", self.key.bytes()].into_iter().chain(new).collect();
            if request.len() > 2 {
                log.push(&request);
            }
        })
    }

    fn reply_and_log(self, mut cx: Rewriter, out: &mut Reply) -> Effect {
        out.array(self.outcomes.len());
        for (_, outcome) in &self.outcomes {
            match outcome {
                Ok(is_new) => out.flag(*is_new),
                Err(error) => cx.write_error(error, out),
            }
        }
        self.log(cx)
    }
}

/// A new filter has room for its first item, so a failure has changed nothing.
fn add(mut cx: Rewriter, mut args: Args, out: &mut Reply) -> Result<Effect> {
    let additions = Additions::make(&mut cx, args.key()?, args, |cx| Ok(default_shape(cx)))?;
    additions.outcomes.iter().try_for_each(|(_, outcome)| outcome.clone().map(|is_new| out.flag(is_new)))?;
    Ok(additions.log(cx))
}

fn madd(mut cx: Rewriter, mut args: Args, out: &mut Reply) -> Result<Effect> {
    Ok(Additions::make(&mut cx, args.key()?, args, |cx| Ok(default_shape(cx)))?.reply_and_log(cx, out))
}

fn reserve(mut cx: Rewriter, mut args: Args, out: &mut Reply) -> Result<Effect> {
    if args.len() > 5 {
        return Err(cx.wrong_arity());
    }
    let (key, error_rate, capacity) = (args.key()?, fraction(&mut args, "error rate")?, capacity(&mut args)?);
    let mut shape = BloomShape { capacity, error_rate, ..default_shape(&cx) };
    match args.len() {
        1 if args.accept("NONSCALING") => shape.expansion = 0,
        2 if args.accept("EXPANSION") => shape.expansion = expansion(&mut args)?,
        _ => args.end()?,
    }
    if cx.read::<Bloom>(key)?.is_some() {
        return Err(Error::new("item exists"));
    }
    create(&mut cx, key, shape)?;
    out.ok();
    Ok(cx.log_with(|log| log_creation(log, key, shape)))
}

fn insert(mut cx: Rewriter, mut args: Args, out: &mut Reply) -> Result<Effect> {
    let (key, mut shape, mut may_create, mut must_reach) = (args.key()?, default_shape(&cx), true, None);
    while let Some(word) = args.option() {
        match &*word {
            b"NOCREATE" => may_create = false,
            b"NONSCALING" => shape.expansion = 0,
            b"CAPACITY" | b"ERROR" | b"EXPANSION" | b"TIGHTENING" | b"SEED" | b"VALIDATESCALETO" | b"ITEMS"
                if args.is_empty() =>
            {
                return Err(cx.wrong_arity());
            }
            b"CAPACITY" => shape.capacity = capacity(&mut args)?,
            b"ERROR" => shape.error_rate = fraction(&mut args, "error rate")?,
            b"EXPANSION" => shape.expansion = expansion(&mut args)?,
            b"TIGHTENING" => shape.tightening = fraction(&mut args, "tightening ratio")?,
            b"SEED" => shape.seed = args.bytes()?.try_into().map_err(|_| Error::new("invalid seed"))?,
            b"VALIDATESCALETO" => must_reach = Some(capacity(&mut args)?),
            b"ITEMS" => break,
            _ => return Err(Error::new("unknown argument received")),
        }
    }
    if let Some(wanted) = must_reach {
        check_reach(&shape, wanted, memory_limit(&cx))?;
    }
    let additions = Additions::make(&mut cx, key, args, |_| may_create.then_some(shape).ok_or(NOT_FOUND))?;
    Ok(additions.reply_and_log(cx, out))
}

fn check_reach(shape: &BloomShape, wanted: u64, limit: usize) -> Result {
    Err(Error::new(match shape.max_capacity(limit) {
        _ if shape.expansion == 0 => "cannot use NONSCALING and VALIDATESCALETO options together",
        (capacity, _) if capacity >= wanted => return Ok(()),
        (_, BloomFull::ErrorRate) => "provided VALIDATESCALETO causes false positive to degrade to 0",
        _ => "provided VALIDATESCALETO causes bloom object to exceed memory limit",
    }))
}

fn exists(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let (bloom, item) = (cx.read::<Bloom>(args.key()?)?, args.bytes()?);
    out.flag(bloom.is_some_and(|bloom| bloom.contains(item)));
    Ok(())
}

fn mexists(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let bloom = cx.read::<Bloom>(args.key()?)?;
    out.array(args.len());
    args.for_each(|item| out.flag(bloom.is_some_and(|bloom| bloom.contains(item))));
    Ok(())
}

fn card(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    out.count(cx.read::<Bloom>(args.key()?)?.map_or(0, Bloom::items) as usize);
    Ok(())
}

fn info(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    if args.len() > 2 {
        return Err(cx.wrong_arity());
    }
    let limit = memory_limit(cx);
    let bloom = cx.read::<Bloom>(args.key()?)?.ok_or(NOT_FOUND)?;
    let (shape, scales) = (bloom.shape(), bloom.shape().expansion > 0);
    let count = |out: &mut Reply, count: u64| out.int(count.try_into().unwrap_or(i64::MAX));
    type Property<'a> = (&'a str, &'a str, &'a dyn Fn(&mut Reply));
    let properties: [Property; _] = [
        ("CAPACITY", "Capacity", &|out| count(out, bloom.capacity())),
        ("SIZE", "Size", &|out| out.count(bloom.memory())),
        ("FILTERS", "Number of filters", &|out| out.count(bloom.layers())),
        ("ITEMS", "Number of items inserted", &|out| count(out, bloom.items())),
        ("ERROR", "Error rate", &|out| out.double(shape.error_rate)),
        ("EXPANSION", "Expansion rate", &|out| if scales { out.int(shape.expansion.into()) } else { out.null() }),
        ("TIGHTENING", "Tightening ratio", &|out| out.double(shape.tightening)),
        ("MAXSCALEDCAPACITY", "Max scaled capacity", &|out| count(out, shape.max_capacity(limit).0)),
    ];
    let properties = &properties[..if scales { 8 } else { 6 }];
    if !args.is_empty() {
        let property = properties.iter().find(|(word, ..)| args.accept(word));
        return property.map(|(.., write)| write(out)).ok_or(Error::fixed("ERR invalid information value"));
    }
    out.array(2 * properties.len());
    for (_, label, write) in properties {
        out.status(label);
        write(out);
    }
    Ok(())
}
