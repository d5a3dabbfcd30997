//! The link to one shard of the source: a thread that plays a replica, and hands what it gets to a [`Router`].
//!
//! It connects again for as long as the fault is the source's, and then asks only for what it lacks. Any other fault
//! ends the attempt.

use std::{
    convert::Infallible,
    io::{self, Read},
    sync::Arc,
    time::{Duration, Instant},
};

use redshank_formats::{Cause, ReadError, ReadOptions, Reader, Record};
use redshank_node::{HistoryId, Offset};
use redshank_resp::{Answer, Batch, Limits, OwnedRequest, Parser, number::parse_int};

use super::{
    attempt::{Attempt, Point},
    fault::Fault,
    layout::Server,
    libraries::Shelf,
    router::Router,
    wire::{self, Wire},
};
use crate::persistence::load;

const FIRST_RETRY: Duration = Duration::from_millis(50);
const LONGEST_RETRY: Duration = Duration::from_secs(1);
/// A source that has sent its snapshot from memory sends no more until it has had an acknowledgement.
const ACK_EVERY: Duration = Duration::from_millis(200);
const LIMITS: Limits = Limits { max_bulk: usize::MAX / 2, authenticated: true, inline: true };
/// The version of Valkey whose RDB it reads.
const READS_RDB_OF: &str = "9.0.0";

pub struct Link {
    attempt: Arc<Attempt>,
    shard: usize,
    router: Router,
    /// The destination may have keys of this shard.
    has_sent: bool,
}

impl Link {
    pub fn run(attempt: Arc<Attempt>, shard: usize) {
        let mut link = Self { router: Router::new(&attempt, shard), attempt: attempt.clone(), shard, has_sent: false };
        let mut pause = FIRST_RETRY;
        while !attempt.is_over() {
            let (primary, started) = (attempt.primary(shard), Instant::now());
            let Err(fault) = link.follow(&primary);
            if !matches!(fault, Fault::Source { .. }) {
                return attempt.end(fault);
            }
            attempt.note_break(shard, &fault);
            pause = if started.elapsed() > LONGEST_RETRY { FIRST_RETRY } else { (pause * 2).min(LONGEST_RETRY) };
            std::thread::sleep(pause);
        }
    }

    fn follow(&mut self, primary: &Server) -> Result<Infallible, Fault> {
        let broken = Fault::at(&primary.address);
        let known = self.attempt.progress.lock()[self.shard].point.clone();
        let (mut wire, reply) = self.connect(primary, known.as_ref()).map_err(&broken)?;
        let words: Vec<&str> = reply.split(' ').collect();
        let id = words.get(1).and_then(|id| HistoryId::parse(id.as_bytes()));
        let offset = words.get(2).and_then(|offset| offset.parse().ok()).map(Offset);
        let point = match (words[0], known, id, offset) {
            ("+CONTINUE", Some(known), id, _) => Point { id: id.unwrap_or(known.id), offset: known.offset },
            ("+FULLRESYNC", _, Some(id), Some(offset)) => {
                tracing::info!("Receiving a snapshot from {} for the live copy", primary.address);
                self.receive_snapshot(&mut wire, &broken)?;
                Point { id, offset }
            }
            _ => return Err(broken(io::Error::other(format!("it answered PSYNC with {reply}")))),
        };
        tracing::info!("The live copy follows the writes of {}", primary.address);
        self.attempt.note_link(self.shard, &point);
        self.follow_stream(wire, point, &broken)
    }

    /// Gives the reply to PSYNC. It names no port of its own, so that no sentinel takes it for a replica to promote.
    fn connect(&self, primary: &Server, known: Option<&Point>) -> io::Result<(Wire, String)> {
        let (attempt, shard, followed) = (self.attempt.clone(), self.shard, primary.clone());
        let is_wanted = Arc::new(move || !attempt.is_over() && attempt.shards.lock()[shard].primary == followed);
        let copier = &self.attempt.copier;
        let patience = Duration::from_secs(copier.runtime.engine.settings().repl_timeout);
        let mut wire = Wire::open(copier.route_to(primary), patience, is_wanted)?;
        if let Some(id) = &primary.id {
            match wire.call(&["CLUSTER", "MYID"])? {
                Answer::Bulk(own) if own == id.as_bytes() => {}
                Answer::Error(error) => return Err(io::Error::other(format!("it answered CLUSTER with {error}"))),
                _ => return Err(io::Error::other("another node answers there")),
            }
        }
        // An older source refuses one of these, and any reason for refusing both shows at PSYNC.
        wire.call(&["REPLCONF", "capa", "eof", "capa", "psync2"])?;
        wire.call(&["REPLCONF", "version", READS_RDB_OF])?;
        let (id, next) =
            known.map_or(("?".into(), "-1".into()), |it| (it.id.to_string(), (it.offset.0 + 1).to_string()));
        wire.send(&wire::request(&["PSYNC", &id, &next]))?;
        wire.line().map(|reply| (wire, reply))
    }

