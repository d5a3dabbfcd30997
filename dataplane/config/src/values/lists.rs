//! Settings that take a list of words.

use std::fmt;
use std::net::IpAddr;

use redshank_resp::number::{parse_double, parse_int};

use crate::syntax::{Label, Parsed, Syntax, joined, parse_size, with_size_advice, words_of};

/// An address to listen on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BindAddress {
    /// As written: an IP address, a host name, `*` or `::*`.
    pub host: String,
    /// Written with a leading `-`: the server starts even if the machine lacks the address.
    pub optional: bool,
}

impl BindAddress {
    /// The host as a resolver takes it, with the wildcards spelled out.
    pub fn resolvable_host(&self) -> &str {
        match self.host.as_str() {
            "*" => "0.0.0.0",
            "::*" => "::",
            host => host,
        }
    }
}

impl fmt::Display for BindAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", if self.optional { "-" } else { "" }, self.host)
    }
}

pub struct Addresses;

impl Syntax for Addresses {
    type Value = Vec<BindAddress>;
    const WORDS: bool = true;

    fn parse(&self, text: &[u8]) -> Parsed<Vec<BindAddress>> {
        let words = words_of(text);
        if words.len() > 16 {
            return Err("Too many bind addresses specified.".into());
        }
        let address = |word: &[u8]| {
            let host = Label.parse(word.strip_prefix(b"-").unwrap_or(word))?;
            if host.is_empty() || !host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".:*%-_".contains(&byte)) {
                return Err("argument(s) must be IP addresses or host names, with spaces between".into());
            }
            Ok(BindAddress { host, optional: word.starts_with(b"-") })
        };
        words.into_iter().map(address).collect()
    }

    fn show(&self, value: &Vec<BindAddress>) -> Vec<u8> {
        joined(value)
    }

    fn describe(&self) -> String {
        "up to 16 addresses".into()
    }
}

/// An IP address, where the empty text means none.
pub struct OptionalAddress;

impl Syntax for OptionalAddress {
    type Value = Option<IpAddr>;

    fn parse(&self, text: &[u8]) -> Parsed<Option<IpAddr>> {
        let address = || String::from_utf8_lossy(text).parse().map_err(|_| "argument must be an IP address".into());
        (!text.is_empty()).then(address).transpose()
    }

    fn show(&self, value: &Option<IpAddr>) -> Vec<u8> {
        joined(value)
    }

    fn describe(&self) -> String {
        "IP address".into()
    }
}

/// Save once `seconds` have passed since the last save and `changes` have been made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SavePoint {
    pub seconds: u64,
    pub changes: u64,
}

fn parse_count(word: &[u8]) -> Option<u64> {
    parse_int(word)?.try_into().ok()
}

pub struct SavePoints;

impl Syntax for SavePoints {
    type Value = Vec<SavePoint>;
    const WORDS: bool = true;

    fn parse(&self, text: &[u8]) -> Parsed<Vec<SavePoint>> {
        let point = |pair: &[&[u8]]| {
            let seconds = parse_count(pair[0]).filter(|seconds| *seconds > 0)?;
            Some(SavePoint { seconds, changes: parse_count(pair.get(1)?)? })
        };
        let words = words_of(text);
        if words.len() > 2 * 100 {
            return Err("Invalid save parameters: there are more than 100 save points".into());
        }
        Ok(words.chunks(2).map(point).collect::<Option<_>>().ok_or("Invalid save parameters")?)
    }

    fn show(&self, value: &Vec<SavePoint>) -> Vec<u8> {
        joined(value.iter().flat_map(|point| [point.seconds, point.changes]))
    }

    fn describe(&self) -> String {
        "up to 100 pairs of seconds and changes".into()
    }
}

/// A client is dropped when its unsent replies pass `hard` bytes, or stay above `soft` for `soft_seconds`. Zero is no
/// limit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct OutputLimit {
    pub hard: u64,
    pub soft: u64,
    pub soft_seconds: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct OutputLimits {
    pub normal: OutputLimit,
    pub replica: OutputLimit,
    pub pubsub: OutputLimit,
}

pub struct ClassLimits;

impl Syntax for ClassLimits {
    type Value = OutputLimits;
    const WORDS: bool = true;

    fn parse(&self, text: &[u8]) -> Parsed<OutputLimits> {
        self.amend(text, OutputLimits::default())
    }

