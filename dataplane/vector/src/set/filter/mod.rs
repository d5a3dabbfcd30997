//! The expressions of `VSIM ... FILTER`, over the top-level fields of an element's JSON attributes.
//!
//! An expression is compiled to steps for a stack, so neither compiling nor running it recurses.

mod fields;
mod parse;

use std::borrow::Cow;

use smallvec::SmallVec;

#[derive(Debug, PartialEq, Eq)]
pub enum FilterError {
    /// At this offset.
    Syntax(usize),
    /// It has more than [`Filter::MAX_STEPS`].
    TooLong,
}

#[derive(Clone, Debug)]
enum Value<'a> {
    Null,
    Number(f64),
    Text(Cow<'a, [u8]>),
    List(Cow<'a, [Value<'static>]>),
}

impl Value<'_> {
    fn borrowed(&self) -> Value<'_> {
        match self {
            Self::Null => Value::Null,
            Self::Number(number) => Value::Number(*number),
            Self::Text(text) => Value::Text(Cow::Borrowed(text)),
            Self::List(list) => Value::List(Cow::Borrowed(list)),
        }
    }

    /// Text that spells a number is that number. Anything else that is no number is 0.
    fn number(&self) -> f64 {
        let parse = |text: &[u8]| std::str::from_utf8(text.trim_ascii_start()).ok()?.parse().ok();
        match self {
            Self::Number(number) => *number,
            Self::Text(text) if text.len() < 256 => parse(text).unwrap_or(0.0),
            _ => 0.0,
        }
    }

    fn is_true(&self) -> bool {
        match self {
            Self::Null => false,
            Self::Number(number) => *number != 0.0,
            Self::Text(text) => !text.is_empty(),
            Self::List(_) => true,
        }
    }

    fn equals(&self, other: &Value) -> bool {
        match (self, other) {
            (Self::Text(a), Value::Text(b)) => a == b,
            (Self::Null, Value::Null) => true,
            (Self::Null, _) | (_, Value::Null) => false,
            _ => self.number() == other.number(),
        }
    }

    fn is_in(&self, other: &Value) -> bool {
        match (self, other) {
            (_, Value::List(list)) => {
                let number = Value::Number(self.number());
                let is_alike = |item: &Value| matches!((self, item), (Self::Text(_), Value::Text(_)) | (Self::Null, _));
                list.iter().any(|item| if is_alike(item) { self.equals(item) } else { number.equals(item) })
            }
            (Self::Text(part), Value::Text(whole)) => memchr::memmem::find(whole, part).is_some(),
            _ => false,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Operator {
    Or,
    And,
    Equal,
    Unequal,
    Less,
    AtMost,
    Greater,
    AtLeast,
    In,
    Add,
    Subtract,
    Multiply,
    Divide,
    Remainder,
    Power,
}

impl Operator {
    fn apply(self, a: &Value, b: &Value) -> f64 {
        match self {
            Self::Or => (a.is_true() || b.is_true()).into(),
            Self::And => (a.is_true() && b.is_true()).into(),
            Self::Equal => a.equals(b).into(),
            Self::Unequal => (!a.equals(b)).into(),
            Self::Less => (a.number() < b.number()).into(),
            Self::AtMost => (a.number() <= b.number()).into(),
            Self::Greater => (a.number() > b.number()).into(),
            Self::AtLeast => (a.number() >= b.number()).into(),
            Self::In => a.is_in(b).into(),
            Self::Add => a.number() + b.number(),
            Self::Subtract => a.number() - b.number(),
            Self::Multiply => a.number() * b.number(),
            Self::Divide => a.number() / b.number(),
            Self::Remainder => a.number() % b.number(),
            Self::Power => a.number().powf(b.number()),
        }
    }
}

#[derive(Debug)]
enum Step {
    Constant(Value<'static>),
    /// By its place among the filter's fields.
    Field(usize),
    Not,
    Binary(Operator),
}

#[derive(Debug)]
pub struct Filter {
    steps: Vec<Step>,
    /// In the order of their names.
    fields: Vec<String>,
    /// How often fields are named.
    mentions: usize,
    text_len: usize,
}

impl Filter {
    /// Operators, operands and brackets count, but not the items of a list.
    pub const MAX_STEPS: usize = 4096;

    /// The longest expression, in bytes.
    pub const MAX_LEN: usize = 1 << 20;

    pub fn parse(text: &[u8]) -> Result<Self, FilterError> {
        parse::parse(text)
    }

    /// A bound on the bytes that [`Filter::passes`] goes through.
    pub(super) fn cost(&self, attributes: &[u8]) -> usize {
        attributes.len().saturating_mul(self.mentions).saturating_add(self.text_len)
    }

    /// False if a field that it names is missing, or holds an object.
    pub fn passes(&self, attributes: &[u8]) -> bool {
        let Some(fields) = fields::read(attributes, &self.fields) else { return false };
        let mut stack = SmallVec::<[Value; 8]>::new();
        let pop = |stack: &mut SmallVec<_>| stack.pop().unwrap_or(Value::Null);
        for step in &self.steps {
            let value = match step {
                Step::Constant(value) => value.borrowed(),
                Step::Field(at) => fields[*at].borrowed(),
                Step::Not => Value::Number((!pop(&mut stack).is_true()).into()),
                Step::Binary(operator) => {
                    let right = pop(&mut stack);
                    Value::Number(operator.apply(&pop(&mut stack), &right))
                }
            };
            stack.push(value);
        }
        pop(&mut stack).is_true()
    }
}
