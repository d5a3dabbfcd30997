//! What is known of a chunk as a whole, and what calls and indexing do to it. Facts only grow.
//!
//! A value *escapes* when it goes where the survey does not follow: into a table, a result or an unknown function.
//! Anything may then be done with it.

use std::collections::{BTreeMap, BTreeSet};

use super::{
    bytecode::{Body, Constant},
    values::{Possibility as P, Value, Values},
};

/// A survey that takes more steps than this is given up.
const MOST_WORK: usize = 4_000_000;

/// A list of arguments or results. `rest` is any number of further ones.
#[derive(Clone, Default)]
pub struct List {
    pub first: Vec<Value>,
    pub rest: Option<Value>,
}

impl List {
    pub fn get(&self, index: usize) -> Value {
        self.first.get(index).copied().or(self.rest).unwrap_or_default()
    }
}

/// A local that an inner function uses, by its body and its register.
pub type Variable = (usize, usize);
/// A body, and an instruction in it.
pub type Place = (usize, usize);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Slot {
    Parameter(usize, usize),
    /// All that a variable holds while an inner function has it, and what such functions assign to it.
    Held(Variable),
    Assigned(Variable),
    /// The fields of a declaration.
    Callback(usize),
    Name(usize),
    /// The names under which a body is registered.
    Registered(usize),
}

#[derive(Default)]
pub struct Facts {
    pub bodies: Vec<Body>,
    pub values: Values,
    pub slots: BTreeMap<Slot, Value>,
    /// The bodies of which a closure is made, and the variables that each has.
    pub upvalues: BTreeMap<usize, Vec<Variable>>,
    pub escaped: BTreeSet<P>,
    /// Pairs of a caller and the body that it calls.
    pub edges: BTreeSet<(usize, usize)>,
    pub commands: BTreeMap<Place, List>,
    /// Something is registered that the survey has not seen made, and that may have state of its own.
    pub has_foreign_callback: bool,
    /// The bodies have to be walked again.
    pub has_grown: bool,
    pub work: usize,
}

impl Facts {
    pub fn get(&self, slot: Slot) -> Value {
        self.slots.get(&slot).copied().unwrap_or_default()
    }

    /// From then on nothing is worked out, and the facts are void.
    pub fn is_given_up(&self) -> bool {
        self.work > MOST_WORK || self.values.are_too_many()
    }

    pub fn either(&mut self, one: Value, other: Value) -> Value {
        if self.is_given_up() {
            return one;
        }
        self.work += if one == other { 1 } else { 1 + self.values.size(one) + self.values.size(other) };
        self.values.either(one, other)
    }

    pub fn add(&mut self, slot: Slot, value: Value) {
        let wider = self.either(self.get(slot), value);
        self.has_grown |= self.slots.insert(slot, wider) != Some(wider);
    }

    pub fn only(&mut self, possibility: P) -> Value {
        self.values.of([possibility])
    }

    pub fn text(&self, possibility: P) -> Option<&[u8]> {
        let P::Text(body, index) = possibility else { return None };
        if let Constant::Text(text) = &self.bodies[body].constants[index] { Some(text) } else { None }
    }

    fn each(&mut self, value: Value) -> Vec<P> {
        self.work += self.values.size(value);
        if self.is_given_up() { Vec::new() } else { self.values.possibilities(value) }
    }

    pub fn escape(&mut self, value: Value) {
        self.each(value).into_iter().for_each(|possibility| self.escape_one(possibility));
    }

    fn escape_one(&mut self, possibility: P) {
        self.has_grown |= self.escaped.insert(possibility);
    }

    /// Draws the consequences of what has escaped.
    pub fn follow_escapes(&mut self) {
        let unknown = self.only(P::Unknown);
        self.work += self.escaped.len();
        for possibility in self.escaped.clone() {
            match possibility {
                P::Closure(body) => {
                    (0..self.bodies[body].parameters).for_each(|index| self.add(Slot::Parameter(body, index), unknown));
                }
                P::Declaration(table) => {
                    self.add(Slot::Name(table), unknown);
                    self.escape(self.get(Slot::Callback(table)));
                }
                _ => {}
            }
        }
    }

