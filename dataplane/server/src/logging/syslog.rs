//! The system's log. Its daemon may start late, restart or stall, and none of that may hold up the server.

use std::{io, time::Duration};

use redshank_config::{Config, LogLevel, SyslogFacility};
use socket2::{Domain, SockAddr, Socket, Type};

pub const PATH: &str = "/dev/log";
/// How long a line waits for a daemon that is behind. After that, lines are dropped until it has caught up.
const PATIENCE: Duration = Duration::from_millis(50);

pub struct Syslog {
    ident: String,
    facility: u8,
    socket: Option<(Socket, Type)>,
    is_behind: bool,
}

impl Syslog {
    pub fn new(config: &Config) -> Self {
        let facility = match config.syslog_facility {
            SyslogFacility::User => 1,
            local => 16 + local as u8 - SyslogFacility::Local0 as u8,
        };
        Self { ident: config.syslog_ident.clone(), facility, socket: None, is_behind: false }
    }

    /// Most daemons take datagrams, and some a stream.
    pub fn connect(&mut self) -> io::Result<()> {
        let open = |kind| {
            let socket = Socket::new(Domain::UNIX, kind, None)?;
            socket.set_nonblocking(true)?;
            socket.set_write_timeout(Some(PATIENCE))?;
            socket.connect(&SockAddr::unix(PATH)?).map(|()| (socket, kind))
        };
        self.socket = None;
        self.socket = Some(open(Type::DGRAM).or_else(|_| open(Type::STREAM))?);
        Ok(())
    }

    /// The line has no time, so the daemon gives it one in the machine's own zone.
    pub fn send(&mut self, level: LogLevel, message: &str) {
        let severity = match level {
            LogLevel::Debug => 7,
            LogLevel::Verbose => 6,
            LogLevel::Notice => 5,
            LogLevel::Warning | LogLevel::Nothing => 4,
        };
        let line = format!("<{}>{}[{}]: {message}", self.facility * 8 + severity, self.ident, std::process::id());
        let mut sent = self.write(&line);
        if sent.as_ref().is_err_and(|error| error.kind() != io::ErrorKind::WouldBlock) {
            sent = self.connect().and_then(|()| self.write(&line));
        }
        self.is_behind = sent.is_err();
    }

    fn write(&self, line: &str) -> io::Result<()> {
        let (socket, kind) = self.socket.as_ref().ok_or(io::ErrorKind::NotConnected)?;
        socket.set_nonblocking(self.is_behind)?;
        let ending = if *kind == Type::STREAM { "\0" } else { "" };
        socket.send([line, ending].concat().as_bytes()).map(drop)
    }
}
