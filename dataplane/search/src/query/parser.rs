//! The structure of a query, and its text terms.
//!
//! From the second dialect on, `|` binds more loosely than a space, and `-`, `~` and `@field:` apply to one term. In the
//! first, a run of plain terms is a unit, `|` joins such units, and a space joins the rest.

use super::{
    Node, Probe, Proximity, Query, Word,
    scanner::{Parameters, Scanner},
};
use crate::{
    Definition, Error, Result,
    catalog::Synonyms,
    definition::FieldId,
    error::shown,
    text::{self, Language, Pattern},
};

const MOST_DEPTH: usize = 64;
const MOST_CLAUSES: usize = 4096;
const MOST_PATTERNS: usize = 32;
const LONGEST_PATTERN: usize = 256;
const LONGEST_QUERY: usize = 1 << 20;

/// What a query's meaning depends on beside its text.
pub struct Setting<'a> {
    pub definition: &'a Definition,
    pub synonyms: &'a Synonyms,
    pub parameters: &'a Parameters<'a>,
    pub dialect: usize,
    pub language: Language,
    pub is_verbatim: bool,
    pub keeps_stop_words: bool,
    pub proximity: Option<Proximity>,
    /// The fields in which a term is sought unless it names some.
    pub fields: Vec<FieldId>,
}

pub struct Parser<'a> {
    pub setting: &'a Setting<'a>,
    pub input: Scanner<'a>,
    pub words: Vec<Word>,
    pub probes: Vec<Probe>,
    /// Those that an enclosing `@field:` has named.
    pub fields: Option<Vec<FieldId>>,
    depth: usize,
    clauses: usize,
    patterns: usize,
}

pub fn parse<'a>(text: &'a [u8], setting: &'a Setting<'a>) -> Result<Query> {
    if text.len() > LONGEST_QUERY {
        return Err(too_much(LONGEST_QUERY, "bytes"));
    }
    let input = Scanner::new(text, (setting.dialect > 1).then_some(setting.parameters));
    let mut parser = Parser {
        setting,
        input,
        words: Vec::new(),
        probes: Vec::new(),
        fields: None,
        depth: 0,
        clauses: 0,
        patterns: 0,
    };
    let root = if parser.input.peek().is_some() { parser.expression()? } else { None };
    let nearest = (setting.dialect > 1 && parser.input.accept("=>")).then(|| parser.nearest()).transpose()?;
    if parser.input.peek().is_some() {
        return Err(parser.input.error());
    }
    Ok(Query { root: root.unwrap_or(Node::Nothing), words: parser.words, probes: parser.probes, nearest })
}

pub fn too_much(most: usize, what: &str) -> Error {
    Error::new(format_args!("The query has more than {most} {what}"))
}

/// A part that has only stop words is `None`, and counts as if it were not there.
type Part = Result<Option<Node>>;

fn joined(mut nodes: Vec<Node>, join: impl FnOnce(Vec<Node>) -> Node) -> Option<Node> {
    if nodes.len() > 1 { Some(join(nodes)) } else { nodes.pop() }
}

