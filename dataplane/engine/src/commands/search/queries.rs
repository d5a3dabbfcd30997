//! The commands that read indexes and the catalog.

use redshank_search::{Figures, Outcome, Verb};

use crate::{
    commands::prelude::*,
    search::{Patience, Question},
};

fn reply_to(question: &Question, error: redshank_search::Error) -> Error {
    match (error, question.verb) {
        (redshank_search::Error::UnknownIndex, Verb::Search | Verb::Aggregate) => {
            Error::quoting("No such index ", &question.index[..question.index.len().min(128)], "")
        }
        (error, _) => error.into(),
    }
}

pub fn run(cx: &mut Context, verb: Verb, mut args: Args, out: &mut Reply) -> Result {
    let (index, words) = (args.bytes()?, args.collect::<Vec<_>>());
    let (question, mut patience) = (Question { verb, index, words: &words }, Patience::new(cx));
    let (task, outcome) = patience.answer(&question).map_err(|error| reply_to(&question, error))?;
    let index = task.index();
    match outcome {
        Outcome::Found(findings) if verb == Verb::Info => {
            let cursors = patience.cx.engine.search.cursors.lock().count(&index.name);
            Figures::of(index, &mut patience)?.write(index, &findings, cursors, out);
        }
        Outcome::Found(findings) => task.write(&findings, out),
        Outcome::Rows(results, warnings, Some(window)) => {
            patience.cx.open_cursor(&index.name, results, window, warnings, out)?
        }
        Outcome::Rows(mut results, warnings, None) => results.write(results.remaining(), warnings, out),
    }
    Ok(())
}

pub fn share(cx: &mut Context, args: Args, out: &mut Reply) -> Result {
    cx.require_cluster()?;
    out.bulk(Patience::new(cx).answer_for_another(&args.collect::<Vec<_>>())?);
    Ok(())
}

fn explanation(cx: &mut Context, mut args: Args) -> Result<Vec<String>> {
    let (index, words) = (args.bytes()?, args.collect::<Vec<_>>());
    let (search, patience) = (Question { verb: Verb::Search, index, words: &words }, Patience::new(cx));
    let as_aggregation = |error| patience.parse(&Question { verb: Verb::Aggregate, ..search }, None).map_err(|_| error);
    let (task, _) = patience.parse(&search, None).or_else(as_aggregation).map_err(|error| reply_to(&search, error))?;
    Ok(task.explain())
}

pub fn explain(cx: &mut Context, args: Args, out: &mut Reply) -> Result {
    out.bulk(explanation(cx, args)?.join("\n") + "\n");
    Ok(())
}

pub fn explain_in_lines(cx: &mut Context, args: Args, out: &mut Reply) -> Result {
    out.bulks(explanation(cx, args)?.iter());
    Ok(())
}

pub fn list(cx: &mut Context, _: Args, out: &mut Reply) -> Result {
    let catalog = cx.engine.catalog();
    out.set(catalog.indexes().len());
    catalog.indexes().for_each(|index| out.bulk(&index.name));
    Ok(())
}

pub fn synonyms(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let catalog = cx.engine.catalog();
    let index = catalog.index(args.bytes()?)?;
    cx.check_index_access(&index.definition, false)?;
    let synonyms = catalog.synonyms(index);
    out.map(synonyms.len());
    for (term, groups) in synonyms.iter() {
        out.bulk(term);
        out.bulks(groups.iter().map(|(name, _)| name));
    }
    Ok(())
}

pub fn words(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let words = cx.engine.catalog().words(args.bytes()?);
    out.set(words.len());
    words.iter().for_each(|word| out.bulk(word));
    Ok(())
}

pub fn digest(cx: &mut Context, _: Args, out: &mut Reply) -> Result {
    out.bulk(cx.engine.catalog().digest().to_string());
    Ok(())
}

/// The index's own name, and the cursor's number.
fn cursor(cx: &Context, args: &mut Args) -> Result<(Vec<u8>, i64)> {
    let index = cx.engine.catalog().index(args.bytes()?)?.clone();
    cx.check_index_access(&index.definition, false)?;
    Ok((index.name.clone(), args.int_or(0..=i64::MAX, "ERR Bad cursor ID")?))
}

pub fn read_cursor(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let (index, id) = cursor(cx, &mut args)?;
    let count =
        args.accept("COUNT").then(|| args.int_or(1..=u32::MAX.into(), "ERR Bad value for COUNT")).transpose()?;
    args.end()?;
    cx.read_cursor(&index, id, count.map(|count| count as usize), out)
}

pub fn delete_cursor(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let (index, id) = cursor(cx, &mut args)?;
    cx.engine.reclaimer.drop_later(cx.close_cursor(&index, id)?, 0, 0);
    out.ok();
    Ok(())
}
