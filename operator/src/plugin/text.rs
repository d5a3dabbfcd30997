//! Figures and tables for a terminal. No control character that a server or its clients chose gets through.

use k8s_openapi::jiff::Timestamp;

pub fn or_dash(value: Option<String>) -> String {
    value.unwrap_or("-".to_owned())
}

pub fn size(bytes: u64) -> String {
    match bytes.max(1).ilog2() / 10 {
        0 => format!("{bytes}B"),
        power => format!(
            "{:.1}{}i",
            bytes as f64 / 1024f64.powi(power as i32),
            &"KMGTPE"[power as usize - 1..power as usize]
        ),
    }
}

pub fn age(then: Timestamp, now: Timestamp) -> String {
    match (now.as_second() - then.as_second()).max(0) {
        seconds @ ..120 => format!("{seconds}s"),
        seconds @ ..7200 => format!("{}m", seconds / 60),
        seconds @ ..172_800 => format!("{}h", seconds / 3600),
        seconds => format!("{}d", seconds / 86_400),
    }
}

/// As redis-cli reads it between double quotes.
pub fn escape(bytes: &[u8]) -> String {
    bytes.iter().map(|&byte| if byte == b'\'' { "'".to_owned() } else { byte.escape_ascii().to_string() }).collect()
}

/// As one word of a shell.
pub fn quote(word: &str) -> String {
    let is_plain = word.chars().all(|letter| letter.is_ascii_alphanumeric() || "-_./:@".contains(letter));
    if is_plain { word.to_owned() } else { format!("'{}'", word.replace('\'', r"'\''")) }
}

pub fn table<const N: usize>(heads: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> String {
    let rows = rows.into_iter().map(|row| row.map(|cell| cell.replace(char::is_control, " ")));
    let rows = Vec::from_iter([heads.map(String::from)].into_iter().chain(rows));
    let widths: [usize; N] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or_default());
    let line = |row: &[String; N]| {
        let cells =
            row.iter().zip(widths).map(|(cell, width)| cell.clone() + &" ".repeat(width + 2 - cell.chars().count()));
        cells.collect::<String>().trim_end().to_owned()
    };
    Vec::from_iter(rows.iter().map(line)).join("\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_and_ages_take_the_unit_that_suits_them() {
        assert_eq!([0, 1023, 1536, 3 << 30, u64::MAX].map(size), ["0B", "1023B", "1.5Ki", "3.0Gi", "16.0Ei"]);
        let after = |seconds| age(Timestamp::UNIX_EPOCH, Timestamp::from_second(seconds).unwrap());
        assert_eq!([-5, 119, 120, 7200, 172_800].map(after), ["0s", "119s", "2m", "2h", "2d"]);
    }

    #[test]
    fn control_bytes_do_not_reach_the_terminal() {
        assert_eq!(escape(b"it's\x1b[2J\n\"\\\x9b"), r#"it's\x1b[2J\n\"\\\x9b"#);
        assert_eq!(table(["A", "B"], [["é\x1bx".into(), "y\n".into()]]), "A    B\né x  y");
    }
}
