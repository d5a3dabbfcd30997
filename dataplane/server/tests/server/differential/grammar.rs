//! Draws requests from forms.
//!
//! A form is words, `<classes>` of the vocabulary, `[optional parts]` and `(groups)`, with `|` between alternatives. A
//! group is repeated a few times with `+`, with `#` after that number, and with `=` as often as the last such group.

use fastrand::Rng;

use super::vocabulary::{Argument, Vocabulary};

enum Item {
    Word(&'static str),
    Class(&'static str),
    Optional(Form),
    Group(Form, Option<char>),
}

/// Its alternatives.
pub struct Form(Vec<Vec<Item>>);

impl Form {
    pub fn parse(mut text: &'static str) -> Self {
        Self::parse_part(&mut text)
    }

    fn parse_part(text: &mut &'static str) -> Self {
        let mut alternatives = vec![Vec::new()];
        loop {
            *text = text.trim_start();
            let len = text.find([' ', '[', ']', '(', ')']).unwrap_or(text.len()).max(1).min(text.len());
            let token;
            (token, *text) = text.split_at(len);
            let item = match token {
                "" | "]" | ")" => return Self(alternatives),
                "|" => {
                    alternatives.push(Vec::new());
                    continue;
                }
                "[" => Item::Optional(Self::parse_part(text)),
                "(" => {
                    let form = Self::parse_part(text);
                    let repeat = text.chars().next().filter(|mark| "+#=".contains(*mark));
                    *text = &text[usize::from(repeat.is_some())..];
                    Item::Group(form, repeat)
                }
                _ => {
                    token.strip_prefix('<').map_or(Item::Word(token), |class| Item::Class(class.trim_end_matches('>')))
                }
            };
            alternatives.last_mut().unwrap().push(item);
        }
    }

    pub fn draw(&self, rng: &mut Rng, vocabulary: &mut Vocabulary) -> Vec<Argument> {
        let mut drawing = Drawing { rng, vocabulary, repeats: 1, arguments: Vec::new() };
        drawing.add(self);
        drawing.arguments
    }
}

struct Drawing<'a> {
    rng: &'a mut Rng,
    vocabulary: &'a mut Vocabulary,
    repeats: usize,
    arguments: Vec<Argument>,
}

impl Drawing<'_> {
    fn add(&mut self, form: &Form) {
        for item in &form.0[self.rng.usize(..form.0.len())] {
            match item {
                Item::Word(word) if self.rng.u8(..8) == 0 => self.arguments.push(word.to_lowercase().into()),
                Item::Word(word) => self.arguments.push(word.to_string().into()),
                Item::Class(class) => self.arguments.push(self.vocabulary.draw(class, self.rng)),
                Item::Optional(_) if self.rng.u8(..5) < 3 => {}
                Item::Optional(form) | Item::Group(form, None) => self.add(form),
                Item::Group(form, Some(mark)) => {
                    let repeats = if *mark == '=' { self.repeats } else { [1, 1, 2, 2, 3, 4, 7][self.rng.usize(..7)] };
                    if *mark == '#' {
                        self.arguments.push(repeats.to_string().into());
                    }
                    (0..repeats).for_each(|_| self.add(form));
                    self.repeats = repeats;
                }
            }
        }
    }
}
