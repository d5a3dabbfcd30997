//! A server that parses nothing and stores nothing. Its cost is the kernel's, which no real server can go below.

use std::collections::HashMap;
use std::io::{self, ErrorKind, Read, Write};
use std::net::Ipv4Addr;

use mio::net::{TcpListener, TcpStream};
use mio::{Events, Interest, Poll, Token};

const LISTENER: Token = Token(0);

struct Client {
    stream: TcpStream,
    unsent: Vec<u8>,
}

/// Sends `reply` for each `*` that arrives, since every request starts with one.
pub fn serve(port: u16, reply: &[u8]) -> io::Result<()> {
    let mut poll = Poll::new()?;
    let mut listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port).into())?;
    poll.registry().register(&mut listener, LISTENER, Interest::READABLE)?;
    let (mut events, mut buffer) = (Events::with_capacity(256), vec![0; 64 * 1024]);
    let (mut clients, mut tokens) = (HashMap::new(), (1..).map(Token));
    loop {
        match poll.poll(&mut events, None) {
            Err(error) if error.kind() == ErrorKind::Interrupted => continue,
            polled => polled?,
        }
        for token in events.iter().map(|event| event.token()) {
            while token == LISTENER
                && let (Ok((mut stream, _)), Some(token)) = (listener.accept(), tokens.next())
            {
                stream.set_nodelay(true)?;
                poll.registry().register(&mut stream, token, Interest::READABLE | Interest::WRITABLE)?;
                clients.insert(token, Client { stream, unsent: Vec::new() });
            }
            if clients.get_mut(&token).is_some_and(|client| client.answer(&mut buffer, reply).is_err()) {
                clients.remove(&token);
            }
        }
    }
}

impl Client {
    fn answer(&mut self, buffer: &mut [u8], reply: &[u8]) -> io::Result<()> {
        while let Some(read) = unless_blocked(self.stream.read(buffer))? {
            memchr::memchr_iter(b'*', &buffer[..read]).for_each(|_| self.unsent.extend_from_slice(reply));
            if read < buffer.len() {
                break;
            }
        }
        while !self.unsent.is_empty()
            && let Some(written) = unless_blocked(self.stream.write(&self.unsent))?
        {
            self.unsent.drain(..written);
        }
        Ok(())
    }
}

fn unless_blocked(transfer: io::Result<usize>) -> io::Result<Option<usize>> {
    match transfer {
        Ok(0) => Err(ErrorKind::UnexpectedEof.into()),
        Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(None),
        other => other.map(Some),
    }
}
