//! Phrases, SLOP and INORDER: whether a document has terms near each other.
//!
//! Stop words take no position. Positions run on from each TEXT field to the next, as they do in Redis.

use super::matching::Scope;
use crate::{
    index::DocId,
    query::{Node, Proximity},
};

/// Parts that have no positions, such as tags and negations, do not count.
pub fn holds(scope: &Scope, nodes: &[Node], proximity: Proximity, doc: DocId) -> bool {
    let positions = |node| {
        let mut positions = Vec::new();
        add_positions(scope, node, doc, &mut positions);
        positions.sort_unstable();
        positions.dedup();
        positions
    };
    let lists: Vec<_> = nodes.iter().map(positions).filter(|list| !list.is_empty()).collect();
    let widest = u64::from(proximity.slop) + lists.len().saturating_sub(1) as u64;
    lists.len() < 2 || if proximity.is_ordered { fits_in_order(&lists, widest) } else { fits(&lists, widest) }
}

fn add_positions(scope: &Scope, node: &Node, doc: DocId, positions: &mut Vec<u64>) {
    match node {
        Node::Word(word) => {
            let passage = |field| scope.column(field).and_then(|column| column.terms.of(doc));
            for terms in scope.terms(*word).chunk_by(|one, other| one.0 == other.0) {
                let Some(own) = passage(terms[0].0) else { continue };
                let base: u64 = (0..terms[0].0).filter_map(passage).map(|it| u64::from(it.span)).sum();
                positions.extend(terms.iter().flat_map(|it| own.positions(it.1)).map(|at| base + u64::from(at)));
            }
        }
        Node::And(nodes, _) | Node::Or(nodes) => {
            nodes.iter().for_each(|node| add_positions(scope, node, doc, positions))
        }
        _ => {}
    }
}

/// Whether a position can be taken from each list, each after the one before, with the last at most `widest` after the first.
fn fits_in_order(lists: &[Vec<u64>], widest: u64) -> bool {
    lists[0].iter().any(|&first| {
        let after = |before: u64, list: &Vec<u64>| {
            list.get(list.partition_point(|&at| at <= before)).copied().filter(|at| at - first <= widest)
        };
        lists[1..].iter().try_fold(first, after).is_some()
    })
}

/// The same in any order.
fn fits(lists: &[Vec<u64>], widest: u64) -> bool {
    let mut rests: Vec<&[u64]> = lists.iter().map(Vec::as_slice).collect();
    loop {
        let last = rests.iter().map(|rest| rest[0]).max().unwrap_or_default();
        let Some(earliest) = rests.iter_mut().min_by_key(|rest| rest[0]) else { return true };
        if last - earliest[0] <= widest {
            return true;
        }
        *earliest = &earliest[1..];
        if earliest.is_empty() {
            return false;
        }
    }
}
