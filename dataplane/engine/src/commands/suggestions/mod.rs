//! Dictionaries of suggestions, with the commands and replies of RediSearch. They are keys, and no index has a part in them.

use redshank_resp::number::parse_double;
use redshank_store::value::{BadSuggestion, Suggestion, Suggestions};

use super::prelude::*;

const ADD: Event = Event::module("ft.sugadd");
const DELETE: Event = Event::module("ft.sugdel");
const BAD_SCORE: Error = Error::fixed("ERR invalid score");
const TOO_LONG: Error = Error::fixed("ERR a suggestion or a prefix may have at most 1024 bytes");
/// TRIM drops the suggestions that score less than the best by this factor.
const TRIM_FACTOR: f32 = 10.0;

pub fn commands() -> Vec<Command> {
    let commands = [
        verbatim("ft.sugadd", -4, F::WRITE | F::DENYOOM, add)
            .key(K::RW | K::UPDATE)
            .takes("<key> <string> <score:float> [INCR] [PAYLOAD <payload>]")
            .about("Adds a string to a dictionary of suggestions, or changes its score."),
        verbatim("ft.sugdel", 3, F::WRITE, delete)
            .key(K::RW | K::DELETE)
            .takes("<key> <string>")
            .about("Removes a string from a dictionary of suggestions."),
        command("ft.sugget", -3, F::READONLY, get)
            .key(K::RO | K::ACCESS)
            .takes("<key> <prefix> [FUZZY] [WITHSCORES] [WITHPAYLOADS] [TRIM] [MAX <count:int>]")
            .about("Gives the best suggestions that begin with a prefix."),
        command("ft.suglen", 2, F::READONLY | F::FAST, len)
            .key(K::RO)
            .takes("<key>")
            .about("Counts the strings in a dictionary of suggestions."),
    ];
    family("search", Category::SEARCH, commands)
}

/// A string that is there already keeps its payload, unless it is given another.
fn add(cx: &mut Timeless, mut args: Args, out: &mut Reply) -> Result {
    let (key, text) = (args.key()?, args.bytes()?);
    let score = parse_double(args.bytes()?).ok_or(BAD_SCORE)? as f32;
    let (mut increment, mut payload) = (false, None);
    while let Some(word) = args.option() {
        match &*word {
            b"INCR" => increment = true,
            b"PAYLOAD" => payload = Some(args.bytes()?),
            _ => return Err(Error::SYNTAX),
        }
    }
    let Changed(_, count) = cx.upsert(key, ADD, |suggestions: &mut Suggestions| {
        let old = suggestions.get(text);
        let score = old.filter(|_| increment).map_or(score, |old| old.score + score);
        let payload = payload.or(old.map(|old| old.payload)).unwrap_or_default().to_vec();
        match suggestions.set(Suggestion { text, score, payload: &payload }) {
            Ok(is_kept) => Ok(Changed(is_kept.into(), suggestions.count())),
            Err(BadSuggestion::TooLong) => Err(TOO_LONG),
            Err(BadSuggestion::ScoreIsNan) => Err(BAD_SCORE),
        }
    })?;
    out.count(count);
    Ok(())
}

fn delete(cx: &mut Timeless, mut args: Args, out: &mut Reply) -> Result {
    let (key, text) = (args.key()?, args.bytes()?);
    out.flag(cx.update(key, DELETE, |suggestions: &mut Suggestions| Ok(suggestions.remove(text)))? == Some(true));
    Ok(())
}

fn len(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    out.count(cx.read::<Suggestions>(args.key()?)?.map_or(0, Suggestions::count));
    Ok(())
}

fn get(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let (key, prefix) = (args.key()?, args.bytes()?);
    let (mut fuzzy, mut with_scores, mut with_payloads, mut trim, mut count) = (false, false, false, false, 5);
    while let Some(word) = args.option() {
        match &*word {
            b"FUZZY" => fuzzy = true,
            b"WITHSCORES" => with_scores = true,
            b"WITHPAYLOADS" => with_payloads = true,
            b"TRIM" => trim = true,
            b"MAX" => count = args.int_or(1..=u32::MAX.into(), "ERR MAX must be a positive integer")? as usize,
            _ => return Err(Error::SYNTAX),
        }
    }
    if prefix.len() > Suggestions::MAX_TEXT {
        return Err(TOO_LONG);
    }
    let mut found = cx.read::<Suggestions>(key)?.map_or(Vec::new(), |all| all.complete(prefix, fuzzy, count));
    if let Some(best) = found.first().map(|best| best.score).filter(|best| trim && *best > 0.0) {
        found.retain(|suggestion| suggestion.score >= best / TRIM_FACTOR);
    }
    out.array(found.len() * (1 + usize::from(with_scores) + usize::from(with_payloads)));
    for Suggestion { text, score, payload } in found {
        out.bulk(text);
        if with_scores {
            out.double(score.into());
        }
        if with_payloads {
            out.bulk_or_null(Some(payload).filter(|payload| !payload.is_empty()));
        }
    }
    Ok(())
}
