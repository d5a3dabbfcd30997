//! Puts SORT's elements in order. They are copied first, because a look at another key can change the keyspace.

use std::{cmp::Ordering, ops::Range};

use redshank_resp::number::{parse_double, parse_int};
use redshank_store::Kind;

use super::{Options, look_up};
use crate::commands::prelude::*;

/// Strings in one buffer, in an order of their own.
#[derive(Default)]
pub struct Strings {
    bytes: Vec<u8>,
    spans: Vec<Range<usize>>,
}

impl Strings {
    /// There are at most `most` of them.
    pub fn of(most: usize, strings: impl Iterator<Item: AsRef<[u8]>>) -> Self {
        let room = most.min(64);
        let mut all = Self { bytes: Vec::with_capacity(16 * room), spans: Vec::with_capacity(room) };
        strings.for_each(|string| all.spans.push(append(&mut all.bytes, string.as_ref())));
        all
    }

    pub fn len(&self) -> usize {
        self.spans.len()
    }

    fn get(&self, index: usize) -> &[u8] {
        &self.bytes[self.spans[index].clone()]
    }

    pub fn iter(&self) -> impl Iterator<Item = &[u8]> {
        (0..self.len()).map(|index| self.get(index))
    }
}

fn append(bytes: &mut Vec<u8>, string: &[u8]) -> Range<usize> {
    bytes.extend_from_slice(string);
    bytes.len() - string.len()..bytes.len()
}

/// An integer that orders as the number in the text does.
fn rank_of_number(text: &[u8]) -> Result<u64> {
    // As in Valkey, a number ends at a zero byte.
    let decimal = || text.split(|byte| *byte == 0).next().and_then(parse_double);
    let number = parse_int(text).map(|whole| whole as f64).or_else(decimal);
    let bits = (number.ok_or(Error::fixed("ERR One or more scores can't be converted into double"))? + 0.0).to_bits();
    Ok(if bits >> 63 == 0 { bits | (1 << 63) } else { !bits })
}

/// An integer that orders as the text does, as far as its first bytes tell.
fn rank_of_text(text: &[u8]) -> u64 {
    u64::from_be_bytes(std::array::from_fn(|at| text.get(at).copied().unwrap_or(0)))
}

/// Sorts the elements, and keeps those within the LIMIT.
pub fn sort(cx: &mut Context, elements: Strings, options: &Options, kind: Kind) -> Result<Strings> {
    let has_texts = options.as_text && options.by.is_some();
    let (mut ranked, mut text_bytes, mut texts) = (Vec::with_capacity(elements.len()), Vec::new(), Vec::new());
    for (index, element) in elements.iter().enumerate() {
        let weight = options.by.map_or(Some(element), |pattern| look_up(cx, pattern, element));
        if has_texts {
            texts.push(weight.map(|text| append(&mut text_bytes, text)));
        }
        let rank = match options.as_text {
            true => rank_of_text(weight.unwrap_or_default()),
            false => rank_of_number(weight.unwrap_or(b"0"))?,
        };
        ranked.push((if options.descending { !rank } else { rank }, index));
    }
    // Elements with equal texts keep their order, but a set has none.
    let breaks_ties = !has_texts || kind == Kind::Set;
    let text = |index: usize| Some(&text_bytes[texts.get(index)?.clone()?]);
    let settle_tie = |a: usize, b: usize| {
        let by_element = || if breaks_ties { elements.get(a).cmp(elements.get(b)) } else { Ordering::Equal };
        let order = text(a).cmp(&text(b)).then_with(by_element);
        (if options.descending { order.reverse() } else { order }).then(a.cmp(&b))
    };
    let end = options.offset.saturating_add(options.count.unwrap_or(usize::MAX));
    if end < ranked.len() {
        ranked.select_nth_unstable_by(end, |a, b| a.0.cmp(&b.0).then_with(|| settle_tie(a.1, b.1)));
        ranked.truncate(end);
    }
    ranked.sort_unstable_by_key(|(rank, _)| *rank);
    ranked.chunk_by_mut(|a, b| a.0 == b.0).for_each(|tied| tied.sort_unstable_by(|a, b| settle_tie(a.1, b.1)));
    let spans = ranked.iter().skip(options.offset).map(|(_, index)| elements.spans[*index].clone()).collect();
    Ok(Strings { bytes: elements.bytes, spans })
}
