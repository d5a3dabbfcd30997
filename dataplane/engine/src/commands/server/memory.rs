//! MEMORY, and the breakdown that INFO shares with it.

use redshank_store::{Census, DbIndex, memory};

use crate::commands::prelude::*;

pub fn commands() -> Vec<Command> {
    let measured = "nondeterministic_output request_policy:all_shards response_policy:special";
    vec![
        container("memory").about("Describes the use of memory."),
        command("memory|doctor", 2, F::EVERYTHING, doctor).tips(measured).about("Sums up the use of memory in words."),
        help("memory|help"),
        command("memory|malloc-stats", 2, F::LOADING, malloc_stats)
            .tips(measured)
            .about("Returns the allocator's totals."),
        command("memory|purge", 2, F::LOADING, purge)
            .tips("request_policy:all_shards response_policy:all_succeeded")
            .about("Returns freed memory to the system."),
        command("memory|stats", 2, F::EVERYTHING, stats).tips(measured).about("Returns a breakdown of the memory."),
        command("memory|usage", -3, F::READONLY, usage)
            .key_at(2, K::RO)
            .takes("<key> [SAMPLES <count:int>]")
            .about("Returns the bytes that a key takes."),
    ]
}

pub struct Breakdown {
    pub used: usize,
    pub peak: usize,
    pub startup: usize,
    pub resident: Option<usize>,
    pub journal: usize,
    pub clients: usize,
    pub databases: Vec<(DbIndex, Census)>,
}

impl Breakdown {
    pub fn measure(cx: &mut Context) -> Self {
        let engine = cx.engine;
        Self {
            used: memory::used(),
            peak: engine.stats.peak_memory(),
            startup: engine.startup_memory,
            resident: engine.host.resident_memory(),
            journal: engine.journal.stream_memory(),
            clients: engine.clients.summary().memory,
            databases: cx.totals().into_iter().collect(),
        }
    }

    pub fn overhead(&self) -> usize {
        let tables: usize = self.databases.iter().map(|(_, census)| census.table_memory).sum();
        self.used.min(self.startup + self.journal + self.clients + tables)
    }

    pub fn dataset(&self) -> usize {
        self.used - self.overhead()
    }

    pub fn dataset_percentage(&self) -> f64 {
        100.0 * ratio(self.dataset(), self.used.saturating_sub(self.startup))
    }
}

pub fn ratio(part: usize, whole: usize) -> f64 {
    part as f64 / whole.max(1) as f64
}

fn stats(cx: &mut Context, _: Args, out: &mut Reply) -> Result {
    let it = Breakdown::measure(cx);
    let keys = it.databases.iter().map(|(_, census)| census.keys).sum();
    let sizes = [
        ("peak.allocated", it.peak),
        ("total.allocated", it.used),
        ("startup.allocated", it.startup),
        ("replication.backlog", it.journal),
        ("clients.normal", it.clients),
        ("overhead.total", it.overhead()),
        ("keys.count", keys),
        ("keys.bytes-per-key", it.used.saturating_sub(it.startup).checked_div(keys).unwrap_or(0)),
        ("dataset.bytes", it.dataset()),
    ];
    out.map(sizes.len() + it.databases.len() + 2 + 2 * usize::from(it.resident.is_some()));
    sizes.into_iter().for_each(|(name, size)| out.named(name).count(size));
    for (db, census) in &it.databases {
        out.named(&format!("db.{}", db.0)).map(1);
        out.named("overhead.hashtable.main").count(census.table_memory);
    }
    out.named("dataset.percentage").double(it.dataset_percentage());
    out.named("peak.percentage").double(100.0 * ratio(it.used, it.peak));
    if let Some(resident) = it.resident {
        out.named("fragmentation").double(ratio(resident, it.used));
        out.named("fragmentation.bytes").int(resident as i64 - it.used as i64);
    }
    Ok(())
}

fn doctor(cx: &mut Context, _: Args, out: &mut Reply) -> Result {
    const SMALL: usize = 32 << 20;
    let it = Breakdown::measure(cx);
    let findings = [
        (
            it.peak > it.used * 3 / 2 + SMALL,
            "The peak was far above the present use, so some freed memory may still be resident.",
        ),
        (
            it.resident.is_some_and(|resident| resident > it.used * 7 / 5 + SMALL),
            "Much resident memory is not in use. MEMORY PURGE may return some.",
        ),
        (it.clients > it.used / 4 + SMALL, "Client buffers are large. CLIENT LIST shows whose, in qbuf and omem."),
        (cx.engine.journal.excess() > SMALL, "A replica or the append-only file is far behind the writes."),
    ];
    let text: String = findings.iter().filter(|(holds, _)| *holds).map(|(_, finding)| format!("{finding}\n")).collect();
    out.verbatim(if text.is_empty() { b"No memory problem was found.\n" } else { text.as_bytes() });
    Ok(())
}

fn malloc_stats(cx: &mut Context, _: Args, out: &mut Reply) -> Result {
    let (used, peak) = (memory::used(), cx.engine.stats.peak_memory());
    out.verbatim(format!("allocator: {}\nallocated: {used}\npeak: {peak}\n", memory::ALLOCATOR).as_bytes());
    Ok(())
}

fn purge(_: &mut Context, _: Args, out: &mut Reply) -> Result {
    memory::purge();
    out.ok();
    Ok(())
}

/// Every value knows its size, so SAMPLES changes nothing.
fn usage(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    const TABLE_SHARE: usize = 12;
    let key = args.key()?;
    while !args.is_empty() {
        (args.accept("SAMPLES") && args.int()? >= 0).then_some(()).ok_or(Error::SYNTAX)?;
    }
    match cx.locate(cx.session.db, key).and(cx.raw_entry(cx.session.db, key)) {
        Some(entry) => out.count(entry.memory() + TABLE_SHARE),
        None => out.null(),
    }
    Ok(())
}
