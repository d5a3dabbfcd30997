//! Where each step begins and ends among the words of a command. What its words mean is the builder's business.

use crate::Error;

pub(crate) type Words<'a> = &'a [&'a [u8]];

pub(crate) enum Clause<'a> {
    LoadAll,
    Load(Words<'a>),
    Group { properties: Words<'a>, reducers: Vec<Reduce<'a>> },
    Sort { keys: Words<'a>, max: Option<usize> },
    Apply { expression: &'a [u8], name: &'a [u8] },
    Filter(&'a [u8]),
    Limit { offset: usize, count: usize },
}

pub(crate) struct Reduce<'a> {
    pub function: &'a [u8],
    pub arguments: Words<'a>,
    pub name: Option<&'a [u8]>,
}

/// How many words the step at the front has, or `None` if they do not begin with one. A malformed step has them all.
pub fn step_len(words: &[&[u8]]) -> Option<usize> {
    clause(words).map_or(Some(words.len()), |found| found.map(|(_, len)| len))
}

/// The step at the front, and how many words it has.
pub(crate) fn clause<'a>(words: Words<'a>) -> Result<Option<(Clause<'a>, usize)>, Error> {
    let Some((first, rest)) = words.split_first() else { return Ok(None) };
    let steps = ["LOAD", "GROUPBY", "SORTBY", "APPLY", "FILTER", "LIMIT"];
    let Some(step) = steps.into_iter().find(|step| first.eq_ignore_ascii_case(step.as_bytes())) else {
        return Ok(None);
    };
    let mut reader = Reader { step, rest };
    let clause = match step {
        "LOAD" if reader.eat("*") => Clause::LoadAll,
        "LOAD" => Clause::Load(reader.counted()?),
        "GROUPBY" => Clause::Group { properties: reader.counted()?, reducers: reader.reducers()? },
        "SORTBY" => {
            let keys = reader.counted()?;
            let max = reader.eat("MAX").then(|| reader.count()).transpose()?;
            // A sort sees every row, so its count is exact either way.
            let _ = reader.eat("WITHCOUNT") || reader.eat("WITHOUTCOUNT");
            Clause::Sort { keys, max }
        }
        "APPLY" => {
            let expression = reader.word()?;
            Clause::Apply { expression, name: reader.alias()?.unwrap_or(expression) }
        }
        "FILTER" => Clause::Filter(reader.word()?),
        _ => Clause::Limit { offset: reader.count()?, count: reader.count()? },
    };
    Ok(Some((clause, words.len() - reader.rest.len())))
}

pub(crate) struct Reader<'a> {
    /// What errors are said to be about.
    pub step: &'static str,
    pub rest: Words<'a>,
}

impl<'a> Reader<'a> {
    const TOO_FEW: &'static str = "Expected an argument, but none provided";

    pub fn bad(&self, problem: &'static str) -> Error {
        Error::Arguments { step: self.step, problem }
    }

    pub fn word(&mut self) -> Result<&'a [u8], Error> {
        self.rest.split_off_first().copied().ok_or_else(|| self.bad(Self::TOO_FEW))
    }

    pub fn eat(&mut self, keyword: &str) -> bool {
        let found = self.rest.first().is_some_and(|word| word.eq_ignore_ascii_case(keyword.as_bytes()));
        self.rest = &self.rest[usize::from(found)..];
        found
    }

    pub fn count(&mut self) -> Result<usize, Error> {
        let count = str::from_utf8(self.word()?).ok().and_then(|digits| digits.parse().ok());
        count.ok_or_else(|| self.bad("Could not convert argument to expected type"))
    }

    pub fn alias(&mut self) -> Result<Option<&'a [u8]>, Error> {
        self.eat("AS").then(|| self.word()).transpose()
    }

    /// Takes ASC or DESC if one is next, and says whether it was DESC.
    pub fn descending(&mut self) -> bool {
        !self.eat("ASC") && self.eat("DESC")
    }

    fn counted(&mut self) -> Result<Words<'a>, Error> {
        let count = self.count()?;
        self.rest.split_off(..count).ok_or_else(|| self.bad(Self::TOO_FEW))
    }

    fn reducers(&mut self) -> Result<Vec<Reduce<'a>>, Error> {
        let mut reducers = Vec::new();
        while self.eat("REDUCE") {
            self.step = "REDUCE";
            reducers.push(Reduce { function: self.word()?, arguments: self.counted()?, name: self.alias()? });
        }
        Ok(reducers)
    }
}
