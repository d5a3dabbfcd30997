//! The things that answer the embeddings' queries, each with a graph of the same M and effort of construction.

use std::io::{BufRead, BufReader, Write};
use std::process::{ChildStdout, Stdio};

use anyhow::{Context, Result};
use redis::Cmd;

use super::await_rest;
use super::embeddings::{COUNT, DIMENSIONS, Embeddings, script};
use crate::Bench;
use crate::server::{Running, Server, pinned};

const M: usize = 16;
const EF_CONSTRUCTION: usize = 200;

/// A filter asks for one of this many groups.
const GROUPS: u32 = 100;

pub fn passes_filter(label: u32) -> bool {
    label.is_multiple_of(GROUPS)
}

/// The labels that each query found, and the CPU-seconds of all.
pub type Answers = (Vec<Vec<u32>>, f64);

#[derive(Clone, Copy)]
pub enum Holder {
    Index,
    /// With the default quantization, to 8 bits.
    VectorSet,
}

pub struct Served<'a> {
    bench: &'a Bench,
    embeddings: &'a Embeddings,
    holder: Holder,
    server: Server,
}

fn request(words: &str) -> Cmd {
    let mut request = Cmd::new();
    words.split(' ').for_each(|word| _ = request.arg(word));
    request
}

impl<'a> Served<'a> {
    pub fn fill(bench: &'a Bench, embeddings: &'a Embeddings, holder: Holder, server: Server) -> Result<Self> {
        let served = Self { bench, embeddings, holder, server };
        if let Holder::Index = holder {
            let vector =
                format!("TYPE FLOAT32 DIM {DIMENSIONS} DISTANCE_METRIC COSINE M {M} EF_CONSTRUCTION {EF_CONSTRUCTION}");
            served.change([request(&format!("FT.CREATE index SCHEMA group TAG vector VECTOR HNSW 10 {vector}"))])?;
        }
        served.change((0..).zip(embeddings.stored()).map(|(label, vector): (u32, _)| {
            let group = label % GROUPS;
            match holder {
                Holder::Index => request(&format!("HSET {label} group {group} vector")).arg(vector).take(),
                Holder::VectorSet => {
                    let rest = format!("{label} M {M} EF {EF_CONSTRUCTION} SETATTR {{\"group\":{group}}}");
                    request("VADD set FP32").arg(vector).arg(Vec::from_iter(rest.split(' '))).take()
                }
            }
        }))?;
        Ok(served)
    }

    pub fn delete(&self, labels: impl Iterator<Item = u32>) -> Result<()> {
        self.change(labels.map(|label| match self.holder {
            Holder::Index => request(&format!("DEL {label}")),
            Holder::VectorSet => request(&format!("VREM set {label}")),
        }))
    }

    fn change(&self, requests: impl IntoIterator<Item = Cmd>) -> Result<()> {
        let mut connection = self.server.connect()?;
        requests.into_iter().try_for_each(|request| request.exec(&mut connection))?;
        await_rest(&self.server)
    }

    pub fn answer(&self, ef: usize, is_filtered: bool) -> Result<Answers> {
        let ask = |vector: &[u8]| match self.holder {
            Holder::Index => {
                let query = format!(
                    "{}=>[KNN {COUNT} @vector $v EF_RUNTIME {ef}]",
                    if is_filtered { "(@group:{0})" } else { "*" }
                );
                request("FT.SEARCH index")
                    .arg(query)
                    .arg(&["NOCONTENT", "DIALECT", "2", "PARAMS", "2", "v"])
                    .arg(vector)
                    .take()
            }
            // Without NOTHREAD, Redis would also pay for starting a thread.
            Holder::VectorSet => {
                let filter = if is_filtered { &["FILTER", ".group == 0"][..] } else { &[] };
                request("VSIM set FP32")
                    .arg(vector)
                    .arg("COUNT")
                    .arg(COUNT)
                    .arg("EF")
                    .arg(ef)
                    .arg("NOTHREAD")
                    .arg(filter)
                    .take()
            }
        };
        let (replies, seconds) =
            self.bench.one_by_one(&self.server, &Vec::from_iter(self.embeddings.queries().map(ask)))?;
        let mut answers = replies.into_iter().map(redis::from_redis_value).collect::<Result<Vec<Vec<u32>>, _>>()?;
        if let Holder::Index = self.holder {
            answers.iter_mut().for_each(|answer| _ = answer.remove(0));
        }
        Ok((answers, seconds))
    }
}

pub struct Hnswlib {
    python: Running,
    lines: BufReader<ChildStdout>,
}

impl Hnswlib {
    /// It builds its graph meanwhile.
    pub fn start(bench: &Bench, embeddings: &Embeddings) -> Result<Self> {
        let mut command = pinned(&bench.server_cpu, embeddings.folder.join("venv/bin/python"));
        command
            .arg(script("in_process.py"))
            .arg(&embeddings.folder)
            .args([M, EF_CONSTRUCTION, COUNT].map(|it| it.to_string()));
        let mut python = Running(command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?);
        let lines = BufReader::new(python.0.stdout.take().context("hnswlib has no output")?);
        Ok(Self { python, lines })
    }

    pub fn answer(&mut self, ef: usize) -> Result<Answers> {
        writeln!(self.python.0.stdin.as_mut().context("hnswlib has no input")?, "{ef}")?;
        let mut line = String::new();
        self.lines.read_line(&mut line)?;
        let (seconds, labels) = line.split_once(' ').context("hnswlib did not answer")?;
        let labels = labels.split_whitespace().map(str::parse).collect::<Result<Vec<u32>, _>>()?;
        Ok((labels.chunks(COUNT).map(<[u32]>::to_vec).collect(), seconds.parse()?))
    }
}
