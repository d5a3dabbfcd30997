//! JSON as plain vectors.

use std::fmt;

use fastrand::Rng;

use crate::list;

#[derive(Clone)]
pub enum Plain {
    /// The text of anything else.
    Scalar(String),
    String(String),
    Array(Vec<Plain>),
    Object(Vec<(String, Plain)>),
}

impl Plain {
    /// It has about `size` values. Its containers and strings fall on both sides of what is packed.
    pub fn random(rng: &mut Rng, size: usize) -> Self {
        if size <= 1 {
            return match rng.u8(..60) {
                0 => Self::String("é".repeat(rng.usize(1500..2500))),
                1..15 => Self::String("x".repeat(rng.usize(..100))),
                15..20 => Self::Scalar(["null", "true", "false"][rng.usize(..3)].into()),
                20..25 => Self::Scalar(format!("{:?}", f64::from(rng.i32(-9999..9999)) / 100.0)),
                25 => Self::Array(Vec::new()),
                26 => Self::Object(Vec::new()),
                _ => Self::Scalar((rng.i64(..) >> rng.u8(..64)).to_string()),
            };
        }
        let len = if rng.bool() { rng.usize(1..5) } else { size };
        if rng.bool() {
            return Self::Array((0..len).map(|_| Self::random(rng, (size - 1) / len)).collect());
        }
        Self::Object((0..len).map(|nth| (format!("k{nth}"), Self::random(rng, (size - 1) / len))).collect())
    }
}

impl fmt::Display for Plain {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Scalar(text) => f.write_str(text),
            Self::String(text) => write!(f, "\"{text}\""),
            Self::Array(elements) => write!(f, "[{}]", list(elements)),
            Self::Object(members) => {
                write!(f, "{{{}}}", list(members.iter().map(|(key, it)| format!("\"{key}\":{it}"))))
            }
        }
    }
}
