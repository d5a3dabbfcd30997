//! A Redis that seems to have a key of a module that nobody has: a vector set, with one letter of its type's name changed on the way.

use std::{
    fs,
    io::{self, Read, Write},
    net::{Shutdown, TcpListener, TcpStream},
    thread,
};

use super::{Program, Server};

/// The id of `vectorset`, up to the byte that holds its last letter.
const ID: [u8; 7] = [0xbd, 0xe7, 0x2d, 0xa2, 0xbb, 0x1e, 0xb4];
const LETTER_A: u8 = 26 << 2;

pub struct ForeignModule {
    /// It has the keys `foreign` and `plain`.
    pub server: Server,
    /// Where a relay gives what the server sends, changed.
    pub port: u16,
}

/// `recent` holds the bytes that came before these.
fn rename(bytes: &mut [u8], recent: &mut [u8; 7]) {
    for byte in bytes {
        recent.rotate_left(1);
        recent[6] = *byte;
        if *recent == ID {
            *byte = LETTER_A;
        }
    }
}

fn relay(mut from: TcpStream, mut to: TcpStream) {
    let (mut buffer, mut recent) = ([0; 4096], [0; 7]);
    while let Ok(len @ 1..) = from.read(&mut buffer) {
        rename(&mut buffer[..len], &mut recent);
        if to.write_all(&buffer[..len]).is_err() {
            break;
        }
    }
    _ = to.shutdown(Shutdown::Both);
}

impl ForeignModule {
    pub const NAMED: &str = "'foreign' in database 0 of the module type 'vectorsea'";

    pub fn on(redis_8: &Program) -> Self {
        let server = redis_8.start(&["--repl-diskless-sync-delay", "0", "--rdbchecksum", "no"]);
        assert_eq!(server.client().pipeline(["VADD foreign VALUES 2 1 0 a", "SET plain v", "SAVE"])[2], "OK");
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let (port, server_port) = (listener.local_addr().unwrap().port(), server.port);
        thread::spawn(move || -> io::Result<()> {
            loop {
                let (client, server) = (listener.accept()?.0, TcpStream::connect(("127.0.0.1", server_port))?);
                for (from, to) in [(client.try_clone()?, server.try_clone()?), (server, client)] {
                    thread::spawn(move || relay(from, to));
                }
            }
        });
        Self { server, port }
    }

    pub fn dump(&self) -> Vec<u8> {
        let mut file = fs::read(self.server.path("dump.rdb")).unwrap();
        rename(&mut file, &mut [0; 7]);
        file
    }
}
