//! The source of an atomic move: a thread that does what the protocol's machine says.

use std::{
    io::{self, Write},
    sync::{Arc, mpsc},
    thread::sleep,
    time::{Duration, Instant},
};

use redshank_engine::{State, now};
use redshank_node::Purpose;
use redshank_quorum::Term;
use redshank_resp::encode_request;
use redshank_store::{SlotSet, memory};
use tokio::sync::watch;

use super::{
    Migration,
    changes::Changes,
    deeds::{Deeds, Doubt},
    job::{Job, Report},
    protocol::{
        Answer, Call, Fault, Outcome,
        source::{Action, Event, Facts, Share, Source},
    },
    record::Record,
};
use crate::{
    net::{DialError, Line},
    persistence::{
        self, Turn,
        pipe::{Inlet, Tap},
    },
};

const MOMENT: Duration = Duration::from_millis(20);

/// For each chunk of the snapshot, the bytes and the whole keys up to its end.
type Milestones = mpsc::Receiver<(u64, u64)>;

struct Export {
    migration: &'static Migration,
    job: Arc<Job>,
    name: String,
    target: String,
    slots: SlotSet,
    line: Option<Line>,
    changes: Option<Changes>,
    is_holding: bool,
    map_changes: watch::Receiver<()>,
    /// Under a quorum, the move lasts no longer than this.
    term: Option<Term>,
    /// What the shard's deeds say of it, and then what the target has answered.
    is_in_doubt: bool,
    is_taken: bool,
    /// It is known once there is a doubt in the deeds.
    target_shard: String,
    is_shard_unknown: bool,
}

/// With `doubt`, a handover and what has interrupted it, the slots must already be held.
pub fn spawn(migration: &'static Migration, job: Arc<Job>, doubt: Option<(Record, Fault)>) {
    let Report { name, target, slots, .. } = job.report.lock().clone();
    let (map_changes, is_holding) = (migration.engine.slot_changes(), doubt.is_some());
    // A record that an asynchronous run has left is followed up by the bus alone.
    let logged = Deeds::read(migration.engine).doubts.into_iter().find(|doubt| doubt.record.name == name);
    let is_in_doubt = logged.is_some();
    let term = migration.replication.quorum.term().filter(|_| is_in_doubt || doubt.is_none());
    let export = Export {
        migration,
        job,
        name,
        target,
        slots,
        line: None,
        changes: None,
        is_holding,
        map_changes,
        term,
        is_in_doubt,
        is_taken: false,
        target_shard: logged.map(|doubt| doubt.shard).unwrap_or_default(),
        is_shard_unknown: false,
    };
    migration.runtime.control.spawn_blocking(move || {
        let machine = doubt.map_or_else(Source::new, |(record, cause)| {
            let machine = Source::in_doubt(record.limit, cause);
            if export.term.is_none() {
                export.publish(record).unwrap_or_else(|fault| tracing::warn!("{fault}"));
            }
            machine
        });
        export.run(machine);
        memory::settle();
    });
}

fn lost(error: io::Error) -> Fault {
    match error.kind() {
        io::ErrorKind::WouldBlock | io::ErrorKind::TimedOut => Fault::TargetIsSilent,
        io::ErrorKind::InvalidData | io::ErrorKind::UnexpectedEof => Fault::TargetHungUp,
        _ => Fault::Connection(error.to_string()),
    }
}

fn unreached(error: DialError) -> Fault {
    match error {
        DialError::LoginRefused { .. } => Fault::LoginRefused,
        DialError::TimedOut => Fault::TargetIsSilent,
        DialError::Io(error) => lost(error),
        error => lost(error.into()),
    }
}

fn refused(text: &[u8]) -> Fault {
    Fault::Refused(String::from_utf8_lossy(text.strip_prefix(b"ERR ").unwrap_or(text)).into_owned())
}

