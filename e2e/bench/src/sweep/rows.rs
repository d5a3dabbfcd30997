//! The sweep's rows, by the data that they work on. [`script`](super::script) has the notation.
//!
//! A row is named for its first request. Any others undo that one, so that the data keeps its size.

/// Data of one kind, and the commands that are measured on it.
pub struct Family {
    pub name: &'static str,
    /// Each is run for each item in turn, or just once if it has no placeholder of an item.
    pub fill: &'static [&'static str],
    /// Requests whose answers no row may change.
    pub sizes: &'static [&'static str],
    pub rows: &'static [&'static str],
}

/// The data commands that have no row, by the start of their names.
#[cfg(test)]
pub const LEFT_OUT: &[(&str, &str)] = &[
    ("bf.", "neither peer has it without a module"),
    ("cluster", "it needs a cluster"),
    ("eval_ro", "scripts have a core load"),
    ("evalsha_ro", "scripts have a core load"),
    ("fcall_ro", "scripts have a core load"),
    ("ft.", "neither peer has it without a module"),
    ("json.", "neither peer has it without a module"),
    ("function|", "it works on libraries, and not on keys"),
    ("flushall", "its undo is the whole fill, which would hide it"),
    ("flushdb", "its undo is the whole fill, which would hide it"),
    ("lolwut", "it reads no data"),
    ("object|freq", "it needs an LFU policy, and does what OBJECT IDLETIME does"),
    ("pfdebug", "it is for debugging"),
    ("restore-asking", "it is RESTORE"),
    ("v", "vector sets have a table of their own"),
];

/// Rows that are held to Valkey's cost at the larger size, and are always shown.
pub const HELD_TO_VALKEY: &[&str] = &[
    "SORT zset BY nosort LIMIT {end} 10",
    "PFMERGE out hll hll2",
    "PFCOUNT hll hll2",
    "SUNIONSTORE out set set2",
    "SINTERSTORE out set set2",
    "SINTERCARD 2 set set2",
    "BITCOUNT text",
    "LREM list -1 m{last}; RPUSH list m{last}",
];

pub const FAMILIES: &[Family] =
    &[STRINGS, KEYS, BITMAPS, HYPERLOGLOGS, LISTS, HASHES, SETS, SORTED_SETS, PLACES, STREAMS, ARRAYS];

const STRINGS: Family = Family {
    name: "strings",
    fill: &["MSET key{i} VALUE count{i} 1000 float{i} 0.5"],
    sizes: &["DBSIZE"],
    rows: &[
        "APPEND key{i} more; SET key{i} VALUE",
        "DECR count{i}",
        "DECRBY count{i} 7",
        "DELEX key{i} IFEQ VALUE; SET key{i} VALUE",
        "DELIFEQ key{i} VALUE; SET key{i} VALUE",
        "DIGEST key{i}",
        "GET key{i}",
        "GETDEL key{i}; SET key{i} VALUE",
        "GETEX key{i} EX 9000",
        "GETSET key{i} VALUE",
        "INCR count{i}",
        "INCRBY count{i} 7",
        "INCRBYFLOAT float{i} 0.1",
        "INCREX count{i} BYINT 7 EX 9000",
        "MGET key{i} count{i} missing",
        "MSET key{i} VALUE count{i} 1000",
        "MSETEX 2 key{i} VALUE count{i} 1000 EX 9000",
        "MSETNX out VALUE out2 VALUE; DEL out out2",
        "PSETEX key{i} 9000000 VALUE",
        "SET key{i} VALUE",
        "SET key{i} VALUE XX GET EX 9000",
        "SETEX key{i} 9000 VALUE",
        "SETNX out VALUE; DEL out",
        "STRLEN key{i}",
    ],
};

