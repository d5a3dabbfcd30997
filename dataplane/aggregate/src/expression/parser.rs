//! From the text of an expression to its tree, by precedence climbing.

use std::cmp::Ordering;

use super::{ColumnOf, Node, Operator, Parameters, functions};
use crate::error::quoted;
use crate::limits::{EXPRESSION_BYTES, NESTING, PARAMETER_BYTES};
use crate::value::parse_number;
use crate::{Error, Value};

/// The one operator that groups to the right.
const POWER: u8 = 7;

/// Each with its precedence. One that begins another comes after it.
const OPERATORS: [(&str, u8, Operator); 14] = [
    ("||", 1, Operator::Or),
    ("&&", 2, Operator::And),
    ("==", 3, Operator::Equal),
    ("!=", 3, Operator::Unequal),
    ("<=", 4, Operator::Compare(Ordering::is_le)),
    (">=", 4, Operator::Compare(Ordering::is_ge)),
    ("<", 4, Operator::Compare(Ordering::is_lt)),
    (">", 4, Operator::Compare(Ordering::is_gt)),
    ("+", 5, Operator::Arithmetic(|a, b| a + b)),
    ("-", 5, Operator::Arithmetic(|a, b| a - b)),
    ("*", 6, TIMES),
    ("/", 6, Operator::Arithmetic(|a, b| if b == 0.0 { f64::NAN } else { a / b })),
    ("%", 6, Operator::Arithmetic(|a, b| a % b)),
    ("^", POWER, Operator::Arithmetic(f64::powf)),
];
const TIMES: Operator = Operator::Arithmetic(|a, b| a * b);

pub(super) fn parse(text: &[u8], parameters: &Parameters, column_of: &mut ColumnOf) -> Result<Node, Error> {
    EXPRESSION_BYTES.check(text.len())?;
    let mut parser = Parser { length: text.len(), rest: text, depth: 0, parameters, parameter_bytes: 0, column_of };
    let node = parser.operation(0)?;
    if parser.peek().is_some() { Err(parser.unexpected()) } else { Ok(node) }
}

struct Parser<'a, 'c> {
    length: usize,
    rest: &'a [u8],
    depth: usize,
    parameters: &'a Parameters,
    parameter_bytes: usize,
    column_of: &'a mut ColumnOf<'c>,
}

impl Parser<'_, '_> {
    /// An operand, and all that follows it with operators of at least this precedence.
    fn operation(&mut self, least: u8) -> Result<Node, Error> {
        let first = self.operand()?;
        let mut rest = Vec::new();
        while let Some((precedence, operator)) = self.operator(least) {
            let least = if precedence == POWER { POWER } else { precedence + 1 };
            rest.push((operator, self.nested(|parser| parser.operation(least))?));
        }
        Ok(if rest.is_empty() { first } else { Node::Chain(first.into(), rest) })
    }

    fn operator(&mut self, least: u8) -> Option<(u8, Operator)> {
        self.peek()?;
        let &(sign, precedence, operator) =
            OPERATORS.iter().find(|(sign, ..)| self.rest.starts_with(sign.as_bytes()))?;
        (precedence >= least).then(|| {
            self.rest = &self.rest[sign.len()..];
            (precedence, operator)
        })
    }

    fn operand(&mut self) -> Result<Node, Error> {
        if self.eat(b'(') {
            let inner = self.nested(|parser| parser.operation(0))?;
            return self.expect(b')').map(|()| inner);
        }
        if self.eat(b'!') {
            return Ok(Node::Not(self.nested(Self::operand)?.into()));
        }
        for (sign, factor) in [(b'-', -1.0), (b'+', 1.0)] {
            if self.eat(sign) {
                let factor = Node::Constant(Value::Number(factor));
                return Ok(Node::Chain(self.nested(Self::operand)?.into(), vec![(TIMES, factor)]));
            }
        }
        match self.peek() {
            Some(b'@') => self.property(),
            Some(b'$') => self.parameter(),
            Some(quote @ (b'"' | b'\'')) => self.string(quote),
            Some(b'0'..=b'9' | b'.') => self.number(),
            _ => self.symbol(),
        }
    }

