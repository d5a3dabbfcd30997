//! Turns the shards' streams into segments and a catalog.
//!
//! The catalog here is ahead of the store. [`Recorder::take`] gives a copy with the segments that it needs, and the copy is
//! stored after them. So whatever catalog a crash leaves is true, and the streams are resumed where it ends.

use std::collections::BTreeMap;

use crate::{Base, Catalog, Line, Millis, Offset, Segment, Span, scanner::Scanner};

/// A clock that is set back by less than this stands still meanwhile, as the servers' own do.
const LONGEST_STANDSTILL: i64 = 10_000;
/// A server's clock that differs more from the archiver's is not believed.
const GREATEST_SKEW: i64 = 60_000;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Shard {
    pub id: String,
    pub number: u32,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Point {
    pub history: String,
    pub offset: Offset,
}

/// What a primary says before its stream.
#[derive(Clone, Debug)]
pub struct Opening {
    /// Where the stream begins.
    pub at: Point,
    /// Where its history has left the one before.
    pub fork: Option<Point>,
    /// That is the point that it was asked for, and not its own end.
    pub is_resumed: bool,
}

/// How far no failover is likely to discard a stream.
#[derive(Clone, Copy, Debug)]
pub enum Replicated {
    Until(Offset),
    /// The shard has no other member.
    Needless,
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum StreamFault {
    #[error("its stream is not valid at offset {}", .0.0)]
    Malformed(Offset),
    #[error("its clock was set back")]
    ClockWentBack,
    #[error("its clock differs from the archiver's by over a minute")]
    ClockIsOff,
    #[error("it has taken writes while repl-timestamp-enabled was off")]
    Untimed,
}

/// The catalog may be stored once all the segments are.
pub struct Batch {
    pub segments: Vec<Segment>,
    pub catalog: Catalog,
}

/// A snapshot whose place in a line is known.
pub struct BegunBase {
    at: Point,
    time: Millis,
}

struct Stream {
    scanner: Scanner,
    segment: Option<Segment>,
    /// At the next mark, the line goes on in a span of this name.
    next_span: Option<String>,
    /// The shard's earlier lines have the instants up to this, so a new one cannot.
    floor: Millis,
}

pub struct Recorder {
    catalog: Catalog,
    streams: BTreeMap<String, Stream>,
    full: Vec<Segment>,
}

fn open_line<'a>(catalog: &'a mut Catalog, shard: &str) -> Option<&'a mut Line> {
    catalog.lines.iter_mut().rfind(|line| line.shard == shard).filter(|line| !line.is_closed)
}

impl Recorder {
    pub fn new(catalog: Catalog) -> Self {
        Self { catalog, streams: BTreeMap::new(), full: Vec::new() }
    }

    pub fn catalog(&self) -> &Catalog {
        &self.catalog
    }

    pub fn set_spec(&mut self, spec: serde_json::Value) {
        self.catalog.spec = Some(spec);
    }

    /// The line to which a shard's stream is being added.
    pub fn followed(&self, shard: &str) -> Option<&Line> {
        self.catalog.lines.iter().rfind(|line| line.shard == shard).filter(|_| self.streams.contains_key(shard))
    }

    /// Stops following a shard, and gives the point from which its stream is wanted.
    pub fn pause(&mut self, shard: &str) -> Option<Point> {
        self.full.extend(self.streams.remove(shard).and_then(|stream| stream.segment));
        let line = open_line(&mut self.catalog, shard)?;
        line.cut(line.end());
        let span = line.spans.last().filter(|_| !line.tenures.is_empty());
        let point = span.map(|span| Point { history: span.history.clone(), offset: span.to });
        self.drop_empty_lines();
        point
    }

    fn drop_empty_lines(&mut self) {
        self.catalog.lines.retain(|line| {
            let is_followed = !line.is_closed && self.streams.contains_key(&line.shard);
            is_followed || !line.tenures.is_empty()
        });
    }

