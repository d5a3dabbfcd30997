//! The process as the system and its supervisor see it.

use std::{
    env, fs,
    os::unix::{ffi::OsStrExt, net::UnixDatagram, process::CommandExt},
    process::{Command, Stdio},
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::Duration,
};

use nix::sys::{
    resource::{UsageWho, getrusage},
    time::TimeValLike,
};
use redshank_config::{Config, Supervised};

/// Marks the copy of the program that runs in the background.
const DAEMON: &str = "REDSHANK_IS_DAEMON";

pub fn is_under_systemd(config: &Config) -> bool {
    matches!(config.supervised, Supervised::Systemd | Supervised::Auto) && env::var_os("NOTIFY_SOCKET").is_some()
}

/// Starts the same command in the background if the settings ask for that, and tells whether it did.
pub fn daemonize(config: &Config) -> Result<bool, String> {
    if env::var_os(DAEMON).is_some() {
        // It fails only for a process that already leads a group, and so is detached already.
        let _ = nix::unistd::setsid();
        return Ok(false);
    }
    if !config.daemonize || is_under_systemd(config) {
        return Ok(false);
    }
    if env::args_os().any(|argument| argument == "-") {
        return Err("daemonize: a daemon cannot read its settings from standard input; name a file".into());
    }
    let spawn = |program| {
        let mut daemon = Command::new(program);
        // The name can say that it is a sentinel.
        daemon.arg0(env::args_os().next().unwrap_or_default());
        daemon.args(env::args_os().skip(1)).env(DAEMON, "1");
        daemon.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()).spawn()
    };
    env::current_exe().and_then(spawn).map(|_| true).map_err(|error| format!("daemonize: {error}"))
}

/// Sends a state such as `READY=1` to systemd, if it runs this server.
pub fn notify_supervisor(config: &Config, state: &str) {
    let Some(path) = env::var_os("NOTIFY_SOCKET").filter(|_| is_under_systemd(config)) else { return };
    // A leading `@` stands for the zero byte of an abstract address.
    let name = path.as_bytes().strip_prefix(b"@").map_or(path.as_bytes().to_vec(), |name| [b"\0", name].concat());
    let send = |socket| {
        socket2::SockRef::from(&socket)
            .send_to(state.as_bytes(), &socket2::SockAddr::unix(std::ffi::OsStr::from_bytes(&name))?)
    };
    if let Err(error) = UnixDatagram::unbound().and_then(send) {
        tracing::warn!("Cannot notify systemd: {error}");
    }
}

/// The bytes in a line such as `VmRSS: 12 kB` of a file under /proc.
fn proc_size(file: &str, name: &str) -> Option<usize> {
    let text = fs::read_to_string(file).ok()?;
    let kilobytes: usize =
        text.lines().find_map(|line| line.strip_prefix(name))?.trim_end_matches("kB").trim().parse().ok()?;
    Some(kilobytes * 1024)
}

pub fn resident_memory() -> Option<usize> {
    proc_size("/proc/self/status", "VmRSS:")
}

pub fn system_memory() -> Option<usize> {
    proc_size("/proc/meminfo", "MemTotal:")
}

/// The time in the kernel, and outside it.
pub fn cpu_times() -> Option<[Duration; 2]> {
    let usage = getrusage(UsageWho::RUSAGE_SELF).ok()?;
    Some([usage.system_time(), usage.user_time()].map(|time| Duration::from_micros(time.num_microseconds() as u64)))
}

pub fn system_name() -> Option<String> {
    let name = nix::sys::utsname::uname().ok()?;
    Some([name.sysname(), name.release(), name.machine()].map(|part| part.to_string_lossy()).join(" "))
}

/// Huge pages, and freed memory that is kept for reuse, make the server faster and cost some 40 MB. A small `maxmemory`
/// tends to mean a limit that has no room for that.
pub fn suit_memory(config: &Config) {
    static IS_FRUGAL: AtomicBool = AtomicBool::new(false);
    let is_frugal = (1..512 << 20).contains(&config.maxmemory);
    if IS_FRUGAL.swap(is_frugal, Relaxed) != is_frugal {
        redshank_store::memory::set_frugal(is_frugal);
        #[cfg(target_os = "linux")]
        let _ = nix::sys::prctl::set_thp_disable(is_frugal);
    }
}
