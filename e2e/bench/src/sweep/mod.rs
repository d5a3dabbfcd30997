//! Every data command at two sizes: the server's CPU time for it, beside the faster of the peers that have it.

mod rows;
mod script;
mod subject;

use std::time::Duration;

use anyhow::{Context, Result, ensure};

use self::rows::{FAMILIES, Family, HELD_TO_VALKEY};
use self::subject::Subject;
use crate::{Bench, Launch, geometric_mean, machine, median};

const TITLE: &str = "Sweep, in µs of CPU";
const SIZES: [usize; 2] = [10, 100_000];
const LEAST_RATIO: f64 = 0.8;
/// A lower fixed cost alone makes for a steeper growth. So a cost counts as growing faster than a peer's when it gains
/// more time, and is also multiplied by this much more.
const STEEPER: f64 = 2.0;
const TURN: Duration = Duration::from_millis(15);
/// A row gets the second count of turns if the first leaves it behind a peer. Its figures are medians of them all.
const TURNS: [usize; 2] = [3, 7];
const DEEPEST_PIPELINE: usize = 64;
/// A pipeline of slow requests is kept to about this many seconds.
const PIPELINE_SECONDS: f64 = 0.005;

/// The seconds of Redshank, Valkey and Redis. One that lacks the command has infinity.
type Costs = [f64; 3];

fn ratio([ours, valkey, redis]: Costs) -> f64 {
    valkey.min(redis) / ours
}

fn grows_faster([small, large]: [Costs; 2]) -> bool {
    let outgrows = |peer: usize| {
        large[0] - small[0] > large[peer] - small[peer] && large[0] / small[0] > STEEPER * large[peer] / small[peer]
    };
    (1..3).filter(|peer| small[*peer].is_finite()).all(outgrows)
}

fn measure(subjects: &mut [Subject], row: &'static str) -> Result<Costs> {
    let (mut present, mut slowest) = (Vec::new(), 0.0);
    for (at, subject) in subjects.iter_mut().enumerate() {
        if let Some(work) = subject.prepare(row)? {
            // The first can also pay for what came before it.
            let mut probe = || subject.turn(&work, 1, Duration::ZERO);
            slowest = probe()?.min(probe()?).max(slowest);
            present.push((at, subject, work));
        }
    }
    let depth = ((PIPELINE_SECONDS / slowest) as usize).clamp(1, DEEPEST_PIPELINE);
    let (mut turns, mut costs) = ([const { Vec::new() }; 3], [f64::INFINITY; 3]);
    for round in 0..TURNS[1] {
        if round == TURNS[0] && ratio(costs) >= 1.0 {
            break;
        }
        for (at, subject, work) in &mut present {
            turns[*at].push(subject.turn(work, depth, TURN)?);
            costs[*at] = median(turns[*at].clone());
        }
        present.rotate_left(1);
    }
    Ok(costs)
}

/// The costs of each row at each size.
fn measure_family(subjects: &mut [Subject], family: &Family, rows: &[&'static str]) -> Result<Vec<[Costs; 2]>> {
    let mut costs = vec![[[0.0; 3]; 2]; rows.len()];
    for (at, size) in SIZES.into_iter().enumerate() {
        subjects.iter_mut().try_for_each(|subject| subject.fill(family, size))?;
        let sizes = |all: &mut [Subject]| all.iter_mut().map(|it| it.sizes(family)).collect::<Result<Vec<_>>>();
        let filled = sizes(subjects)?;
        for (row, costs) in rows.iter().zip(&mut costs) {
            costs[at] = measure(subjects, row).with_context(|| format!("{row}, at {size} items"))?;
            ensure!(sizes(subjects)? == filled, "{row} has changed the size of its data");
        }
    }
    Ok(costs)
}

fn misses(row: &str, costs: [Costs; 2]) -> Vec<String> {
    let checks = [
        (costs.into_iter().any(|costs| ratio(costs) < LEAST_RATIO), format!("{LEAST_RATIO} or more")),
        (grows_faster(costs), "no faster growth".into()),
        (HELD_TO_VALKEY.contains(&row) && costs[1][0] > costs[1][1], "Valkey's cost or less".into()),
    ];
    checks.into_iter().filter(|(is_missed, _)| *is_missed).map(|(_, target)| target + ": MISSED").collect()
}

fn cells(costs: Costs) -> String {
    let micros = costs.map(|seconds| match seconds * 1e6 {
        f64::INFINITY => String::new(),
        micros @ 100.0.. => format!("{micros:.0}"),
        micros => format!("{micros:.2}"),
    });
    format!("{} | {:.2}", micros.join(" | "), ratio(costs))
}

/// `--only` picks the whole sweep by its title, a command by its whole name, and a family as `sweep:lists`.
pub fn table(bench: &Bench) -> Result<usize> {
    let is_named = |name: &str| bench.options.only.iter().any(|only| only.eq_ignore_ascii_case(name));
    let is_picked = |family: &Family, row: &str| {
        is_named(&format!("sweep:{}", family.name)) || row.split(' ').next().is_some_and(is_named)
    };
    let wanted = |family: &Family| -> Vec<_> {
        family.rows.iter().copied().filter(|row| bench.is_wanted("Sweep") || is_picked(family, row)).collect()
    };
    let families: Vec<_> = FAMILIES.iter().map(|it| (it, wanted(it))).filter(|(_, rows)| !rows.is_empty()).collect();
    if families.is_empty() {
        return Ok(0);
    }
    let launches = [Bench::redshank_with as Launch].into_iter().chain(bench.peers());
    let subjects = launches.map(|launch| Subject::new(launch(bench, &bench.server_cpu, &[])?));
    let mut subjects = subjects.collect::<Result<Vec<_>>>()?;
    let columns = SIZES.map(|size| format!("Redshank at {size} | Valkey | Redis | Ratio")).join(" | ");
    println!("\n| {TITLE} | {columns} | Target |\n|---|{}---|", "--:|".repeat(8));
    let (mut ratios, mut missed, mut count) = ([const { Vec::new() }; 2], 0, 0);
    for (family, rows) in families {
        let costs = machine::on_cpu(&bench.load_cpu, || measure_family(&mut subjects, family, &rows))?;
        count += rows.len();
        for (row, costs) in rows.into_iter().zip(costs).filter(|(_, costs)| ratio(costs[0]).is_finite()) {
            let misses = misses(row, costs);
            if !misses.is_empty() || bench.options.all_rows || is_picked(family, row) || HELD_TO_VALKEY.contains(&row) {
                let target = if misses.is_empty() { "met".into() } else { misses.join("; ") };
                println!("| `{row}` | {} | {target} |", costs.map(cells).join(" | "));
            }
            missed += usize::from(!misses.is_empty());
            ratios.iter_mut().zip(costs).for_each(|(ratios, costs)| ratios.push(ratio(costs)));
        }
    }
    let summary =
        |figure: fn(&[f64]) -> f64| ratios.each_ref().map(|it| format!("| | | {:.2}", figure(it))).join(" | ");
    println!("| Lowest | {} | |", summary(|ratios| ratios.iter().copied().fold(f64::INFINITY, f64::min)));
    println!("| Geometric mean of {} rows | {} | {missed} missed |", ratios[0].len(), summary(geometric_mean));
    Ok(count)
}