    fn property(&mut self) -> Result<Node, Error> {
        self.expect(b'@')?;
        let name = self.name()?;
        Ok(Node::Property { column: (self.column_of)(&name)?, name: quoted(&name) })
    }

    fn parameter(&mut self) -> Result<Node, Error> {
        self.expect(b'$')?;
        let name = self.name()?;
        let found = self.parameters.iter().find(|(known, _)| *known == name);
        let (_, value) = found.ok_or_else(|| Error::UnknownParameter(quoted(&name)))?;
        self.parameter_bytes += value.len();
        PARAMETER_BYTES.check(self.parameter_bytes)?;
        Ok(Node::Constant(Value::Text(value.clone())))
    }

    fn string(&mut self, quote: u8) -> Result<Node, Error> {
        self.expect(quote)?;
        let text = self.unescaped(|byte| byte != quote);
        self.expect(quote).map(|()| Node::Constant(Value::Text(text)))
    }

    fn number(&mut self) -> Result<Node, Error> {
        let continues = |&at: &usize| match self.rest[at] {
            b'0'..=b'9' | b'.' | b'e' | b'E' => true,
            b'+' | b'-' => self.rest[..at].last().is_some_and(|before| before.eq_ignore_ascii_case(&b'e')),
            _ => false,
        };
        let (digits, rest) = self.rest.split_at((0..self.rest.len()).take_while(continues).count());
        let number = parse_number(digits).ok_or_else(|| self.unexpected())?;
        self.rest = rest;
        Ok(Node::Constant(Value::Number(number)))
    }

    fn symbol(&mut self) -> Result<Node, Error> {
        let name = self.name()?;
        if self.eat(b'(') {
            return functions::call(&name, self.nested(Self::arguments)?);
        }
        match &name.to_ascii_lowercase()[..] {
            b"inf" => Ok(Node::Constant(Value::Number(f64::INFINITY))),
            b"null" => Ok(Node::Constant(Value::Null)),
            _ => Err(Error::UnknownSymbol(quoted(&name))),
        }
    }

    fn arguments(&mut self) -> Result<Vec<Node>, Error> {
        let mut arguments = Vec::new();
        while !self.eat(b')') {
            if !arguments.is_empty() {
                self.expect(b',')?;
            }
            arguments.push(self.operation(0)?);
        }
        Ok(arguments)
    }

    fn name(&mut self) -> Result<Vec<u8>, Error> {
        let name = self.unescaped(|byte| byte.is_ascii_alphanumeric() || b"_.$".contains(&byte) || !byte.is_ascii());
        if name.is_empty() { Err(self.unexpected()) } else { Ok(name) }
    }

    /// Takes the bytes that belong, and any punctuation or space that has a backslash before it.
    fn unescaped(&mut self, belongs: impl Fn(u8) -> bool) -> Vec<u8> {
        let mut text = Vec::new();
        loop {
            let (byte, rest) = match self.rest {
                [b'\\', byte, rest @ ..] if byte.is_ascii_punctuation() || byte.is_ascii_whitespace() => (byte, rest),
                [byte, rest @ ..] if belongs(*byte) => (byte, rest),
                _ => return text,
            };
            text.push(*byte);
            self.rest = rest;
        }
    }

    fn nested<T>(&mut self, parse: impl FnOnce(&mut Self) -> Result<T, Error>) -> Result<T, Error> {
        self.depth += 1;
        NESTING.check(self.depth)?;
        let parsed = parse(self);
        self.depth -= 1;
        parsed
    }

    /// The next byte that is not a space.
    fn peek(&mut self) -> Option<u8> {
        self.rest = self.rest.trim_ascii_start();
        self.rest.first().copied()
    }

    fn eat(&mut self, byte: u8) -> bool {
        let found = self.peek() == Some(byte);
        self.rest = &self.rest[usize::from(found)..];
        found
    }

    fn expect(&mut self, byte: u8) -> Result<(), Error> {
        if self.eat(byte) { Ok(()) } else { Err(self.unexpected()) }
    }

    fn unexpected(&self) -> Error {
        Error::Syntax { offset: self.length - self.rest.len(), near: quoted(&self.rest[..self.rest.len().min(16)]) }
    }
}
