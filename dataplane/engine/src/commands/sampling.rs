//! Random members of a collection, for SRANDMEMBER, SPOP and their like.

use std::hash::Hash;

use foldhash::HashSet;

use super::prelude::*;
use crate::Chance;

/// How many members a client wants, and whether with their values.
#[derive(Clone, Copy)]
pub struct Sample {
    /// If it is negative, members may repeat.
    count: i64,
    with_values: bool,
}

impl Sample {
    /// Reads `count`, and `option` if the collection has values.
    pub fn read(mut args: Args, option: Option<&str>) -> Result<Self> {
        let count = args.int_in(-i64::MAX..=i64::MAX)?;
        let with_values = option.is_some_and(|option| args.accept(option));
        args.end()?;
        (!with_values || count.abs() <= i64::MAX / 2).then_some(Self { count, with_values }).ok_or(Error::OUT_OF_RANGE)
    }

    /// Writes the reply. `write` writes a member, and its value if told so.
    pub fn reply<T: Copy, N: Hash + Eq>(
        self,
        cx: &Context,
        out: &mut Reply,
        source: Source<impl Iterator<Item = T>, impl Fn() -> Option<T>, impl Fn(T) -> N>,
        write: impl Fn(&mut Reply, T, bool),
    ) -> Result {
        /// The bytes of an empty string in a reply.
        const SMALLEST: usize = 6;
        let wanted = self.count.unsigned_abs() as usize;
        let count = if self.count < 0 && source.len > 0 { wanted } else { wanted.min(source.len) };
        let is_nested = self.with_values && out.is_resp3();
        out.array(if self.with_values && !is_nested { 2 * count } else { count });
        let write = |out: &mut Reply, member| {
            if is_nested {
                out.array(2);
            }
            write(out, member, self.with_values);
        };
        if self.count >= 0 {
            source.distinct(cx.chance(), count).into_iter().for_each(|member| write(out, member));
            return Ok(());
        }
        cx.check_reply_room(out, count.saturating_mul(SMALLEST))?;
        // Drawing from a packed collection walks it, so many draws are made from a list.
        let listed: Vec<T> = if count > source.len { source.all.collect() } else { Vec::new() };
        let draw = || cx.chance().one_of(&listed).copied().or_else(&source.draw);
        std::iter::from_fn(draw).take(count).try_for_each(|member| {
            write(out, member);
            cx.check_reply_room(out, 0)
        })
    }
}

/// A collection to sample.
pub struct Source<All, Draw, Name> {
    pub len: usize,
    pub all: All,
    /// Gives any member, each with the same chance.
    pub draw: Draw,
    /// Gives what tells a member from the others.
    pub name: Name,
}

impl<T: Copy, N: Hash + Eq, All: Iterator<Item = T>, Draw: Fn() -> Option<T>, Name: Fn(T) -> N>
    Source<All, Draw, Name>
{
    /// That many different members, or all that there are.
    pub fn distinct(self, chance: Chance, count: usize) -> Vec<T> {
        if count >= self.len {
            return self.all.collect();
        }
        if count > self.len / 4 {
            return chance.some_of(self.all, count);
        }
        let mut seen = HashSet::default();
        std::iter::from_fn(self.draw).filter(|member| seen.insert((self.name)(*member))).take(count).collect()
    }
}
