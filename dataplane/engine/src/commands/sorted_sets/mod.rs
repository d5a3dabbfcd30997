//! Sorted sets.

mod algebra;
mod bounds;
mod members;
mod pops;
mod ranges;

use algebra::Operation::{Difference, Intersection, Union};
use bounds::By;
pub(super) use members::{AddOptions, add_all};
use redshank_store::value::{
    End::{Back, Front},
    Scored, SortedSet, SortedSetBuilder, Thresholds,
};

use super::prelude::*;
use crate::command::{Handler, RewritingHandler, VerbatimHandler};

pub fn commands() -> Vec<Command> {
    family("sorted-set", Category::SORTEDSET, [of_members(), of_ranges(), of_several_keys()].into_iter().flatten())
}

const GET: K = K::RO.union(K::ACCESS);
const TAKE: K = K::RW.union(K::ACCESS).union(K::DELETE);

fn of_members() -> Vec<Command> {
    const RANDOM: &str = "nondeterministic_output";
    let (read, write) = (F::READONLY | F::FAST, F::WRITE | F::FAST);
    let (look_up, add) = (read | F::MEMBER_AT_2, write | F::DENYOOM | F::MEMBER_AT_3);
    vec![
        verbatim("zadd", -4, add, |cx, args, out| members::zadd(cx, args, out, false))
            .key(K::RW | K::UPDATE)
            .takes("<key> [NX | XX] [GT | LT] [CH] [INCR] (<score:float> <member>)...")
            .about("Adds members or changes their scores."),
        command("zcard", 2, read, members::zcard).key(K::RO).takes("<key>").about("Counts the members."),
        verbatim("zincrby", 4, add, |cx, args, out| members::zadd(cx, args, out, true))
            .key(K::RW | K::ACCESS | K::UPDATE)
            .takes("<key> <increment:int> <member>")
            .about("Adds to a member's score."),
        command("zmscore", -3, look_up, members::zmscore)
            .key(GET)
            .takes("<key> <member>...")
            .about("Returns the scores of several members."),
        verbatim("zpopmax", -2, write, |cx, args, out| pops::zpop(cx, args, out, Back))
            .key(TAKE)
            .takes("<key> [<count:int>]")
            .about("Removes and returns the members with the highest scores."),
        verbatim("zpopmin", -2, write, |cx, args, out| pops::zpop(cx, args, out, Front))
            .key(TAKE)
            .takes("<key> [<count:int>]")
            .about("Removes and returns the members with the lowest scores."),
        command("zrandmember", -2, F::READONLY, members::zrandmember)
            .key(GET)
            .tips(RANDOM)
            .takes("<key> [<count:int> [WITHSCORES]]")
            .about("Returns random members."),
        command("zrank", -3, look_up, |cx, args, out| members::zrank(cx, args, out, Front))
            .key(GET)
            .takes("<key> <member> [WITHSCORE]")
            .about("Returns a member's rank from the lowest score."),
        verbatim("zrem", -3, write | F::MEMBER_AT_2, members::zrem)
            .key(K::RW | K::DELETE)
            .takes("<key> <member>...")
            .about("Removes members."),
        command("zrevrank", -3, look_up, |cx, args, out| members::zrank(cx, args, out, Back))
            .key(GET)
            .takes("<key> <member> [WITHSCORE]")
            .about("Returns a member's rank from the highest score."),
        command("zscan", -3, F::READONLY, members::zscan)
            .key(GET)
            .tips(RANDOM)
            .takes("<key> <cursor:int> [MATCH <pattern:pattern>] [COUNT <count:int>] [NOSCORES]")
            .about("Lists the members a few at a time."),
        command("zscore", 3, look_up, members::zscore)
            .key(GET)
            .takes("<key> <member>")
            .about("Returns a member's score."),
    ]
}

