//! Resident bytes for each item, by the shape of the data, and what a database with a high number costs.

use std::thread::sleep;

use anyhow::Result;

use crate::report::PAIR;
use crate::rows::{HSET, INCR, NUMBER, SET, SET_EX, SMALL_HASH, ZADD, words};
use crate::server::{SETTLING, Server};
use crate::{Bench, Goal, Launch, geometric_mean, print_pair, verdict};

struct Shape {
    name: &'static str,
    /// Each is run once for each number.
    fill: &'static [&'static str],
    /// A shape of large items has this many times fewer.
    weight: usize,
    /// The highest ratio to the smaller peer that we aim for.
    most: f64,
}

const fn shape(name: &'static str, fill: &'static [&'static str]) -> Shape {
    Shape { name, fill, weight: 1, most: 0.9 }
}

const SHAPES: &[Shape] = &[
    shape("12-byte key, 32-byte value", &[SET]),
    shape("The same with a TTL", &[SET_EX]),
    shape("Counter", &[INCR]),
    shape("Hash of 5 fields", &[SMALL_HASH]),
    shape("Field of a huge hash", &[HSET]),
    shape("Member of a huge sorted set", &[ZADD]),
    shape("List of 5 elements", &["RPUSH __rand_int__ VALUE VALUE 42 Bergen 1800000000"]),
    shape("Set of 5 members", &["SADD __rand_int__ VALUE admin 42 Bergen 1800000000"]),
    shape("Set of 5 integers", &["SADD __rand_int__ 7 42 1000 65000 1800000000"]),
    shape("Sorted set of 5 members", &["ZADD __rand_int__ 1 VALUE 2.5 admin 42 guest 1000 Bergen 1800000000 seen"]),
    Shape { weight: 10, ..shape("Stream of 5 entries", &["XADD __rand_int__ * name VALUE age 42"; 5]) },
    Shape { weight: 4, most: 1.0, ..shape("1 KB value", &["SET __rand_int__ KILOBYTE"]) },
];
/// The most that the geometric mean of their ratios is to be.
const MEAN: f64 = 0.7;

struct FarDatabase {
    name: &'static str,
    number: usize,
    options: &'static [&'static str],
}

const STANDALONE: &[&str] = &["--databases", "100000"];
const CLUSTER: &[&str] = &["--cluster-enabled", "yes", "--cluster-databases", "100000"];
const FAR_DATABASES: &[FarDatabase] = &[
    FarDatabase { name: "Database 9,999", number: 9999, options: STANDALONE },
    FarDatabase { name: "Database 99,999", number: 99_999, options: STANDALONE },
    FarDatabase { name: "Database 99,999 of a cluster", number: 99_999, options: CLUSTER },
];
const FAR_KEYS: usize = 2000;

pub fn table(bench: &Bench) -> Result<usize> {
    const COLUMNS: &str = "Redshank | Valkey | Redis | Ratio";
    let ratios = bench.table("Resident bytes for each item", COLUMNS, SHAPES, |it| it.name, |row| bench.memory(row))?;
    if ratios.len() == SHAPES.len() {
        let mean = geometric_mean(&ratios);
        println!("| Geometric mean | | | | {mean:.2} | {MEAN} or less: {} |", verdict(mean <= MEAN));
    }
    let far = bench.table("MB for 2,000 keys", PAIR, FAR_DATABASES, |it| it.name, |row| bench.far_database(row))?;
    Ok(ratios.len() + far.len())
}

fn request(command: &str, number: usize) -> Vec<String> {
    words(command).map(|word| if word == NUMBER { format!("{number:012}") } else { word.into() }).collect()
}

impl Bench {
    fn memory(&self, shape: &Shape) -> Result<f64> {
        let (count, mut filled) = (self.options.keys.get().div_ceil(shape.weight), Vec::new());
        for launch in [Self::redshank_with as Launch].into_iter().chain(self.peers()) {
            let server = launch(self, &self.server_cpu, &[])?;
            let before = server.resident_bytes()?;
            server.run_all((0..count).flat_map(|number| shape.fill.iter().map(move |it| request(it, number))))?;
            filled.push((server, before));
        }
        sleep(SETTLING);
        let each = |(server, before): &(Server, f64)| Ok((server.resident_bytes()? - before) / count as f64);
        let bytes = filled.iter().map(each).collect::<Result<Vec<_>>>()?;
        let ratio = bytes[0] / bytes[1..].iter().copied().fold(f64::INFINITY, f64::min);
        let cells = [0, 1, 2].map(|at| bytes.get(at).map(|bytes| format!("{bytes:.1}")).unwrap_or_default());
        let Shape { name, most, .. } = shape;
        println!("| {name} | {} | {ratio:.2} | {most} or less: {} |", cells.join(" | "), verdict(ratio <= *most));
        Ok(ratio)
    }

    /// It gives the growth of `used_memory` too, as resident memory can grow by huge pages of 2 MB.
    fn far_database(&self, row: &FarDatabase) -> Result<()> {
        let measure = |launch: Launch| -> Result<[f64; 2]> {
            let server = launch(self, &self.server_cpu, row.options)?;
            if row.options == CLUSTER {
                server.ask(&["CLUSTER", "ADDSLOTSRANGE", "0", "16383"])?;
                let is_up = || Ok(server.ask(&["CLUSTER", "INFO"])?.contains("cluster_state:ok"));
                crate::timed::until("the cluster is up", is_up)?;
            }
            let sizes = || Ok::<_, anyhow::Error>([server.info("used_memory")?.parse()?, server.resident_bytes()?]);
            let (before, select) = (sizes()?, vec!["SELECT".into(), row.number.to_string()]);
            server.run_all([select].into_iter().chain((0..FAR_KEYS).map(|number| request(SET, number))))?;
            sizes().map(|after| [0, 1].map(|at| (after[at] - before[at]) / 1e6))
        };
        let (ours, theirs) = (measure(Self::redshank_with)?, measure(Self::valkey_with)?);
        for (at, figure) in ["allocated", "resident"].into_iter().enumerate() {
            print_pair(&format!("{}: {figure}", row.name), ours[at], theirs[at], Goal::NoMoreThanValkey);
        }
        Ok(())
    }
}
