//! FT.CONFIG, which has older names for some settings.

use crate::commands::prelude::*;

const NAMES: [(&str, &str); 6] = [
    ("DEFAULT_DIALECT", "search-default-dialect"),
    ("MAXAGGREGATERESULTS", "search-max-aggregate-results"),
    ("MAXEXPANSIONS", "search-max-prefix-expansions"),
    ("MAXPREFIXEXPANSIONS", "search-max-prefix-expansions"),
    ("MAXSEARCHRESULTS", "search-max-search-results"),
    ("TIMEOUT", "search-timeout"),
];

pub fn get(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let pattern = args.bytes()?.to_ascii_uppercase();
    let named = NAMES.iter().filter(|(old, _)| redshank_resp::glob::matches(&pattern, old.as_bytes()));
    let values =
        named.flat_map(|(old, new)| cx.settings().get(new.as_bytes()).into_iter().map(move |(_, value)| (old, value)));
    let values: Vec<_> = values.collect();
    if out.is_resp3() {
        out.map(values.len())
    } else {
        out.array(values.len())
    }
    for (name, value) in values {
        if !out.is_resp3() {
            out.array(2);
        }
        out.named(name).bulk(value);
    }
    Ok(())
}

pub fn set(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let (name, value) = (args.bytes()?, args.bytes()?);
    let known = NAMES.iter().find(|(old, _)| name.eq_ignore_ascii_case(old.as_bytes()));
    let (_, setting) =
        known.ok_or_else(|| Error::quoting("ERR The option ", &name[..name.len().min(64)], " is not supported"))?;
    cx.change_settings(&[(setting.as_bytes(), value)], false).map_err(Error::new)?;
    out.ok();
    Ok(())
}
