//! The values that requests are made of: few enough that they meet each other, and with the edges of each kind.

use fastrand::Rng;

use super::redis_8::FAMILIES;

#[derive(Clone)]
pub struct Argument {
    pub bytes: Vec<u8>,
    /// The class that it was drawn from, if any.
    pub class: &'static str,
}

impl From<String> for Argument {
    fn from(text: String) -> Self {
        Self { bytes: text.into(), class: "" }
    }
}

/// The keys that mostly hold each type. Some are numbers, for SORT to find through `s*` and `h*`.
const KEYS: &[(&str, &str)] = &[
    ("string", "s1 s2 s3"),
    ("hash", "h1 h2"),
    ("list", "l1 l2"),
    ("set", "t1 t2 t3"),
    ("zset", "z1 z2 z3"),
    ("stream", "x1 x1 x1 x2"),
    ("sketch", "p1 p2"),
    ("places", "g1 g1 g1 g2"),
];

/// Classes that are a choice of words. `_` is the empty string.
const CHOICES: &[(&str, &str)] = &[
    // Ranges of strings are defined only where all scores are equal, so nothing else writes to these keys.
    ("words", "w1 w1 w2"),
    ("all-or-none", "0 1000 -1 x"),
    ("consumer", "ann bob _"),
    ("cursor", "0 0 0 0 0 0 0 x"),
    ("db", "0 0 1 1 16 -1"),
    ("draws", "0 1 2 5 1000 -1 -3 -40 -9223372036854775808"),
    ("group", "one one one one two"),
    ("idle", "0 0 0 0 -5 500000000 x"),
    ("lookup", "# s* s* h*->a h*->1 h*-> nosort *"),
    ("millis-timeout", "1 1 1 1 -1 0.5 9223372036854775807"),
    ("pattern", "* * ? [a-c]* *1 [^s]? \\a _"),
    ("timeout", "0.001 0.001 0.001 0.001 0.001 0.0001 -1 x 1e300"),
    ("unit", "km km km KM mi m ft"),
    ("width", "u1 i1 u4 i5 u8 i8 u16 i31 u63 i64 i64 u64 i0 I8"),
    ("junk", "_ x 0 1 -1 2 1.5 nan inf ( [a 9223372036854775807 -9223372036854775808 9223372036854775808 NX COUNT"),
];

const EDGE_INTEGERS: &str =
    "127 128 -129 32768 2147483647 -2147483649 9223372036854775807 -9223372036854775808 01 +1 -0";
const EDGE_SCORES: &str = "inf -inf +inf 0.1 -2.5 1e20 1e-7 3.0e3 .5 5. 1e308 9007199254740993 1e999 nan";
const BAD_TIMES: &str = "0 -1 -9223372036854775808 9223372036854775807 1.5";
/// 2100-01-01.
const FAR_SECOND: u64 = 4_102_444_800;

fn pick(rng: &mut Rng, words: &str) -> String {
    let words: Vec<&str> = words.split(' ').collect();
    Some(words[rng.usize(..words.len())]).filter(|word| *word != "_").unwrap_or_default().into()
}

#[derive(Default)]
pub struct Vocabulary {
    /// The milliseconds of stream ids go up as entries are added.
    millisecond: u64,
}

impl Vocabulary {
    pub fn draw(&mut self, class: &'static str, rng: &mut Rng) -> Argument {
        let is_odd = rng.u8(..12) == 0;
        let text = if let Some((_, keys)) = KEYS.iter().find(|(name, _)| *name == class).filter(|_| !is_odd) {
            pick(rng, keys)
        } else if class == "key" || KEYS.iter().any(|(name, _)| *name == class) {
            let (_, keys) = KEYS[rng.usize(..KEYS.len())];
            pick(rng, keys)
        } else if let Some((_, words)) =
            CHOICES.iter().chain(FAMILIES.iter().flat_map(|family| family.choices)).find(|(name, _)| *name == class)
        {
            pick(rng, words)
        } else {
            self.compose(class, rng, is_odd)
        };
        Argument { bytes: text.into(), class }
    }

    fn compose(&mut self, class: &str, rng: &mut Rng, is_odd: bool) -> String {
        match class {
            "int" if is_odd => pick(rng, EDGE_INTEGERS),
            "int" => rng.i32(-5..20).to_string(),
            "index" if is_odd => pick(rng, "100 -100 9223372036854775807 -9223372036854775807"),
            "index" => rng.i32(-6..8).to_string(),
            "count" if is_odd => pick(rng, "-1 0 100"),
            "count" => rng.u32(1..7).to_string(),
            "score" if is_odd => pick(rng, EDGE_SCORES),
            "score" => (f64::from(rng.i32(-6..12)) / 2.0).to_string(),
            "bound" => {
                pick(rng, "_ _ (")
                    + &if rng.u8(..4) == 0 { pick(rng, "-inf +inf") } else { self.compose("score", rng, is_odd) }
            }
            "member" if is_odd => pick(rng, "_ é\r\n -7 007 ") + &"long".repeat(17 * rng.usize(..2)),
            "member" => pick(rng, "a b c d e f g ab abc 1 2 3"),
            "value" if is_odd => "large".repeat(rng.usize(..400)) + "\0",
            "value" => {
                let class = ["member", "int", "score"][rng.usize(..3)];
                let is_odd = rng.u8(..4) == 0;
                self.compose(class, rng, is_odd)
            }
            "unique" => rng.u32(..).to_string().repeat(rng.usize(1..3)),
            "lex" if rng.u8(..3) == 0 => pick(rng, "- +"),
            "lex" => pick(rng, "( [") + &self.compose("member", rng, is_odd),
            "offset" if is_odd => pick(rng, "-1 4294967296 9000 #"),
            "offset" => pick(rng, "_ _ #") + &rng.u32(..70).to_string(),
            "span" | "second" | "milli" if is_odd => pick(rng, BAD_TIMES),
            "span" => rng.u64(100_000_000..2_000_000_000).to_string(),
            "second" => (FAR_SECOND + rng.u64(..3)).to_string(),
            "milli" => (FAR_SECOND * 1000 + rng.u64(..3000)).to_string(),
            "id" | "new-id" | "id-bound" => self.id(class, rng, is_odd),
            "longitude" if is_odd => pick(rng, "179.9 -179.9 0 181"),
            "longitude" => format!("{:.5}", 10.0 + 4.0 * rng.f64()),
            "latitude" if is_odd => pick(rng, "-70.5 84 0 86"),
            "latitude" => format!("{:.5}", 45.0 + 4.0 * rng.f64()),
            "distance" if is_odd => pick(rng, "0 -1 50000"),
            "distance" => rng.u32(20..400).to_string(),
            _ => panic!("there is no class <{class}>"),
        }
    }

    fn id(&mut self, class: &str, rng: &mut Rng, is_odd: bool) -> String {
        let recent = self.millisecond.saturating_sub(rng.u64(..6));
        match class {
            _ if is_odd => pick(rng, "0 0-0 0-1 1-x 18446744073709551616 -1 (0-0 5-18446744073709551615"),
            "new-id" => {
                self.millisecond += rng.u64(..2);
                format!("{}-{}", self.millisecond, pick(rng, "* * * 1"))
            }
            "id-bound" if rng.bool() => pick(rng, "- +"),
            "id-bound" => format!("{}{recent}{}", pick(rng, "_ _ ("), pick(rng, "_ -0 -1")),
            _ => format!("{recent}{}", pick(rng, "_ -0 -0 -1")),
        }
    }
}
