//! What Linux tells about this machine and its processes.

use std::fs;
use std::process::Command;

use anyhow::{Context, Result, ensure};

/// The text after `name:` in a file under /proc.
fn field(file: &str, name: &str) -> Result<String> {
    let text = fs::read_to_string(file).with_context(|| format!("cannot read {file}; the benchmark needs Linux"))?;
    let found = text.lines().filter_map(|line| line.split_once(':')).find(|(found, _)| found.trim() == name);
    Ok(found.with_context(|| format!("{file} has no {name}"))?.1.trim().into())
}

pub fn processor() -> String {
    field("/proc/cpuinfo", "model name").unwrap_or_else(|_| std::env::consts::ARCH.into())
}

/// The first and the last CPU that we may use. Neighbours are more likely to share a core.
pub fn two_cpus() -> Result<(String, String)> {
    let list = field("/proc/self/status", "Cpus_allowed_list")?;
    let mut cpus = list.split([',', '-']).map(String::from);
    cpus.next().zip(cpus.next_back()).context("the benchmark needs two CPUs")
}

pub fn resident_bytes(pid: u32) -> Result<f64> {
    Ok(field(&format!("/proc/{pid}/smaps_rollup"), "Rss")?.trim_end_matches(" kB").parse::<f64>()? * 1024.0)
}

/// User and system time of all of a process's threads, in seconds.
#[cfg(target_os = "linux")]
pub fn cpu_seconds(pid: u32) -> Result<f64> {
    let clock = nix::time::clock_getcpuclockid(nix::unistd::Pid::from_raw(pid.try_into()?))?;
    Ok(std::time::Duration::from(clock.now()?).as_secs_f64())
}

#[cfg(not(target_os = "linux"))]
pub fn cpu_seconds(_: u32) -> Result<f64> {
    anyhow::bail!("the benchmark needs Linux")
}

/// Whether any of a process's threads is on a CPU or waits for one.
pub fn is_running(pid: u32) -> Result<bool> {
    let threads = fs::read_dir(format!("/proc/{pid}/task"))?.flatten();
    let mut states = threads.filter_map(|thread| fs::read_to_string(thread.path().join("stat")).ok());
    Ok(states.any(|state| state.contains(") R ")))
}

/// Does some work in a thread that stays on one CPU.
pub fn on_cpu<T: Send>(cpu: &str, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    let pinned = || {
        let thread = fs::read_link("/proc/thread-self")?;
        let mut taskset = Command::new("taskset");
        taskset.args(["--cpu-list", "--pid", cpu]).arg(thread.file_name().context("this thread has no id")?);
        ensure!(taskset.output()?.status.success(), "cannot keep a thread on CPU {cpu}");
        work()
    };
    std::thread::scope(|scope| scope.spawn(pinned).join().ok().context("the pinned thread failed")?)
}

/// The memory of a process and of those that it has forked, with each shared page counted once.
pub fn memory_with_children(pid: u32) -> Result<f64> {
    let share = |pid: &str| -> Result<f64> {
        Ok(field(&format!("/proc/{pid}/smaps_rollup"), "Pss")?.trim_end_matches(" kB").parse::<f64>()? * 1024.0)
    };
    let is_child =
        |other: &String| field(&format!("/proc/{other}/status"), "PPid").is_ok_and(|parent| parent == pid.to_string());
    let all = fs::read_dir("/proc")?.flatten().filter_map(|entry| entry.file_name().into_string().ok());
    let children: Vec<_> = all.filter(is_child).collect();
    // A child can end at any moment. The parent is read first, so that shared pages are never counted twice then.
    Ok(share(&pid.to_string())? + children.iter().filter_map(|child| share(child).ok()).sum::<f64>())
}
