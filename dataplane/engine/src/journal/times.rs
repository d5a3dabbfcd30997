//! With `repl-timestamp-enabled`, a primary's stream says when each write was made, and which slots it served then.
//!
//! A note of the time comes before the first effect of each millisecond, and never inside a transaction. It is the message
//! of a PING, so it reaches the replicas with the stream and outlives a failover.

use std::{
    fmt::Write,
    sync::atomic::{AtomicI64, Ordering},
};

use redshank_resp::{encode_request, number::parse_int};
use redshank_store::{Millis, SlotSet};

use super::{Journal, Log};
use crate::now;

const PREFIX: &str = "redshank-time ";
/// A clock that is set back by less than this stands still meanwhile.
const LONGEST_STANDSTILL: i64 = 10_000;

/// The time that the message of a PING gives, if it is such a note.
pub fn noted_time(message: &[u8]) -> Option<Millis> {
    parse_int(message.strip_prefix(PREFIX.as_bytes())?.split(|&byte| byte == b' ').next()?).map(Millis)
}

#[derive(Default)]
pub(super) struct Times {
    last: i64,
    /// What follows the time when the slots are told. Outside a cluster there is none, and they are all served.
    serves: Option<String>,
    has_told_slots: bool,
    /// A reader of the stream takes its next write to be as old as the last note.
    is_timed: bool,
}

/// The last time that a primary has noted.
#[derive(Default)]
pub(super) struct Heard(AtomicI64);

impl Times {
    pub fn forget(&mut self) {
        self.has_told_slots = false;
    }

    pub fn go_on_from(&mut self, heard: &Heard) {
        let heard = heard.0.swap(0, Ordering::Relaxed);
        (self.last, self.is_timed) = (self.last.max(heard), self.is_timed || heard > 0);
        self.forget();
    }
}

impl Log {
    /// Comes before each effect in the stream. There is no time while the setting is off.
    #[inline]
    pub(super) fn time_effect(&mut self, now: Option<Millis>) {
        match now {
            Some(now) => self.note_time(now),
            None if self.times.is_timed => self.end_times(),
            None => {}
        }
    }

    #[cold]
    fn end_times(&mut self) {
        self.write_note(&format!("{PREFIX}{} untimed", self.times.last.max(now().0)));
        self.times.is_timed = false;
        self.times.forget();
    }

    fn write_note(&mut self, text: &str) {
        let mut request = Vec::new();
        encode_request(&mut request, ["PING", text].iter());
        self.stream.write(&request);
    }

    #[inline]
    fn note_time(&mut self, now: Millis) {
        let is_known = (0..=LONGEST_STANDSTILL).contains(&(self.times.last - now.0));
        if !(is_known && self.times.has_told_slots) {
            // The slots change in a millisecond of their own, so that an instant tells the writes before from those after.
            self.write_time(if is_known { self.times.last + 1 } else { now.0 });
        }
    }

    #[cold]
    fn write_time(&mut self, time: i64) {
        let mut text = format!("{PREFIX}{time}");
        if !std::mem::replace(&mut self.times.has_told_slots, true) {
            let _ = write!(text, " serves={}", self.times.serves.as_deref().unwrap_or("0-16383"));
        }
        self.write_note(&text);
        (self.times.last, self.times.is_timed) = (time, true);
    }
}

impl Journal {
    /// Notes the time with no write, which shows that there has been none.
    pub fn tell_time(&self) {
        let now = now();
        self.change(|log| (!log.is_following && !log.is_sealed).then(|| log.note_time(now)));
        self.grown.notify_waiters();
    }

    /// Has the next note tell the slots again, for a reader that begins here.
    pub fn forget_told_slots(&self) {
        self.log.lock().times.forget();
    }

    /// `is_open` says that some slot is being moved key by key.
    pub(crate) fn set_served_slots(&self, slots: &SlotSet, is_open: bool) {
        let text = format!("{}{}", slots.to_string().replace(' ', ","), if is_open { " open" } else { "" });
        let times = &mut self.log.lock().times;
        times.has_told_slots &= times.serves.as_ref() == Some(&text);
        times.serves = Some(text);
    }

    /// A replica that is promoted goes on from its primary's last time, though its own clock may be behind.
    pub(crate) fn hear_time(&self, time: Millis) {
        self.heard_time.0.store(time.0, Ordering::Relaxed);
    }
}
