//! The expressions of APPLY and FILTER, and their evaluation.

mod functions;
mod parser;
mod strings;
mod time;

use std::borrow::Cow;
use std::cmp::Ordering;

use crate::limits::Work;
use crate::{Error, Value};
use functions::Function;

pub(crate) type Parameters = [(Vec<u8>, Vec<u8>)];
type ColumnOf<'a> = dyn FnMut(&[u8]) -> Result<usize, Error> + 'a;

#[derive(Clone, Debug)]
pub struct Expression(Node);

/// Operators that follow each other are one node, so a tree is only as deep as its text is nested.
#[derive(Clone, Debug)]
enum Node {
    Constant(Value),
    Property { column: usize, name: String },
    Not(Box<Node>),
    Chain(Box<Node>, Vec<(Operator, Node)>),
    Exists(Box<Node>),
    Case(Box<[Node; 3]>),
    Call(&'static Function, Vec<Node>),
}

#[derive(Clone, Copy, Debug)]
enum Operator {
    Or,
    And,
    Equal,
    Unequal,
    Compare(fn(Ordering) -> bool),
    Arithmetic(fn(f64, f64) -> f64),
}

impl Expression {
    /// `column_of` is given the name of each property, without its `@`, and says where a row has it.
    pub fn parse(text: &[u8], column_of: &mut dyn FnMut(&[u8]) -> Result<usize, Error>) -> Result<Self, Error> {
        Self::with_parameters(text, &[], column_of)
    }

    pub(crate) fn with_parameters(text: &[u8], parameters: &Parameters, columns: &mut ColumnOf) -> Result<Self, Error> {
        parser::parse(text, parameters, columns).map(Self)
    }

    pub fn holds(&self, row: &[Value]) -> Result<bool, Error> {
        Ok(self.value(row, &mut Work::default())?.is_true())
    }

    pub(crate) fn value<'a>(&'a self, row: &'a [Value], work: &mut Work) -> Result<Cow<'a, Value>, Error> {
        self.0.value(row, work)
    }
}

impl Node {
    fn value<'a>(&'a self, row: &'a [Value], work: &mut Work) -> Result<Cow<'a, Value>, Error> {
        let value = match self {
            Self::Constant(value) => Cow::Borrowed(value),
            Self::Property { column, name } => match row.get(*column) {
                None | Some(Value::Missing) => return Err(Error::Missing(name.clone())),
                Some(value) => Cow::Borrowed(value),
            },
            Self::Not(inner) => Cow::Owned(Value::flag(!inner.value(row, work)?.is_true())),
            Self::Chain(first, rest) => {
                let mut left = first.value(row, work)?;
                for (operator, right) in rest {
                    left = Cow::Owned(operator.apply(&left, || right.value(row, work))?);
                }
                left
            }
            Self::Exists(inner) => Cow::Owned(Value::flag(match inner.value(row, work) {
                Err(Error::Missing(_)) => false,
                found => !found?.is_absent(),
            })),
            Self::Case(parts) => {
                let [condition, then, otherwise] = &**parts;
                let chosen = if condition.value(row, work)?.is_true() { then } else { otherwise };
                chosen.value(row, work)?
            }
            Self::Call(function, arguments) => {
                let arguments = arguments.iter().map(|node| node.value(row, work)).collect::<Result<Vec<_>, _>>()?;
                Cow::Owned(function.call(&arguments, work)?)
            }
        };
        work.add(value.memory())?;
        Ok(value)
    }
}

impl Operator {
    fn apply<'a>(self, left: &Value, right: impl FnOnce() -> Result<Cow<'a, Value>, Error>) -> Result<Value, Error> {
        Ok(match self {
            Self::Or => Value::flag(left.is_true() || right()?.is_true()),
            Self::And => Value::flag(left.is_true() && right()?.is_true()),
            Self::Equal => Value::flag(compare(left, &*right()?).is_some_and(Ordering::is_eq)),
            Self::Unequal => Value::flag(!compare(left, &*right()?).is_some_and(Ordering::is_eq)),
            Self::Compare(accepts) => Value::flag(accepts(compare(left, &*right()?).ok_or(Error::NotANumber)?)),
            Self::Arithmetic(compute) => {
                let (left, right) = left.number().zip(right()?.number()).ok_or(Error::NotANumber)?;
                Value::Number(compute(left, right))
            }
        })
    }
}

/// A string that meets a number is read as one. `None` if it is not one.
fn compare(left: &Value, right: &Value) -> Option<Ordering> {
    match (left, right) {
        (Value::Number(_), Value::Text(_)) => Some(left.order(&Value::Number(right.number()?))),
        (Value::Text(_), Value::Number(_)) => Some(Value::Number(left.number()?).order(right)),
        _ => Some(left.order(right)),
    }
}
