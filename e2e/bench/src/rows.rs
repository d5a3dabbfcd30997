//! What is measured. In a command, `__rand_int__` is a 12-digit number below the count of keys, `VALUE` is 32 bytes,
//! and `LONG` is 256 bytes that do not compress.

use std::sync::LazyLock;

pub const NUMBER: &str = "__rand_int__";
pub const VALUE: &str = "0123456789abcdefghijklmnopqrstuv";

pub fn words(command: &str) -> impl Iterator<Item = &str> {
    static LONG: LazyLock<String> = LazyLock::new(|| {
        let mut rng = fastrand::Rng::with_seed(1);
        (0..256).map(|_| rng.alphanumeric()).collect()
    });
    command.split(' ').map(|word| match word {
        "VALUE" => VALUE,
        "LONG" => &LONG,
        other => other,
    })
}

/// Requests for each second of the server's CPU time.
pub struct SpeedRow {
    pub name: &'static str,
    /// Run once for each number before the measurement.
    pub fill: Option<&'static str>,
    pub command: &'static str,
    pub pipeline: usize,
    /// What the floor server answers.
    pub reply: &'static str,
    /// The least ratio to Valkey that we aim for.
    pub target: f64,
}

/// Resident bytes for each item.
pub struct MemoryRow {
    pub name: &'static str,
    /// Run once for each number.
    pub fill: &'static str,
    /// The greatest ratio to Valkey that we aim for.
    pub target: f64,
}

/// The cost of snapshots of one set of data.
pub struct SnapshotRow {
    pub name: &'static str,
    /// Run once for each number, and then at full speed during BGSAVE.
    pub command: &'static str,
    /// How many numbers there are, as a multiple of the count of keys.
    pub scale: usize,
}

const SET: &str = "SET __rand_int__ VALUE";
const GET: &str = "GET __rand_int__";
/// Spaces part the arguments, so the script has tabs.
const LIMIT: &str = "EVAL local\tn=redis.call('INCR',KEYS[1])if(n==1)then\tredis.call('EXPIRE',KEYS[1],ARGV[1])end;return\tn 1 __rand_int__ 3600";
const OK: &str = "+OK\r\n";
const BULK: &str = "$32\r\n0123456789abcdefghijklmnopqrstuv\r\n";

pub const SPEED: &[SpeedRow] = &[
    SpeedRow { name: "GET, pipeline 16", fill: Some(SET), command: GET, pipeline: 16, reply: BULK, target: 1.2 },
    SpeedRow { name: "SET, pipeline 16", fill: Some(SET), command: SET, pipeline: 16, reply: OK, target: 1.2 },
    SpeedRow {
        name: "Rate-limit EVAL, pipeline 16",
        fill: Some(LIMIT),
        command: LIMIT,
        pipeline: 16,
        reply: ":1\r\n",
        target: 1.0,
    },
    SpeedRow { name: "GET, no pipeline", fill: Some(SET), command: GET, pipeline: 1, reply: BULK, target: 1.1 },
    SpeedRow { name: "SET, no pipeline", fill: Some(SET), command: SET, pipeline: 1, reply: OK, target: 1.1 },
];

pub const MEMORY: &[MemoryRow] = &[
    MemoryRow { name: "12-byte key, 32-byte value", fill: SET, target: 1.0 },
    MemoryRow { name: "The same with a TTL", fill: "SET __rand_int__ VALUE EX 86400", target: 1.0 },
    MemoryRow { name: "Counter", fill: "INCR __rand_int__", target: 1.0 },
];

pub const SNAPSHOTS: &[SnapshotRow] = &[
    SnapshotRow { name: "Snapshots of 256-byte values", command: "SET __rand_int__ LONG", scale: 4 },
    SnapshotRow { name: "Snapshots of one hash", command: "HSET hash __rand_int__ VALUE", scale: 2 },
];
