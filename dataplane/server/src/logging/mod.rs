//! The log: by default in the line format that tools for Redis parse, `pid:role date time mark message`.

mod syslog;

use std::{
    fmt::{self, Write as _},
    fs::OpenOptions,
    io::{self, Write as _},
    path::PathBuf,
    sync::{
        OnceLock,
        atomic::{AtomicU8, Ordering::Relaxed},
    },
};

use parking_lot::Mutex;
use redshank_config::{Config, LogFormat, LogLevel, LogTime};
use tracing::{Event, Level, Metadata, Subscriber, field::Field, span, subscriber::Interest};

use self::syslog::Syslog;

static LEVEL: AtomicU8 = AtomicU8::new(LogLevel::Notice as u8);
static ROLE: AtomicU8 = AtomicU8::new(LogRole::Primary as u8);
static LAYOUT: Mutex<(LogFormat, LogTime)> = Mutex::new((LogFormat::Legacy, LogTime::Legacy));
static FILE: OnceLock<PathBuf> = OnceLock::new();
static SYSLOG: OnceLock<Mutex<Syslog>> = OnceLock::new();

/// Also makes a panic end the process, because the data that a broken command leaves cannot be trusted.
pub fn start(config: &Config) -> Result<(), String> {
    if let Some(path) = &config.logfile {
        let absolute = config.dir.join(path);
        append(&absolute, "").map_err(|error| format!("logfile: cannot open {}: {error}", path.display()))?;
        FILE.get_or_init(|| absolute);
    }
    configure(config);
    set_role(if config.is_sentinel { LogRole::Sentinel } else { LogRole::Primary });
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        fatal(&format!("Redshank has a bug and must stop: {panic}"));
        report(panic);
        std::process::abort();
    }));
    tracing::subscriber::set_global_default(Logger).map_err(|error| error.to_string())?;
    if config.syslog_enabled {
        let connected = SYSLOG.get_or_init(|| Mutex::new(Syslog::new(config))).lock().connect();
        if let Err(error) = connected {
            tracing::warn!("syslog-enabled: lines are lost to syslog until {} answers: {error}", syslog::PATH);
        }
    }
    Ok(())
}

pub fn configure(config: &Config) {
    LEVEL.store(config.loglevel as u8, Relaxed);
    *LAYOUT.lock() = (config.log_format, config.log_timestamp_format);
}

/// The letter after the process id.
pub enum LogRole {
    Primary = b'M' as isize,
    Replica = b'S' as isize,
    Sentinel = b'X' as isize,
}

pub fn set_role(role: LogRole) {
    ROLE.store(role as u8, Relaxed);
}

/// Puts in the log file and in syslog, if they are used, what is about to go to standard error.
pub fn fatal(message: &str) {
    if FILE.get().is_some() {
        write(LogLevel::Warning, message);
    }
    tell_syslog(LogLevel::Warning, message);
}

fn tell_syslog(level: LogLevel, message: &str) {
    if let Some(syslog) = SYSLOG.get() {
        syslog.lock().send(level, &plain(message));
    }
}

/// The file is opened for each line, so that it can be rotated with no signal.
fn append(path: &PathBuf, line: &str) -> io::Result<()> {
    OpenOptions::new().create(true).append(true).open(path)?.write_all(line.as_bytes())
}

/// Users' text cannot start a line of its own, or move a terminal's cursor.
fn plain(message: &str) -> String {
    let mut text = String::new();
    for letter in message.chars() {
        if letter.is_control() { text.extend(letter.escape_default()) } else { text.push(letter) }
    }
    text
}

/// The same between quotes, as both JSON and logfmt read it.
fn quoted(message: &str) -> String {
    let mut text = String::from('"');
    for letter in message.chars() {
        match letter {
            '"' | '\\' => text.extend(['\\', letter]),
            _ if letter.is_control() => _ = write!(text, "\\u{:04x}", u32::from(letter)),
            _ => text.push(letter),
        }
    }
    text + "\""
}

fn line(level: LogLevel, message: &str) -> String {
    let (format, time_format) = *LAYOUT.lock();
    let (pid, letter, now) = (std::process::id(), char::from(ROLE.load(Relaxed)), jiff::Timestamp::now());
    let time = match time_format {
        LogTime::Legacy => now.strftime("%d %b %Y %H:%M:%S%.3f").to_string(),
        LogTime::Iso8601 => now.strftime("%Y-%m-%dT%H:%M:%S%.3f+00:00").to_string(),
        LogTime::Milliseconds => now.as_millisecond().to_string(),
    };
    let role = match letter {
        'M' => "primary",
        'S' => "replica",
        _ => "sentinel",
    };
    let (mark, level) = match level {
        LogLevel::Debug => ('.', "debug"),
        LogLevel::Verbose => ('-', "info"),
        LogLevel::Notice => ('*', "notice"),
        LogLevel::Warning | LogLevel::Nothing => ('#', "warning"),
    };
    match format {
        LogFormat::Legacy => format!("{pid}:{letter} {time} {mark} {}\n", plain(message)),
        LogFormat::Logfmt => {
            format!("pid={pid} role={role} timestamp=\"{time}\" level={level} message={}\n", quoted(message))
        }
        LogFormat::Json => {
            let head = format!(r#""pid":{pid},"role":"{role}","timestamp":"{time}","level":"{level}""#);
            format!("{{{head},\"message\":{}}}\n", quoted(message))
        }
    }
}

fn write(level: LogLevel, message: &str) {
    let line = line(level, message);
    // A log that cannot be written has nowhere to say so.
    let _ = FILE.get().map_or_else(|| io::stdout().write_all(line.as_bytes()), |path| append(path, &line));
}

fn severity(metadata: &Metadata) -> LogLevel {
    match *metadata.level() {
        Level::TRACE => LogLevel::Debug,
        Level::DEBUG => LogLevel::Verbose,
        Level::INFO => LogLevel::Notice,
        Level::WARN | Level::ERROR => LogLevel::Warning,
    }
}

/// Takes the events of Redshank's own crates, and no spans.
struct Logger;

impl Subscriber for Logger {
    fn register_callsite(&self, metadata: &'static Metadata<'static>) -> Interest {
        if metadata.is_event() && metadata.target().starts_with("redshank") {
            Interest::sometimes()
        } else {
            Interest::never()
        }
    }

    fn enabled(&self, metadata: &Metadata) -> bool {
        severity(metadata) as u8 >= LEVEL.load(Relaxed)
    }

    fn event(&self, event: &Event) {
        let mut message = String::new();
        event.record(&mut |_: &Field, value: &dyn fmt::Debug| _ = write!(message, "{value:?}"));
        write(severity(event.metadata()), &message);
        tell_syslog(severity(event.metadata()), &message);
    }

    fn new_span(&self, _: &span::Attributes) -> span::Id {
        span::Id::from_u64(1)
    }

    fn record(&self, _: &span::Id, _: &span::Record) {}

    fn record_follows_from(&self, _: &span::Id, _: &span::Id) {}

    fn enter(&self, _: &span::Id) {}

    fn exit(&self, _: &span::Id) {}
}
