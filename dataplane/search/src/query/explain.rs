//! FT.EXPLAIN: a query as a tree, with one node on each line.

use super::{Node, Proximity, Query, Word};
use crate::{
    Definition,
    definition::FieldId,
    text::{Pattern, STEM},
};

struct Tree<'a> {
    query: &'a Query,
    definition: &'a Definition,
    lines: Vec<String>,
    depth: usize,
}

impl Query {
    pub fn explain(&self, definition: &Definition) -> Vec<String> {
        let mut tree = Tree { query: self, definition, lines: Vec::new(), depth: 0 };
        let Some(nearest) = self.nearest else {
            tree.node(&self.root);
            return tree.lines;
        };
        let probe = &self.probes[nearest.probe];
        let (field, name) = (tree.name(probe.field), plain(probe.name.as_deref().unwrap_or_default()));
        tree.block("VECTOR {", |tree| tree.node(&self.root));
        tree.lines.pop();
        tree.line(format!("}} => {{K={} nearest vectors in vector index associated with field @{field}, yields distance as `{name}`}}", nearest.count));
        tree.lines
    }
}

fn plain(text: &[u8]) -> String {
    String::from_utf8_lossy(text).replace(char::is_control, " ")
}

fn describe(pattern: &Pattern) -> String {
    match pattern {
        Pattern::Exact(text) => {
            text.strip_prefix(&[STEM]).map_or_else(|| plain(text), |stem| format!("+{}", plain(stem)))
        }
        Pattern::Prefix(text) => format!("PREFIX{{{}*}}", plain(text)),
        Pattern::Suffix(text) => format!("SUFFIX{{*{}}}", plain(text)),
        Pattern::Infix(text) => format!("INFIX{{*{}*}}", plain(text)),
        Pattern::Wildcard(text) => format!("WILDCARD{{{}}}", plain(text)),
        Pattern::Fuzzy(text, _) => format!("FUZZY{{{}}}", plain(text.as_bytes())),
    }
}

impl Tree<'_> {
    fn name(&self, field: FieldId) -> String {
        crate::error::shown(&self.definition.fields[field].name)
    }

    fn line(&mut self, text: impl AsRef<str>) {
        self.lines.push("  ".repeat(self.depth) + text.as_ref());
    }

    fn block(&mut self, opening: &str, body: impl FnOnce(&mut Self)) {
        self.line(opening);
        self.depth += 1;
        body(self);
        self.depth -= 1;
        self.line("}");
    }

    fn list(&mut self, opening: &str, nodes: &[Node]) {
        self.block(opening, |tree| nodes.iter().for_each(|node| tree.node(node)));
    }

    fn node(&mut self, node: &Node) {
        match node {
            Node::All => self.line("<WILDCARD>"),
            Node::Nothing => self.line("<empty>"),
            Node::Word(word) => self.word(&self.query.words[*word]),
            Node::Tags(field, tags) => {
                self.block(&format!("TAG:@{} {{", self.name(*field)), |tree| {
                    tags.iter().for_each(|tag| tree.line(describe(tag)))
                });
            }
            Node::Range(field, range) => {
                self.line(format!("NUMERIC {{{:.6} <= @{} <= {:.6}}}", range.start(), self.name(*field), range.end()))
            }
            Node::Circle(field, circle) => {
                let (name, centre) = (self.name(*field), circle.centre);
                self.line(format!(
                    "GEO {name}:{{{:.6},{:.6} --> {:.6} m}}",
                    centre.longitude, centre.latitude, circle.metres
                ));
            }
            Node::Near(probe, radius) => {
                let name = self.name(self.query.probes[*probe].field);
                self.line(format!("VECTOR {{Vectors that are within {radius} distance radius in vector index associated with field @{name}}}"));
            }
            Node::Missing(field) => self.line(format!("ISMISSING{{{}}}", self.name(*field))),
            Node::Keys(keys) => self.block("IDS {", |tree| keys.iter().for_each(|key| tree.line(plain(key)))),
            Node::And(nodes, Some(Proximity { slop: 0, is_ordered: true })) => self.list("EXACT {", nodes),
            Node::And(nodes, _) => self.list("INTERSECT {", nodes),
            Node::Or(nodes) => self.list("UNION {", nodes),
            Node::Not(node) => self.block("NOT{", |tree| tree.node(node)),
            Node::Optional(node) => self.block("OPTIONAL{", |tree| tree.node(node)),
        }
    }

    fn word(&mut self, word: &Word) {
        let is_everywhere = word.fields.len() == self.definition.fields.iter().filter(|it| it.is_text()).count();
        let names = || Vec::from_iter(word.fields.iter().take(32).map(|&field| self.name(field))).join("|");
        let scope = if is_everywhere { String::new() } else { format!("@{}:", names()) };
        let written = format!("{scope}{}", describe(&word.patterns[0]));
        if word.stems.is_empty() {
            return self.line(written);
        }
        self.block(&format!("{scope}UNION {{"), |tree| {
            tree.line(written);
            word.stems
                .iter()
                .chain(&word.patterns[1..])
                .for_each(|it| tree.line(format!("{scope}{}(expanded)", describe(it))));
        });
    }
}
