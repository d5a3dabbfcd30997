//! The list of an AOF's files: lines such as `file appendonly.aof.1.base.rdb seq 1 type b`.

use redshank_resp::{number::parse_int, words};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Part {
    /// A file in the manifest's own folder.
    pub name: String,
    pub sequence: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Manifest {
    pub base: Option<Part>,
    /// What was logged after the base, in order.
    pub increments: Vec<Part>,
    /// Files that a rewrite has replaced, and that can be removed.
    pub history: Vec<Part>,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line}: {cause}")]
pub struct ManifestError {
    pub line: usize,
    pub cause: &'static str,
}

impl Manifest {
    pub fn parse(text: &[u8]) -> Result<Self, ManifestError> {
        let mut manifest = Self::default();
        for (index, line) in text.split_inclusive(|&byte| byte == b'\n').enumerate() {
            if !matches!(line.trim_ascii(), [] | [b'#', ..]) {
                manifest.add(line).map_err(|cause| ManifestError { line: index + 1, cause })?;
            }
        }
        if manifest.parts().count() == 0 {
            Err(ManifestError { line: 1, cause: "it lists no file" })
        } else {
            Ok(manifest)
        }
    }

    fn add(&mut self, line: &[u8]) -> Result<(), &'static str> {
        let words = words::split(line).map_err(|_| "a quote is not closed")?;
        let value = |key: &str| {
            words.chunks_exact(2).find(|pair| pair[0].eq_ignore_ascii_case(key.as_bytes())).map(|pair| &pair[1][..])
        };
        let name =
            str::from_utf8(value("file").ok_or("it names no file")?).map_err(|_| "the file's name is not UTF-8")?;
        if name.contains(['/', '\\', '\0']) || matches!(name, "" | "." | "..") {
            return Err("the file must be a name, not a path");
        }
        let sequence = value("seq").and_then(parse_int).and_then(|number| u64::try_from(number).ok());
        let part = Part { name: name.into(), sequence: sequence.ok_or("it has no sequence number")? };
        match value("type") {
            Some(b"b") if self.base.is_some() => return Err("it is a second base file"),
            Some(b"b") => self.base = Some(part),
            Some(b"i") if self.increments.last().is_some_and(|last| last.sequence >= part.sequence) => {
                return Err("its sequence number does not follow the one before");
            }
            Some(b"i") => self.increments.push(part),
            Some(b"h") => self.history.push(part),
            _ => return Err("its type must be b, i or h"),
        }
        Ok(())
    }

    /// The files to load, in order.
    pub fn parts(&self) -> impl Iterator<Item = &Part> {
        self.base.iter().chain(&self.increments)
    }

    pub fn to_text(&self) -> String {
        let line = |kind: char, part: &Part| {
            let is_plain = part.name.bytes().all(|byte| byte.is_ascii_graphic() && !b"\"'\\".contains(&byte));
            let name = if is_plain { part.name.clone() } else { words::quote(part.name.as_bytes()) };
            format!("file {name} seq {} type {kind}\n", part.sequence)
        };
        let base = self.base.iter().map(|part| line('b', part));
        base.chain(self.history.iter().map(|part| line('h', part)))
            .chain(self.increments.iter().map(|part| line('i', part)))
            .collect()
    }
}
