//! LCS: the longest common subsequence of two strings.

use super::prelude::*;

pub fn commands() -> Vec<Command> {
    let lcs = command("lcs", -3, F::READONLY, lcs).keys(1, 2, 1, K::RO | K::ACCESS);
    family(
        "string",
        Category::STRING,
        [lcs.takes("<key1:key> <key2:key> [LEN] [IDX] [MINMATCHLEN <min-match-len:int>] [WITHMATCHLEN]")
            .about("Finds the longest common subsequence of two strings.")],
    )
}

/// Bytes of the subsequence that are next to each other in both strings.
struct Match {
    starts: [usize; 2],
    len: usize,
}

/// The subsequence, from its end to its start. The table of lengths may take `limit` bytes.
fn matches(a: &[u8], b: &[u8], limit: usize) -> Result<Vec<Match>> {
    let (width, mut lengths) = (b.len() + 1, Vec::<u32>::new());
    let cells = width.checked_mul(a.len() + 1).filter(|cells| *cells <= limit / size_of::<u32>());
    let cells =
        cells.ok_or(Error::fixed("ERR Insufficient memory, transient memory for LCS exceeds proto-max-bulk-len"))?;
    let no_memory = |_| Error::fixed("ERR Insufficient memory, failed allocating transient memory for LCS");
    lengths.try_reserve_exact(cells).map_err(no_memory)?;
    lengths.resize(cells, 0);
    for (row, byte) in a.iter().enumerate() {
        let (above, current) = lengths[row * width..].split_at_mut(width);
        for (column, other) in b.iter().enumerate() {
            current[column + 1] =
                if byte == other { above[column] + 1 } else { above[column + 1].max(current[column]) };
        }
    }
    let (mut row, mut column, mut found) = (a.len(), b.len(), Vec::new());
    while row > 0 && column > 0 {
        let len = a[..row].iter().rev().zip(b[..column].iter().rev()).take_while(|(a, b)| a == b).count();
        if len > 0 {
            (row, column) = (row - len, column - len);
            found.push(Match { starts: [row, column], len });
        } else if lengths[(row - 1) * width + column] > lengths[row * width + column - 1] {
            row -= 1;
        } else {
            column -= 1;
        }
    }
    Ok(found)
}

fn lcs(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let (keys, limit) = ([args.key()?, args.key()?], cx.max_string_len());
    let entries = cx.entries(&keys);
    let string = |index: usize| entries[index].map_or(Some(&[][..]), |entry| entry.as_string());
    let (a, b) = string(0).zip(string(1)).ok_or(Error::fixed("ERR The specified keys must contain string values"))?;
    let (mut only_len, mut indexes, mut with_lens, mut shortest) = (false, false, false, 0);
    while let Some(word) = args.option() {
        match &*word {
            b"LEN" => only_len = true,
            b"IDX" => indexes = true,
            b"WITHMATCHLEN" => with_lens = true,
            b"MINMATCHLEN" => shortest = args.int()?.max(0) as usize,
            _ => return Err(Error::SYNTAX),
        }
    }
    if only_len && indexes {
        return Err(Error::new("If you want both the length and indexes, please just use IDX."));
    }
    let mut found = matches(a, b, limit)?;
    let total = found.iter().map(|it| it.len).sum();
    if only_len {
        out.count(total);
    } else if indexes {
        found.retain(|it| it.len >= shortest);
        write_indexes(out, &found, with_lens, total);
    } else {
        out.bulk(found.iter().rev().flat_map(|it| &a[it.starts[0]..][..it.len]).copied().collect::<Vec<u8>>());
    }
    Ok(())
}

fn write_indexes(out: &mut Reply, found: &[Match], with_lens: bool, total: usize) {
    out.map(2);
    out.bulk("matches");
    out.array(found.len());
    for &Match { starts, len } in found {
        out.array(2 + usize::from(with_lens));
        for start in starts {
            out.array(2);
            out.count(start);
            out.count(start + len - 1);
        }
        if with_lens {
            out.count(len);
        }
    }
    out.bulk("len");
    out.count(total);
}