const KEYS: Family = Family {
    name: "keys",
    fill: &["SET key{i} VALUE EX 9000"],
    sizes: &["DBSIZE"],
    rows: &[
        "COPY key{i} out REPLACE",
        "DBSIZE",
        "DEL key{i}; SET key{i} VALUE EX 9000",
        "DUMP key{i}",
        "EXISTS key{i}",
        "EXPIRE key{i} 9000",
        "EXPIREAT key{i} 9000000000",
        "EXPIRETIME key{i}",
        "KEYS *",
        "KEYS key*99",
        "MEMORY USAGE key{i}",
        "MOVE key{i} 1; SELECT 1; MOVE key{i} 0; SELECT 0",
        "OBJECT ENCODING key{i}",
        "OBJECT IDLETIME key{i}",
        "OBJECT REFCOUNT key{i}",
        "PERSIST key{i}; EXPIRE key{i} 9000",
        "PEXPIRE key{i} 9000000",
        "PEXPIREAT key{i} 9000000000000",
        "PEXPIRETIME key{i}",
        "PTTL key{i}",
        "RANDOMKEY",
        "RENAME key{i} out; RENAME out key{i}",
        "RENAMENX key{i} out; RENAMENX out key{i}",
        "RESTORE out 0 DUMP:key000000 REPLACE",
        "SCAN 0",
        "SCAN 0 MATCH key*9 COUNT 1000",
        "SWAPDB 0 1; SWAPDB 0 1",
        "TOUCH key{i}",
        "TTL key{i}",
        "TYPE key{i}",
        "UNLINK key{i}; SET key{i} VALUE EX 9000",
    ],
};

/// An item is a byte of one string.
const BITMAPS: Family = Family {
    name: "bitmaps",
    fill: &[
        "SETRANGE text {number} a",
        "SETRANGE text2 {number} c",
        "SETRANGE zeros {last} a",
        "SET short abracadabra",
    ],
    sizes: &["STRLEN text"],
    rows: &[
        "BITCOUNT text",
        "BITCOUNT text 3 -3 BIT",
        "BITFIELD text2 INCRBY u8 #{number} 1 GET i5 3",
        "BITFIELD_RO text GET u8 #{number}",
        "BITOP AND out text text2",
        "BITOP NOT out text",
        "BITPOS zeros 1",
        "GETBIT text {number}",
        "GETRANGE text 0 -1",
        "LCS text short LEN",
        "SETBIT text2 {number} 1; SETBIT text2 {number} 0",
        "SETRANGE text {number} a",
        "SUBSTR text {middle} {middle}",
    ],
};

const HYPERLOGLOGS: Family = Family {
    name: "hyperloglogs",
    fill: &["PFADD hll m{i}", "PFADD hll2 m{shifted}"],
    sizes: &["STRLEN hll"],
    rows: &[
        "PFADD hll m{i}",
        "PFADD out m{i} n{i}; DEL out",
        "PFCOUNT hll",
        "PFCOUNT hll hll2",
        "PFCOUNT out; COPY hll2 out REPLACE",
        "PFMERGE out hll hll2",
    ],
};

const LISTS: Family = Family {
    name: "lists",
    fill: &["RPUSH list m{i}", "RPUSH ring m{i}", "RPUSH numbers {scattered}", "SET weight{number} {scattered}"],
    sizes: &["LLEN list", "LLEN ring", "LINDEX list 0", "LINDEX list -1"],
    rows: &[
        "BLMOVE ring ring LEFT RIGHT 1",
        "BLMPOP 1 1 ring LEFT; RPUSH ring m{i}",
        "BLPOP ring 1; RPUSH ring m{i}",
        "BRPOP ring 1; LPUSH ring m{i}",
        "BRPOPLPUSH ring ring 1",
        "COPY list out REPLACE",
        "DUMP list",
        "LINDEX list {number}",
        "LINSERT list BEFORE m{i} new; LREM list 1 new",
        "LLEN list",
        "LMOVE ring ring LEFT RIGHT",
        "LMPOP 1 ring LEFT COUNT 2; RPUSH ring m{i} m{i}",
        "LPOP ring; RPUSH ring m{i}",
        "LPOS list m{last}",
        "LPUSH list new; LPOP list",
        "LPUSHX ring m{i}; RPOP ring",
        "LRANGE list 0 -1",
        "LRANGE list -10 -1",
        "LREM list -1 m{last}; RPUSH list m{last}",
        "LREM list 0 missing",
        "LSET list {number} m{i}",
        "LTRIM ring 1 -1; RPUSH ring m{i}",
        "MEMORY USAGE list",
        "RESTORE out 0 DUMP:list REPLACE",
        "RPOP ring; LPUSH ring m{i}",
        "RPOPLPUSH ring ring",
        "RPUSH list new; RPOP list",
        "RPUSHX ring m{i}; LPOP ring",
        "SORT numbers",
        "SORT numbers BY weight* GET weight*",
        "SORT numbers DESC STORE out",
        "SORT numbers LIMIT 0 10",
        "SORT_RO list ALPHA",
    ],
};

