//! The speed and the recall of searches for the ten nearest of 30,000 real embeddings.

use anyhow::Result;

use super::embeddings::Embeddings;
use super::searchers::{Hnswlib, Holder, Served, passes_filter};
use crate::{Bench, median, verdict};

const SPEED: &str = "Vector queries per CPU-second";
const RECALL: &str = "Vector recall@10";

const EFS: [usize; 8] = [10, 14, 20, 28, 40, 56, 80, 112];
/// Those at which rates are compared.
const RECALLS: [f64; 2] = [0.95, 0.98];
const LEAST_TO_HNSWLIB: f64 = 0.7;

/// The EF of the table of recalls.
const EF: usize = 40;
const LEAST_RECALL: f64 = 0.95;

pub fn table(bench: &Bench) -> Result<usize> {
    if !bench.is_wanted(SPEED) && !bench.is_wanted(RECALL) {
        return Ok(0);
    }
    let embeddings = Embeddings::load()?;
    let fill = |holder, server| Served::fill(bench, &embeddings, holder, server);
    let cpu = &bench.server_cpu;
    let mut served = vec![fill(Holder::Index, bench.redshank(cpu)?)?, fill(Holder::VectorSet, bench.redshank(cpu)?)?];
    if bench.options.redis_8.is_some() {
        served.push(fill(Holder::VectorSet, bench.redis_8(cpu)?)?);
    }
    let speeds = if bench.is_wanted(SPEED) { speed(bench, &embeddings, &served)? } else { 0 };
    Ok(speeds + if bench.is_wanted(RECALL) { recall(&embeddings, &served)? } else { 0 })
}

#[derive(Clone, Copy)]
struct Point {
    recall: f64,
    rate: f64,
}

/// The rate at a recall, by the points on either side of it. It is NaN if no point has that much.
fn rate_at(curve: &[Point], recall: f64) -> f64 {
    match curve.iter().position(|point| point.recall >= recall) {
        None => f64::NAN,
        Some(0) => curve[0].rate,
        Some(at) => {
            let (below, above) = (curve[at - 1], curve[at]);
            below.rate * (above.rate / below.rate).powf((recall - below.recall) / (above.recall - below.recall))
        }
    }
}

fn cell(figure: f64, decimals: usize) -> String {
    if figure.is_nan() { String::new() } else { format!("{figure:.decimals$}") }
}

fn speed(bench: &Bench, embeddings: &Embeddings, served: &[Served]) -> Result<usize> {
    let mut hnswlib = Hnswlib::start(bench, embeddings)?;
    // Our index, our set, Redis's set and hnswlib.
    let mut curves = [const { Vec::new() }; 4];
    for ef in EFS {
        let mut turns = [const { Vec::new() }; 4];
        for _ in 0..bench.options.rounds.get() {
            turns[3].push(hnswlib.answer(ef)?);
            for (turns, served) in turns.iter_mut().zip(served) {
                turns.push(served.answer(ef, false)?);
            }
        }
        for (curve, turns) in curves.iter_mut().zip(turns).filter(|(_, turns)| !turns.is_empty()) {
            let rate = median(turns.iter().map(|(answers, seconds)| answers.len() as f64 / seconds).collect());
            curve.push(Point { recall: embeddings.recall(&turns[0].0, |_| true), rate });
        }
    }
    println!(
        "\n| {SPEED} | Redshank | Redis's VSIM | hnswlib | To Redis | To hnswlib | Target |\n|---|--:|--:|--:|--:|--:|---|"
    );
    for recall in RECALLS {
        let [index, set, redis, hnswlib] = curves.each_ref().map(|curve| rate_at(curve, recall));
        for (name, ours) in [("FT.SEARCH", index), ("VSIM", set)] {
            let is_met = (redis.is_nan() || ours >= redis) && ours >= LEAST_TO_HNSWLIB * hnswlib;
            let cells =
                [cell(ours, 0), cell(redis, 0), cell(hnswlib, 0), cell(ours / redis, 2), cell(ours / hnswlib, 2)];
            let target = format!("1 and {LEAST_TO_HNSWLIB} or more: {}", verdict(is_met));
            println!("| {name} at a recall of {recall} | {} | {target} |", cells.join(" | "));
        }
    }
    Ok(2 * RECALLS.len())
}

/// It deletes half of the vectors.
fn recall(embeddings: &Embeddings, served: &[Served]) -> Result<usize> {
    println!("\n| {RECALL}, at EF {EF} | FT.SEARCH | VSIM | Redis's VSIM | Target |\n|---|--:|--:|--:|---|");
    let row = |name: &str, is_filtered: bool, counts: fn(u32) -> bool| -> Result<()> {
        let mut recalls = [f64::NAN; 3];
        for (recall, served) in recalls.iter_mut().zip(served) {
            *recall = embeddings.recall(&served.answer(EF, is_filtered)?.0, counts);
        }
        let target = format!("{LEAST_RECALL} or more: {}", verdict(recalls[0].min(recalls[1]) >= LEAST_RECALL));
        println!("| {name} | {} | {target} |", recalls.map(|recall| cell(recall, 3)).join(" | "));
        Ok(())
    };
    row("All vectors", false, |_| true)?;
    row("Under a filter that 1% pass", true, passes_filter)?;
    served.iter().try_for_each(|served| served.delete((1..embeddings.stored().len() as u32).step_by(2)))?;
    row("After half are deleted", false, |label| label.is_multiple_of(2))?;
    Ok(3)
}

#[test]
fn a_rate_is_read_between_the_points_of_a_curve() {
    let curve = [Point { recall: 0.5, rate: 400.0 }, Point { recall: 1.0, rate: 100.0 }];
    assert_eq!([0.25, 0.75, 1.0].map(|recall| rate_at(&curve, recall)), [400.0, 200.0, 100.0]);
    assert!(rate_at(&curve[..1], 0.75).is_nan());
}