    fn amend(&self, text: &[u8], mut limits: OutputLimits) -> Parsed<OutputLimits> {
        let words = words_of(text);
        let (groups, []) = words.as_chunks() else {
            return Err("Wrong number of arguments in buffer limit configuration.".into());
        };
        for [class, hard, soft, seconds] in groups {
            let limit = match &class.to_ascii_lowercase()[..] {
                b"normal" => &mut limits.normal,
                b"replica" | b"slave" => &mut limits.replica,
                b"pubsub" => &mut limits.pubsub,
                _ => return Err("Invalid client class specified in buffer limit configuration.".into()),
            };
            let (Some(hard), Some(soft), Some(soft_seconds)) =
                (parse_size(hard), parse_size(soft), parse_count(seconds))
            else {
                let cause = "Error in hard, soft or soft_seconds setting in buffer limit configuration.";
                return Err(with_size_advice(cause, &[hard, soft]));
            };
            *limit = OutputLimit { hard, soft, soft_seconds };
        }
        Ok(limits)
    }

    fn show(&self, value: &OutputLimits) -> Vec<u8> {
        let classes = [("normal", value.normal), ("slave", value.replica), ("pubsub", value.pubsub)];
        joined(classes.map(|(class, limit)| format!("{class} {} {} {}", limit.hard, limit.soft, limit.soft_seconds)))
    }

    fn describe(&self) -> String {
        "class, hard size, soft size, seconds".into()
    }
}

pub struct Percentiles;

impl Syntax for Percentiles {
    type Value = Vec<f64>;
    const WORDS: bool = true;

    fn parse(&self, text: &[u8]) -> Parsed<Vec<f64>> {
        let percentile = |word| match parse_double(word) {
            Some(value @ 0.0..=100.0) => Ok((value * 1e6).round().abs() / 1e6),
            Some(_) => Err("latency-tracking-info-percentiles parameters should sit between [0.0,100.0]".into()),
            None => Err("Invalid latency-tracking-info-percentiles parameters".into()),
        };
        words_of(text).into_iter().map(percentile).collect()
    }

    fn show(&self, value: &Vec<f64>) -> Vec<u8> {
        joined(value)
    }

    fn describe(&self) -> String {
        "numbers, 0 to 100".into()
    }
}

pub struct OomScores;

impl Syntax for OomScores {
    type Value = Vec<i64>;
    const WORDS: bool = true;

    fn parse(&self, text: &[u8]) -> Parsed<Vec<i64>> {
        let words = words_of(text);
        if words.len() != 3 {
            return Err("wrong number of arguments".into());
        }
        let scores = words.into_iter().map(|word| parse_int(word).filter(|score| (-2000..=2000).contains(score)));
        let scores: Option<_> = scores.collect();
        Ok(scores.ok_or("Invalid oom-score-adj-values, elements must be between -2000 and 2000.")?)
    }

    fn show(&self, value: &Vec<i64>) -> Vec<u8> {
        joined(value)
    }

    fn describe(&self) -> String {
        "three numbers, -2000 to 2000".into()
    }
}

/// Where another server listens.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HostPort {
    pub host: String,
    pub port: u16,
}

impl HostPort {
    /// The host must be one printable word, as it is shown in INFO and written to files.
    pub fn new(host: &[u8], port: u16) -> Option<Self> {
        let is_word = (1..=255).contains(&host.len())
            && host.iter().all(|byte| byte.is_ascii_alphanumeric() || b".:%-_".contains(byte));
        is_word.then(|| Self { host: String::from_utf8_lossy(host).into_owned(), port })
    }
}

impl fmt::Display for HostPort {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.host, self.port)
    }
}

pub struct Primary;

impl Syntax for Primary {
    type Value = Option<HostPort>;
    const WORDS: bool = true;

    fn parse(&self, text: &[u8]) -> Parsed<Option<HostPort>> {
        match words_of(text)[..] {
            [] => Ok(None),
            [no, one] if no.eq_ignore_ascii_case(b"no") && one.eq_ignore_ascii_case(b"one") => Ok(None),
            [host, port] => {
                let port = parse_int(port).and_then(|port| port.try_into().ok()).ok_or("Invalid primary port")?;
                Ok(Some(HostPort::new(host, port).ok_or("the host must be an IP address or a host name")?))
            }
            _ => Err("wrong number of arguments; give a host and a port".into()),
        }
    }

    fn show(&self, value: &Option<HostPort>) -> Vec<u8> {
        value.as_ref().map(|primary| format!("{} {}", primary.host, primary.port)).unwrap_or_default().into()
    }

    fn describe(&self) -> String {
        "a host and a port, or `no one`".into()
    }
}
