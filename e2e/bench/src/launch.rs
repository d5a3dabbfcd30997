//! Starts each kind of server, on loopback and with no dumps of its own.

use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::Bench;
use crate::server::{Server, pinned};

/// Starts a server of one kind, on a CPU and with options.
pub type Launch = fn(&Bench, &str, &[&str]) -> Result<Server>;

impl Bench {
    pub fn command(&self, program: &Path, cpu: &str, options: &[&str]) -> Result<Command> {
        let mut command = pinned(cpu, std::path::absolute(program)?);
        command.args(options).args(["--bind", "127.0.0.1", "--save", ""]);
        Ok(command)
    }

    pub fn redshank(&self, cpu: &str) -> Result<Server> {
        self.redshank_with(cpu, &[])
    }

    pub fn redshank_with(&self, cpu: &str, options: &[&str]) -> Result<Server> {
        Server::start(self.command(&self.options.redshank, cpu, options)?)
    }

    pub fn valkey(&self, cpu: &str) -> Result<Server> {
        self.valkey_with(cpu, &[])
    }

    pub fn valkey_with(&self, cpu: &str, options: &[&str]) -> Result<Server> {
        self.with_jemalloc(self.options.valkey.as_ref().context("pass --valkey")?, cpu, options)
    }

    fn with_jemalloc(&self, program: &Path, cpu: &str, options: &[&str]) -> Result<Server> {
        let mut command = self.command(program, cpu, options)?;
        command.envs(self.options.jemalloc.iter().map(|library| ("LD_PRELOAD", library)));
        let server = Server::start(command)?;
        let maps = std::fs::read_to_string(format!("/proc/{}/maps", server.info("process_id")?))?;
        let has_jemalloc = options.contains(&"--sentinel")
            || server.info("mem_allocator")?.starts_with("jemalloc")
            || maps.contains("jemalloc");
        ensure!(has_jemalloc, "{} runs without jemalloc; pass --jemalloc with a library to preload", program.display());
        Ok(server)
    }

    pub fn redis_8(&self, cpu: &str) -> Result<Server> {
        self.redis_8_with(cpu, &[])
    }

    pub fn redis_8_with(&self, cpu: &str, options: &[&str]) -> Result<Server> {
        self.with_jemalloc(self.options.redis_8.as_ref().context("pass --redis-8")?, cpu, options)
    }

    /// Valkey, and then Redis 8 if it was given.
    pub fn peers(&self) -> Vec<Launch> {
        let redis = self.options.redis_8.as_ref().map(|_| Self::redis_8_with as Launch);
        [Self::valkey_with as Launch].into_iter().chain(redis).collect()
    }

    pub fn redis_with(&self, cpu: &str, options: &[&str]) -> Result<Server> {
        Server::start(self.command(&self.options.redis, cpu, options)?)
    }

    pub fn floor(&self, reply: &str) -> Result<Server> {
        let mut command = pinned(&self.server_cpu, std::env::current_exe()?);
        command.args(["floor", "--reply", reply]);
        Server::start(command)
    }
}
