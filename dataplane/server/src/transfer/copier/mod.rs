//! A live copy where the source or the destination is a cluster, so that replication alone cannot make it.
//!
//! One server of the destination runs the *copier*, whatever its role. That holds a [link] to each shard of the source,
//! and [routes](router) what comes to the [intakes](super::intake) of the destination's primaries. A failover of the
//! source is followed. A reshard of it, or any change among the destination's primaries, ends the [attempt], and the
//! next begins from nothing.

mod attempt;
mod cut_over;
mod fault;
mod layout;
mod libraries;
mod link;
mod outlets;
mod router;
mod spanning;
mod survey;
mod wire;

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use redshank_proto::v1::{self as api, CutOverMode};

use self::{
    attempt::Attempt,
    cut_over::CutOver,
    fault::Fault,
    layout::{Server, Shard},
    link::Link,
    outlets::{Destination, Outlets, PATIENT, QUICK},
    survey::Survey,
};
use super::{
    fence::Fence,
    intake::{Call, Intake},
    source::Source,
};
use crate::{
    net::{Access, Net, Route},
    node::Node,
    runtime::Runtime,
};

const GLANCE: Duration = Duration::from_millis(50);
const INTERVAL: Duration = Duration::from_secs(1);
/// Each attempt costs the source a snapshot of every shard, so the pause after one doubles up to this.
const LONGEST_PAUSE: Duration = Duration::from_secs(600);

pub struct Copier {
    runtime: Runtime,
    node: &'static Node,
    net: &'static Net,
    intake: &'static Intake,
    source: Arc<Source>,
    standing: Mutex<Standing>,
    /// Held to begin an attempt and to cut one over, so that nothing is flushed after a cut-over.
    turn: Mutex<()>,
    is_stopped: AtomicBool,
    /// The settings have changed, which may be the remedy for the last fault.
    is_reconfigured: AtomicBool,
}

#[derive(Default)]
struct Standing {
    attempt: Option<Arc<Attempt>>,
    lag_bytes: Option<u64>,
    /// Why there is no attempt.
    error: String,
}

impl Copier {
    pub fn start(node: &'static Node, net: &'static Net, intake: &'static Intake, source: Arc<Source>) -> Arc<Self> {
        let (standing, turn, is_stopped, is_reconfigured) = Default::default();
        let copier = Arc::new(Self {
            runtime: node.runtime,
            node,
            net,
            intake,
            source,
            standing,
            turn,
            is_stopped,
            is_reconfigured,
        });
        let running = copier.clone();
        node.runtime.control.spawn_blocking(move || running.run());
        copier
    }

    pub fn stop(&self) {
        self.is_stopped.store(true, Ordering::Release);
    }

    fn is_stopped(&self) -> bool {
        self.is_stopped.load(Ordering::Acquire)
    }

    pub fn reconfigure(&self) {
        self.is_reconfigured.store(true, Ordering::Release);
    }

    /// All but the revision and the cut-over, which are its owner's.
    pub fn describe(&self) -> api::LiveCopy {
        let (standing, named) = (self.standing.lock(), self.source.endpoints[0].to_string());
        let Some(attempt) = standing.attempt.as_ref().filter(|attempt| !attempt.is_over()) else {
            return api::LiveCopy { source: named, error: standing.error.clone(), ..api::LiveCopy::default() };
        };
        let source = match &attempt.shards.lock()[..] {
            [lone] => lone.primary.address.to_string(),
            shards => format!("the {} shards of {named}", shards.len()),
        };
        let progress = attempt.progress.lock();
        let linked = progress.iter().all(|shard| shard.is_linked);
        let error = progress.iter().find_map(|shard| shard.error.clone()).unwrap_or_default();
        api::LiveCopy { source, linked, lag_bytes: standing.lag_bytes.filter(|_| linked), error, ..<_>::default() }
    }

    /// It blocks. After a success the copier has stopped.
    pub fn cut_over(&self, mode: CutOverMode, fence: &mut Fence) -> Result<(), Fault> {
        let _turn = self.turn.lock();
        let attempt = self.standing.lock().attempt.clone().ok_or(Fault::NotWhole)?;
        CutOver::run(&attempt, mode, fence).inspect(|()| tracing::info!("The live copy has been cut over"))
    }

    fn access_to(&self, server: &Server) -> &Access {
        if server.id.is_some() { &self.source.node_access } else { &self.source.access }
    }

    fn route_to<'a>(&'a self, server: &'a Server) -> Route<'a> {
        self.net.to_peer(&server.address.host, server.address.port, self.access_to(server).clone()).outside()
    }