const HASHES: Family = Family {
    name: "hashes",
    fill: &[
        "HSET hash m{i} VALUE",
        "HSET counts m{i} 1000",
        "HSET floats m{i} 0.5",
        "HSETEX lapsing EX 9000 FIELDS 1 m{i} VALUE",
    ],
    sizes: &["HLEN hash", "HLEN lapsing"],
    rows: &[
        "COPY hash out REPLACE",
        "DUMP hash",
        "HDEL hash m{i}; HSET hash m{i} VALUE",
        "HEXISTS hash m{i}",
        "HEXPIRE lapsing 9000 FIELDS 1 m{i}",
        "HEXPIREAT lapsing 9000{i} FIELDS 1 m{i}",
        "HEXPIRETIME lapsing FIELDS 1 m{i}",
        "HGET hash m{i}",
        "HGETALL hash",
        "HGETALL lapsing",
        "HGETDEL hash FIELDS 1 m{i}; HSET hash m{i} VALUE",
        "HGETEX lapsing EX 9000 FIELDS 1 m{i}",
        "HINCRBY counts m{i} 7",
        "HINCRBYFLOAT floats m{i} 0.1",
        "HKEYS hash",
        "HLEN hash",
        "HMGET hash m{i} m{shifted} missing",
        "HMSET hash m{i} VALUE m{last} VALUE",
        "HPERSIST lapsing FIELDS 1 m{i}; HEXPIRE lapsing 9000 FIELDS 1 m{i}",
        "HPEXPIRE lapsing 9000000 FIELDS 1 m{i}",
        "HPEXPIREAT lapsing 9000000{i} FIELDS 1 m{i}",
        "HPEXPIRETIME lapsing FIELDS 1 m{i}",
        "HPTTL lapsing FIELDS 1 m{i}",
        "HRANDFIELD hash",
        "HRANDFIELD hash 5 WITHVALUES",
        "HSCAN hash 0",
        "HSET hash m{i} VALUE",
        "HSETEX lapsing EX 9000 FIELDS 1 m{i} VALUE",
        "HSETNX hash new VALUE; HDEL hash new",
        "HSTRLEN hash m{i}",
        "HTTL lapsing FIELDS 1 m{i}",
        "HVALS hash",
        "MEMORY USAGE hash",
        "RESTORE out 0 DUMP:hash REPLACE",
    ],
};

const SETS: Family = Family {
    name: "sets",
    fill: &[
        "SADD set m{i}",
        "SADD set2 m{shifted}",
        "SADD pool m{i}",
        "SADD integers {number}",
        "SADD integers2 {scattered}",
    ],
    sizes: &["SCARD set", "SCARD set2", "SCARD pool", "SCARD integers"],
    rows: &[
        "COPY set out REPLACE",
        "DUMP set",
        "MEMORY USAGE set",
        "RESTORE out 0 DUMP:set REPLACE",
        "SADD set new; SREM set new",
        "SCARD set",
        "SDIFF set set2",
        "SDIFFSTORE out set set2",
        "SINTER set set2",
        "SINTER integers integers2",
        "SINTERCARD 2 set set2",
        "SINTERCARD 2 set set2 LIMIT 1",
        "SINTERSTORE out set set2",
        "SISMEMBER set m{i}",
        "SMEMBERS set",
        "SMEMBERS integers",
        "SMISMEMBER set m{i} m{shifted} missing",
        "SMOVE set out m{i}; SMOVE out set m{i}",
        "SORT integers LIMIT 0 10",
        "SPOP pool; SADD pool n{next}",
        "SPOP pool 2; SADD pool n{next} o{next}",
        "SRANDMEMBER set",
        "SRANDMEMBER set 5",
        "SRANDMEMBER set -5",
        "SREM integers {number}; SADD integers {number}",
        "SSCAN set 0",
        "SUNION set set2",
        "SUNIONSTORE out set set2",
        "SUNIONSTORE out integers integers2",
    ],
};

