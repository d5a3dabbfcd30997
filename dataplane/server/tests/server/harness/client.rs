//! A client that shows replies exactly as they were sent.

use std::{
    fmt,
    io::{self, BufRead, BufReader, Write},
    net::TcpStream,
};

use redshank_resp::{encode_request, words};

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Value {
    /// A reply of one line, by its marker: a status, an error, an integer, a double, a boolean or a RESP3 null.
    /// RESP2's nulls are here too, as `$` or `*` with `-1`.
    Line(u8, String),
    /// A bulk string or a verbatim one.
    Bytes(u8, Vec<u8>),
    /// An array, a set, a push, or a map with its keys and values in turn.
    List(u8, Vec<Value>),
}

impl Value {
    pub fn read(input: &mut impl BufRead) -> io::Result<Self> {
        let mut line = Vec::new();
        input.read_until(b'\n', &mut line)?;
        let [marker, text @ .., b'\r', b'\n'] = &line[..] else { return Err(io::ErrorKind::UnexpectedEof.into()) };
        let (marker, text) = (*marker, String::from_utf8_lossy(text).into_owned());
        Ok(match (marker, text.parse::<usize>()) {
            (b'$' | b'=', Ok(len)) => {
                let mut bytes = vec![0; len + 2];
                input.read_exact(&mut bytes)?;
                bytes.truncate(len);
                Self::Bytes(marker, bytes)
            }
            (b'*' | b'~' | b'>' | b'%', Ok(len)) => {
                let count = if marker == b'%' { len * 2 } else { len };
                Self::List(marker, (0..count).map(|_| Self::read(input)).collect::<io::Result<_>>()?)
            }
            _ => Self::Line(marker, text),
        })
    }

    pub fn is_error(&self) -> bool {
        matches!(self, Self::Line(b'-', _))
    }

    pub fn is_null(&self) -> bool {
        matches!(self, Self::Line(b'_' | b'$' | b'*', _))
    }

    #[track_caller]
    pub fn int(&self) -> i64 {
        self.to_string().parse().unwrap_or_else(|_| panic!("{self} is no integer"))
    }

    #[track_caller]
    pub fn bytes(&self) -> &[u8] {
        if let Self::Bytes(_, bytes) = self { bytes } else { panic!("{self} is no string") }
    }

    #[track_caller]
    pub fn items(&self) -> &[Value] {
        if let Self::List(_, items) = self { items } else { panic!("{self} is no array") }
    }
}

/// As tests write replies: `OK`, `-ERR ...`, `nil`, `3`, `[a, b]`.
impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            _ if self.is_null() => write!(f, "nil"),
            Self::Line(b'-', text) => write!(f, "-{text}"),
            Self::Line(_, text) => write!(f, "{text}"),
            Self::Bytes(_, bytes) => write!(f, "{}", String::from_utf8_lossy(bytes)),
            Self::List(_, items) => write!(f, "[{}]", items.iter().map(Self::to_string).collect::<Vec<_>>().join(", ")),
        }
    }
}

impl fmt::Debug for Value {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Line(marker, text) => write!(f, "{}{text}", char::from(*marker)),
            Self::Bytes(marker, bytes) => write!(f, "{}\"{}\"", char::from(*marker), bytes.escape_ascii()),
            Self::List(marker, items) => write!(f, "{}{items:?}", char::from(*marker)),
        }
    }
}

impl PartialEq<&str> for Value {
    fn eq(&self, text: &&str) -> bool {
        self.to_string().as_str().eq(*text)
    }
}

pub struct Client(pub BufReader<TcpStream>);

impl Client {
    pub fn connect(port: u16) -> Self {
        Self::try_connect(port).unwrap()
    }

    pub fn try_connect(port: u16) -> io::Result<Self> {
        let stream = TcpStream::connect(("127.0.0.1", port))?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(super::PATIENCE))?;
        Ok(Self(BufReader::new(stream)))
    }

    pub fn send_raw(&mut self, bytes: &[u8]) {
        self.0.get_mut().write_all(bytes).unwrap();
    }

    /// Sends a command written as for redis-cli.
    pub fn send(&mut self, line: &str) {
        self.send_raw(&encode([words::split(line.as_bytes()).unwrap()]));
    }

    pub fn run(&mut self, line: &str) -> Value {
        self.try_run(line).unwrap()
    }

    pub fn try_run(&mut self, line: &str) -> io::Result<Value> {
        self.0.get_mut().write_all(&encode([words::split(line.as_bytes()).unwrap()]))?;
        self.try_read()
    }

    pub fn call<A: AsRef<[u8]>>(&mut self, arguments: &[A]) -> Value {
        self.send_raw(&encode([arguments]));
        self.read()
    }

    /// Sends all the commands in one write, and then reads their replies.
    pub fn pipeline(&mut self, lines: impl IntoIterator<Item = impl AsRef<str>>) -> Vec<Value> {
        let requests: Vec<_> = lines.into_iter().map(|line| words::split(line.as_ref().as_bytes()).unwrap()).collect();
        self.send_raw(&encode(&requests));
        requests.iter().map(|_| self.read()).collect()
    }

    /// A field of INFO, or nothing if there is none of that name.
    pub fn info(&mut self, field: &str) -> String {
        let text = self.run("INFO everything").to_string();
        text.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':')).unwrap_or_default().into()
    }

    /// Whether the server has closed the connection, after any replies that are still to be read.
    pub fn is_closed(&mut self) -> bool {
        match io::copy(&mut self.0, &mut io::sink()) {
            Ok(_) => true,
            Err(error) => error.kind() == io::ErrorKind::ConnectionReset,
        }
    }

    pub fn read(&mut self) -> Value {
        self.try_read().unwrap()
    }

    /// The connection may break, but silence fails the test.
    pub fn read_unless_closed(&mut self, request: impl fmt::Display) -> Option<Value> {
        let is_timeout =
            |error: &io::Error| matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::TimedOut);
        self.try_read().inspect_err(|error| assert!(!is_timeout(error), "there is no reply to {request}")).ok()
    }

    pub fn try_read(&mut self) -> io::Result<Value> {
        Value::read(&mut self.0)
    }
}

pub fn encode<A: AsRef<[u8]>>(requests: impl IntoIterator<Item = impl AsRef<[A]>>) -> Vec<u8> {
    let mut bytes = Vec::new();
    requests.into_iter().for_each(|request| encode_request(&mut bytes, request.as_ref().iter()));
    bytes
}
