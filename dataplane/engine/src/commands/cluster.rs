//! The commands about a cluster's slots and their keys. The host has those about its nodes.

use std::cmp::Reverse;

use redshank_resp::number::parse_int;
use redshank_store::{SLOTS, Slot};

use super::prelude::*;
use crate::cluster::METRICS;

pub fn commands() -> Vec<Command> {
    let commands = [
        command("asking", 1, F::FAST, asking)
            .category(Category::CONNECTION)
            .about("Lets the next command use a slot that this node is importing."),
        container("cluster").about("Describes and changes the cluster."),
        command("cluster|countkeysinslot", 3, F::STALE | F::EVERYTHING, countkeysinslot)
            .takes("<slot:int>")
            .about("Counts the database's keys in a slot."),
        rewritten(
            "cluster|flushslot",
            -3,
            F::WRITE | F::DESTRUCTIVE | F::ADMIN | F::NO_ASYNC_LOADING | F::EVERYTHING,
            flushslot,
        )
        .category(Category::KEYSPACE)
        .takes("<slot:int> [ASYNC | SYNC]")
        .about("Deletes a slot's keys from all databases."),
        command("cluster|getkeysinslot", 4, F::STALE | F::EVERYTHING, getkeysinslot)
            .tips("nondeterministic_output")
            .takes("<slot:int> <count:int>")
            .about("Lists some of the database's keys in a slot."),
        help("cluster|help"),
        command("cluster|keyslot", 3, F::STALE, keyslot).takes("<name>").about("Returns the slot of a key."),
        command("cluster|slot-stats", -4, F::ANYTIME | F::EVERYTHING, slot_stats)
            .tips("nondeterministic_output request_policy:all_shards")
            .takes(
                "(SLOTSRANGE (<start-slot:int> <end-slot:int>) | ORDERBY (<metric> [LIMIT <limit:int>] [ASC \
                 | DESC]))",
            )
            .about("Returns the keys, time and traffic of this shard's slots."),
        command("clusterscan", -2, F::READONLY | F::EVERYTHING, super::cluster_scan::clusterscan)
            .key(K::NOT_KEY)
            .category(Category::KEYSPACE)
            .tips("nondeterministic_output request_policy:special response_policy:special")
            .takes("<cursor> [MATCH <match-pattern:pattern>] [COUNT <count:int>] [TYPE <type>] [SLOT <slot:int>]")
            .about("Lists the keys of the whole cluster, some at a time."),
        command("readonly", 1, F::ANYTIME | F::FAST, read_mode)
            .category(Category::CONNECTION)
            .about("Reads from a replica, where the client would be redirected."),
        command("readwrite", 1, F::ANYTIME | F::FAST, read_mode)
            .category(Category::CONNECTION)
            .about("Undoes READONLY."),
    ];
    family("cluster", Category::empty(), commands)
}

impl Args<'_> {
    pub fn slot(&mut self) -> Result<Slot> {
        parse_int(self.bytes()?).and_then(Slot::new).ok_or(Error::fixed("ERR Invalid or out of range slot"))
    }

    /// The slots from one to another.
    pub fn slot_range(&mut self) -> Result<impl Iterator<Item = Slot> + use<>> {
        match (self.slot()?, self.slot()?) {
            (first, last) if first <= last => Ok((first.number()..=last.number()).filter_map(Slot::new)),
            (first, last) => {
                Err(Error::new(format_args!("Start slot number {first} is greater than end slot number {last}")))
            }
        }
    }
}

fn asking(cx: &mut Context, _: Args, out: &mut Reply) -> Result {
    cx.require_cluster()?;
    cx.session.is_asking = true;
    out.ok();
    Ok(())
}

fn read_mode(cx: &mut Context, _: Args, out: &mut Reply) -> Result {
    cx.session.reads_from_replica = cx.name() == "readonly";
    out.ok();
    Ok(())
}

fn keyslot(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    cx.require_cluster()?;
    out.count(Slot::of(args.bytes()?).index());
    Ok(())
}

fn countkeysinslot(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    cx.require_cluster()?;
    let slot = Slot::new(args.int()?).ok_or(Error::fixed("ERR Invalid slot"))?;
    out.count(cx.partition(slot.partition()).slot_len(cx.session.db, slot));
    Ok(())
}

fn getkeysinslot(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    cx.require_cluster()?;
    let (slot, most) = Slot::new(args.int()?)
        .zip(usize::try_from(args.int()?).ok())
        .ok_or(Error::fixed("ERR Invalid slot or number of keys"))?;
    let entries = cx.partition(slot.partition()).slot_entries(cx.session.db, slot);
    out.bulks(entries.take(most).map(|entry| entry.key()).collect::<Vec<_>>());
    Ok(())
}

/// Large values are freed in the background with either option.
/// The context logs these removals as it makes them, so the handler has nothing to add.
fn flushslot(mut cx: Rewriter, mut args: Args, out: &mut Reply) -> Result<Effect> {
    cx.require_cluster()?;
    let slot = args.slot()?;
    let _ = args.accept("ASYNC") || args.accept("SYNC");
    args.end()?;
    while cx.discard_some(slot) > 0 {
        cx.note_sweep();
    }
    cx.note_flush(Some(slot));
    out.ok();
    Ok(cx.unchanged())
}

fn slot_stats(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    cx.require_cluster()?;
    let (map, shown) = (cx.engine.slot_map(), if cx.settings().cluster_slot_stats_enabled { METRICS.len() } else { 1 });
    let row = |slot: Slot| map.is_ours(slot).then(|| (slot, cx.slot_usage(slot)));
    let rows: Vec<_> = match &*args.word()? {
        b"SLOTSRANGE" if args.len() == 2 => args.slot_range()?.filter_map(row).collect(),
        b"ORDERBY" => {
            let name = args.bytes()?;
            let metric = METRICS[..shown].iter().position(|metric| name.eq_ignore_ascii_case(metric.as_bytes()));
            let metric = metric.ok_or(Error::fixed("ERR Unrecognized sort metric for ORDERBY."))?;
            let ((limit, ascends), mut rows) = (ordering(args)?, Slot::all().filter_map(row).collect::<Vec<_>>());
            match ascends {
                true => rows.sort_by_key(|(_, usage)| usage[metric]),
                false => rows.sort_by_key(|(_, usage)| Reverse(usage[metric])),
            }
            rows.truncate(limit);
            rows
        }
        _ => return Err(cx.bad_subcommand()),
    };
    out.array(rows.len());
    for (slot, usage) in rows {
        out.array(2);
        out.count(slot.index());
        out.map(shown);
        METRICS[..shown].iter().zip(usage).for_each(|(name, amount)| out.named(name).int(amount as i64));
    }
    Ok(())
}

/// The limit, and whether the order ascends.
fn ordering(mut args: Args) -> Result<(usize, bool)> {
    const OUT_OF_RANGE: &str = "ERR Limit has to lie in between 1 and 16384 (maximum number of slots).";
    let (mut limit, mut ascends) = (None, None);
    while let Some(word) = args.option() {
        let is_repeated = match &*word {
            b"LIMIT" if !args.is_empty() => limit.replace(args.int_or(1..=SLOTS as i64, OUT_OF_RANGE)?).is_some(),
            direction @ (b"ASC" | b"DESC") => ascends.replace(direction == b"ASC").is_some(),
            _ => return Err(Error::SYNTAX),
        };
        if is_repeated {
            return Err(Error::fixed("ERR Multiple filters of the same type are disallowed."));
        }
    }
    Ok((limit.unwrap_or(16) as usize, ascends.unwrap_or(false)))
}
