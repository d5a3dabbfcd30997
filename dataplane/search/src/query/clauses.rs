//! The parts of a query that name a field, KNN, and the attributes in `=>{…}`.

use std::borrow::Cow;

use redshank_resp::number::parse_double;

use super::{
    Circle, Nearest, Node, Probe, Proximity, bound, excluding,
    parser::{Parser, too_much},
    range,
};
use crate::{
    Error, Result,
    definition::{Field, FieldId, FieldType},
    error::shown,
    text::{self, Pattern},
    words::{Words, bad_argument, upper},
};

const MOST_PROBES: usize = 16;

type Attributes = Vec<(String, Vec<u8>)>;

fn wrong_type(field: &Field, wanted: &str) -> Error {
    Error::new(format_args!(
        "Syntax error: Expected a {wanted} field, and `{}` is {}",
        shown(&field.name),
        field.kind.name()
    ))
}

impl<'a> Parser<'a> {
    /// The name after an `@`. The first dialect finds nothing in a field that the schema lacks, and the others refuse it.
    fn field(&mut self) -> Result<Option<(FieldId, &'a Field)>> {
        let (at, name) = (self.input.at, self.input.word()?);
        match self.setting.definition.field(&name) {
            None if !self.is_first_dialect() => {
                Err(Error::new(format_args!("Unknown field at offset {} near {}", at.saturating_sub(1), shown(&name))))
            }
            found => Ok(found),
        }
    }

    /// What follows an `@`.
    pub fn field_clause(&mut self) -> Result<Option<Node>> {
        let mut named = vec![self.field()?];
        while self.input.accept("|") {
            self.input.peek();
            self.input.accept_here("@");
            named.push(self.field()?);
        }
        if self.fields.is_some() && !self.is_first_dialect() {
            return Err(self.input.error());
        }
        if let [Some((id, field))] = named[..]
            && let Some(node) = self.comparison(id, field)?
        {
            return Ok(Some(node));
        }
        self.input.expect(":")?;
        let node = match (self.input.peek(), &named[..]) {
            (Some(b'{' | b'['), [None]) => {
                self.input.until(b"]}");
                self.input.accept_here("]").then_some(()).map_or_else(|| self.input.expect("}"), Ok)?;
                Node::Nothing
            }
            (Some(b'{'), &[Some((id, field))]) => self.tags(id, field)?,
            (Some(b'['), &[Some((id, field))]) => self.brackets(id, field)?,
            _ => return self.text_clause(named.into_iter().flatten().collect()),
        };
        Ok(Some(node))
    }

    fn text_clause(&mut self, named: Vec<(FieldId, &Field)>) -> Result<Option<Node>> {
        if let Some((_, field)) = named.iter().find(|(_, field)| !field.is_text() && !self.is_first_dialect()) {
            return Err(wrong_type(field, "TEXT"));
        }
        let allowed = self.fields.as_ref().unwrap_or(&self.setting.fields);
        let fields = allowed.iter().copied().filter(|id| named.iter().any(|it| it.0 == *id)).collect();
        let outer = self.fields.replace(fields);
        let node = self.operand()?;
        self.fields = outer;
        Ok(node)
    }

    fn number(&mut self) -> Result<f64> {
        parse_double(&self.input.value()?).ok_or_else(|| self.input.error())
    }

    fn comparison(&mut self, id: FieldId, field: &Field) -> Result<Option<Node>> {
        let operators = ["==", "!=", ">=", "<=", ">", "<"];
        let Some(operator) = operators.into_iter().find(|it| !self.is_first_dialect() && self.input.accept(it)) else {
            return Ok(None);
        };
        if !matches!(field.kind, FieldType::Numeric) {
            return Err(wrong_type(field, "NUMERIC"));
        }
        let number = self.number()?;
        Ok(Some(match operator {
            "==" => range(id, number, number),
            "!=" => Node::Not(range(id, number, number).into()),
            ">=" => range(id, number, f64::INFINITY),
            "<=" => range(id, f64::NEG_INFINITY, number),
            ">" => range(id, excluding(number, false), f64::INFINITY),
            _ => range(id, f64::NEG_INFINITY, excluding(number, true)),
        }))
    }

    fn tags(&mut self, id: FieldId, field: &Field) -> Result<Node> {
        if !matches!(field.kind, FieldType::Tag { .. }) && !self.is_first_dialect() {
            return Err(wrong_type(field, "TAG"));
        }
        self.input.expect("{")?;
        let mut patterns = Vec::new();
        while patterns.is_empty() || self.input.accept("|") {
            let pattern = self.tag(field.has("CASESENSITIVE"))?;
            self.check_pattern(&pattern, &[id])?;
            patterns.push(pattern);
        }
        self.input.expect("}")?;
        Ok(if field.is_text() { Node::Nothing } else { Node::Tags(id, patterns) })
    }

