//! Compiles a filter by the shunting-yard method.

use std::collections::BTreeSet;

use super::{Filter, FilterError, Operator, Step, Value};

/// With how tightly each binds. One that begins another comes after it.
const OPERATORS: &[(&str, Operator, u8)] = &[
    ("||", Operator::Or, 0),
    ("or", Operator::Or, 0),
    ("&&", Operator::And, 1),
    ("and", Operator::And, 1),
    ("==", Operator::Equal, 2),
    ("!=", Operator::Unequal, 2),
    ("<=", Operator::AtMost, 2),
    (">=", Operator::AtLeast, 2),
    ("<", Operator::Less, 2),
    (">", Operator::Greater, 2),
    ("in", Operator::In, 2),
    ("+", Operator::Add, 3),
    ("-", Operator::Subtract, 3),
    ("**", Operator::Power, 5),
    ("*", Operator::Multiply, 4),
    ("/", Operator::Divide, 4),
    ("%", Operator::Remainder, 4),
];

/// What waits for its right-hand side.
enum Pending {
    Bracket,
    Not,
    Binary(Operator, u8),
}

struct Parser<'a> {
    text: &'a [u8],
    at: usize,
    steps: Vec<Step>,
    pending: Vec<Pending>,
    /// The name in each step that has one, in order.
    mentions: Vec<String>,
}

pub fn parse(text: &[u8]) -> Result<Filter, FilterError> {
    if text.len() > Filter::MAX_LEN {
        return Err(FilterError::TooLong);
    }
    let mut parser = Parser { text, at: 0, steps: Vec::new(), pending: Vec::new(), mentions: Vec::new() };
    parser.expression()?;
    let Parser { mut steps, mentions, .. } = parser;
    let fields: Vec<String> = mentions.iter().collect::<BTreeSet<_>>().into_iter().cloned().collect();
    for step in &mut steps {
        if let Step::Field(at) = step {
            *at = fields.partition_point(|field| *field < mentions[*at]);
        }
    }
    Ok(Filter { steps, fields, mentions: mentions.len(), text_len: text.len() })
}

impl Parser<'_> {
    fn expression(&mut self) -> Result<(), FilterError> {
        loop {
            if self.steps.len() + self.pending.len() >= Filter::MAX_STEPS {
                return Err(FilterError::TooLong);
            } else if self.accept("(") {
                self.pending.push(Pending::Bracket);
                continue;
            } else if self.accept("!") || self.accept("not") {
                self.pending.push(Pending::Not);
                continue;
            }
            let operand = self.operand().ok_or_else(|| self.error())?;
            self.steps.push(operand);
            while self.accept(")") {
                self.settle(0);
                self.pending.pop().ok_or(FilterError::Syntax(self.at - 1))?;
            }
            if self.at == self.text.len() {
                self.settle(0);
                return if self.pending.is_empty() { Ok(()) } else { Err(self.error()) };
            }
            let &(_, operator, binding) =
                OPERATORS.iter().find(|(text, ..)| self.accept(text)).ok_or_else(|| self.error())?;
            // Powers group to the right.
            self.settle(binding + u8::from(operator == Operator::Power));
            self.pending.push(Pending::Binary(operator, binding));
        }
    }

    /// An expression that ends too soon is quoted whole.
    fn error(&self) -> FilterError {
        FilterError::Syntax(if self.at < self.text.len() { self.at } else { 0 })
    }

    /// Turns into steps the pending operators that bind at least this tightly, as far back as a bracket.
    fn settle(&mut self, least: u8) {
        loop {
            self.steps.push(match self.pending.last() {
                Some(Pending::Not) => Step::Not,
                Some(&Pending::Binary(operator, binding)) if binding >= least => Step::Binary(operator),
                _ => return,
            });
            self.pending.pop();
        }
    }

    /// Passes over spaces, and then over `token` if it is next.
    fn accept(&mut self, token: &str) -> bool {
        self.take_while(|byte| byte.is_ascii_whitespace());
        let is_next = self.text[self.at..].starts_with(token.as_bytes());
        self.at += if is_next { token.len() } else { 0 };
        is_next
    }

    fn take_while(&mut self, mut belongs: impl FnMut(u8) -> bool) -> &[u8] {
        let start = self.at;
        self.at += self.text[start..].iter().take_while(|&&byte| belongs(byte)).count();
        &self.text[start..self.at]
    }

    fn operand(&mut self) -> Option<Step> {
        if self.accept(".") {
            let name = self.take_while(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte));
            let name = String::from_utf8_lossy(name).into_owned();
            self.mentions.push(name);
            return Some(Step::Field(self.mentions.len() - 1));
        }
        if !self.accept("[") {
            return self.scalar().map(Step::Constant);
        }
        let mut items = Vec::new();
        while !self.accept("]") {
            items.push(self.scalar()?);
            if !self.accept(",") {
                self.accept("]").then_some(())?;
                break;
            }
        }
        Some(Step::Constant(Value::List(items.into())))
    }

    fn scalar(&mut self) -> Option<Value<'static>> {
        let words = [("null", Value::Null), ("true", Value::Number(1.0)), ("false", Value::Number(0.0))];
        if let Some((_, value)) = words.into_iter().find(|(word, _)| self.accept(word)) {
            return Some(value);
        }
        let start = self.at;
        let value = match *self.text.get(start)? {
            quote @ (b'"' | b'\'') => self.quoted(quote),
            b'-' | b'0'..=b'9' => self.number(),
            _ => None,
        };
        self.at = if value.is_some() { self.at } else { start };
        value
    }

    /// A backslash keeps a quote from ending the text, and stays in it.
    fn quoted(&mut self, quote: u8) -> Option<Value<'static>> {
        self.at += 1;
        let mut is_escaped = false;
        let text = self.take_while(|byte| {
            let goes_on = is_escaped || byte != quote;
            is_escaped = !is_escaped && byte == b'\\';
            goes_on
        });
        let text = text.to_vec();
        self.text.get(self.at)?;
        self.at += 1;
        Some(Value::Text(text.into()))
    }

    fn number(&mut self) -> Option<Value<'static>> {
        let mut may_be_sign = true;
        let text = self.take_while(|byte| {
            let belongs = byte.is_ascii_digit() || b".eE".contains(&byte) || may_be_sign && b"+-".contains(&byte);
            may_be_sign = b"eE".contains(&byte);
            belongs
        });
        std::str::from_utf8(text).ok()?.parse().ok().map(Value::Number)
    }
}