/// Runs on the snapshot's thread.
fn write_snapshot(work: &mut persistence::Job, mut inlet: Inlet, job: &Job, reached: &mpsc::Sender<(u64, u64)>) {
    job.report.lock().keys_total = work.snapshot.census().values().map(|census| census.keys as u64).sum();
    let (snapshot, mut sink) = work.snapshot_and_sink(&mut inlet);
    let mut bytes = 0;
    let outcome = redshank_formats::write_requests(snapshot, |chunk, keys| {
        bytes += chunk.len() as u64;
        let _ = reached.send((bytes, keys));
        sink.write_all(chunk)
    });
    drop(sink);
    match outcome {
        Ok(()) => inlet.finish(),
        Err(error) => tracing::info!("The snapshot for a move of slots has stopped: {error}"),
    }
}

impl Export {
    fn run(mut self, mut machine: Source) {
        let (started, mut event) = (Instant::now(), Event::Done);
        loop {
            let action = machine.step(event, &self.facts(started.elapsed()));
            self.job.set_state(machine.state());
            let done = |()| Event::Done;
            event = match action {
                Action::Call(call) => self.call(call).map(Event::Answer).inspect_err(|_| self.line = None),
                Action::Copy => self.copy().map(done),
                Action::Hold => {
                    self.hold(true);
                    Ok(Event::Done)
                }
                Action::Record(limit) => self.record(limit).map(done),
                Action::Wait => {
                    self.wait();
                    Ok(Event::Done)
                }
                Action::Fence(limit) => self.fence(limit).map(done),
                Action::End(outcome) => return self.end(&outcome),
            }
            .unwrap_or_else(Event::Broken);
        }
    }

    fn facts(&self, now: Duration) -> Facts {
        let (engine, map) = (self.migration.engine, self.migration.engine.slot_map());
        let is_given = |slot| map.owner(slot).is_some_and(|owner| owner.id == self.target || !map.is_ours(slot));
        let share = match self.slots.iter().filter(|&slot| map.is_mine(slot)).count() {
            0 if self.slots.iter().all(is_given) => Share::Given,
            0 => Share::Lost,
            _ if self.slots.iter().all(|slot| map.is_mine(slot) && !map.is_open(slot)) => Share::All,
            _ => Share::Some,
        };
        // Only the target's own word ends a doubt that is in the deeds. Neither the bus nor its failure does.
        let share = match share {
            _ if self.term.is_some() && self.migration.replication.quorum.term() != self.term => Share::Lost,
            _ if self.is_in_doubt && !self.is_taken => Share::All,
            share => share,
        };
        Facts {
            now,
            share,
            target_is_lost: !self.is_in_doubt && map.member_named(&self.target).is_none_or(|target| target.has_failed),
            is_paused: engine.state().contains(State::PAUSED),
            epoch: map.current_epoch,
            lag: self.changes.as_ref().map_or(0, Changes::lag),
            stop: self.job.stopped(),
            node_timeout: Duration::from_millis(engine.settings().cluster_node_timeout),
        }
    }

    fn wait(&mut self) {
        let changed = self.map_changes.changed();
        let _ = self.migration.runtime.control.block_on(async { tokio::time::timeout(MOMENT, changed).await });
    }

    /// Clients wait during the handover, so the target gets less time then.
    fn patience(&self) -> Duration {
        let settings = self.migration.engine.settings();
        match self.is_holding {
            true => Duration::from_millis(settings.cluster_manual_failover_timeout),
            false => Duration::from_secs(settings.repl_timeout),
        }
    }

    /// It is not waited for longer than the target waits for this node.
    fn wait_for_disk<T>(&self, work: impl Future<Output = T>) -> Result<T, Fault> {
        let bounded = async { tokio::time::timeout(self.patience(), work).await };
        self.migration.runtime.control.block_on(bounded).map_err(|_| Fault::DiskIsSlow)
    }