    fn tag(&mut self, keeps_case: bool) -> Result<Pattern> {
        let cased = |text: &[u8]| if keeps_case { text.to_vec() } else { text::lower(text).into_owned() };
        self.input.accept("");
        if let Some(pattern) = self.input.wildcard()? {
            return Ok(Pattern::Wildcard(cased(&pattern)));
        }
        let has_open_start = self.input.accept_here("*");
        let is_parameter = !self.is_first_dialect() && self.input.rest().starts_with(b"$");
        let tag = match self.input.quoted() {
            Some(text) => text::unescaped(text),
            None if is_parameter => self.input.word_or_parameter()?,
            None => {
                let text = self.input.until(b"|{}*");
                // A space at the end belongs to the tag only if it is escaped.
                let (trimmed, tag) = (text.trim_ascii_end(), text::unescaped(text));
                let is_escaped = trimmed.iter().rev().take_while(|&&byte| byte == b'\\').count() % 2 == 1;
                let spaces = (text.len() - trimmed.len()).saturating_sub(usize::from(is_escaped));
                Some(Cow::from(tag[..tag.len() - spaces].to_vec()))
                    .filter(|it| !it.is_empty())
                    .ok_or_else(|| self.input.error())?
            }
        };
        let form = match (has_open_start, self.input.accept_here("*")) {
            (false, false) => Pattern::Exact,
            (false, true) => Pattern::Prefix,
            (true, false) => Pattern::Suffix,
            (true, true) => Pattern::Infix,
        };
        Ok(form(cased(&tag)))
    }

    fn brackets(&mut self, id: FieldId, field: &Field) -> Result<Node> {
        self.input.expect("[")?;
        if !self.is_first_dialect() && self.input.accept_word("VECTOR_RANGE") {
            let radius = Some(self.number()?)
                .filter(|it| *it >= 0.0)
                .ok_or_else(|| bad_argument("VECTOR_RANGE", "The radius is negative"))?;
            let probe = self.probe(id, field)?;
            return self.input.expect("]").map(|()| Node::Near(probe, radius));
        }
        let mut values = Vec::new();
        while values.len() <= 4 && !self.input.accept("]") {
            let opening: &[u8] = if self.input.accept("(") { b"(" } else { b"" };
            values.push([opening, &self.input.value()?].concat());
            self.input.accept(",");
        }
        let bounded =
            |least, most| bound(least, false).zip(bound(most, true)).map(|(least, most)| range(id, least, most));
        match (field.kind, &values[..]) {
            (FieldType::Numeric, [only]) if !only.starts_with(b"(") => {
                bounded(only, only).ok_or_else(|| self.input.error())
            }
            (FieldType::Numeric, [least, most]) => bounded(least, most).ok_or_else(|| self.input.error()),
            (FieldType::Geo, [longitude, latitude, radius, unit]) => {
                Ok(Node::Circle(id, Circle::parse([longitude, latitude, radius, unit])?))
            }
            (FieldType::Numeric | FieldType::Geo, _) => Err(self.input.error()),
            _ => Err(wrong_type(field, "NUMERIC or GEO")),
        }
    }

    /// `ismissing(@field)`, if that comes next.
    pub fn missing(&mut self) -> Result<Option<Node>> {
        let start = self.input.at;
        if self.is_first_dialect()
            || !(self.input.accept_word("ismissing") && self.input.accept("(") && self.input.accept("@"))
        {
            self.input.at = start;
            return Ok(None);
        }
        let (id, field) = self.field()?.ok_or_else(|| self.input.error())?;
        if !field.has("INDEXMISSING") {
            return Err(Error::new(format_args!(
                "'ismissing' requires field '{}' to be defined with 'INDEXMISSING'",
                shown(&field.name)
            )));
        }
        self.input.expect(")").map(|()| Some(Node::Missing(id)))
    }

    /// Takes the parameter that has a vector.
    fn probe(&mut self, id: FieldId, field: &Field) -> Result<usize> {
        let FieldType::Vector(kind) = field.kind else { return Err(wrong_type(field, "VECTOR")) };
        self.input.accept("");
        let vector = self.input.parameter()?.ok_or_else(|| self.input.error())?;
        if vector.len() != kind.space.size() {
            return Err(Error::new(format_args!(
                "Error parsing vector similarity query: query vector blob size ({}) does not match index's expected size ({}).",
                vector.len(),
                kind.space.size()
            )));
        }
        if self.probes.len() == MOST_PROBES {
            return Err(too_much(MOST_PROBES, "vectors"));
        }
        self.probes.push(Probe {
            field: id,
            vector: vector.into(),
            name: None,
            ef: kind.ef_runtime,
            epsilon: kind.epsilon,
        });
        Ok(self.probes.len() - 1)
    }