    /// Begins to follow a shard that is paused, in a span of this name, and tells whether it does. If not, the line has
    /// been cut back to where a failover has left it, and the stream must be asked for again.
    pub fn open(&mut self, shard: &Shard, opening: &Opening, name: String) -> bool {
        if !opening.is_resumed && !self.break_off(&shard.id, opening) {
            return false;
        }
        let Point { history, offset } = opening.at.clone();
        let span = Span { name, history, from: offset, to: offset, ..Span::default() };
        match open_line(&mut self.catalog, &shard.id) {
            Some(line) => line.spans.push(span),
            None => self.catalog.lines.push(Line {
                shard: shard.id.clone(),
                number: shard.number,
                spans: vec![span],
                ..Line::default()
            }),
        }
        let closed = self.catalog.lines.iter().filter(|line| line.shard == shard.id && line.is_closed);
        let floor = closed.map(|line| line.until).max().unwrap_or_default();
        let stream = Stream { scanner: Scanner::at(offset), segment: None, next_span: None, floor };
        self.streams.insert(shard.id.clone(), stream);
        true
    }

    /// Takes out of the shard's lines what this primary has discarded, and tells whether they are all closed.
    ///
    /// What the replicas had is kept even then: it was lost with the servers' data, which is when an archive is needed. And
    /// where the primary's history is unknown, nothing is taken back that could be restored.
    fn break_off(&mut self, shard: &str, opening: &Opening) -> bool {
        let mut may_resume = false;
        for line in self.catalog.lines.iter_mut().filter(|line| line.shard == shard) {
            let mut points = [&opening.at].into_iter().chain(&opening.fork);
            match points.find_map(|point| line.shared_with(&point.history, point.offset)) {
                Some(fork) if (line.replicated..line.end()).contains(&fork) => {
                    line.cut(fork);
                    may_resume |= !line.is_closed;
                    continue;
                }
                Some(fork) => line.cut(fork.max(line.replicated)),
                None if line.is_closed => {}
                None => line.cut(line.shown()),
            }
            line.is_closed = true;
        }
        self.drop_empty_lines();
        !may_resume
    }

    /// Whether the shard is known to have gone on without the primary of this history.
    pub fn is_superseded(&self, shard: &str, history: &str) -> bool {
        let lines = self.catalog.lines.iter().filter(|line| line.shard == shard);
        let mut newest_first = lines.flat_map(|line| &line.spans).rev();
        newest_first.next().is_some_and(|last| last.history != history) && newest_first.any(|it| it.history == history)
    }

    /// Takes the next bytes of a shard that is followed. After a fault it is paused, and its line is closed.
    pub fn feed(&mut self, shard: &str, bytes: &[u8], replicated: Replicated, now: Millis) -> Result<(), StreamFault> {
        let (Some(stream), Some(line)) = (self.streams.get_mut(shard), open_line(&mut self.catalog, shard)) else {
            return Ok(());
        };
        let outcome = stream.feed(line, bytes, now, &mut self.full);
        line.confirm(match replicated {
            Replicated::Until(offset) => offset,
            Replicated::Needless => line.end(),
        });
        if outcome.is_err() {
            line.is_closed = true;
            line.cut(line.end());
            self.pause(shard);
            self.drop_empty_lines();
        }
        outcome
    }

    /// Whether any stream has had more than notes since the last call.
    pub fn has_seen_writes(&mut self) -> bool {
        let has_seen = self.streams.values().any(|stream| stream.scanner.has_seen_write);
        self.streams.values_mut().for_each(|stream| stream.scanner.has_seen_write = false);
        has_seen
    }

    pub fn take(&mut self, now: Millis) -> Batch {
        self.full.extend(self.streams.values_mut().filter_map(|stream| stream.segment.take()));
        let mut next_starts = BTreeMap::new();
        for line in self.catalog.lines.iter_mut().rev() {
            let limit = next_starts.get(&line.shard).copied();
            line.settle(now, limit);
            next_starts.extend(line.since().map(|since| (line.shard.clone(), limit.unwrap_or(since).min(since))));
        }
        let mut segments = std::mem::take(&mut self.full);
        let folders: Vec<_> = self.catalog.lines.iter().flat_map(|line| &line.spans).map(Span::folder).collect();
        segments.retain(|it| it.file.rsplit_once('/').is_some_and(|(own, _)| folders.iter().any(|it| it == own)));
        Batch { segments, catalog: self.catalog.clone() }
    }

    /// Has a shard's line go on in a new span. Done before a base, it lets a replay and the retention skip whole spans.
    pub fn begin_span(&mut self, shard: &str, name: String) {
        self.streams.get_mut(shard).into_iter().for_each(|stream| stream.next_span = Some(name.clone()));
    }