    fn wait_for_replicas(&self) -> Result<(), Fault> {
        if self.term.is_some() {
            let commits = self.wait_for_disk(self.migration.replication.quorum.commits());
            return commits.unwrap_or(false).then_some(()).ok_or(Fault::NoMajority);
        }
        let Migration { runtime, replication, cluster, .. } = self.migration;
        let caught_up = replication.let_replicas_catch_up(|it| cluster.has_failed(it) || self.job.stopped().is_some());
        let bounded = async { tokio::time::timeout(self.patience(), caught_up).await };
        runtime.control.block_on(bounded).map_err(|_| Fault::ReplicaIsSlow)
    }

    fn connect(&mut self) -> Result<(), Fault> {
        let map = self.migration.engine.slot_map();
        let (host, port) = &map.member_named(&self.target).ok_or(Fault::TargetForgotten)?.address;
        self.line = None;
        let net = self.migration.net;
        let route = net.to_peer(host, *port, net.own_access()).answering_within(self.patience());
        let line = self.line.insert(route.open_line().map_err(unreached)?);
        if !self.is_holding {
            self.job.handles.lock().socket = line.handle().ok();
        }
        Ok(())
    }

    fn send(&mut self, bytes: &[u8]) -> Result<(), Fault> {
        let (patience, line) = (self.patience(), self.line.as_mut().ok_or(Fault::NotConnected)?);
        if let Err(error) = line.set_patience(patience).and_then(|()| line.send(bytes)) {
            // A target that gives up says why before it closes.
            let reason = line.set_patience(MOMENT).and_then(|()| line.reply()).ok().and_then(Result::err);
            return Err(reason.map_or_else(|| lost(error), |text| refused(&text)));
        }
        self.job.report.lock().bytes_sent += bytes.len() as u64;
        Ok(())
    }

    fn request<A: AsRef<[u8]>>(&mut self, arguments: &[A]) -> Result<(), Fault> {
        let mut bytes = Vec::new();
        encode_request(&mut bytes, arguments.iter());
        self.send(&bytes)
    }

    fn reply(&mut self) -> io::Result<Result<Vec<u8>, Vec<u8>>> {
        self.line.as_mut().ok_or(io::ErrorKind::NotConnected)?.reply()
    }

    fn tell(&mut self, call: Call) -> Result<(), Fault> {
        let source = self.migration.engine.slot_map().my_id().to_owned();
        let about =
            |word: &str| vec![word.into(), self.name.clone(), source, self.target.clone(), self.slots.to_string()];
        let quorum = Vec::from_iter(self.term.map(|_| "QUORUM".to_owned()));
        let words = match call {
            Call::Begin => [about("BEGIN"), quorum].concat(),
            Call::Ask => [about("ASK"), quorum].concat(),
            Call::Sync => vec!["SYNC".into()],
            Call::Commit(limit) => vec!["COMMIT".into(), limit.to_string()],
            Call::Done => vec!["DONE".into()],
        };
        self.request(&[vec!["CLUSTER".into(), "SYNCSLOTS".into()], words].concat())
    }

    fn call(&mut self, call: Call) -> Result<Answer, Fault> {
        match call {
            // Nobody is left to ask, so only a person can say that the slots were not taken.
            Call::Ask if self.is_in_doubt && !self.find_target() => {
                let is_cancelled = self.job.stopped() == Some(Outcome::Cancelled);
                return is_cancelled.then_some(Answer::Declined).ok_or(Fault::TargetForgotten);
            }
            Call::Begin | Call::Ask => self.connect()?,
            Call::Sync => {
                // They are waited for again while clients wait too, which is short only if they are not behind.
                if !self.is_holding {
                    self.wait_for_replicas()?;
                }
                self.gather()?;
                // The target must not have a write that a crash of this node could still undo.
                let engine = self.migration.engine;
                self.wait_for_disk(engine.watermark.reached(engine.journal.last_own_write()))?
                    .map_err(|_| Fault::HistoryChanged)?;
                let pending = self.changes.as_mut().map(Changes::take);
                self.send(pending.as_ref().map_or(&[], |(bytes, _)| bytes))?;
            }
            Call::Commit(_) | Call::Done => {}
        }
        self.tell(call)?;
        let text = self.reply().map_err(lost)?.map_err(|text| refused(&text))?;
        self.job.report.lock().heard = now();
        self.gather()?;
        let answer = Answer::parse(&String::from_utf8_lossy(&text)).ok_or(Fault::UnknownAnswer)?;
        self.is_taken |= answer == Answer::Taken;
        Ok(answer)
    }

