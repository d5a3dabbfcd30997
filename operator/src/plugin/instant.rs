//! Times as a user writes them. One that could mean two things is refused, since a restore to the wrong hour loses data.

use k8s_openapi::jiff::{SignedDuration, Timestamp};

const FORMS: &str = "give RFC 3339 with its zone, such as 2027-01-05T09:30:00Z, or how long ago, such as 10m or 1h30m";

pub fn parse(text: &str) -> Result<Timestamp, String> {
    parse_at(text, Timestamp::now())
}

fn parse_at(text: &str, now: Timestamp) -> Result<Timestamp, String> {
    let past = || now.checked_sub(duration(text.strip_suffix(" ago").unwrap_or(text))?).ok();
    text.parse().ok().or_else(past).ok_or(FORMS.to_owned())
}

/// Days, hours, minutes and seconds, in that order.
fn duration(text: &str) -> Option<SignedDuration> {
    let (mut rest, mut seconds) = (text, 0);
    for (unit, length) in [('d', 86_400), ('h', 3600), ('m', 60), ('s', 1)] {
        if let Some((count, after)) = rest.split_once(unit) {
            count.bytes().all(|byte| byte.is_ascii_digit()).then_some(())?;
            (rest, seconds) = (after, seconds + length * i64::from(count.parse::<u32>().ok()?));
        }
    }
    (rest.is_empty() && !text.is_empty()).then(|| SignedDuration::from_secs(seconds))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at_noon(text: &str) -> Option<String> {
        parse_at(text, "2027-01-05T12:00:00Z".parse().unwrap()).ok().map(|time| time.to_string())
    }

    #[test]
    fn a_time_is_an_instant_or_so_long_ago() {
        for text in ["2027-01-05T10:30:00Z", "2027-01-05T11:30:00+01:00", "90m", "1h30m ago", "0d5400s"] {
            assert_eq!(at_noon(text).unwrap(), "2027-01-05T10:30:00Z", "{text}");
        }
        assert_eq!(at_noon("2027-01-05T10:30:00.123Z").unwrap(), "2027-01-05T10:30:00.123Z");
    }

    #[test]
    fn an_ambiguous_time_is_refused() {
        for text in [
            "",
            "10",
            "1800000000",
            "09:30",
            "2027-01-05",
            "2027-01-05T09:30:00",
            "1M",
            "+5m",
            "5ms",
            "1m1h",
            "4000000000d",
        ] {
            assert_eq!(at_noon(text), None, "{text}");
        }
    }
}