impl Parser<'_> {
    pub fn is_first_dialect(&self) -> bool {
        self.setting.dialect == 1
    }

    fn expression(&mut self) -> Part {
        if self.is_first_dialect() {
            self.all_of(|parser| parser.any_of(Self::operand))
        } else {
            self.any_of(|parser| parser.all_of(Self::operand))
        }
    }

    fn any_of(&mut self, part: fn(&mut Self) -> Part) -> Part {
        let mut nodes = Vec::from_iter(part(self)?);
        while self.input.peek() == Some(b'|') && self.input.accept("|") {
            nodes.extend(part(self)?);
        }
        Ok(joined(nodes, Node::Or))
    }

    fn all_of(&mut self, part: fn(&mut Self) -> Part) -> Part {
        let mut nodes = Vec::from_iter(part(self)?);
        while !matches!(self.input.peek(), None | Some(b'|' | b')' | b'=')) {
            nodes.extend(part(self)?);
        }
        Ok(joined(nodes, |nodes| Node::And(nodes, self.setting.proximity)))
    }

    /// With the operators in front of it and the attributes after it.
    pub fn operand(&mut self) -> Part {
        self.depth += 1;
        if self.depth > MOST_DEPTH {
            return Err(too_much(MOST_DEPTH, "levels of nesting"));
        }
        self.count_clause()?;
        let first_word = self.words.len();
        let mut node = self.bare_operand()?;
        while self.input.peek() == Some(b'=') && self.attributes(&mut node, first_word)? {}
        self.depth -= 1;
        Ok(node)
    }

    fn count_clause(&mut self) -> Result {
        self.clauses += 1;
        if self.clauses > MOST_CLAUSES { Err(too_much(MOST_CLAUSES, "clauses")) } else { Ok(()) }
    }

    fn bare_operand(&mut self) -> Part {
        let (first_word, next) = (self.words.len(), self.input.peek().ok_or_else(|| self.input.error())?);
        if let Some(text) = self.input.quoted() {
            return self.phrase(text);
        }
        if b"-~(@".contains(&next) {
            self.input.at += 1;
        }
        match next {
            b'-' => {
                let node = self.operand()?;
                self.words[first_word..].iter_mut().for_each(|word| word.is_excluded = true);
                Ok(node.map(|node| Node::Not(node.into())))
            }
            b'~' => Ok(self.operand()?.map(|node| Node::Optional(node.into()))),
            b'(' => {
                let node = self.expression()?;
                self.input.expect(")").map(|()| node)
            }
            b'@' => self.field_clause(),
            _ if let Some(node) = self.missing()? => Ok(Some(node)),
            _ if self.is_first_dialect() => {
                let mut nodes = Vec::from_iter(self.term()?);
                while self.input.peek().is_some() && self.input.is_at_term() {
                    self.count_clause()?;
                    nodes.extend(self.term()?);
                }
                Ok(joined(nodes, |nodes| Node::And(nodes, self.setting.proximity)))
            }
            _ => self.term(),
        }
    }

    /// A word, or a pattern of words.
    fn term(&mut self) -> Part {
        if let Some(pattern) = self.input.wildcard()? {
            return self.word(Pattern::Wildcard(text::term(&pattern).into()), false);
        }
        let edits = (0..3).take_while(|_| self.input.accept("%")).count();
        if edits > 0 {
            self.input.peek();
            let term = text::term(&self.input.word_or_parameter()?);
            (0..edits).try_for_each(|_| self.input.expect("%"))?;
            return self.word(Pattern::Fuzzy(term, edits), false);
        }
        let has_open_start = self.input.accept_here("*");
        if has_open_start && !self.input.is_at_term() {
            return match &self.fields {
                _ if self.is_first_dialect() && self.depth > 1 => Err(self.input.error()),
                Some(fields) => {
                    Ok(Some(Node::Or(fields.iter().map(|&it| Node::Not(Node::Missing(it).into())).collect())))
                }
                None => Ok(Some(Node::All)),
            };
        }
        let term = text::term(&self.input.word_or_parameter()?);
        match (has_open_start, self.input.accept_here("*")) {
            (false, false) if self.is_stop_word(&term) => Ok(None),
            (false, false) => self.word(Pattern::Exact(term.into()), !self.setting.is_verbatim),
            (false, true) => self.word(Pattern::Prefix(term.into()), false),
            (true, false) => self.word(Pattern::Suffix(term.into()), false),
            (true, true) => self.word(Pattern::Infix(term.into()), false),
        }
    }

    fn is_stop_word(&self, term: &str) -> bool {
        !self.setting.keeps_stop_words && self.setting.definition.stop_words.0.contains(term)
    }

    fn phrase(&mut self, text: &[u8]) -> Part {
        if text.is_empty() {
            return self.word(Pattern::Exact(Vec::new()), false);
        }
        let mut nodes = Vec::new();
        for (_, term) in text::words(text) {
            self.count_clause()?;
            if !self.is_stop_word(&term) {
                nodes.extend(self.word(Pattern::Exact(term.into()), false)?);
            }
        }
        Ok(joined(nodes, |nodes| Node::And(nodes, Some(Proximity { slop: 0, is_ordered: true }))))
    }

    fn word(&mut self, pattern: Pattern, is_expanded: bool) -> Part {
        let fields = self.fields.as_ref().unwrap_or(&self.setting.fields).clone();
        self.check_pattern(&pattern, &fields)?;
        let mut word = Word { fields, patterns: Vec::new(), stems: Vec::new(), weight: 1.0, is_excluded: false };
        if is_expanded {
            let term = text::term(pattern.start());
            let stem = self.setting.language.stem(&term);
            let groups = self.setting.synonyms.get(&term).into_iter().flatten();
            let mut synonyms: Vec<_> = groups.flat_map(|(_, terms)| terms.iter()).filter(|it| **it != term).collect();
            synonyms.sort_unstable();
            synonyms.dedup();
            word.stems.push(Pattern::Exact(text::marked(&stem)));
            word.stems.extend((stem != term).then(|| Pattern::Exact(stem.as_bytes().into())));
            for synonym in synonyms.into_iter().filter(|it| **it != stem) {
                self.count_clause()?;
                word.patterns.push(Pattern::Exact(synonym.as_bytes().into()));
            }
        }
        word.patterns.insert(0, pattern);
        self.words.push(word);
        Ok(Some(Node::Word(self.words.len() - 1)))
    }

    pub fn check_pattern(&mut self, pattern: &Pattern, fields: &[FieldId]) -> Result {
        let schema = &self.setting.definition.fields;
        let len = match pattern {
            Pattern::Exact(text) if text.is_empty() && !fields.iter().any(|&id| schema[id].has("INDEXEMPTY")) => {
                let names = Vec::from_iter(fields.iter().take(3).map(|&id| shown(&schema[id].name))).join(", ");
                return Err(Error::new(format_args!(
                    "Use `INDEXEMPTY` in field creation to query for an empty string in {names}"
                )));
            }
            Pattern::Exact(_) => return Ok(()),
            Pattern::Prefix(text) | Pattern::Suffix(text) | Pattern::Infix(text) | Pattern::Wildcard(text) => {
                text.len()
            }
            Pattern::Fuzzy(text, _) => text.len(),
        };
        self.patterns += 1;
        match (self.patterns, len) {
            (0..=MOST_PATTERNS, 0..=LONGEST_PATTERN) => Ok(()),
            (0..=MOST_PATTERNS, _) => Err(too_much(LONGEST_PATTERN, "bytes in a pattern")),
            _ => Err(too_much(MOST_PATTERNS, "prefixes, wildcards and fuzzy terms")),
        }
    }
}
