//! Notes: the few facts beside the keys that a quorum's log carries. They are in the stream, the file and every snapshot
//! that a member may load, so whoever has the data up to an offset has the notes as of there.
//!
//! A note travels as the message of a PING, which any other server passes over.

use std::sync::{Arc, atomic::Ordering};

use redshank_node::Offset;
use redshank_resp::encode_request;

use super::{Journal, Log, noted_time};
use crate::{Context, Held, Origin, State};

/// It is followed by a topic and the text. Alone, it takes back every note.
const PREFIX: &str = "redshank-note";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Topic {
    /// The term and the members.
    Charter,
    /// The moves of slots in which the shard has had a part.
    Slots,
    /// Only in files, which have no offsets of their own: all that comes before it is the stream at least this far.
    Offset,
}

const TOPICS: [(Topic, &str); 3] = [(Topic::Charter, "charter"), (Topic::Slots, "slots"), (Topic::Offset, "offset")];

#[derive(Clone, Default)]
pub struct Notes([Option<Arc<str>>; TOPICS.len()]);

impl Notes {
    /// The name of a snapshot's aux fields that each hold one.
    pub const AUX: &str = PREFIX;

    pub(super) fn get(&self, topic: Topic) -> Option<&Arc<str>> {
        self.0[topic as usize].as_ref()
    }

    /// A topic of a later version is passed over.
    fn take_in(&mut self, entry: &str) {
        let (name, text) = entry.split_once(' ').unwrap_or((entry, ""));
        match TOPICS.iter().find(|(_, known)| *known == name) {
            Some((topic, _)) => self.0[*topic as usize] = Some(text.into()),
            None if entry.is_empty() => *self = Self::default(),
            None => {}
        }
    }
}

fn entry(topic: Topic, text: &str) -> String {
    format!("{} {text}", TOPICS[topic as usize].1)
}

fn request(entry: &str) -> Vec<u8> {
    let mut request = Vec::new();
    encode_request(&mut request, ["PING", format!("{PREFIX} {entry}").trim_end()].iter());
    request
}

impl Log {
    /// Has the file say how far it has come, as its bytes are taken.
    pub(super) fn note_offset(&mut self) {
        let is_kept = self.born.is_some() && self.notes.get(Topic::Charter).is_some();
        if is_kept && self.noted_offset.replace(self.stream.end()) != Some(self.stream.end()) {
            self.add_to_file(&request(&entry(Topic::Offset, itoa::Buffer::new().format(self.stream.end()))));
        }
    }
}

impl Journal {
    pub fn note(&self, topic: Topic) -> Option<Arc<str>> {
        self.log.lock().notes.get(topic).cloned()
    }

    /// Takes the value of an aux field of the data that is loading.
    pub fn load_note(&self, entry: &[u8]) {
        let mut log = self.log.lock();
        if log.born.is_none() {
            log.notes.take_in(&String::from_utf8_lossy(entry));
        }
    }

    /// Nothing is added to the stream on the side, as by [`Journal::tell_replicas`], until the next note.
    pub fn seal(&self) {
        self.log.lock().is_sealed = true;
    }
}

impl Context<'_> {
    /// Takes the message of a PING, if it is a note from the primary or the AOF.
    pub(crate) fn replay_note(&mut self, message: &[u8]) {
        if let Some(time) = noted_time(message).filter(|_| self.session.to_forward.is_some()) {
            return self.engine.journal.hear_time(time);
        }
        let is_loading = self.session.origin == Origin::Replay && self.session.audience.is_empty();
        let is_heeded =
            (is_loading || self.session.to_forward.is_some()) && self.engine.state().contains(State::QUORUM);
        match message.strip_prefix(PREFIX.as_bytes()).filter(|_| is_heeded).map(<[u8]>::trim_ascii_start) {
            Some(entry) if is_loading => self.engine.journal.load_note(entry),
            Some(entry) => self.log_note(|_| String::from_utf8_lossy(entry).into()),
            None => {}
        }
    }

    /// The stream gets it only on a primary. It counts as a write to no key.
    fn log_note(&mut self, entry: impl FnOnce(Offset) -> String) {
        self.commit();
        let (journal, state) = (&self.engine.journal, self.engine.state());
        journal.change(|log| {
            let entry = entry(Offset(log.stream.end()));
            log.notes.take_in(&entry);
            if state.contains(State::APPENDING) {
                log.add_to_file(&request(&entry));
            }
            if state.contains(State::STREAMING) && !log.is_following {
                log.stream.write(&request(&entry));
                log.file_end += 1;
                log.checkpoints.settle(log.file_end);
                journal.last_own_write.store(log.file_end, Ordering::Release);
            }
            log.is_sealed = false;
        });
        journal.grown.notify_waiters();
        self.engine.watermark.wake_writer();
    }
}

impl Held<'_, '_> {
    /// Logs a note on a primary. `text` is given the offset at which it begins. [`Journal::last_own_write`] covers it.
    pub fn set_note(&mut self, topic: Topic, text: impl FnOnce(Offset) -> String) {
        self.log_note(|at| entry(topic, &text(at)));
    }

    /// Takes back every note, here and on the replicas of a primary.
    pub fn clear_notes(&mut self) {
        self.log_note(|_| String::new());
    }

    /// The aux fields for a snapshot of this instant. There are none outside a quorum.
    pub fn notes_for_snapshot(&self) -> Vec<(&'static str, Vec<u8>)> {
        let log = self.engine.journal.log.lock();
        let mut notes = log.notes.clone();
        notes.0[Topic::Offset as usize] = notes.get(Topic::Charter).map(|_| log.stream.end().to_string().into());
        TOPICS.iter().filter_map(|(topic, _)| Some((Notes::AUX, entry(*topic, notes.get(*topic)?).into()))).collect()
    }
}
