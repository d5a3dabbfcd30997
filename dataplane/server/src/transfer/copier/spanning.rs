//! Writes of a single server whose keys belong to several primaries of the destination.
//!
//! A source logs only what has succeeded, so the common ones can be taken apart. For any other, one primary is lent the
//! keys that it lacks, runs the command, and gives back those that it may have changed. One link feeds such a
//! destination, so nothing comes in between.

use std::collections::BTreeMap;

use redshank_engine::command::KeyUse;
use redshank_resp::{Answer, number::parse_int};
use redshank_store::DbIndex;

use super::{fault::Fault, outlets::Outlets};

/// A key's DUMP, and its expiry as RESTORE takes it. It is `None` for a key that does not exist.
type Parcel = Option<(Vec<u8>, String)>;

pub struct Spanning<'a> {
    pub outlets: &'a mut Outlets,
    pub db: DbIndex,
}

impl Spanning<'_> {
    /// `name` is the command table's.
    pub fn run(&mut self, name: &str, words: &[&[u8]], keys: &[(&[u8], KeyUse)]) -> Result<(), Fault> {
        match (name, &words[1..]) {
            ("del" | "unlink", keys) => keys.iter().try_for_each(|key| self.add(&[words[0], key])),
            ("mset" | "msetnx", pairs) => pairs.chunks_exact(2).try_for_each(|it| self.add(&[b"SET", it[0], it[1]])),
            ("smove", [from, to, member]) => {
                self.add(&[b"SREM", from, member]).and_then(|()| self.add(&[b"SADD", to, member]))
            }
            ("rpoplpush", [from, to]) => self.shift([from, to], [b"RIGHT", b"LEFT"]),
            ("lmove", [from, to, from_end, to_end]) => self.shift([from, to], [from_end, to_end]),
            ("copy", [from, to, options @ ..]) => {
                let named = options.windows(2).rfind(|pair| pair[0].eq_ignore_ascii_case(b"DB"));
                let db = named.and_then(|pair| parse_int(pair[1])?.try_into().ok()).map_or(self.db, DbIndex);
                self.carry(from, self.outlets.owner(from), (self.outlets.owner(to), db, to))
            }
            ("rename" | "renamenx", [from, to]) => {
                self.carry(from, self.outlets.owner(from), (self.outlets.owner(to), self.db, to))?;
                self.add(&[b"DEL", from])
            }
            ("sort", [key, options @ ..]) => {
                let looked_up = self.looked_up_by_sort(key, options)?;
                let read = looked_up.iter().map(|key| (&key[..], KeyUse::RO));
                self.lend_and_run(words, &keys.iter().copied().chain(read).collect::<Vec<_>>())
            }
            _ => self.lend_and_run(words, keys),
        }
    }

    /// Its first argument is its only key.
    fn add(&mut self, words: &[&[u8]]) -> Result<(), Fault> {
        self.outlets.add(self.outlets.owner(words[1]), self.db, words)
    }

    fn shift(&mut self, [from, to]: [&[u8]; 2], ends: [&[u8]; 2]) -> Result<(), Fault> {
        let [pops_left, pushes_left] = ends.map(|end| end.eq_ignore_ascii_case(b"LEFT"));
        let (owner, pop) = (self.outlets.owner(from), if pops_left { b"LPOP" } else { b"RPOP" });
        match &self.outlets.ask(owner, self.db, &[vec![pop, from]])?[..] {
            [Answer::Bulk(element)] => self.add(&[if pushes_left { b"LPUSH" } else { b"RPUSH" }, to, element]),
            _ => Err(self.outlets.bad_reply(owner)),
        }
    }

    /// The keys that the patterns of BY and GET name.
    fn looked_up_by_sort(&mut self, key: &[u8], mut options: &[&[u8]]) -> Result<Vec<Vec<u8>>, Fault> {
        let mut patterns = Vec::new();
        while let [word, rest @ ..] = options {
            let word = word.to_ascii_uppercase();
            if let (b"BY" | b"GET", Some(pattern)) = (&word[..], rest.first())
                && let Some(star) = pattern.iter().position(|&byte| byte == b'*')
            {
                let after = &pattern[star + 1..];
                let arrow = after.windows(2).position(|pair| pair == b"->").filter(|arrow| arrow + 2 < after.len());
                patterns.push((&pattern[..star], &after[..arrow.unwrap_or(after.len())]));
            }
            options = rest.get(usize::from(matches!(&word[..], b"BY" | b"GET" | b"STORE"))..).unwrap_or_default();
        }
        if patterns.is_empty() {
            return Ok(Vec::new());
        }
        let owner = self.outlets.owner(key);
        let answers = self.outlets.ask(owner, self.db, &[vec![b"SORT_RO", key, b"BY", b"nosort"]])?;
        let [Answer::Array(elements)] = &answers[..] else { return Err(self.outlets.bad_reply(owner)) };
        let elements = elements.iter().filter_map(|it| if let Answer::Bulk(bytes) = it { Some(bytes) } else { None });
        Ok(elements.flat_map(|it| patterns.iter().map(|(before, after)| [before, &it[..], after].concat())).collect())
    }

    fn lend_and_run(&mut self, words: &[&[u8]], keys: &[(&[u8], KeyUse)]) -> Result<(), Fault> {
        let written = keys.iter().find(|(_, usage)| !usage.contains(KeyUse::RO));
        let (host, db) = (self.outlets.owner(written.unwrap_or(&keys[0]).0), self.db);
        // For each other primary, its keys and whether they may change.
        let mut loans = BTreeMap::<usize, BTreeMap<&[u8], bool>>::new();
        for &(key, usage) in keys.iter().filter(|(key, _)| self.outlets.owner(key) != host) {
            *loans.entry(self.outlets.owner(key)).or_default().entry(key).or_default() |= !usage.contains(KeyUse::RO);
        }
        for (&lender, lent) in &loans {
            let names: Vec<&[u8]> = lent.keys().copied().collect();
            for (key, parcel) in names.iter().zip(self.fetch(lender, &names)?) {
                self.put((host, db, key), parcel)?;
            }
        }
        self.outlets.add(host, db, words)?;
        for (lender, lent) in loans {
            for (key, may_have_changed) in lent {
                if may_have_changed {
                    self.carry(key, host, (lender, db, key))?;
                }
                self.outlets.add(host, db, &[b"UNLINK", key])?;
            }
        }
        Ok(())
    }

    fn carry(&mut self, key: &[u8], from: usize, to: (usize, DbIndex, &[u8])) -> Result<(), Fault> {
        let parcel = self.fetch(from, &[key])?.pop().flatten();
        self.put(to, parcel)
    }

    fn fetch(&mut self, from: usize, keys: &[&[u8]]) -> Result<Vec<Parcel>, Fault> {
        let requests: Vec<Vec<&[u8]>> =
            keys.iter().flat_map(|&key| [vec![&b"DUMP"[..], key], vec![&b"PEXPIRETIME"[..], key]]).collect();
        let mut answers = self.outlets.ask(from, self.db, &requests)?.into_iter();
        let parcel = |_| match (answers.next(), answers.next()) {
            (Some(Answer::Null), _) => Ok(None),
            (Some(Answer::Bulk(value)), Some(Answer::Int(-1))) => Ok(Some((value, "0".into()))),
            (Some(Answer::Bulk(value)), Some(Answer::Int(expiry))) => Ok(Some((value, expiry.max(1).to_string()))),
            _ => Err(self.outlets.bad_reply(from)),
        };
        keys.iter().map(parcel).collect()
    }

    fn put(&mut self, (to, db, key): (usize, DbIndex, &[u8]), parcel: Parcel) -> Result<(), Fault> {
        match parcel {
            Some((value, expiry)) => {
                self.outlets.add(to, db, &[b"RESTORE", key, expiry.as_bytes(), &value, b"REPLACE", b"ABSTTL"])
            }
            None => self.outlets.add(to, db, &[b"UNLINK", key]),
        }
    }
}