const SORTED_SETS: Family = Family {
    name: "zsets",
    fill: &["ZADD zset {number} m{i}", "ZADD zset2 {scattered} m{shifted}", "ZADD words 0 m{i}", "ZADD board 0.5 m{i}"],
    sizes: &["ZCARD zset", "ZCARD words", "ZCARD board"],
    rows: &[
        "BZMPOP 1 1 zset MIN; ZADD zset 0 m000000",
        "BZPOPMAX zset 1; ZADD zset {last} m{last}",
        "BZPOPMIN zset 1; ZADD zset 0 m000000",
        "COPY zset out REPLACE",
        "DUMP zset",
        "MEMORY USAGE zset",
        "RESTORE out 0 DUMP:zset REPLACE",
        "SORT zset BY nosort LIMIT {end} 10",
        "ZADD board {next} m{i}",
        "ZCARD zset",
        "ZCOUNT zset {number} +inf",
        "ZDIFF 2 zset zset2",
        "ZDIFFSTORE out 2 zset zset2",
        "ZINCRBY board 1.1 m{i}",
        "ZINTER 2 zset zset2 WITHSCORES",
        "ZINTERCARD 2 zset zset2",
        "ZINTERSTORE out 2 zset zset2",
        "ZLEXCOUNT words [m{i} +",
        "ZMPOP 1 zset MIN; ZADD zset 0 m000000",
        "ZMSCORE zset m{i} m{shifted} missing",
        "ZPOPMAX zset; ZADD zset {last} m{last}",
        "ZPOPMIN zset; ZADD zset 0 m000000",
        "ZRANDMEMBER zset",
        "ZRANDMEMBER zset 5 WITHSCORES",
        "ZRANGE zset 0 -1 WITHSCORES",
        "ZRANGE zset -inf +inf BYSCORE LIMIT {end} 10",
        "ZRANGEBYLEX words [m{i} + LIMIT 0 10",
        "ZRANGEBYSCORE zset {number} +inf LIMIT 0 10",
        "ZRANGESTORE out zset 0 -1",
        "ZRANK zset m{i}",
        "ZREM zset m{i}; ZADD zset {number} m{i}",
        "ZREMRANGEBYLEX words [m{i} [m{i}; ZADD words 0 m{i}",
        "ZREMRANGEBYRANK zset {number} {number}; ZADD zset {number} m{i}",
        "ZREMRANGEBYSCORE zset {number} {number}; ZADD zset {number} m{i}",
        "ZREVRANGE zset 0 9",
        "ZREVRANGEBYLEX words [m{i} - LIMIT 0 10",
        "ZREVRANGEBYSCORE zset {number} -inf LIMIT 0 10",
        "ZREVRANK zset m{i}",
        "ZSCAN zset 0",
        "ZSCORE zset m{i}",
        "ZUNION 2 zset zset2",
        "ZUNIONSTORE out 2 zset zset2",
    ],
};

/// The places lie within a degree of longitude and a degree of latitude.
const PLACES: Family = Family {
    name: "geo",
    fill: &["GEOADD places {place} m{i}"],
    sizes: &["ZCARD places"],
    rows: &[
        "GEOADD places 11 51 m{i}; GEOADD places {place} m{i}",
        "GEODIST places m{i} m{last}",
        "GEOHASH places m{i}",
        "GEOPOS places m{i}",
        "GEORADIUS places {place} 1 km WITHDIST ASC",
        "GEORADIUS_RO places {place} 200 km COUNT 10",
        "GEORADIUSBYMEMBER places m{i} 1 km WITHCOORD",
        "GEORADIUSBYMEMBER_RO places m{i} 1 km",
        "GEOSEARCH places FROMLONLAT {place} BYBOX 2 2 km ASC",
        "GEOSEARCH places FROMMEMBER m{i} BYRADIUS 200 km COUNT 5 ANY",
        "GEOSEARCHSTORE out places FROMMEMBER m{i} BYRADIUS 200 km",
    ],
};