    fn run(self: Arc<Self>) {
        let (mut survey, mut known, mut pause) = (Survey::new(&self), Vec::new(), INTERVAL / 2);
        while !self.is_stopped() {
            let attempt = match self.begin(&mut survey, &known) {
                Ok(attempt) => attempt,
                Err(fault) => {
                    self.rest(&fault, INTERVAL);
                    continue;
                }
            };
            let started = Instant::now();
            let fault = self.attend(&attempt, &mut survey);
            known = attempt.shards.lock().clone();
            pause = if started.elapsed() > LONGEST_PAUSE { INTERVAL } else { (pause * 2).min(LONGEST_PAUSE) };
            self.rest(fault, if fault.is_lasting() { LONGEST_PAUSE } else { pause });
        }
        self.standing.lock().attempt = None;
    }

    fn begin(self: &Arc<Self>, survey: &mut Survey, known: &[Shard]) -> Result<Arc<Attempt>, Fault> {
        self.is_reconfigured.store(false, Ordering::Release);
        Destination::require_up(self.runtime.engine)?;
        let attempt = Attempt::new(self, survey.discover(known)?, Destination::of(self.runtime.engine)?);
        let _turn = self.turn.lock();
        if self.is_stopped() {
            return Err(Fault::Stopped);
        }
        Outlets::new(&attempt, PATIENT / 4).call_each(|primary| Some(Call::Begin(primary.slots.clone())))?;
        let shards = attempt.shards.lock().len();
        tracing::info!("Copying {shards} shards into {}, as the admin API asks", attempt.destination.primaries.len());
        for (shard, attempt) in std::iter::repeat_n(attempt.clone(), shards).enumerate() {
            self.runtime.control.spawn_blocking(move || Link::run(attempt, shard));
        }
        *self.standing.lock() = Standing { attempt: Some(attempt.clone()), ..Standing::default() };
        self.node.announce();
        Ok(attempt)
    }

    /// Watches both sides and measures the lag, until the attempt has ended.
    fn attend<'a>(&self, attempt: &'a Arc<Attempt>, survey: &mut Survey) -> &'a Fault {
        let mut outlets = Outlets::new(attempt, QUICK);
        loop {
            self.sleep(INTERVAL, || attempt.is_over());
            if let Err(fault) = self.look(attempt, survey, &mut outlets) {
                // A cut-over releases the primaries, which is no fault. It checks both sides for itself.
                let _turn = self.turn.lock();
                attempt.end(fault);
            }
            if let Some(fault) = attempt.ending() {
                return fault;
            }
        }
    }

    fn look(&self, attempt: &Attempt, survey: &mut Survey, outlets: &mut Outlets) -> Result<(), Fault> {
        (!attempt.is_over()).then_some(()).ok_or(Fault::Stopped)?;
        attempt.destination.require_current(self.runtime.engine)?;
        outlets.call_each(|_| Some(Call::Check))?;
        let mut shards = attempt.shards.lock().clone();
        survey.review(&mut shards)?;
        attempt.shards.lock().clone_from(&shards);
        let lag = |(index, shard): (usize, &Shard)| {
            attempt.progress.lock()[index].is_linked.then_some(())?;
            let ahead = survey.position(&shard.primary).ok()?;
            Some(ahead.offset.past(attempt.progress.lock()[index].point.as_ref()?.offset))
        };
        let lag_bytes = shards.iter().enumerate().map(lag).sum();
        self.standing.lock().lag_bytes = lag_bytes;
        Ok(())
    }

    /// Reports a fault, and waits before the next attempt.
    fn rest(&self, fault: &Fault, pause: Duration) {
        if self.is_stopped() {
            return;
        }
        let error = match fault.is_lasting() {
            true => format!("{fault}. The copy has stopped, and begins anew after 10 minutes or a change of settings"),
            false => format!("{fault}. The copy begins anew"),
        };
        let before = std::mem::replace(&mut *self.standing.lock(), Standing { error: error.clone(), ..<_>::default() });
        if before.error != error {
            tracing::warn!("The live copy cannot go on: {error}");
            self.node.announce();
        }
        self.sleep(pause, || self.is_reconfigured.load(Ordering::Acquire));
    }

    fn sleep(&self, pause: Duration, is_cut_short: impl Fn() -> bool) {
        let started = Instant::now();
        while started.elapsed() < pause && !self.is_stopped() && !is_cut_short() {
            std::thread::sleep(GLANCE);
        }
    }
}
