//! LATENCY: the monitor's spikes, and each command's histogram.

use std::{collections::BTreeMap, fmt::Write};

use crate::commands::prelude::*;

pub fn commands() -> Vec<Command> {
    let declare = |name, arity, handler| {
        command(name, arity, F::ADMIN | F::NOSCRIPT | F::ANYTIME, handler)
            .tips("nondeterministic_output request_policy:all_nodes response_policy:special")
    };
    vec![
        container("latency").about("Reads the latency monitor."),
        declare("latency|doctor", 2, doctor).about("Sums up the spikes in words."),
        declare("latency|graph", 3, graph).takes("<event>").about("Draws the spikes of an event."),
        help("latency|help"),
        declare("latency|histogram", -2, histogram)
            .takes("[<command>]...")
            .about("Returns how the durations of commands are spread."),
        declare("latency|history", 3, history).takes("<event>").about("Returns the spikes of an event."),
        declare("latency|latest", 2, latest).about("Returns the latest spike of each event."),
        declare("latency|reset", -2, reset)
            .tips("request_policy:all_nodes response_policy:agg_sum")
            .takes("[<event>]...")
            .about("Forgets the spikes of some or all events."),
    ]
}

fn latest(cx: &mut Context, _: Args, out: &mut Reply) -> Result {
    let spikes = cx.engine.stats.spikes.lock();
    out.array(spikes.len());
    for (event, series) in spikes.iter() {
        let (second, millis) = series.samples.back().copied().unwrap_or_default();
        out.array(6);
        out.named(event).int(second);
        [millis, series.longest, series.sum, series.count].into_iter().for_each(|number| out.int(number as i64));
    }
    Ok(())
}

fn history(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let spikes = cx.engine.stats.spikes.lock();
    let samples = spikes.get(&*String::from_utf8_lossy(args.bytes()?)).map(|series| &series.samples);
    out.array(samples.map_or(0, |samples| samples.len()));
    for &(second, millis) in samples.into_iter().flatten() {
        out.array(2);
        out.int(second);
        out.int(millis as i64);
    }
    Ok(())
}

fn reset(cx: &mut Context, args: Args, out: &mut Reply) -> Result {
    let is_named =
        |event: &str| args.is_empty() || args.clone().any(|name| name.eq_ignore_ascii_case(event.as_bytes()));
    out.count(cx.engine.stats.spikes.lock().extract_if(.., |event, _| is_named(event)).count());
    Ok(())
}

fn graph(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    const WIDTH: u64 = 60;
    let (event, spikes) = (String::from_utf8_lossy(args.bytes()?), cx.engine.stats.spikes.lock());
    let series =
        spikes.get(&*event).ok_or_else(|| Error::new(format_args!("No samples available for event '{event}'")))?;
    let lengths = || series.samples.iter().map(|&(_, millis)| millis);
    let (low, high) = (lengths().min().unwrap_or(0), lengths().max().unwrap_or(1));
    let mut text = format!("{event} - high {high} ms, low {low} ms (all time high {} ms)\n", series.longest);
    for &(second, millis) in &series.samples {
        let bar = "#".repeat((millis * WIDTH).div_ceil(high) as usize);
        let _ = writeln!(text, "{:>6}s ago {millis:>6} ms {bar}", cx.now().seconds() - second);
    }
    out.verbatim(text.as_bytes());
    Ok(())
}

fn doctor(cx: &mut Context, _: Args, out: &mut Reply) -> Result {
    let spikes = cx.engine.stats.spikes.lock();
    let mut text = String::from(match (spikes.is_empty(), cx.settings().latency_monitor_threshold) {
        (true, 0) => {
            "Latency monitoring is disabled. Turn it on with CONFIG SET latency-monitor-threshold MILLISECONDS.\n"
        }
        (true, _) => "No event has taken longer than latency-monitor-threshold.\n",
        (false, _) => "These events took longer than latency-monitor-threshold. SLOWLOG GET names slow commands.\n",
    });
    for (event, series) in spikes.iter() {
        let (count, mean) = (series.count, series.sum / series.count.max(1));
        let _ =
            writeln!(text, "{event}: {count} latency spikes, {mean} ms on average, {} ms at worst.", series.longest);
    }
    out.verbatim(text.as_bytes());
    Ok(())
}

fn histogram(cx: &mut Context, args: Args, out: &mut Reply) -> Result {
    let is_named = |name: &str| args.clone().any(|given| given.eq_ignore_ascii_case(name.as_bytes()));
    let chosen = cx
        .engine
        .commands
        .all()
        .iter()
        .filter(|it| args.is_empty() || is_named(it.name) || it.parent().is_some_and(is_named));
    let measured = chosen.map(|command| (command.name, cx.engine.stats.command(command.id).latencies));
    let measured: BTreeMap<_, _> = measured.filter(|(_, latencies)| latencies.count() > 0).collect();
    out.map(measured.len());
    for (name, latencies) in measured {
        let mut buckets: Vec<_> = latencies.by_doubling().filter(|&(_, calls)| calls > 0).collect();
        buckets.dedup_by_key(|(_, calls)| *calls);
        out.named(name).map(2);
        out.named("calls").int(latencies.count() as i64);
        out.named("histogram_usec").map(buckets.len());
        buckets.into_iter().flat_map(|(bound, calls)| [bound, calls]).for_each(|number| out.int(number as i64));
    }
    Ok(())
}
