//! Servers as an archive sees them, a store, and a restore of its own that reads only what is stored.

use std::collections::BTreeMap;

use redshank_archive::{
    Base, Batch, Catalog, Millis, Offset, Opening, Part, Point, Recorder, Replicated, Segment, Shard, Unrestorable,
};

/// Each slot has one key, which is its number.
pub type Data = BTreeMap<u16, u64>;

#[derive(Default)]
pub struct Server {
    pub history: String,
    pub fork: Option<Point>,
    pub stream: Vec<u8>,
    /// The stream before this is no longer in the backlog.
    pub backlog: usize,
    pub replicated: usize,
    /// How far the archiver has read, while it is connected.
    pub sent: Option<usize>,
    pub serves: String,
    told: Option<String>,
    pub time: i64,
}

#[derive(Default)]
pub struct World {
    pub servers: Vec<Server>,
    pub recorder: Option<Recorder>,
    pub files: BTreeMap<String, Vec<u8>>,
    bases: BTreeMap<String, Data>,
    names: u64,
    /// The archiver's, if it is not that of each server.
    pub clock: Option<i64>,
}

impl Server {
    fn request(&mut self, words: &[&str]) {
        self.stream.extend(format!("*{}\r\n", words.len()).bytes());
        words.iter().for_each(|word| self.stream.extend(format!("${}\r\n{word}\r\n", word.len()).bytes()));
    }

    pub fn note(&mut self, time: i64) {
        let is_new = self.told.replace(self.serves.clone()).as_ref() != Some(&self.serves);
        self.time = time.max(self.time + i64::from(is_new));
        let serves = if is_new { format!(" serves={}", self.serves) } else { String::new() };
        self.request(&["PING", &format!("redshank-time {}{serves}", self.time)]);
    }

    /// A value of 0 deletes the key.
    pub fn set(&mut self, time: i64, slot: u16, value: u64) {
        self.note(time);
        self.request(&["SET", &slot.to_string(), &value.to_string()]);
    }

    /// A replica that has the stream this far takes over.
    pub fn fail_over(&mut self, offset: usize) {
        self.fork = Some(Point { history: self.history.clone(), offset: Offset(offset as u64) });
        self.stream.truncate(offset);
        (self.history, self.told, self.sent) = (format!("{}+", self.history), None, None);
        self.replicated = self.replicated.min(offset);
    }

    pub fn data(&self) -> Data {
        replay(Data::new(), &self.stream, Millis(i64::MAX)).0
    }
}

/// Also tells whether it has come to that instant.
fn replay(mut data: Data, stream: &[u8], until: Millis) -> (Data, bool) {
    for request in str::from_utf8(stream).unwrap().split('*').skip(1) {
        match request.split("\r\n").skip(2).step_by(2).collect::<Vec<_>>()[..] {
            ["PING", note, ..] if Millis(note.split(' ').nth(1).unwrap().parse().unwrap()) >= until => {
                return (data, true);
            }
            ["SET", slot, "0", ..] => _ = data.remove(&slot.parse().unwrap()),
            ["SET", slot, value, ..] => _ = data.insert(slot.parse().unwrap(), value.parse().unwrap()),
            _ => {}
        }
    }
    (data, false)
}

impl World {
    /// Each shard is followed, and has a base from which the instants after 1010 can be restored.
    pub fn new(slots: &[&str]) -> Self {
        let server = |(at, it): (usize, &&str)| Server {
            history: format!("h{at}"),
            serves: it.to_string(),
            ..Server::default()
        };
        let mut world = Self { servers: slots.iter().enumerate().map(server).collect(), ..Self::default() };
        world.restart();
        for shard in 0..slots.len() {
            world.connect(shard);
            world.take_base(shard, 1000);
        }
        world
    }

    pub fn recorder(&mut self) -> &mut Recorder {
        self.recorder.as_mut().unwrap()
    }

    pub fn catalog(&self) -> Catalog {
        self.files.get(Catalog::FILE).map(|bytes| Catalog::decode(bytes).unwrap()).unwrap_or_default()
    }

    pub fn restart(&mut self) {
        self.recorder = Some(Recorder::new(self.catalog()));
        self.servers.iter_mut().for_each(|server| server.sent = None);
    }

    fn name(&mut self) -> String {
        self.names += 1;
        format!("1-{}", self.names)
    }

