//! Counts the writes of a request to cache lines that another worker has just used, which is what limits many cores.
//!
//! Two workers take turns at pipelines on keys of their own, under Valgrind's trace of every access to memory. A write
//! counts if the other worker has read or written its line since this one last wrote it.

use std::collections::HashMap;
use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicU8, Ordering::SeqCst};
use std::sync::{Arc, Barrier};

use anyhow::{Context as _, Result, anyhow, ensure};
use redshank_config::Config;
use redshank_engine::{Context, Engine, Origin, journal::Audience};
use redshank_resp::{Batch, Parser, Reply};

use crate::rows::{GET, LIMIT, SET};
use crate::server::encode;
use crate::{Bench, verdict};

const PIPELINE: usize = 16;
/// For each worker.
const KEYS: usize = 512;
/// Before the turns each worker reads its keys this often, as a partition opens to readers only after a run of reads.
const WARMING_READS: usize = 25;
const LINE: u64 = 64;

struct Row {
    name: &'static str,
    fill: &'static str,
    command: &'static str,
    is_logged: bool,
    /// A read also stamps its key with the second, for eviction, unless the client has turned that off.
    stamps: bool,
    must_be_none: bool,
}

const fn row(name: &'static str, fill: &'static str, command: &'static str) -> Row {
    Row { name, fill, command, is_logged: false, stamps: true, must_be_none: false }
}

const ROWS: &[Row] = &[
    Row { must_be_none: true, ..row("Shared lines: GET", SET, GET) },
    Row { must_be_none: true, stamps: false, ..row("Shared lines: GET with CLIENT NO-TOUCH", SET, GET) },
    row("Shared lines: GET of one hot key", "SET hot VALUE", "GET hot"),
    row("Shared lines: SET", SET, SET),
    Row { is_logged: true, ..row("Shared lines: SET with the log on", SET, SET) },
    row("Shared lines: EVAL", LIMIT, LIMIT),
];

/// A write to one of these shows in the trace that a worker's turn begins, or with the last that it has ended.
#[repr(align(64))]
struct Signs([AtomicU8; 3]);

static SIGNS: Signs = Signs([const { AtomicU8::new(0) }; 3]);

/// Runs a row, in the process that is traced.
pub fn play(name: &str) -> Result<()> {
    let row = ROWS.iter().find(|row| row.name == name).context("there is no such row")?;
    // In one write, as the trace shares the stream.
    std::io::stderr().write_all(format!("signs {:x}\n", SIGNS.0.as_ptr().addr()).as_bytes())?;
    let engine = Engine::new(Config::default(), None, 2, Arc::new(()), Vec::new()).map_err(|it| anyhow!(it))?;
    let mut session = engine.internal_session(None, Origin::Server);
    let mut cx = Context::new(&engine, &mut session);
    cx.lock_everything();
    cx.set_logging(Audience::REPLICAS, row.is_logged);
    drop(cx);
    let turn = Barrier::new(2);
    let work = |worker: usize| {
        let mut session = engine.internal_session(Some(worker), Origin::Client);
        let (mut batch, mut replies) = (Batch::default(), Reply::default());
        let mut run = |input: &mut [u8]| {
            Parser::default().parse(input, session.limits(&engine), usize::MAX, &mut batch).expect("they are ours");
            let mut next = 0;
            while next < batch.len() {
                engine.run(&mut session, &batch, input, &mut next, &mut replies);
                replies.truncate(0);
            }
        };
        let keys = worker * KEYS..(worker + 1) * KEYS;
        run(&mut encode(row.fill, keys.clone()));
        run(&mut encode(if row.stamps { "CLIENT NO-TOUCH off" } else { "CLIENT NO-TOUCH on" }, 0..1));
        turn.wait();
        let mut exists =
            encode(&format!("EXISTS hot{}", String::from_iter(keys.clone().map(|it| format!(" {it:012}")))), 0..1);
        (0..WARMING_READS).for_each(|_| run(&mut exists));
        let mut input = encode(row.command, keys);
        let size = input.len() / KEYS * PIPELINE;
        // The first of the two passes only shows who has each line.
        for pass in 0..2 {
            for pipeline in input.chunks_mut(size) {
                for whose in 0..2 {
                    turn.wait();
                    if whose == worker {
                        SIGNS.0[worker].store(pass, SeqCst);
                        run(pipeline);
                        SIGNS.0[2].store(pass, SeqCst);
                    }
                }
            }
        }
        turn.wait();
    };
    std::thread::scope(|scope| (0..2).for_each(|worker| _ = scope.spawn(move || work(worker))));
    Ok(())
}

/// The writes that have taken a line from the other worker, in the second half of the turns.
fn count(trace: impl BufRead) -> Result<usize> {
    let (mut signs, mut worker, mut turns, mut taken) = (None, None, 0, 0);
    // A bit for each worker that has a copy of the line.
    let mut holders = HashMap::<u64, u8>::new();
    for line in trace.lines() {
        let line = line?;
        let (kind, address) = line.trim_start().split_once(' ').unwrap_or_default();
        let address = || u64::from_str_radix(address.split(',').next().unwrap_or_default(), 16);
        match kind {
            "signs" => signs = Some(address()?),
            "L" | "S" | "M" => match (signs.and_then(|signs| address().ok()?.checked_sub(signs)), worker) {
                (Some(sign @ 0..2), _) => worker = Some(1 << sign),
                (Some(2), _) => turns += usize::from(worker.take().is_some()),
                (_, Some(own)) => {
                    let holders = holders.entry(address()? / LINE).or_default();
                    taken += usize::from(kind != "L" && *holders & !own != 0 && turns >= 2 * KEYS / PIPELINE);
                    *holders = if kind == "L" { *holders | own } else { own };
                }
                _ => {}
            },
            _ => {}
        }
    }
    ensure!(turns == 4 * KEYS / PIPELINE, "the trace has {turns} turns");
    Ok(taken)
}

fn measure(row: &Row) -> Result<()> {
    let mut valgrind = Command::new("valgrind");
    valgrind.args(["--tool=lackey", "--trace-mem=yes"]).arg(std::env::current_exe()?).args(["share", row.name]);
    let Ok(mut traced) = valgrind.stderr(Stdio::piped()).spawn() else {
        println!("| {} | | not measured: there is no valgrind |", row.name);
        return Ok(());
    };
    let taken = count(BufReader::new(traced.stderr.take().context("it has no output")?));
    ensure!(traced.wait()?.success(), "the traced process failed");
    let each = taken? as f64 / (2 * KEYS) as f64;
    let target = if row.must_be_none { format!("none: {}", verdict(each == 0.0)) } else { String::new() };
    println!("| {} | {each:.3} | {target} |", row.name);
    Ok(())
}

pub fn table(bench: &Bench) -> Result<usize> {
    Ok(bench.table("Writes to shared cache lines", "For each request", ROWS, |it| it.name, measure)?.len())
}