    /// Gives the place of a snapshot at this point, once the shard's stream has passed it.
    pub fn locate_base(&self, shard: &str, at: &Point) -> Option<BegunBase> {
        let line = self.followed(shard).filter(|line| holds(line, at))?;
        line.marks
            .iter()
            .find(|mark| mark.offset >= at.offset)
            .map(|mark| BegunBase { at: at.clone(), time: mark.time })
    }

    /// Adds a base that is stored, at the place that was found. It is false if a failover has discarded that meanwhile.
    pub fn add_base(&mut self, shard: &str, begun: &BegunBase, base: Base) -> bool {
        let line = self.catalog.lines.iter_mut().find(|line| line.shard == shard && holds(line, &begun.at));
        line.map(|line| line.bases.push(Base { offset: begun.at.offset, time: begun.time, ..base })).is_some()
    }

    /// Forgets what no instant from `since` on needs. Its files can go once a catalog without it is stored.
    pub fn forget_before(&mut self, since: Millis) {
        self.catalog.forget_before(since, |line| !line.is_closed && self.streams.contains_key(&line.shard));
    }

    /// The spans that have ended, and may have more in their folders than belongs to them.
    pub fn untrimmed(&self) -> Vec<Span> {
        let ended = self.catalog.lines.iter().flat_map(|line| {
            let is_followed = !line.is_closed && self.streams.contains_key(&line.shard);
            &line.spans[..line.spans.len().saturating_sub(is_followed.into())]
        });
        ended.filter(|span| !span.is_trimmed).cloned().collect()
    }

    pub fn note_trimmed(&mut self, trimmed: &Span) {
        let spans = self.catalog.lines.iter_mut().flat_map(|line| &mut line.spans);
        spans.filter(|span| *span == trimmed).for_each(|span| span.is_trimmed = true);
    }
}

fn holds(line: &Line, at: &Point) -> bool {
    at.offset >= line.start() && line.shared_with(&at.history, at.offset) == Some(at.offset)
}

impl Stream {
    fn feed(
        &mut self,
        line: &mut Line,
        mut bytes: &[u8],
        now: Millis,
        full: &mut Vec<Segment>,
    ) -> Result<(), StreamFault> {
        while !bytes.is_empty() {
            let (start, rest) = (self.scanner.offset, bytes);
            let note = self.scanner.next_note(&mut bytes)?;
            let span = line.spans.last_mut().expect("a line that is followed has a span");
            self.keep(span, start, &rest[..rest.len() - bytes.len()], full);
            let Some(note) = note else { break };
            let (history, from, is_last) = (span.history.clone(), note.end, note.is_last);
            self.check_clock(line, note.time, now)?;
            line.add_note(note);
            if is_last {
                return Err(StreamFault::Untimed);
            }
            if let Some(name) = self.next_span.take() {
                full.extend(self.segment.take());
                line.spans.last_mut().into_iter().for_each(|span| span.is_trimmed = true);
                line.spans.push(Span { name, history, from, to: from, ..Span::default() });
            }
        }
        Ok(())
    }

    /// Only the first note of a line is known to be recent.
    fn check_clock(&self, line: &Line, time: Millis, now: Millis) -> Result<(), StreamFault> {
        match line.marks.last() {
            _ if time > now.plus(GREATEST_SKEW) => Err(StreamFault::ClockIsOff),
            None if time < now.plus(-GREATEST_SKEW) => Err(StreamFault::ClockIsOff),
            None if time < self.floor => Err(StreamFault::ClockWentBack),
            Some(last) if time < last.time.plus(-LONGEST_STANDSTILL) => Err(StreamFault::ClockWentBack),
            _ => Ok(()),
        }
    }

    fn keep(&mut self, span: &mut Span, mut offset: Offset, mut bytes: &[u8], full: &mut Vec<Segment>) {
        while !bytes.is_empty() {
            let segment = self.segment.get_or_insert_with(|| {
                span.segments += 1;
                Segment::new(span.file(span.segments - 1), offset)
            });
            let taken = segment.fill(bytes);
            (offset, bytes) = (offset.plus(taken), &bytes[taken..]);
            full.extend(self.segment.take_if(|segment| segment.data().len() == Segment::CAPACITY));
        }
    }
}