fn of_ranges() -> Vec<Command> {
    let count = |name, handler: Handler| command(name, 4, F::READONLY | F::FAST, handler).key(GET);
    let list = |name, handler: Handler| command(name, -4, F::READONLY, handler).key(GET);
    let remove = |name, handler: VerbatimHandler| verbatim(name, 4, F::WRITE, handler).key(K::RW | K::DELETE);
    vec![
        count("zcount", |cx, args, out| ranges::count(cx, args, out, By::Score))
            .takes("<key> <min:float> <max:float>")
            .about("Counts the members between two scores."),
        count("zlexcount", |cx, args, out| ranges::count(cx, args, out, By::Lex))
            .takes("<key> <min> <max>")
            .about("Counts the members between two strings."),
        list("zrange", |cx, args, out| ranges::list(cx, args, out, None))
            .takes("<key> <start> <stop> [BYSCORE | BYLEX] [REV] [LIMIT (<offset:int> <count:int>)] [WITHSCORES]")
            .about("Returns the members between two ranks, scores or strings."),
        list("zrangebylex", |cx, args, out| ranges::list(cx, args, out, Some((By::Lex, Front))))
            .takes("<key> <min> <max> [LIMIT (<offset:int> <count:int>)]")
            .about("The old form of ZRANGE with BYLEX."),
        list("zrangebyscore", |cx, args, out| ranges::list(cx, args, out, Some((By::Score, Front))))
            .takes("<key> <min:float> <max:float> [WITHSCORES] [LIMIT (<offset:int> <count:int>)]")
            .about("The old form of ZRANGE with BYSCORE."),
        verbatim("zrangestore", -5, F::WRITE | F::DENYOOM, ranges::zrangestore)
            .key(K::OW | K::UPDATE)
            .key_at(2, GET)
            .takes("<dst:key> <src:key> <min> <max> [BYSCORE | BYLEX] [REV] [LIMIT (<offset:int> <count:int>)]")
            .about("Stores the members between two ranks, scores or strings."),
        remove("zremrangebylex", |cx, args, out| ranges::remove(cx, args, out, By::Lex))
            .takes("<key> <min> <max>")
            .about("Removes the members between two strings."),
        remove("zremrangebyrank", |cx, args, out| ranges::remove(cx, args, out, By::Rank))
            .takes("<key> <start:int> <stop:int>")
            .about("Removes the members between two ranks."),
        remove("zremrangebyscore", |cx, args, out| ranges::remove(cx, args, out, By::Score))
            .takes("<key> <min:float> <max:float>")
            .about("Removes the members between two scores."),
        list("zrevrange", |cx, args, out| ranges::list(cx, args, out, Some((By::Rank, Back))))
            .takes("<key> <start:int> <stop:int> [WITHSCORES]")
            .about("The old form of ZRANGE with REV."),
        list("zrevrangebylex", |cx, args, out| ranges::list(cx, args, out, Some((By::Lex, Back))))
            .takes("<key> <max> <min> [LIMIT (<offset:int> <count:int>)]")
            .about("The old form of ZRANGE with BYLEX and REV."),
        list("zrevrangebyscore", |cx, args, out| ranges::list(cx, args, out, Some((By::Score, Back))))
            .takes("<key> <max:float> <min:float> [WITHSCORES] [LIMIT (<offset:int> <count:int>)]")
            .about("The old form of ZRANGE with BYSCORE and REV."),
    ]
}

