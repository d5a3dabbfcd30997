//! The rows that a pipeline gave, and the reply that carries them.

use indexmap::IndexSet;
use redshank_resp::Reply;

use crate::run::Row;
use crate::{Value, number_text};

pub struct Results {
    names: IndexSet<Vec<u8>>,
    rows: std::vec::IntoIter<Row>,
    /// How many rows there were before the last SORTBY or LIMIT cut them, as far as it read.
    total: usize,
    memory: usize,
}

impl Results {
    pub(crate) fn new(names: IndexSet<Vec<u8>>, rows: Vec<Row>, total: usize) -> Self {
        let memory = rows.iter().map(Row::memory).chain(names.iter().map(Vec::len)).sum();
        Self { names, rows: rows.into_iter(), total, memory }
    }

    pub fn remaining(&self) -> usize {
        self.rows.len()
    }

    pub fn memory(&self) -> usize {
        self.memory
    }

    /// Writes up to `count` more rows as one whole FT.AGGREGATE reply. Only RESP3 has a place for warnings.
    pub fn write(&mut self, count: usize, warnings: &[&str], out: &mut Reply) {
        let count = count.min(self.remaining());
        if out.is_resp3() {
            out.map(5);
            out.status("attributes");
            out.array(0);
            out.status("format");
            out.status("STRING");
            out.status("results");
            out.array(count);
        } else {
            out.array(count + 1);
            out.count(self.total);
        }
        for row in self.rows.by_ref().take(count) {
            self.memory -= row.memory();
            write_row(&self.names, &row, out);
        }
        if out.is_resp3() {
            out.status("total_results");
            out.count(self.total);
            out.status("warning");
            out.array(warnings.len());
            warnings.iter().for_each(|warning| out.status(warning));
        }
    }
}

/// Missing values are left out, and a column hides the pair of `LOAD *` that has its name.
fn write_row(names: &IndexSet<Vec<u8>>, row: &Row, out: &mut Reply) {
    let is_there = |value: &Value| !matches!(value, Value::Missing);
    let columns = names.iter().zip(&row.values).filter(|(_, value)| is_there(value));
    let is_hidden = |name| names.get_index_of(name).and_then(|column| row.values.get(column)).is_some_and(is_there);
    let pairs = row.all.iter().filter(|(name, _)| !is_hidden(name));
    if out.is_resp3() {
        out.map(2);
        out.status("extra_attributes");
    }
    out.map(columns.clone().count() + pairs.clone().count());
    for (name, value) in columns {
        out.bulk(name);
        write_value(value, out);
    }
    for (name, value) in pairs {
        out.bulk(name);
        out.bulk(value);
    }
    if out.is_resp3() {
        out.status("values");
        out.array(0);
    }
}

fn write_value(value: &Value, out: &mut Reply) {
    match value {
        Value::Missing | Value::Null => out.null(),
        Value::Number(number) => out.bulk(number_text(*number)),
        Value::Text(text) => out.bulk(text),
        Value::List(items) => {
            out.array(items.len());
            items.iter().for_each(|item| write_value(item, out));
        }
    }
}
