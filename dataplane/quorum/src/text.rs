//! The protocol's values as words with spaces between them, for the wire, the log and the member's file.
//!
//! A name must hold no space. An absent value is `-`.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt::Write,
};

use redshank_node::Offset;

use crate::{
    Ack, Call, Charter, Epoch, Identity, MemberId, Name, Position, Purpose, Report, Roster, Saved, ShardId, Term, Time,
};

pub type Words<'a> = std::iter::Peekable<std::str::SplitAsciiWhitespace<'a>>;

pub trait Text: Sized {
    /// Adds its words, each after a space.
    fn write(&self, out: &mut String);
    fn read(words: &mut Words) -> Option<Self>;

    fn to_text(&self) -> String {
        let mut out = String::with_capacity(64);
        self.write(&mut out);
        out.remove(0);
        out
    }

    /// Nothing, unless the text is exactly one value.
    fn from_text(text: &[u8]) -> Option<Self> {
        let mut words = str::from_utf8(text).ok()?.split_ascii_whitespace().peekable();
        Self::read(&mut words).filter(|_| words.next().is_none())
    }
}

impl Text for u64 {
    fn write(&self, out: &mut String) {
        let _ = write!(out, " {self}");
    }

    fn read(words: &mut Words) -> Option<Self> {
        words.next()?.parse().ok()
    }
}

impl Text for bool {
    fn write(&self, out: &mut String) {
        u64::from(*self).write(out);
    }

    fn read(words: &mut Words) -> Option<Self> {
        u64::read(words).filter(|number| *number <= 1).map(|number| number == 1)
    }
}

impl Text for Name {
    fn write(&self, out: &mut String) {
        let _ = write!(out, " {}", self.0);
    }

    fn read(words: &mut Words) -> Option<Self> {
        words.next().map(|word| Self(word.into()))
    }
}

impl Text for Term {
    fn write(&self, out: &mut String) {
        let _ = write!(out, " {}.{}.{:x}", self.epoch.0, self.round, self.leader.0);
    }

    fn read(words: &mut Words) -> Option<Self> {
        let (epoch, rest) = words.next()?.split_once('.')?;
        let (round, leader) = rest.split_once('.')?;
        let leader = MemberId(u64::from_str_radix(leader, 16).ok()?);
        Some(Self { epoch: Epoch(epoch.parse().ok()?), round: round.parse().ok()?, leader })
    }
}

impl Text for Purpose {
    fn write(&self, out: &mut String) {
        let beat = if let Self::Beat { sent, committed } = *self { Some((sent, committed)) } else { None };
        beat.write(out);
    }

    fn read(words: &mut Words) -> Option<Self> {
        Option::read(words).map(|beat| beat.map_or(Self::Fence, |(sent, committed)| Self::Beat { sent, committed }))
    }
}

impl<T: Text> Text for Option<T> {
    fn write(&self, out: &mut String) {
        match self {
            Some(value) => value.write(out),
            None => out.push_str(" -"),
        }
    }

    fn read(words: &mut Words) -> Option<Self> {
        if words.next_if_eq(&"-").is_some() { Some(None) } else { T::read(words).map(Some) }
    }
}

impl<A: Text, B: Text> Text for (A, B) {
    fn write(&self, out: &mut String) {
        self.0.write(out);
        self.1.write(out);
    }

    fn read(words: &mut Words) -> Option<Self> {
        Some((A::read(words)?, B::read(words)?))
    }
}

impl<K: Text + Ord, V: Text> Text for BTreeMap<K, V> {
    fn write(&self, out: &mut String) {
        (self.len() as u64).write(out);
        for (key, value) in self {
            key.write(out);
            value.write(out);
        }
    }

    fn read(words: &mut Words) -> Option<Self> {
        (0..u64::read(words)?).map(|_| <(K, V)>::read(words)).collect()
    }
}

impl<T: Text + Ord> Text for BTreeSet<T> {
    fn write(&self, out: &mut String) {
        (self.len() as u64).write(out);
        self.iter().for_each(|item| item.write(out));
    }

    fn read(words: &mut Words) -> Option<Self> {
        (0..u64::read(words)?).map(|_| T::read(words)).collect()
    }
}

/// A struct is its fields, in this order.
macro_rules! fields {
    ($($type:ident { $($field:tt),* })*) => {$(
        impl Text for $type {
            fn write(&self, out: &mut String) {
                $(self.$field.write(out);)*
            }

            #[allow(clippy::init_numbered_fields, reason = "one rule serves tuples too")]
            fn read(words: &mut Words) -> Option<Self> {
                Some(Self { $($field: Text::read(words)?),* })
            }
        }
    )*};
}

fields! {
    Offset { 0 }
    Time { 0 }
    MemberId { 0 }
    ShardId { 0 }
    Position { term, offset }
    Identity { id, name }
    Roster { members, barred }
    Charter { shard, term, term_at, at, roster }
    Saved { id, promised, longest_lease }
    Call { shard, term, purpose }
    Ack { from, term, stored }
    Report { from, shard, promised, is_loyal, position, stored, lease, grants }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CHARTER: &str = "1.0.a 7.2.ff 90 120 2 10 a:1 255 ::1:2 1 gone:3";
    const REPORT: &str = "10 a:1 1.0.a 7.2.ff 1 7.2.ff 300 280 - 2 - 5 255 900";

    #[test]
    fn stored_and_sent_forms_stay_as_they_are() {
        let charter = Charter::from_text(CHARTER.as_bytes()).unwrap();
        assert_eq!((charter.term.round, charter.at, charter.roster.members.len()), (2, Offset(120), 2));
        assert_eq!(charter.to_text(), CHARTER);
        let report = Report::from_text(REPORT.as_bytes()).unwrap();
        assert_eq!((report.stored, report.lease, report.grants[&None]), (Offset(280), None, 5));
        assert_eq!(report.to_text(), REPORT);
        for call in ["- 1.0.a -", "1.0.a 2.0.b 5000 77"] {
            assert_eq!(Call::from_text(call.as_bytes()).unwrap().to_text(), call);
        }
    }

    #[test]
    fn a_text_with_a_word_too_few_or_too_many_is_refused() {
        for (end, _) in REPORT.match_indices(' ') {
            assert_eq!(Report::from_text(&REPORT.as_bytes()[..end]), None);
        }
        assert_eq!(Charter::from_text(format!("{CHARTER} x").as_bytes()), None);
        assert_eq!(Roster::from_text(b"18446744073709551615 1 a:1"), None);
    }
}