    /// Turns to whoever is the primary of the target's shard by now. It is false if no node of it is known.
    fn find_target(&mut self) -> bool {
        let (cluster, map) = (self.migration.cluster, self.migration.engine.slot_map());
        let claimant =
            || self.slots.iter().filter(|slot| !map.is_ours(*slot)).find_map(|slot| Some(map.owner(slot)?.id.clone()));
        let primary = cluster.primary_of(&self.target_shard).or_else(claimant);
        if !std::mem::replace(&mut self.is_shard_unknown, primary.is_none()) && primary.is_none() {
            tracing::warn!(
                "No node is known of the shard to which the slots {} were being handed. If it is gone for good, \
                 CLUSTER CANCELSLOTMIGRATIONS has this node serve them again.",
                self.slots
            );
        }
        primary.map(|primary| self.target = primary).is_some()
    }

    fn gather(&mut self) -> Result<(), Fault> {
        let Some(changes) = &mut self.changes else { return Ok(()) };
        changes.gather(self.migration.engine, &self.slots)?;
        self.job.report.lock().lag = changes.lag();
        Ok(())
    }

    /// Fails if the machine would end the move, so that a long action can be cut short.
    fn check(&self) -> Result<(), Fault> {
        let facts = self.facts(Duration::ZERO);
        let may_go_on = facts.stop.is_none() && facts.share == Share::All && !facts.target_is_lost;
        may_go_on.then_some(()).ok_or(Fault::TargetLost)
    }

    fn copy(&mut self) -> Result<(), Fault> {
        let turn = self.migration.disk.snapshots.ask(Purpose::Move);
        let (mut tap, milestones) = loop {
            match self.begin_snapshot(&turn) {
                Some(begun) => break begun,
                None => self.check().and_then(|()| self.request(&["PING"]))?,
            }
            sleep(MOMENT);
        };
        drop(turn);
        let (mut sent, mut next, mut due, mut checked) = (0, None, Instant::now(), Instant::now());
        while let Some(chunk) = self.wait_for_disk(tap.next())?.map_err(|_| Fault::Snapshot)? {
            let mut rest = &chunk[..];
            while !rest.is_empty() {
                let rate = self.migration.engine.settings().cluster_slot_migration_max_rate;
                let part;
                (part, rest) = rest.split_at(if rate == 0 { rest.len() } else { rest.len().min(rate.div_ceil(20)) });
                self.send(part)?;
                sent += part.len() as u64;
                if rate > 0 {
                    due = due.max(Instant::now() - MOMENT) + Duration::from_secs_f64(part.len() as f64 / rate as f64);
                    sleep(due.saturating_duration_since(Instant::now()));
                }
                if checked.elapsed() >= MOMENT {
                    self.check().and_then(|()| self.gather())?;
                    checked = Instant::now();
                }
            }
            while let Some((bytes, keys)) = next.take().or_else(|| milestones.try_recv().ok()) {
                if bytes > sent {
                    next = Some((bytes, keys));
                    break;
                }
                self.job.report.lock().keys_sent = keys;
            }
        }
        let mut report = self.job.report.lock();
        report.keys_sent = report.keys_total;
        Ok(())
    }