/// Every entry of `stream` is pending. A row on `log` adds one entry, and removes the oldest.
const STREAMS: Family = Family {
    name: "streams",
    fill: &[
        "XADD stream {id} field VALUE",
        "XADD log {id} field VALUE",
        "XGROUP CREATE stream group 0",
        "XGROUP CREATE log group $",
        "XREADGROUP GROUP group reader STREAMS stream >",
    ],
    sizes: &["XLEN stream", "XLEN log"],
    rows: &[
        "COPY stream out REPLACE",
        "DUMP stream",
        "MEMORY USAGE stream",
        "RESTORE out 0 DUMP:stream REPLACE",
        "XREADGROUP GROUP group reader STREAMS log >; XACK log group {newest}; XADD log MAXLEN {size} {next} field VALUE",
        "XACK stream group {id}; XCLAIM stream group reader 0 {id} FORCE JUSTID",
        "XACKDEL log group IDS 1 {oldest}; XADD log MAXLEN {size} {next} field VALUE",
        "XADD log MAXLEN {size} {next} field VALUE",
        "XAUTOCLAIM stream group reader 0 {id} COUNT 10",
        "XCFGSET log IDMP-MAXSIZE 100",
        "XCLAIM stream group reader 0 {id}",
        "XDEL log {oldest}; XADD log {next} field VALUE",
        "XDELEX log DELREF IDS 1 {oldest}; XADD log {next} field VALUE",
        "XGROUP CREATE stream other $; XGROUP DESTROY stream other",
        "XGROUP CREATECONSUMER stream group other; XGROUP DELCONSUMER stream group other",
        "XGROUP DELCONSUMER stream group other; XGROUP CREATECONSUMER stream group other",
        "XGROUP DESTROY stream other; XGROUP CREATE stream other 0",
        "XGROUP SETID stream group $",
        "XIDMPRECORD stream producer m{i} {id}",
        "XINFO CONSUMERS stream group",
        "XINFO GROUPS stream",
        "XINFO STREAM stream",
        "XINFO STREAM stream FULL",
        "XLEN stream",
        "XNACK stream group FAIL IDS 1 {id}; XCLAIM stream group reader 0 {id} JUSTID",
        "XPENDING stream group",
        "XPENDING stream group {id} + 10",
        "XRANGE stream - +",
        "XRANGE stream {id} + COUNT 1",
        "XREAD COUNT 10 STREAMS stream {id}",
        "XREADGROUP GROUP group reader COUNT 10 STREAMS stream {id}",
        "XREVRANGE stream + - COUNT 10",
        "XSETID stream {size}",
        "XTRIM log MINID {oldest}-1; XADD log {next} field VALUE",
    ],
};

const ARRAYS: Family = Family {
    name: "arrays",
    fill: &[
        "ARINSERT array m{i}",
        "ARINSERT numbers {scattered}",
        "ARINSERT cursor m{i}",
        "ARSEEK cursor 0",
        "ARRING ring {size} m{i}",
    ],
    sizes: &["ARCOUNT array", "ARCOUNT ring", "ARCOUNT cursor"],
    rows: &[
        "ARCOUNT array",
        "ARDEL array {number}; ARSET array {number} m{i}",
        "ARDELRANGE array {number} {number}; ARSET array {number} m{i}",
        "ARGET array {number}",
        "ARGETRANGE array 0 {last}",
        "ARGREP array - + MATCH 99",
        "ARGREP array - + RE ^m.*99$",
        "ARINFO array",
        "ARINSERT cursor m{i}; ARSEEK cursor {number}",
        "ARLASTITEMS ring 10",
        "ARLEN array",
        "ARMGET array {number} {scattered} {size}",
        "ARMSET array {number} m{i} {last} m{last}",
        "ARNEXT array",
        "AROP numbers 0 {last} SUM",
        "AROP numbers 0 {last} XOR",
        "ARRING ring {size} m{i}",
        "ARSCAN array 0 {last}",
        "ARSEEK array {number}",
        "ARSET array {number} m{i}",
    ],
};

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use redshank_engine::{Engine, command::Flags};

    use super::{FAMILIES, HELD_TO_VALKEY, LEFT_OUT};

    fn rows() -> impl Iterator<Item = &'static str> {
        FAMILIES.iter().flat_map(|family| family.rows).copied()
    }

    #[test]
    fn every_data_command_has_a_row_or_a_reason() {
        let engine = Engine::new(<_>::default(), None, 1, Arc::new(()), Vec::new()).unwrap();
        let has_row = |name: &str| {
            let start = name.replace('|', " ").to_uppercase() + " ";
            rows().any(|row| format!("{row} ").starts_with(&start))
        };
        let has_reason = |name: &str| LEFT_OUT.iter().any(|(start, _)| name.starts_with(start));
        let data = engine.commands.callable().filter(|command| command.has(Flags::WRITE | Flags::READONLY));
        let amiss: Vec<_> = data.map(|command| command.name).filter(|name| has_row(name) == has_reason(name)).collect();
        assert!(amiss.is_empty(), "these need either a row or a reason: {amiss:?}");
    }

    #[test]
    fn what_is_held_to_valkey_is_a_row() {
        assert!(HELD_TO_VALKEY.iter().all(|held| rows().any(|row| row == *held)));
    }
}
