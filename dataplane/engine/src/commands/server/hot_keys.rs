//! HOTKEYS: one watch for hot keys at a time, whose results stay until the next or a reset.

use std::{sync::Arc, time::Duration};

use redshank_store::{Millis, SLOTS, Slot, SlotSet};

use crate::{
    Engine, InfoText,
    commands::prelude::*,
    stats::hot::{Scope, Watch},
};

pub fn commands() -> Vec<Command> {
    let declare = |name, arity, handler| command(name, arity, F::ADMIN | F::NOSCRIPT, handler);
    let special = "request_policy:special";
    vec![
        container("hotkeys").about("Finds the keys that take the most time and traffic."),
        declare("hotkeys|get", 2, get)
            .tips("nondeterministic_output request_policy:special response_policy:special")
            .about("Returns the hottest keys so far."),
        help("hotkeys|help"),
        declare("hotkeys|reset", 2, reset).tips(special).about("Forgets the results."),
        declare("hotkeys|start", -2, start)
            .tips(special)
            .takes(
                "METRICS (<count:int> [CPU] [NET]) [COUNT <k:int>] [DURATION <seconds:int>] [SAMPLE <ratio:int>] \
                 [SLOTS (<count:int> <slot:int>...)]",
            )
            .about("Begins to look for hot keys."),
        declare("hotkeys|stop", 2, stop).tips(special).about("Stops looking, and keeps the results."),
    ]
}

#[derive(Clone, Copy, Default)]
struct Metrics {
    cpu: bool,
    net: bool,
}

pub struct HotKeys {
    watch: Arc<Watch>,
    metrics: Metrics,
    count: usize,
    started: Millis,
    cpu_before: Option<[Duration; 2]>,
    /// Once it has stopped.
    span: Option<Span>,
}

/// How long a watch has run, and the processor time that the process used meanwhile.
#[derive(Clone, Copy)]
struct Span {
    duration: Duration,
    cpu: Option<[Duration; 2]>,
}

impl HotKeys {
    fn span(&self, engine: &Engine) -> Span {
        self.span.unwrap_or_else(|| Span {
            duration: self.watch.started.elapsed().min(self.watch.scope.duration.unwrap_or(Duration::MAX)),
            cpu: (engine.host.cpu_times().zip(self.cpu_before))
                .map(|(now, before)| [0, 1].map(|index| now[index].saturating_sub(before[index]))),
        })
    }

    fn is_active(&self) -> bool {
        self.span.is_none() && !self.watch.is_over()
    }

    fn stop(&mut self, engine: &Engine) {
        engine.stop_watching(&self.watch);
        self.span = Some(self.span(engine));
    }
}

impl Engine {
    /// Notes the end of a watch whose duration has passed.
    pub(crate) fn settle_hot_keys(&self) {
        if let Some(hot) = self.hot_keys.lock().as_mut().filter(|hot| hot.span.is_none() && hot.watch.is_over()) {
            hot.stop(self);
        }
    }
}

fn read_metrics(args: &mut Args) -> Result<Metrics> {
    if !args.accept("METRICS") || args.peek(0).is_none() {
        return Err(Error::fixed("ERR METRICS parameter is required"));
    }
    let count = args.int_or(1..=2, "ERR METRICS count must be > 0 and <= 2")? as usize;
    let too_few = |_| Error::fixed("ERR METRICS count does not match number of metric types provided");
    let (mut names, mut metrics) = (args.front(count).map_err(too_few)?, Metrics::default());
    while let Some(name) = names.option() {
        let chosen = match &*name {
            b"CPU" => &mut metrics.cpu,
            b"NET" => &mut metrics.net,
            _ => continue,
        };
        if std::mem::replace(chosen, true) {
            return Err(Error::quoting("ERR METRICS ", &name, " defined more than once!"));
        }
    }
    let none = Error::fixed("ERR METRICS no valid metrics passed. Supported: CPU|NET");
    (metrics.cpu || metrics.net).then_some(metrics).ok_or(none)
}

fn read_slots(args: &mut Args, engine: &Engine) -> Result<SlotSet> {
    if !engine.is_clustered() {
        return Err(Error::fixed("ERR SLOTS parameter cannot be used in non-cluster mode"));
    }
    let count = args.int_or(1..=SLOTS as i64, "ERR SLOTS count must be between 1 and 16384")? as usize;
    let mut numbers = args.front(count).map_err(|_| Error::fixed("ERR not enough slot numbers provided"))?;
    let (map, mut slots) = (engine.slot_map(), SlotSet::default());
    while !numbers.is_empty() {
        match numbers.slot()? {
            slot if !map.is_ours(slot) => return Err(Error::new(format_args!("slot {slot} not handled by this node"))),
            slot if slots.contains(slot) => return Err(Error::fixed("ERR duplicate slot number")),
            slot => _ = slots.set(slot, true),
        }
    }
    Ok(slots)
}