    /// Marks the instant for the snapshot and for the changes, if its turn has come.
    fn begin_snapshot(&mut self, turn: &Turn) -> Option<(Tap, Milestones)> {
        let migration = self.migration;
        if !turn.is_next() {
            return None;
        }
        // A throttled move goes through a file from the start, as it is sure to be slow.
        let is_spooled = migration.engine.settings().cluster_slot_migration_max_rate > 0;
        let ((reached, milestones), job) = (mpsc::channel(), self.job.clone());
        let (tap, reader) = migration.runtime.exclusively(|held| {
            let reader = migration.replication.follow_own_stream(held).ok()?;
            let mut inlet = Inlet::new(migration.disk.snapshots, held, is_spooled);
            let tap = inlet.tap();
            let work = move |work: &mut persistence::Job| write_snapshot(work, inlet, &job, &reached);
            turn.start(held, Some(&self.slots), work, |()| {}).then_some((tap, reader))
        })??;
        self.job.handles.lock().reader = Some(reader.clone());
        self.changes = Some(Changes::new(migration.engine, reader));
        Some((tap, milestones))
    }

    fn hold(&mut self, is_held: bool) {
        self.migration.runtime.blocking_exclusively(|held| held.hold_slots(&self.slots, is_held));
        self.is_holding = is_held;
    }

    fn record(&mut self, limit: u64) -> Result<(), Fault> {
        // From here on nothing is sent but calls, and a cancellation would only prolong the hold.
        (self.changes, *self.job.handles.lock()) = (None, <_>::default());
        let record = Record { name: self.name.clone(), target: self.target.clone(), limit, slots: self.slots.clone() };
        match self.term {
            Some(_) => {
                self.target_shard = self.migration.cluster.shard_of(&self.target).ok_or(Fault::TargetForgotten)?;
                let doubt = Doubt { record, shard: self.target_shard.clone() };
                self.change_deeds(|deeds| deeds.doubts.push(doubt.clone()))?;
                self.is_in_doubt = true;
            }
            None => self.publish(record)?,
        }
        self.wait_for_replicas()
    }

    fn change_deeds(&self, change: impl Fn(&mut Deeds)) -> Result<(), Fault> {
        let is_leading = || self.migration.replication.quorum.term() == self.term;
        let changed =
            self.migration.runtime.blocking_exclusively(|held| is_leading().then(|| Deeds::change(held, &change)));
        changed.ok_or(Fault::NoMajority)
    }

    /// Tells whoever may serve the slots next: the replicas, and this node after a restart.
    fn publish(&self, record: Record) -> Result<(), Fault> {
        self.migration.doubts.raise(self.migration.engine, record.clone());
        record.write(&self.migration.engine.settings()).map_err(|error| Fault::Record(error.to_string()))
    }

    fn fence(&self, limit: u64) -> Result<(), Fault> {
        self.migration.runtime.blocking_exclusively(|held| {
            let map = held.engine.slot_map();
            let own: Vec<_> = self.slots.iter().filter(|&slot| map.is_mine(slot)).collect();
            if own.is_empty() || !self.facts(Duration::ZERO).target_is_lost {
                return Err(Fault::TargetIsBack);
            }
            Ok(self.migration.cluster.claim(held, &own, limit)?)
        })
    }

    fn end(mut self, outcome: &Outcome) {
        if *outcome == Outcome::Success {
            let _ = self.tell(Call::Done);
        }
        // While the term lasts, a move ends only before its commit or by the target's word. After it, the next primary asks.
        if self.is_in_doubt {
            let _ = self.change_deeds(|deeds| deeds.settle(&self.name, self.is_taken));
        }
        if self.is_holding {
            // Until `nodes.conf` has the outcome, only the record keeps a restart from serving the slots.
            if self.migration.runtime.control.block_on(self.migration.cluster.flush()) {
                Record::remove(&self.migration.engine.settings(), &self.name);
            }
            // This takes everything, so it comes after the change of the map has been passed on.
            self.hold(false);
            self.migration.doubts.settle(self.migration.engine, &self.name);
        }
        self.job.finish(outcome);
    }
}
