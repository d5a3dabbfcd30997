//! The addresses that a sentinel gives to clients in place of those that it uses itself.

use redshank_resp::number::parse_int;

use super::HostPort;
use crate::syntax::{Parsed, Syntax, joined, words_of};

/// Each address that a sentinel knows, and the one to give for it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ClientAddresses(Vec<[HostPort; 2]>);

impl ClientAddresses {
    /// Replaces each known address, whether it is two words or one of the form `host:port`.
    pub fn translate(&self, words: &mut [String]) {
        let mut at = 0;
        while at < words.len() {
            let is_pair = |own: &HostPort| {
                words[at].eq_ignore_ascii_case(&own.host) && words.get(at + 1) == Some(&own.port.to_string())
            };
            if let Some([_, given]) = self.0.iter().find(|[own, _]| is_pair(own)) {
                (words[at], words[at + 1]) = (given.host.clone(), given.port.to_string());
            } else if let Some([_, given]) = self.0.iter().find(|[own, _]| words[at].eq_ignore_ascii_case(&name(own))) {
                words[at] = name(given);
            }
            at += 1;
        }
    }
}

fn name(address: &HostPort) -> String {
    if address.host.contains(':') { format!("[{}]:{}", address.host, address.port) } else { address.to_string() }
}

pub struct AddressPairs;

impl Syntax for AddressPairs {
    type Value = ClientAddresses;
    const WORDS: bool = true;

    fn parse(&self, text: &[u8]) -> Parsed<ClientAddresses> {
        let address = |host, port| HostPort::new(host, parse_int(port)?.try_into().ok()?);
        let words = words_of(text);
        let pairs = words.chunks(4).map(|words| match *words {
            [host, port, given_host, given_port] => Some([address(host, port)?, address(given_host, given_port)?]),
            _ => None,
        });
        let cause = "argument(s) must come in fours: a host and a port, and the host and the port to give for them";
        pairs.collect::<Option<_>>().map(ClientAddresses).ok_or(cause.into())
    }

    fn show(&self, value: &ClientAddresses) -> Vec<u8> {
        joined(value.0.iter().flatten().map(|address| format!("{} {}", address.host, address.port)))
    }

    fn describe(&self) -> String {
        "`host port host port`, any number of times".into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_whole_addresses_are_translated_and_each_only_once() {
        let addresses = AddressPairs.parse(b"a 1 b 2 b 2 ::1 3").unwrap();
        let mut words = Vec::from_iter("a A:1 a 1 @ b:2 b 2 a 11 a".split(' ').map(String::from));
        addresses.translate(&mut words);
        assert_eq!(words.join(" "), "a b:2 b 2 @ [::1]:3 ::1 3 a 11 a");
        assert_eq!(AddressPairs.show(&addresses), b"a 1 b 2 b 2 ::1 3");
        assert!(
            ["a 1 b", "a 1 b 65536", "a 1 \"b\" 2"].iter().all(|text| AddressPairs.parse(text.as_bytes()).is_err())
        );
    }
}
