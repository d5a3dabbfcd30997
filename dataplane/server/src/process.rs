//! The process as the system and its supervisor see it.

use std::{
    env,
    ffi::OsString,
    fs::{self, OpenOptions},
    io,
    os::unix::{ffi::OsStrExt, fs::FileExt, net::UnixDatagram, process::CommandExt},
    process::{Command, Stdio},
    sync::{
        OnceLock,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use nix::{
    sys::{
        resource::{UsageWho, getrusage},
        time::TimeValLike,
    },
    unistd::{SysconfVar, sysconf},
};
use parking_lot::Mutex;
use redshank_config::{Config, OomScoring, Supervised};

/// Marks the copy of the program that runs in the background.
const DAEMON: &str = "REDSHANK_IS_DAEMON";

pub fn is_under_systemd(config: &Config) -> bool {
    matches!(config.supervised, Supervised::Systemd | Supervised::Auto) && env::var_os("NOTIFY_SOCKET").is_some()
}

/// Starts the same command in the background if the settings ask for that, and tells whether it did.
pub fn daemonize(config: &Config, command: &[OsString]) -> Result<bool, String> {
    if env::var_os(DAEMON).is_some() {
        // It fails only for a process that already leads a group, and so is detached already.
        let _ = nix::unistd::setsid();
        return Ok(false);
    }
    if !config.daemonize || is_under_systemd(config) {
        return Ok(false);
    }
    if command.iter().any(|argument| argument == "-") {
        return Err("daemonize: a daemon cannot read its settings from standard input; name a file".into());
    }
    let spawn = |program| {
        let mut daemon = Command::new(program);
        // The name can say that it is a sentinel.
        daemon.arg0(command.first().cloned().unwrap_or_default());
        daemon.args(command.iter().skip(1)).env(DAEMON, "1");
        daemon.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()).spawn()
    };
    env::current_exe().and_then(spawn).map(|_| true).map_err(|error| format!("daemonize: {error}"))
}

/// Changes the command line that `ps` shows. `shown` must be no longer than the real one, and afterwards
/// [`env::args_os`] gives nothing of use. No other thread may be running.
pub fn show_command(shown: &[OsString]) -> io::Result<()> {
    // The fields that follow the name, which may hold anything, count from 3. The arguments lie between 48 and 49.
    let status = fs::read("/proc/self/stat")?;
    let fields = String::from_utf8_lossy(status.rsplit(|&byte| byte == b')').next().unwrap_or_default());
    let mut bounds = fields.split_whitespace().skip(48 - 3).map_while(|field| field.parse::<u64>().ok());
    let mut text = shown.iter().map(|word| word.as_bytes()).collect::<Vec<_>>().join(&0);
    let (start, end) = (bounds.next().zip(bounds.next()))
        .filter(|(start, end)| start + (text.len() as u64) < *end)
        .ok_or_else(|| io::Error::other("the system does not say where the arguments are"))?;
    text.resize((end - start) as usize, 0);
    OpenOptions::new().write(true).open("/proc/self/mem")?.write_all_at(&text, start)
}

/// Gives the process the score of its role, or with `oom-score-adj no` the one that it had before.
pub fn set_oom_score(config: &Config) -> Result<(), String> {
    const FILE: &str = "/proc/self/oom_score_adj";
    /// There while the score is ours.
    static ORIGINAL: Mutex<Option<i64>> = Mutex::new(None);
    let failed = |error: io::Error| format!("Failed to set current oom_score_adj: {error}");
    let mut kept = ORIGINAL.lock();
    let original = match *kept {
        Some(score) => score,
        None if config.oom_score_adj == OomScoring::No => return Ok(()),
        None => {
            fs::read_to_string(FILE).and_then(|text| text.trim().parse().map_err(io::Error::other)).map_err(failed)?
        }
    };
    let wanted = config.oom_score_adj_values[usize::from(config.replicaof.is_some())];
    let score = match config.oom_score_adj {
        OomScoring::No => original,
        OomScoring::Yes | OomScoring::Relative => original + wanted,
        OomScoring::Absolute => wanted,
    };
    fs::write(FILE, score.clamp(-1000, 1000).to_string()).map_err(failed)?;
    *kept = (config.oom_score_adj != OomScoring::No).then_some(original);
    Ok(())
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

/// The file stays open, as opening it would take a quarter of INFO's time.
pub fn resident_memory() -> Option<usize> {
    static SIZES: OnceLock<fs::File> = OnceLock::new();
    if SIZES.get().is_none() {
        let _ = SIZES.set(fs::File::open("/proc/self/statm").ok()?);
    }
    let mut text = [0; 128];
    let len = SIZES.get()?.read_at(&mut text, 0).ok()?;
    let pages: usize = str::from_utf8(&text[..len]).ok()?.split(' ').nth(1)?.parse().ok()?;
    Some(pages * sysconf(SysconfVar::PAGE_SIZE).ok()?? as usize)
}

pub fn system_memory() -> Option<usize> {
    static TOTAL: OnceLock<usize> = OnceLock::new();
    TOTAL.get().copied().or_else(|| proc_size("/proc/meminfo", "MemTotal:").inspect(|&total| _ = TOTAL.set(total)))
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