    fn receive_snapshot(&mut self, wire: &mut Wire, broken: &impl Fn(io::Error) -> Fault) -> Result<(), Fault> {
        let header = wire.line().map_err(broken)?;
        let length = header.strip_prefix('$').and_then(|length| length.parse().ok());
        let (length, mark) = match (header.strip_prefix("$EOF:"), length) {
            (Some(mark), _) => (u64::MAX, mark),
            (None, Some(length)) => (length, ""),
            (None, None) => return Err(broken(io::Error::other(format!("it began the full sync with {header}")))),
        };
        self.attempt.give_up_point(self.shard)?;
        if std::mem::replace(&mut self.has_sent, true) {
            self.router.clear(None)?;
        }
        let unreadable = |error: ReadError| match error.cause {
            Cause::Io(cause) => broken(cause),
            _ => Fault::Unreadable(error),
        };
        let settings = self.attempt.copier.runtime.engine.settings();
        let options = ReadOptions { verify_checksum: true, ..load::read_options(&settings) };
        let (mut reader, mut functions) = (
            Reader::new(wire.take(length), options).map_err(unreadable)?.with_modules(load::module_policy(&settings)),
            Shelf::default(),
        );
        self.router.selected = 0;
        for record in &mut reader {
            match record.map_err(unreadable)? {
                Record::Key { db, entry, .. } => self.router.add_key(db, &entry)?,
                Record::Functions(code) => functions.add(code)?,
                Record::Aux { name, value } if name == b"repl-stream-db" => {
                    self.router.selected = parse_int(&value).unwrap_or(0).max(0);
                }
                Record::Aux { name, value } if name == redshank_engine::INDEXES_AUX.as_bytes() => {
                    self.router.tell_all(&[b"FT._MERGE", &value])?;
                }
                Record::Aux { .. } => {}
            }
        }
        let mut rest = Vec::new();
        reader.into_rest().take(mark.len().max(1) as u64).read_to_end(&mut rest).map_err(broken)?;
        if rest != mark.as_bytes() {
            return Err(broken(io::Error::other("the full sync did not end where it should")));
        }
        self.router.change_functions(|shelf| {
            *shelf = functions;
            Ok(())
        })?;
        self.router.outlets.settle()
    }

    /// The point advances only past whole transactions, and only once the destination has applied them.
    fn follow_stream(
        &mut self,
        mut wire: Wire,
        mut point: Point,
        broken: &impl Fn(io::Error) -> Fault,
    ) -> Result<Infallible, Fault> {
        let (attempt, mut parser, mut batch) = (self.attempt.clone(), Parser::default(), Batch::default());
        let (mut transaction, mut read_to) = (None::<Vec<OwnedRequest>>, point.offset.0);
        let mut acknowledged = None::<Instant>;
        loop {
            parser.parse(&mut wire.input, LIMITS, usize::MAX, &mut batch).map_err(|it| broken(io::Error::other(it)))?;
            let step = attempt.begin_step()?;
            for index in 0..batch.len() {
                let request = batch.request(index, &wire.input);
                let is = |name: &str| request.get(0).is_some_and(|word| word.eq_ignore_ascii_case(name.as_bytes()));
                match &mut transaction {
                    _ if is("replconf") => acknowledged = None,
                    None if is("multi") => transaction = Some(Vec::new()),
                    None => self.router.add_request(request)?,
                    Some(queued) if is("exec") => {
                        queued.iter().try_for_each(|request| self.router.add_request(request.as_request()))?;
                        transaction = None;
                    }
                    Some(queued) => queued.push(request.collect()),
                }
                if transaction.is_none() {
                    point.offset = Offset(read_to + batch.start_of(index + 1) as u64);
                }
            }
            self.router.outlets.settle()?;
            attempt.progress.lock()[self.shard].point = Some(point.clone());
            drop(step);
            wire.input.drain(..batch.consumed());
            read_to += batch.consumed() as u64;
            if acknowledged.is_none_or(|at| at.elapsed() >= ACK_EVERY) {
                // FAILOVER hands the role to any replica that has acknowledged everything, even one with no port.
                let short = point.offset.0.saturating_sub(1).to_string();
                wire.tell(&wire::request(&["REPLCONF", "ACK", &short])).map_err(broken)?;
                acknowledged = Some(Instant::now());
            }
            wire.glance().map_err(broken)?;
        }
    }
}
