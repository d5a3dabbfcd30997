//! Follows every path through one body, with a set of possibilities in each register.

use std::collections::{BTreeMap, BTreeSet};

use super::{
    bytecode::{Constant, Instruction, Operation},
    facts::{Facts, List, Slot},
    values::{Possibility as P, Value},
};
use crate::Style;

const FIRST_CONSTANT: usize = 256;

#[derive(Clone, Copy, Default, PartialEq)]
struct Register {
    value: Value,
    /// An inner function may have it as an upvalue.
    is_captured: bool,
}

struct Walk<'f> {
    facts: &'f mut Facts,
    style: Style,
    body: usize,
    registers: Vec<Register>,
    /// The first register of the results of the last call that kept them all, and what they are.
    open: (usize, Value),
    /// The registers on arrival at each instruction that is jumped to.
    arrivals: BTreeMap<usize, Vec<Register>>,
    waiting: BTreeSet<usize>,
}

/// Fails if the body does something that the survey cannot follow.
pub fn walk(facts: &mut Facts, body: usize, style: Style) -> Option<()> {
    let (parameters, mut registers) = (facts.bodies[body].parameters, Vec::new());
    registers.extend((0..parameters).map(|index| facts.get(Slot::Parameter(body, index))));
    // The table `arg` of old.
    registers.extend(facts.bodies[body].is_variadic.then(|| facts.only(P::Unknown)));
    registers.resize(facts.bodies[body].registers + 1, Value::default());
    let registers = registers.into_iter().map(|value| Register { value, is_captured: false }).collect();
    let (open, arrivals, waiting) = Default::default();
    let mut walk = Walk { facts, style, body, registers, open, arrivals, waiting };
    walk.jump(0);
    while let Some(mut at) = walk.waiting.pop_first() {
        walk.registers.clone_from(&walk.arrivals[&at]);
        while let Some(next) = walk.step(at)? {
            walk.facts.work += 1;
            if walk.arrivals.contains_key(&next) {
                walk.jump(next);
                break;
            }
            at = next;
        }
    }
    Some(())
}

