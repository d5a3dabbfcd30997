//! The one file that says what an archive holds. It is replaced whole, after the files that it names are stored.

use crc_fast::{CrcAlgorithm, Digest};
use serde::{Deserialize, Serialize};

use crate::{Line, Millis};

const MAGIC: &str = "redshank-archive";
const FORMAT: u32 = 1;

#[derive(Clone, Debug, Default, Deserialize, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Catalog {
    /// As NAMESPACE/NAME.
    pub redshank: String,
    pub is_clustered: bool,
    /// That of the deployment, with no secrets.
    pub spec: Option<serde_json::Value>,
    /// When the process that wrote this began. Of two, the earlier one stops.
    pub writer: Millis,
    /// Oldest first. Those of one shard do not overlap in time.
    pub lines: Vec<Line>,
}

/// Why a file cannot be read. It reads as what follows the file's name.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Damage {
    #[error("is damaged: it is no file of an archive")]
    Foreign,
    #[error("is damaged: it does not have its checksum")]
    Checksum,
    #[error("is damaged: {0}")]
    Malformed(String),
    #[error("has format {0}, which needs a newer operator")]
    Newer(u32),
}

pub(crate) fn checksum(parts: &[&[u8]]) -> u64 {
    let mut digest = Digest::new(CrcAlgorithm::Crc64Nvme);
    parts.iter().for_each(|part| digest.update(part));
    digest.finalize()
}

impl Catalog {
    pub const FILE: &str = "catalog";

    pub fn encode(&self) -> Vec<u8> {
        let body = serde_json::to_vec(self).expect("a catalog has only text for keys");
        [format!("{MAGIC} {FORMAT} {:016x}\n", checksum(&[&body])).into_bytes(), body].concat()
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, Damage> {
        let (head, body) = bytes.split_at(bytes.iter().position(|&byte| byte == b'\n').ok_or(Damage::Foreign)? + 1);
        let head = String::from_utf8_lossy(head);
        let [MAGIC, format, sum] = head.trim_end().splitn(3, ' ').collect::<Vec<_>>()[..] else {
            return Err(Damage::Foreign);
        };
        match format.parse() {
            Ok(FORMAT) if sum == format!("{:016x}", checksum(&[body])) => {}
            Ok(FORMAT) => return Err(Damage::Checksum),
            Ok(newer @ FORMAT..) => return Err(Damage::Newer(newer)),
            _ => return Err(Damage::Foreign),
        }
        let catalog: Self = serde_json::from_slice(body).map_err(|error| Damage::Malformed(error.to_string()))?;
        let is_plain = |name: &str| !name.is_empty() && name.bytes().all(|it| it.is_ascii_alphanumeric() || it == b'-');
        let is_inside = catalog.lines.iter().all(|line| {
            line.spans.iter().all(|span| is_plain(&span.name)) && line.bases.iter().all(|base| is_plain(&base.name))
        });
        is_inside.then_some(catalog).ok_or_else(|| Damage::Malformed("it names a file outside its folder".into()))
    }

    /// Forgets what no instant from `since` on needs. A line that `is_followed` stays, though it may have nothing yet.
    pub fn forget_before(&mut self, since: Millis, is_followed: impl Fn(&Line) -> bool) {
        // A slot that was changing hands at that instant is restored from a little before it.
        let since = since.plus(-crate::plan::LONGEST_HANDOVER);
        self.lines.retain(|line| line.until >= since || is_followed(line));
        self.lines.iter_mut().for_each(|line| line.forget_before(since));
    }
}
