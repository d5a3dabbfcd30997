//! Finds, without running a script, which commands it can call and whether their keys come from `KEYS`.
//!
//! It follows all paths through the bytecode at once, until it learns nothing more. What it cannot follow it assumes the
//! worst of, so a script never does what its survey rules out.

mod bytecode;
mod facts;
mod values;
mod walk;

use std::collections::BTreeSet;

use self::{
    bytecode::Constant,
    facts::{Facts, List, Slot},
    values::{Possibility as P, Value},
};
use crate::{Style, libraries::json};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum CommandName {
    Written(Vec<u8>),
    /// That element of `ARGV`, counted from 1.
    Argument(usize),
}

/// One way in which a script can run a command.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Call {
    pub name: CommandName,
    /// For each argument after the name, whether it is sure to be a declared key.
    declared: Vec<bool>,
    /// The same for any number of further ones.
    rest: Option<bool>,
}

impl Call {
    /// Whether the argument at an index, where the name is at 0, is a declared key if it is there at all.
    pub fn is_declared(&self, index: usize) -> bool {
        index.checked_sub(1).is_some_and(|index| self.declared.get(index).copied().or(self.rest).unwrap_or(true))
    }

    /// All the arguments from this index on are alike.
    pub fn known_arguments(&self) -> usize {
        self.declared.len() + 1
    }
}

/// The default is that of a script which may do anything.
#[derive(Default)]
pub struct Survey(Option<Facts>);

impl Survey {
    /// A longer source is not looked at.
    pub(crate) const MAX_SOURCE: usize = 256 * 1024;

    pub(crate) fn of(bytecode: &[u8], style: Style) -> Self {
        let follow = || {
            let mut facts = Facts { bodies: bytecode::read(bytecode)?, has_grown: true, ..Facts::default() };
            facts.upvalues.insert(0, Vec::new());
            while std::mem::take(&mut facts.has_grown) {
                for body in 0..facts.bodies.len() {
                    if facts.upvalues.contains_key(&body) {
                        walk::walk(&mut facts, body, style)?;
                    }
                }
                facts.follow_escapes();
            }
            let is_lost = [P::Api, P::Call, P::Register].iter().any(|power| facts.escaped.contains(power));
            (!is_lost && !facts.is_given_up()).then_some(facts)
        };
        Self(follow())
    }

    /// All that a script can call, unless that is not known.
    pub fn calls(&self) -> Option<Vec<Call>> {
        self.0.as_ref().and_then(|facts| facts.calls_from(vec![0], true))
    }

    /// The same for a function of a library.
    pub fn calls_of(&self, function: &str) -> Option<Vec<Call>> {
        let facts = self.0.as_ref()?;
        let may_be_it = |body: &usize| {
            let mut names = facts.values.possibilities(facts.get(Slot::Registered(*body))).into_iter();
            names.any(|name| facts.text(name).is_none_or(|name| name == function.as_bytes()))
        };
        // What one call has put aside is no key or argument of the next.
        facts.calls_from((0..facts.bodies.len()).filter(may_be_it).collect(), !self.keeps_state())
    }

    /// Whether one call of a library's functions may leave something for the next to find.
    pub fn keeps_state(&self) -> bool {
        let Some(facts) = self.0.as_ref().filter(|facts| !facts.has_foreign_callback) else { return true };
        // The options of `cjson` are the interpreter's.
        let is_option = |it: &Constant| matches!(it, Constant::Text(name) if json::is_option(name));
        if facts.bodies.iter().flat_map(|body| &body.constants).any(is_option) {
            return true;
        }
        let loading = facts.reached_from(vec![0]);
        let can_change = |it: P| matches!(it, P::Unknown | P::Declaration(_));
        facts.slots.iter().any(|(slot, &value)| match *slot {
            Slot::Assigned((body, _)) => loading.contains(&body),
            Slot::Held((body, _)) => {
                loading.contains(&body) && facts.values.possibilities(value).into_iter().any(can_change)
            }
            _ => false,
        })
    }
}

impl Facts {
    /// The bodies that can run while these do.
    fn reached_from(&self, mut waiting: Vec<usize>) -> BTreeSet<usize> {
        waiting.extend(self.escaped.iter().filter_map(|it| if let P::Closure(body) = it { Some(body) } else { None }));
        let mut reached = BTreeSet::new();
        while let Some(body) = waiting.pop() {
            if reached.insert(body) {
                waiting.extend(self.edges.range((body, 0)..=(body, usize::MAX)).map(|edge| edge.1));
            }
        }
        reached
    }

    /// `is_fresh` says that any keys and arguments are those of the running call.
    fn calls_from(&self, bodies: Vec<usize>, is_fresh: bool) -> Option<Vec<Call>> {
        let is_intact = |table| is_fresh && !self.escaped.contains(&table);
        let is_declared =
            |value: &Value| self.values.possibilities(*value).iter().all(|it| *it == P::Key && is_intact(P::Keys));
        let (reached, mut calls) = (self.reached_from(bodies), Vec::new());
        for (_, list @ List { first, rest }) in self.commands.iter().filter(|((body, _), _)| reached.contains(body)) {
            for name in self.values.possibilities(list.get(0)) {
                let name = match name {
                    P::Argument(index) if is_intact(P::Arguments) => CommandName::Argument(index),
                    _ => CommandName::Written(self.text(name)?.into()),
                };
                let declared = first.iter().skip(1).map(is_declared).collect();
                calls.push(Call { name, declared, rest: rest.as_ref().map(is_declared) });
            }
        }
        Some(calls)
    }
}