impl Walk<'_> {
    fn jump(&mut self, to: usize) {
        let Some(known) = self.arrivals.get_mut(&to) else {
            self.facts.work += self.registers.len();
            self.arrivals.insert(to, self.registers.clone());
            self.waiting.insert(to);
            return;
        };
        for (known, own) in known.iter_mut().zip(&self.registers) {
            let value = self.facts.either(known.value, own.value);
            let wider = Register { value, is_captured: known.is_captured || own.is_captured };
            if std::mem::replace(known, wider) != wider {
                self.waiting.insert(to);
            }
        }
    }

    fn get(&mut self, index: usize) -> Option<Value> {
        let Register { value, is_captured } = *self.registers.get(index)?;
        let assigned = if is_captured { self.facts.get(Slot::Assigned((self.body, index))) } else { Value::default() };
        Some(self.facts.either(value, assigned))
    }

    fn set(&mut self, index: usize, value: Value) -> Option<()> {
        let register = self.registers.get_mut(index)?;
        register.value = value;
        if register.is_captured {
            self.facts.add(Slot::Held((self.body, index)), value);
        }
        Some(())
    }

    fn set_only(&mut self, index: usize, possibility: P) -> Option<()> {
        let value = self.facts.only(possibility);
        self.set(index, value)
    }

    fn constant(&mut self, index: usize) -> Option<Value> {
        Some(match self.facts.bodies[self.body].constants.get(index)? {
            Constant::Flag => Value::default(),
            Constant::Number(_) => self.facts.only(P::Scalar),
            Constant::Text(_) => self.facts.only(P::Text(self.body, index)),
        })
    }

    /// A register or a constant.
    fn operand(&mut self, operand: usize) -> Option<Value> {
        if let Some(index) = operand.checked_sub(FIRST_CONSTANT) { self.constant(index) } else { self.get(operand) }
    }

    fn escape(&mut self, operands: impl IntoIterator<Item = usize>) -> Option<()> {
        operands.into_iter().try_for_each(|operand| self.operand(operand).map(|value| self.facts.escape(value)))
    }

    fn index(&mut self, table: usize, key: usize) -> Option<Value> {
        let constant = key.checked_sub(FIRST_CONSTANT).and_then(|at| self.facts.bodies[self.body].constants.get(at));
        let number = if let Some(Constant::Number(number)) = constant { Some(*number) } else { None };
        let (table, key) = (self.get(table)?, self.operand(key)?);
        Some(self.facts.index(table, key, number))
    }

    /// `count` is one more than their number, or 0 for all as far as the last call's results.
    fn list(&mut self, from: usize, count: usize) -> Option<List> {
        let end = if count == 0 { self.open.0 } else { from + count - 1 };
        let first = (from..end).map(|index| self.get(index)).collect::<Option<_>>()?;
        Some(List { first, rest: (count == 0).then_some(self.open.1) })
    }

    fn escape_list(&mut self, from: usize, count: usize) -> Option<()> {
        let List { first, rest } = self.list(from, count)?;
        first.into_iter().chain(rest).for_each(|value| self.facts.escape(value));
        Some(())
    }

    fn set_list(&mut self, from: usize, count: usize, list: &List) -> Option<()> {
        if count == 0 {
            let all = list.first.iter().chain(&list.rest).fold(Value::default(), |all, &it| self.facts.either(all, it));
            self.open = (from, all);
        }
        (1..count).try_for_each(|nth| self.set(from + nth - 1, list.get(nth - 1)))
    }

    fn global(&mut self, constant: usize) -> Option<P> {
        self.facts.bodies[self.body].constants.get(constant)?;
        Some(match (self.facts.text(P::Text(self.body, constant))?, self.style) {
            (b"_G" | b"load" | b"loadstring", _) => return None,
            (b"redis" | b"server", _) => P::Api,
            (b"KEYS", Style::Eval) => P::Keys,
            (b"ARGV", Style::Eval) => P::Arguments,
            (b"unpack", _) => P::Unpack,
            (b"pairs" | b"ipairs", _) => P::Pairs,
            (b"next", _) => P::Next,
            _ => P::Unknown,
        })
    }

    fn instruction(&self, at: usize) -> Option<Instruction> {
        self.facts.bodies[self.body].code.get(at).copied()
    }

    fn upvalue(&self, index: usize) -> Option<(usize, usize)> {
        self.facts.upvalues.get(&self.body)?.get(index).copied()
    }

    /// The instructions from `at` on say where its upvalues come from. Gives their number.
    fn make_closure(&mut self, into: usize, inner: usize, at: usize) -> Option<usize> {
        let body = *self.facts.bodies[self.body].inner.get(inner)?;
        self.set_only(into, P::Closure(body))?;
        let mut variables = Vec::new();
        for at in at..at + self.facts.bodies[body].upvalues {
            let source = self.instruction(at)?;
            let [_, index, _] = source.operands();
            if source.operation()? == Operation::Move {
                let register = self.registers.get_mut(index)?;
                register.is_captured = true;
                self.facts.add(Slot::Held((self.body, index)), register.value);
                variables.push((self.body, index));
            } else {
                variables.push(self.upvalue(index)?);
            }
        }
        let count = variables.len();
        self.facts.has_grown |= self.facts.upvalues.insert(body, variables).is_none();
        Some(count)
    }

    /// Gives the instruction that follows with no jump, if one does.
    fn step(&mut self, at: usize) -> Option<Option<usize>> {
        let instruction = self.instruction(at).filter(|_| !self.facts.is_given_up())?;
        let ([a, b, c], mut next) = (instruction.operands(), at + 1);
        match instruction.operation()? {
            Operation::Move => self.get(b).and_then(|value| self.set(a, value))?,
            Operation::LoadConstant => self.constant(instruction.wide()).and_then(|value| self.set(a, value))?,
            Operation::LoadBoolean => {
                self.set(a, Value::default())?;
                next += usize::from(c != 0);
            }
            Operation::LoadNil => (a..=b).try_for_each(|index| self.set(index, Value::default()))?,
            Operation::Not => self.set(a, Value::default())?,
            Operation::GetUpvalue => self.set(a, self.facts.get(Slot::Held(self.upvalue(b)?)))?,
            Operation::SetUpvalue => {
                let (variable, value) = (self.upvalue(b)?, self.get(a)?);
                self.facts.add(Slot::Held(variable), value);
                self.facts.add(Slot::Assigned(variable), value);
            }
            Operation::GetGlobal => self.global(instruction.wide()).and_then(|global| self.set_only(a, global))?,
            Operation::SetGlobal => self.escape([a])?,
            Operation::GetTable => self.index(b, c).and_then(|value| self.set(a, value))?,
            Operation::Method => {
                let (object, method) = (self.get(b)?, self.index(b, c)?);
                self.set(a + 1, object)?;
                self.set(a, method)?;
            }
            Operation::SetTable => {
                let (table, key, value) = (self.get(a)?, self.operand(b)?, self.operand(c)?);
                self.facts.assign(table, key, value);
            }
            Operation::NewTable if self.style == Style::Function && self.body == 0 => {
                self.set_only(a, P::Declaration(at))?;
            }
            Operation::NewTable => self.set_only(a, P::Unknown)?,
            Operation::SetList => {
                self.escape_list(a + 1, if b == 0 { 0 } else { b + 1 })?;
                next += usize::from(c == 0);
            }
            Operation::Arithmetic => self.escape([b, c]).and_then(|()| self.set_only(a, P::Scalar))?,
            Operation::Negate => self.escape([b]).and_then(|()| self.set_only(a, P::Scalar))?,
            Operation::Concatenate => self.escape(b..=c).and_then(|()| self.set_only(a, P::Scalar))?,
            Operation::Length => self.set_only(a, P::Scalar)?,
            Operation::Jump | Operation::ForPrepare => {
                self.jump(instruction.target(next)?);
                return Some(None);
            }
            // Both operands must have a metatable for one to be called, so they have escaped already.
            Operation::Equal | Operation::Order | Operation::Test => self.jump(next + 1),
            Operation::TestSet => {
                self.jump(next + 1);
                self.get(b).and_then(|value| self.set(a, value))?;
            }
            Operation::Call => {
                let (callee, arguments) = (self.get(a)?, self.list(a + 1, b)?);
                let results = self.facts.call((self.body, at), callee, &arguments);
                self.set_list(a, c, &results)?;
            }
            Operation::Return => return self.escape_list(a, b).map(|()| None),
            Operation::ForLoop => {
                self.set_only(a + 3, P::Scalar)?;
                self.jump(instruction.target(next)?);
            }
            Operation::IteratorLoop => {
                let (callee, arguments) = (self.get(a)?, self.list(a + 1, 3)?);
                let results = self.facts.call((self.body, at), callee, &arguments);
                self.set_list(a + 3, c + 1, &results)?;
                self.set(a + 2, results.get(0))?;
                self.jump(next + 1);
            }
            Operation::Close => self.registers.iter_mut().skip(a).for_each(|register| register.is_captured = false),
            Operation::Closure => next += self.make_closure(a, instruction.wide(), next)?,
            Operation::Variadic => {
                let rest = Some(self.facts.only(P::Unknown));
                self.set_list(a, b, &List { first: Vec::new(), rest })?;
            }
        }
        Some(Some(next))
    }
}
