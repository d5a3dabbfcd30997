//! What is measured. In a command, `__rand_int__` is a 12-digit number below the count of keys, `VALUE` is 32 bytes,
//! `LONG` is 256 bytes that do not compress, and `KILOBYTE` and `HUGE` are 1 KB and 16 KB of those.

use std::sync::LazyLock;

pub const NUMBER: &str = "__rand_int__";
pub const VALUE: &str = "0123456789abcdefghijklmnopqrstuv";

pub fn words(command: &str) -> impl Iterator<Item = &str> {
    static LONG: LazyLock<String> = LazyLock::new(|| {
        let mut rng = fastrand::Rng::with_seed(1);
        (0..16 << 10).map(|_| rng.alphanumeric()).collect()
    });
    command.split(' ').map(|word| match word {
        "VALUE" => VALUE,
        "LONG" => &LONG[..256],
        "KILOBYTE" => &LONG[..1024],
        "HUGE" => &LONG,
        other => other,
    })
}

/// What surrounds a server while it is measured.
#[derive(Clone, Copy, PartialEq)]
pub enum Setup {
    Options(&'static [&'static str]),
    Replica,
    Cluster,
    Tls,
    Subscribers,
}

/// Requests for each second of the server's CPU time.
#[derive(Clone, Copy)]
pub struct SpeedRow {
    pub name: &'static str,
    pub setup: Setup,
    /// Each is run before the measurement: once for each number, or once if it begins with XGROUP.
    pub fill: &'static [&'static str],
    /// They are sent side by side, and share the connections.
    pub commands: &'static [&'static str],
    pub pipeline: usize,
    /// A row of heavy requests sends this many times fewer, and has this many times fewer keys.
    pub weight: usize,
    /// What the floor server answers, in a row that has one.
    pub reply: Option<&'static str>,
    /// The least ratio to the faster peer that we aim for.
    pub target: f64,
}

pub const SET: &str = "SET __rand_int__ VALUE";
pub const GET: &str = "GET __rand_int__";
/// Spaces part the arguments, so the script has tabs.
pub const LIMIT: &str = "EVAL local\tn=redis.call('INCR',KEYS[1])if(n==1)then\tredis.call('EXPIRE',KEYS[1],ARGV[1])end;return\tn 1 __rand_int__ 3600";
const OK: &str = "+OK\r\n";
const BULK: &str = "$32\r\n0123456789abcdefghijklmnopqrstuv\r\n";

const fn row(name: &'static str, fill: &'static [&'static str], commands: &'static [&'static str]) -> SpeedRow {
    SpeedRow { name, setup: Setup::Options(&[]), fill, commands, pipeline: 16, weight: 1, reply: None, target: 1.0 }
}

const fn core(name: &'static str, fill: &'static [&'static str], commands: &'static [&'static str]) -> SpeedRow {
    SpeedRow { target: 1.2, ..row(name, fill, commands) }
}

const fn set_with(name: &'static str, setup: Setup) -> SpeedRow {
    SpeedRow { setup, target: 1.2, ..row(name, &[SET], &[SET]) }
}

pub const SET_EX: &str = "SET __rand_int__ VALUE EX 86400";
pub const INCR: &str = "INCR __rand_int__";
pub const HSET: &str = "HSET hash __rand_int__ VALUE";
pub const ZADD: &str = "ZADD zset __rand_int__ __rand_int__";
pub const SMALL_HASH: &str = "HSET __rand_int__ name VALUE mail VALUE age 42 city Bergen seen 1800000000";
const MGET: &str = "MGET __rand_int__ __rand_int__ __rand_int__ __rand_int__ __rand_int__ __rand_int__ __rand_int__ \
    __rand_int__ __rand_int__ __rand_int__";
const EVICTING: &[&str] = &["--maxmemory", "40mb", "--maxmemory-policy", "allkeys-lru"];

/// The rows whose geometric mean is to be [`CORE_MEAN`] or more.
pub const CORE: &[SpeedRow] = &[
    SpeedRow { reply: Some(BULK), ..core("GET", &[SET], &[GET]) },
    SpeedRow { reply: Some(OK), ..core("SET", &[SET], &[SET]) },
    core("SET EX", &[SET_EX], &[SET_EX]),
    core("INCR", &[INCR], &[INCR]),
    core("HSET into one key", &[HSET], &[HSET]),
    core("ZADD into one key", &[ZADD], &[ZADD]),
    core("LPUSH", &[], &["LPUSH list VALUE"]),
    core("Rate-limit EVAL", &[LIMIT], &[LIMIT]),
    SpeedRow { pipeline: 4, ..core("MGET of 10, pipeline 4", &[SET], &[MGET]) },
];
pub const CORE_MEAN: f64 = 1.8;

pub const SPEED: &[SpeedRow] = &[
    SpeedRow { pipeline: 1, reply: Some(BULK), target: 1.05, ..row("GET, no pipeline", &[SET], &[GET]) },
    SpeedRow { pipeline: 1, reply: Some(OK), target: 1.05, ..row("SET, no pipeline", &[SET], &[SET]) },
    set_with("SET with a replica", Setup::Replica),
    set_with("SET with AOF everysec", Setup::Options(&["--appendonly", "yes"])),
    set_with("SET in cluster mode", Setup::Cluster),
    set_with("SET over TLS", Setup::Tls),
    set_with("SET while evicting", Setup::Options(EVICTING)),
    SpeedRow { weight: 16, ..row("LRANGE 100", &["RPUSH list VALUE"], &["LRANGE list 0 99"]) },
    SpeedRow { weight: 16, ..row("ZRANGE 100", &[ZADD], &["ZRANGE zset 1000 1099"]) },
    SpeedRow { weight: 2, ..row("HGETALL of 5 fields", &[SMALL_HASH], &["HGETALL __rand_int__"]) },
    SpeedRow {
        weight: 2,
        ..row(
            "XADD with XREADGROUP",
            &["XGROUP CREATE stream group 0 MKSTREAM"],
            &[
                "XADD stream MAXLEN ~ 100000 * field VALUE",
                "XREADGROUP GROUP group reader COUNT 1 NOACK STREAMS stream >",
            ],
        )
    },
    SpeedRow {
        setup: Setup::Subscribers,
        weight: 16,
        ..row("PUBLISH to 50 subscribers", &[], &["PUBLISH news VALUE"])
    },
    SpeedRow { weight: 32, ..row("GET of 16 KB", &["SET __rand_int__ HUGE"], &[GET]) },
    SpeedRow { weight: 32, ..row("SET of 16 KB", &["SET __rand_int__ HUGE"], &["SET __rand_int__ HUGE"]) },
];