fn start(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let mut current = cx.engine.hot_keys.lock();
    if current.as_ref().is_some_and(HotKeys::is_active) {
        return Err(Error::fixed("ERR hotkey tracking session already in progress"));
    }
    let (metrics, mut count) = (read_metrics(&mut args)?, 10);
    let mut scope = Scope { sample: 1, slots: None, duration: None };
    while let Some(word) = args.option() {
        match &*word {
            _ if args.is_empty() => return Err(Error::SYNTAX),
            b"COUNT" => count = args.int_or(1..=64, "ERR COUNT must be between 1 and 64")? as usize,
            b"DURATION" => {
                let seconds = args.int_or(1..=1_000_000, "ERR DURATION must be between 1 and 1000000")?;
                scope.duration = Some(Duration::from_secs(seconds as u64));
            }
            b"SAMPLE" => scope.sample = args.int_or(1..=i32::MAX.into(), "ERR SAMPLE ratio must be positive")? as u32,
            b"SLOTS" if scope.slots.is_some() => return Err(Error::fixed("ERR SLOTS parameter already specified")),
            b"SLOTS" => scope.slots = Some(read_slots(&mut args, cx.engine)?),
            _ => return Err(Error::SYNTAX),
        }
    }
    let (watch, cpu_before) = (cx.engine.watch_keys(scope), cx.engine.host.cpu_times());
    *current = Some(HotKeys { watch, metrics, count, started: cx.now(), cpu_before, span: None });
    out.ok();
    Ok(())
}

fn stop(cx: &mut Context, _: Args, out: &mut Reply) -> Result {
    match cx.engine.hot_keys.lock().as_mut().filter(|hot| hot.is_active()) {
        Some(hot) => {
            hot.stop(cx.engine);
            out.ok();
        }
        None => out.null(),
    }
    Ok(())
}

fn reset(cx: &mut Context, _: Args, out: &mut Reply) -> Result {
    let mut current = cx.engine.hot_keys.lock();
    if current.as_ref().is_some_and(HotKeys::is_active) {
        return Err(Error::fixed("ERR hotkey tracking session in progress, stop tracking first"));
    }
    *current = None;
    out.ok();
    Ok(())
}

fn write_slots(engine: &Engine, chosen: Option<&SlotSet>, out: &mut Reply) {
    let (map, mut slots) = (engine.slot_map(), SlotSet::default());
    let is_watched = |slot| chosen.map_or(!engine.is_clustered() || map.is_ours(slot), |set| set.contains(slot));
    Slot::all().for_each(|slot| _ = slots.set(slot, is_watched(slot)));
    out.array(slots.runs().count());
    for run in slots.runs() {
        let ends = &[*run.start(), *run.end()][..if run.start() == run.end() { 1 } else { 2 }];
        out.array(ends.len());
        ends.iter().for_each(|&slot| out.int(slot.into()));
    }
}

fn get(cx: &mut Context, _: Args, out: &mut Reply) -> Result {
    let current = cx.engine.hot_keys.lock();
    let Some(hot @ HotKeys { watch, metrics, .. }) = &*current else {
        out.null();
        return Ok(());
    };
    let (totals, span, scope) = (watch.totals(), hot.span(cx.engine), &watch.scope);
    let (has_slots, cpu) = (scope.slots.is_some(), span.cpu.filter(|_| metrics.cpu));
    let has_sample = has_slots && scope.sample > 1;
    let figures = [
        ("sampled-commands-selected-slots-us", has_sample.then_some(totals.sampled.nanos / 1000)),
        ("all-commands-selected-slots-us", has_slots.then_some(totals.in_slots.nanos / 1000)),
        ("all-commands-all-slots-us", Some(totals.all.nanos / 1000)),
        ("net-bytes-sampled-commands-selected-slots", has_sample.then_some(totals.sampled.bytes)),
        ("net-bytes-all-commands-selected-slots", has_slots.then_some(totals.in_slots.bytes)),
        ("net-bytes-all-commands-all-slots", Some(totals.all.bytes)),
        ("collection-start-time-unix-ms", Some(hot.started.0 as u64)),
        ("collection-duration-ms", Some(span.duration.as_millis() as u64)),
        ("total-cpu-time-user-ms", cpu.map(|[_, user]| user.as_millis() as u64)),
        ("total-cpu-time-sys-ms", cpu.map(|[system, _]| system.as_millis() as u64)),
        ("total-net-bytes", metrics.net.then_some(totals.sampled.bytes)),
    ];
    let figures = Vec::from_iter(figures.into_iter().filter_map(|(name, figure)| Some((name, figure?))));
    let rankings = [
        metrics.cpu.then(|| ("by-cpu-time-us", watch.by_nanos(hot.count), 1000)),
        metrics.net.then(|| ("by-net-bytes", watch.by_bytes(hot.count), 1)),
    ];
    out.array(1);
    out.map(3 + figures.len() + rankings.iter().flatten().count());
    out.named("tracking-active").flag(hot.is_active());
    out.named("sample-ratio").int(scope.sample.into());
    write_slots(cx.engine, scope.slots.as_ref(), out.named("selected-slots"));
    figures.into_iter().for_each(|(name, figure)| out.named(name).int(figure as i64));
    for (name, keys, unit) in rankings.into_iter().flatten() {
        out.named(name).array(2 * keys.len());
        for (key, amount) in keys {
            out.bulk(key);
            out.int(amount.div_ceil(unit) as i64);
        }
    }
    Ok(())
}

pub fn info(cx: &mut Context, text: &mut InfoText) {
    cx.engine.hot_keys.lock().iter().for_each(|hot| text.flag("hotkeys-tracking-active", hot.is_active()));
}