    /// `number` is the key, if that is a constant number.
    pub fn index(&mut self, table: Value, key: Value, number: Option<f64>) -> Value {
        let (mut found, keys) = (Vec::new(), self.each(key));
        self.escape(key);
        for table in self.each(table) {
            match (table, number) {
                (P::Keys, _) => found.push(P::Key),
                (P::Arguments, Some(number)) if number.fract() == 0.0 => found.push(P::Argument(number as usize)),
                (P::Arguments, _) => found.push(P::Unknown),
                (P::Api, _) => found.extend(keys.iter().flat_map(|&key| match self.text(key) {
                    Some(b"call" | b"pcall") => &[P::Call][..],
                    Some(b"register_function") => &[P::Register],
                    Some(_) => &[P::Unknown],
                    None => &[P::Unknown, P::Call, P::Register],
                })),
                _ => {
                    self.escape_one(table);
                    found.push(P::Unknown);
                }
            }
        }
        self.values.of(found)
    }

    pub fn assign(&mut self, table: Value, key: Value, value: Value) {
        let keys = self.each(key);
        self.escape(key);
        for table in self.each(table) {
            match (table, keys.first().filter(|_| keys.len() == 1).and_then(|&key| self.text(key))) {
                (P::Declaration(table), Some(b"callback")) => self.add(Slot::Callback(table), value),
                (P::Declaration(table), Some(b"function_name")) => {
                    self.add(Slot::Name(table), value);
                    self.escape(value);
                }
                (P::Declaration(_), Some(b"flags" | b"description")) => self.escape(value),
                _ => {
                    self.escape_one(table);
                    self.escape(value);
                }
            }
        }
    }

    /// Gives the first three results, and the rest.
    pub fn call(&mut self, place: Place, callee: Value, arguments: &List) -> List {
        let (unknown, mut results) = (self.only(P::Unknown), [Value::default(); 4]);
        for callee in self.each(callee) {
            let (followed, own) = match callee {
                P::Call => {
                    self.note_command(place, arguments);
                    (usize::MAX, [unknown; 4])
                }
                P::Register => {
                    self.register(arguments);
                    (2, [unknown; 4])
                }
                P::Closure(body) => {
                    let parameters = self.bodies[body].parameters;
                    (0..parameters).for_each(|index| self.add(Slot::Parameter(body, index), arguments.get(index)));
                    self.edges.insert((place.0, body));
                    (parameters, [unknown; 4])
                }
                P::Unpack => (1, [self.element(arguments.get(0)); 4]),
                P::Pairs => (1, [self.only(P::Next), arguments.get(0), unknown, unknown]),
                P::Next => (1, [unknown, self.element(arguments.get(0)), unknown, unknown]),
                _ => {
                    self.escape_one(callee);
                    (0, [unknown; 4])
                }
            };
            arguments.first.iter().skip(followed).chain(&arguments.rest).for_each(|&value| self.escape(value));
            results.iter_mut().zip(own).for_each(|(result, own)| *result = self.either(*result, own));
        }
        List { first: results[..3].into(), rest: Some(results[3]) }
    }

    fn note_command(&mut self, place: Place, arguments: &List) {
        let mut known = self.commands.remove(&place).unwrap_or_else(|| arguments.clone());
        for (known, &own) in
            known.first.iter_mut().zip(&arguments.first).chain(known.rest.iter_mut().zip(&arguments.rest))
        {
            *known = self.either(*known, own);
        }
        self.commands.insert(place, known);
    }

    fn element(&mut self, table: Value) -> Value {
        let key = self.only(P::Unknown);
        self.index(table, key, None)
    }

    fn register(&mut self, arguments: &List) {
        let mut pairs = vec![(arguments.get(0), arguments.get(1))];
        for first in self.each(arguments.get(0)) {
            if let P::Declaration(table) = first {
                pairs.push((self.get(Slot::Name(table)), self.get(Slot::Callback(table))));
            }
        }
        let parameters = [self.only(P::Keys), self.only(P::Arguments)];
        for (name, callback) in pairs {
            for callback in self.each(callback) {
                let P::Closure(body) = callback else {
                    self.escape_one(callback);
                    self.has_foreign_callback = true;
                    continue;
                };
                self.add(Slot::Registered(body), name);
                for (index, value) in parameters.into_iter().enumerate() {
                    match index < self.bodies[body].parameters {
                        true => self.add(Slot::Parameter(body, index), value),
                        false if self.bodies[body].is_variadic => self.escape(value),
                        false => {}
                    }
                }
            }
        }
    }
}