fn of_several_keys() -> Vec<Command> {
    let wait = |name, handler: RewritingHandler| {
        rewritten(name, -3, F::WRITE | F::BLOCKING | F::FAST, handler).keys(1, -2, 1, TAKE)
    };
    let combine = |name, handler: Handler| command(name, -3, F::READONLY, handler).counted_keys(1, GET);
    let store = |name, handler: VerbatimHandler| {
        verbatim(name, -4, F::WRITE | F::DENYOOM, handler).key(K::OW | K::UPDATE).counted_keys(2, GET)
    };
    vec![
        rewritten("bzmpop", -5, F::WRITE | F::BLOCKING, |cx, args, out| pops::zmpop(cx, args, out, true))
            .counted_keys(2, TAKE)
            .takes("<timeout:float> <numkeys:int> <key>... (MIN | MAX) [COUNT <count:int>]")
            .about("Pops members from the first sorted set that has any, and waits for some if need be."),
        wait("bzpopmax", |cx, args, out| pops::blocking_pop(cx, args, out, Back))
            .takes("<key>... <timeout:float>")
            .about("Pops the highest member of the first sorted set that has any, and waits for one if need be."),
        wait("bzpopmin", |cx, args, out| pops::blocking_pop(cx, args, out, Front))
            .takes("<key>... <timeout:float>")
            .about("Pops the lowest member of the first sorted set that has any, and waits for one if need be."),
        combine("zdiff", |cx, args, out| algebra::list(cx, args, out, Difference))
            .takes("<numkeys:int> <key>... [WITHSCORES]")
            .about("Returns the members of the first sorted set that no other has."),
        store("zdiffstore", |cx, args, out| algebra::store(cx, args, out, Difference))
            .takes("<destination:key> <numkeys:int> <key>...")
            .about("Stores the members of the first sorted set that no other has."),
        combine("zinter", |cx, args, out| algebra::list(cx, args, out, Intersection))
            .takes(
                "<numkeys:int> <key>... [WEIGHTS <weight:int>...] [AGGREGATE (SUM | MIN | MAX | COUNT)] \
                 [WITHSCORES]",
            )
            .about("Returns the members that all the sorted sets have."),
        combine("zintercard", algebra::zintercard)
            .takes("<numkeys:int> <key>... [LIMIT <limit:int>]")
            .about("Counts the members that all the sorted sets have."),
        store("zinterstore", |cx, args, out| algebra::store(cx, args, out, Intersection))
            .takes(
                "<destination:key> <numkeys:int> <key>... [WEIGHTS <weight:int>...] [AGGREGATE (SUM | MIN | MAX \
                 | COUNT)]",
            )
            .about("Stores the members that all the sorted sets have."),
        rewritten("zmpop", -4, F::WRITE, |cx, args, out| pops::zmpop(cx, args, out, false))
            .counted_keys(1, TAKE)
            .takes("<numkeys:int> <key>... (MIN | MAX) [COUNT <count:int>]")
            .about("Pops members from the first sorted set that has any."),
        combine("zunion", |cx, args, out| algebra::list(cx, args, out, Union))
            .takes(
                "<numkeys:int> <key>... [WEIGHTS <weight:int>...] [AGGREGATE (SUM | MIN | MAX | COUNT)] \
                 [WITHSCORES]",
            )
            .about("Returns the members that any of the sorted sets has."),
        store("zunionstore", |cx, args, out| algebra::store(cx, args, out, Union))
            .takes(
                "<destination:key> <numkeys:int> <key>... [WEIGHTS <weight:int>...] [AGGREGATE (SUM | MIN | MAX \
                 | COUNT)]",
            )
            .about("Stores the members that any of the sorted sets has."),
    ]
}

/// How a reply lists members.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Layout {
    Members,
    /// Each member is followed by its score.
    Flat,
    /// Each member is in an array with its score.
    Pairs,
}

impl Layout {
    fn of(with_scores: bool, out: &Reply) -> Self {
        match with_scores {
            false => Self::Members,
            true if out.is_resp3() => Self::Pairs,
            true => Self::Flat,
        }
    }

    #[inline]
    fn write<'a>(self, out: &mut Reply, members: impl ExactSizeIterator<Item = Scored<'a>>) {
        out.array(if self == Self::Flat { 2 * members.len() } else { members.len() });
        for Scored { member, score } in members {
            if self == Self::Pairs {
                out.array(2);
            }
            out.bulk(member);
            if self != Self::Members {
                out.double(score);
            }
        }
    }
}

/// The members must differ.
pub(super) fn collect<'a>(members: impl Iterator<Item = Scored<'a>>, thresholds: &Thresholds) -> SortedSet {
    let members: Vec<_> = members.collect();
    if members.len() > thresholds.zset_max_listpack_entries {
        let mut builder = SortedSetBuilder::with_room(members.len());
        builder.extend(&members);
        return builder.finish();
    }
    let mut set = SortedSet::default();
    set.extend(&members, thresholds);
    set
}
