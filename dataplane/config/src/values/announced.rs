//! The names and addresses that a node of a cluster announces. Each is a field of a line in every node's `nodes.conf`.

use std::net::{Ipv4Addr, Ipv6Addr};

use crate::syntax::{Parsed, Syntax};

pub enum Announced {
    Address,
    Hostname,
    Nickname,
    Ipv4,
    Ipv6,
}

impl Syntax for Announced {
    type Value = String;

    fn parse(&self, text: &[u8]) -> Parsed<String> {
        let value = String::from_utf8_lossy(text).into_owned();
        let has_only = |marks: &[u8]| text.iter().all(|byte| byte.is_ascii_alphanumeric() || marks.contains(byte));
        let cause = match self {
            _ if text.is_empty() => return Ok(value),
            Self::Address if text.len() > 45 || !has_only(b".:-_%") => "argument must be an address of up to 45 bytes",
            Self::Hostname if text.len() > 255 => "Hostnames must be less than 256 characters",
            Self::Hostname if !has_only(b"-.") => "Hostnames may only contain alphanumeric characters, hyphens or dots",
            Self::Nickname if text.len() > 255 || !has_only(b"-._:/") => {
                "Announced human node name contained invalid character"
            }
            Self::Ipv4 if value.parse::<Ipv4Addr>().is_err() => "Invalid IPv4 address",
            Self::Ipv6 if value.parse::<Ipv6Addr>().is_err() => "Invalid IPv6 address",
            _ => return Ok(value),
        };
        Err(cause.into())
    }

    fn show(&self, value: &String) -> Vec<u8> {
        value.clone().into()
    }

    fn describe(&self) -> String {
        match self {
            Self::Address | Self::Ipv4 | Self::Ipv6 => "address",
            Self::Hostname | Self::Nickname => "name",
        }
        .into()
    }
}
