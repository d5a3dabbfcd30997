//! The requests that are not sent, because two correct servers could answer them differently.

use super::{request::Request, vocabulary::Argument};

/// Whether an argument is a number that damage has put where only those of `class` are safe.
fn is_stray(request: &Request, arguments: &[Argument], index: usize, class: &str) -> bool {
    arguments.get(index).is_some_and(|it| it.class != class) && request.word(index).parse::<f64>().is_ok()
}

/// The indexes of the arguments that follow any of these words.
fn after<'a>(request: &'a Request, words: &'a [&str]) -> impl Iterator<Item = usize> {
    (1..request.0.len()).filter(|index| words.contains(&&*request.word(*index))).map(|index| index + 1)
}

/// It could wait for ever, or make something expire during the round.
pub fn depends_on_timing(request: &Request, arguments: &[Argument]) -> bool {
    let is_stray = |index, class| is_stray(request, arguments, index, class);
    let by_position = match &*request.word(0) {
        "expire" | "pexpire" | "setex" | "psetex" | "hexpire" | "hpexpire" => is_stray(2, "span"),
        "blpop" | "brpop" | "blmove" | "brpoplpush" | "bzpopmin" | "bzpopmax" => {
            is_stray(arguments.len() - 1, "timeout")
        }
        "blmpop" | "bzmpop" => is_stray(1, "timeout"),
        // Valkey keeps such a field until the millisecond ends.
        "hsetex" | "hgetex" => after(request, &["ex", "px"]).any(|index| request.word(index) == "0"),
        _ => false,
    };
    by_position
        || after(request, &["ex", "px"]).any(|index| is_stray(index, "span"))
        || after(request, &["block"]).any(|index| is_stray(index, "millis-timeout"))
}

/// It picks members at random or in no order, or entries by how many milliseconds they have been idle.
pub fn depends_on_chance(request: &Request, arguments: &[Argument]) -> bool {
    let is_stray = |index, class| is_stray(request, arguments, index, class);
    match &*request.word(0) {
        "spop" => arguments.len() == 2 || is_stray(2, "all-or-none"),
        // Ties between texts have no order, and nor has a set that is not sorted.
        "sort" | "sort_ro" => after(request, &["by"])
            .any(|index| request.has("alpha") || !(request.word(index).contains('*') || request.has("store"))),
        "xclaim" | "xautoclaim" if is_stray(4, "idle") => true,
        _ => after(request, &["idle"]).any(|index| is_stray(index, "idle")),
    }
}

/// Valkey's answer follows from its encodings, its tables or the width of a C type.
pub fn is_undefined(request: &Request, arguments: &[Argument]) -> bool {
    let has_equal_scores = |index: usize| arguments.get(index).is_some_and(|argument| argument.class == "words");
    let is_by_lex = request.has("bylex") || request.word(0).contains("lex");
    // A large sorted set counts a negative offset from the end, and a small one gives nothing.
    let has_negative_offset = || after(request, &["limit"]).any(|index| request.word(index).starts_with('-'));
    match &*request.word(0) {
        "scan" => is_stray(request, arguments, 1, "cursor"),
        "hscan" | "sscan" | "zscan" => is_stray(request, arguments, 2, "cursor"),
        // Valkey can take a key that is a word for an option.
        "hgetex" | "hsetex" if request.word(1).bytes().all(|byte| byte.is_ascii_alphabetic()) => true,
        // Valkey 9.1.0 treats the instant 0 unlike any other that has passed.
        "hgetex" | "hsetex" => after(request, &["exat", "pxat"]).any(|index| request.word(index) == "0"),
        // Valkey's test for saturation itself overflows.
        "bitfield" => request.has("sat") && request.has(&i64::MIN.to_string()),
        // Which side of a polygon is inside is not defined once it spans half the globe.
        "geosearch" if request.has("bypolygon") => {
            let corners = after(request, &["bypolygon"]).flat_map(|count| (count + 1..request.0.len()).step_by(2));
            let longitudes: Vec<f64> = corners.map_while(|index| request.word(index).parse().ok()).collect();
            longitudes.iter().any(|east| longitudes.iter().any(|west| east - west > 180.0))
        }
        // Valkey 9.1.0 takes any word for FIELDS, and later ones refuse as we do.
        "hexpiretime" | "hpexpiretime" | "httl" | "hpttl" | "hpersist" | "hgetdel" => request.word(2) != "fields",
        // Valkey's count of entries overflows, and ours stops.
        "xgroup" | "xsetid" => after(request, &["entriesread", "entriesadded"])
            .any(|index| request.word(index).parse::<i64>().is_ok_and(|count| count > i64::MAX / 2)),
        // Valkey cuts this index to 32 bits.
        "lset" => request.word(2).parse::<i64>().is_ok_and(|index| i32::try_from(index).is_err()),
        // Ranges of strings are defined only where all scores are equal.
        "zadd" => has_equal_scores(1) && (2..arguments.len()).step_by(2).any(|index| request.word(index) != "0"),
        "zrangestore" => has_equal_scores(1) || (is_by_lex && !has_equal_scores(2)) || has_negative_offset(),
        name if name.starts_with('z') => (is_by_lex && !has_equal_scores(1)) || has_negative_offset(),
        _ => false,
    }
}