    pub fn connect(&mut self, at: usize) {
        let shard = Shard { id: at.to_string(), number: at as u32 };
        loop {
            let (from, name) = (self.recorder().pause(&shard.id), self.name());
            let server = &mut self.servers[at];
            let is_forked =
                |it: &Point| server.fork.as_ref().is_some_and(|at| at.history == it.history && it.offset <= at.offset);
            let from = from.filter(|it| it.history == server.history || is_forked(it)).map(|it| it.offset.0 as usize);
            let from = from.filter(|offset| *offset >= server.backlog);
            (server.sent, server.told) = (Some(from.unwrap_or(server.stream.len())), None);
            let at = Point { history: server.history.clone(), offset: Offset(server.sent.unwrap() as u64) };
            let opening = Opening { at, fork: server.fork.clone(), is_resumed: from.is_some() };
            if self.recorder().open(&shard, &opening, name) {
                return;
            }
        }
    }

    pub fn send(&mut self, at: usize, most: usize) {
        let (server, recorder) = (&mut self.servers[at], self.recorder.as_mut().unwrap());
        let Some(sent) = server.sent else { return };
        let end = server.stream.len().min(sent.saturating_add(most));
        let now = Millis(self.clock.unwrap_or(server.time));
        let replicated = Replicated::Until(Offset(server.replicated as u64));
        server.sent = recorder.feed(&at.to_string(), &server.stream[sent..end], replicated, now).ok().map(|()| end);
    }

    pub fn take_base(&mut self, at: usize, time: i64) {
        if self.servers[at].sent.is_none() {
            return;
        }
        let (name, shard) = (self.name(), at.to_string());
        self.recorder().begin_span(&shard, name.clone());
        let server = &mut self.servers[at];
        server.note(time);
        self.bases.insert(name.clone(), server.data());
        let point = Point { history: server.history.clone(), offset: Offset(server.stream.len() as u64) };
        self.send(at, usize::MAX);
        if let Some(begun) = self.recorder().locate_base(&shard, &point) {
            assert!(self.recorder().add_base(&shard, &begun, Base { name, ..Base::default() }));
        }
    }

    /// With `is_cut_short`, the archiver dies before it has stored the catalog.
    pub fn commit(&mut self, now: i64, is_cut_short: bool) {
        let Batch { segments, catalog } = self.recorder().take(Millis(now));
        self.files.extend(segments.into_iter().map(|segment| (segment.file.clone(), segment.encode())));
        if is_cut_short {
            return self.restart();
        }
        let folders: Vec<_> = catalog.lines.iter().flat_map(|line| &line.spans).map(|it| it.folder() + "/").collect();
        self.files.retain(|file, _| folders.iter().any(|folder| file.starts_with(folder)));
        self.files.insert(Catalog::FILE.to_owned(), catalog.encode());
    }

    /// Everything so far is replicated, read and stored.
    pub fn settle(&mut self, now: i64) {
        for at in 0..self.servers.len() {
            self.servers[at].sent.is_none().then(|| self.connect(at));
            self.servers[at].note(now);
            self.servers[at].replicated = self.servers[at].stream.len();
            self.send(at, usize::MAX);
        }
        self.commit(now, false);
    }

    pub fn windows(&self) -> Vec<(i64, i64)> {
        self.catalog().windows().iter().map(|window| (window.from.0, window.until.0)).collect()
    }

    pub fn restore(&self, at: i64) -> Result<Data, Unrestorable> {
        Ok(self.catalog().plan(Millis(at))?.iter().flat_map(|part| self.rebuild(part)).collect())
    }

    fn rebuild(&self, Part { line, base, until, slots }: &Part) -> Data {
        let mut stream = Vec::new();
        for span in line.spans.iter().filter(|span| span.to > base.offset) {
            let mut next = span.from;
            for file in (0..span.segments).map(|number| span.file(number)) {
                if next < span.to {
                    let mut segment = Segment::decode(file.clone(), self.files[&file].clone()).unwrap();
                    assert_eq!(segment.offset, next);
                    segment.truncate(span.to);
                    stream.extend(segment.data().iter().skip(base.offset.0.saturating_sub(next.0) as usize));
                    next = segment.end();
                }
            }
            assert_eq!(next, span.to);
        }
        let (mut data, has_reached) = replay(self.bases[&base.name].clone(), &stream, *until);
        assert!(has_reached);
        data.retain(|slot, _| slots.contains(*slot));
        data
    }
}