    fn set_probe_option(&mut self, probe: usize, name: &str, value: &[u8]) -> Result {
        let is_taken = self.probes.iter().any(|it| it.name.as_deref() == Some(value));
        let (probe, values) = (&mut self.probes[probe], [value]);
        match name {
            "AS" | "YIELD_DISTANCE_AS" if is_taken && probe.name.as_deref() != Some(value) => {
                return Err(Error::new(format_args!("Property `{}` specified more than once", shown(value))));
            }
            "AS" | "YIELD_DISTANCE_AS" => probe.name = Some(value.into()),
            "EF_RUNTIME" => probe.ef = Words(&values).count_in(name, 1..=1_000_000)?,
            "EPSILON" => probe.epsilon = Words(&values).number_in(name, 0.0..=1e9)?,
            // These say how Redis is to find the same neighbours.
            "BATCH_SIZE" => _ = Words(&values).count(name)?,
            "HYBRID_POLICY" if matches!(&*upper(value), "BATCHES" | "ADHOC_BF") => {}
            "SHARD_K_RATIO" => _ = Words(&values).number_in(name, 0.0..=1.0)?,
            _ => return Err(Error::unsupported(format_args!("The vector option `{name} {}`", shown(value)))),
        }
        Ok(())
    }

    /// What follows the `=>` of a KNN query.
    pub fn nearest(&mut self) -> Result<Nearest> {
        self.input.expect("[")?;
        self.input.accept_word("KNN").then_some(()).ok_or_else(|| self.input.error())?;
        let count = Words(&[&self.input.value()?]).count("KNN")?;
        self.input.expect("@")?;
        let (id, field) = self.field()?.ok_or_else(|| self.input.error())?;
        let probe = self.probe(id, field)?;
        self.probes[probe].name = Some([b"__", &field.name[..], b"_score"].concat());
        while !self.input.accept("]") {
            let (name, value) = (upper(&self.input.value()?), self.input.value()?);
            self.set_probe_option(probe, &name, &value)?;
        }
        for (name, value) in self.attribute_list()?.unwrap_or_default() {
            self.set_probe_option(probe, &name, &value)?;
        }
        Ok(Nearest { probe, count })
    }

    /// The names, in upper case, and the values of an `=>{…}`, if one comes next.
    fn attribute_list(&mut self) -> Result<Option<Attributes>> {
        let (start, mut list) = (self.input.at, Vec::new());
        if !(self.input.accept("=>") && self.input.accept("{")) {
            self.input.at = start;
            return Ok(None);
        }
        while !self.input.accept("}") {
            self.input.expect("$")?;
            let name = upper(&self.input.word()?);
            self.input.expect(":")?;
            list.push((name, self.input.value()?.into_owned()));
            self.input.accept(";");
            if list.len() > 16 {
                return Err(too_much(16, "attributes in a clause"));
            }
        }
        Ok(Some(list))
    }

    /// Applies an `=>{…}` to a node, whose words begin at `first_word`, and tells whether one came next.
    pub fn attributes(&mut self, node: &mut Option<Node>, first_word: usize) -> Result<bool> {
        let Some(list) = self.attribute_list()? else { return Ok(false) };
        let (mut slop, mut is_ordered) = (None, None);
        for (name, value) in list {
            match (&*name, &*upper(&value), &*node) {
                ("WEIGHT", ..) => {
                    let weight = Words(&[&value]).number_in(&name, 0.0..=1e9)?;
                    self.words[first_word..].iter_mut().for_each(|word| word.weight = (word.weight * weight).min(1e18));
                }
                ("SLOP", "-1", _) => slop = Some(u32::MAX),
                ("SLOP", ..) => slop = Some(Words(&[&value]).count_in(&name, 0..=u32::MAX as usize)? as u32),
                ("INORDER", truth @ ("TRUE" | "FALSE"), _) => is_ordered = Some(truth == "TRUE"),
                ("PHONETIC", "FALSE", _) => {}
                (_, _, &Some(Node::Near(probe, _))) => self.set_probe_option(probe, &name, &value)?,
                _ => return Err(Error::unsupported(format_args!("The attribute `${name}: {}`", shown(&value)))),
            }
        }
        if let (Some(Node::And(_, proximity)), true) = (node, slop.is_some() || is_ordered.is_some()) {
            let old = proximity.unwrap_or(Proximity { slop: u32::MAX, is_ordered: false });
            let new = Proximity { slop: slop.unwrap_or(old.slop), is_ordered: is_ordered.unwrap_or(old.is_ordered) };
            *proximity = Some(new).filter(|it| it.is_ordered || it.slop < u32::MAX);
        }
        Ok(true)
    }
}
