//! HIGHLIGHT and SUMMARIZE: the words of a field that a query has matched, marked or with the text around them.

use std::{cmp::Reverse, ops::Range};

pub struct Tags {
    pub open: Vec<u8>,
    pub close: Vec<u8>,
}

pub struct Summary {
    pub fragments: usize,
    /// The words in each, not counting stop words.
    pub len: usize,
    pub separator: Vec<u8>,
}

/// A word that is no stop word.
pub struct Token {
    pub place: Range<usize>,
    pub is_match: bool,
}

/// Fails if the result would be longer than `most`.
pub fn render(
    text: &[u8],
    tokens: &[Token],
    tags: Option<&Tags>,
    summary: Option<&Summary>,
    most: usize,
) -> Option<Vec<u8>> {
    let mut out = Vec::new();
    let copy = |out: &mut Vec<u8>, tokens: &[Token], mut part: Range<usize>| {
        for (token, tags) in tokens.iter().filter(|token| token.is_match).filter_map(|token| Some((token, tags?))) {
            for piece in [&text[part.start..token.place.start], &tags.open, &text[token.place.clone()], &tags.close] {
                out.extend_from_slice(piece);
            }
            part.start = token.place.end;
            (out.len() <= most).then_some(())?;
        }
        out.extend_from_slice(&text[part]);
        (out.len() <= most).then_some(())
    };
    let Some(summary) = summary else {
        return copy(&mut out, tokens, 0..text.len()).map(|()| out);
    };
    let fragments = best_fragments(tokens, summary);
    if fragments.is_empty() {
        let end = tokens.get(summary.len.saturating_mul(summary.fragments)).map_or(text.len(), |it| it.place.start);
        return Some(text[..end].trim_ascii_end().to_vec());
    }
    for tokens in fragments.into_iter().map(|fragment| &tokens[fragment]) {
        copy(&mut out, tokens, tokens[0].place.start..tokens[tokens.len() - 1].place.end)?;
        out.extend_from_slice(&summary.separator);
    }
    Some(out)
}

/// Those with the most matches, in the order of the text. None is empty, and they do not overlap.
fn best_fragments(tokens: &[Token], summary: &Summary) -> Vec<Range<usize>> {
    let (mut fragments, mut free) = (Vec::new(), 0);
    for at in (0..tokens.len()).filter(|&at| tokens[at].is_match) {
        if at >= free {
            let start = at.saturating_sub(summary.len.saturating_sub(1) / 2).max(free);
            free = start.saturating_add(summary.len).clamp(at + 1, tokens.len());
            fragments.push(start..free);
        }
    }
    fragments.sort_by_cached_key(|it| Reverse(tokens[it.clone()].iter().filter(|token| token.is_match).count()));
    fragments.truncate(summary.fragments);
    fragments.sort_by_key(|fragment| fragment.start);
    fragments
}
