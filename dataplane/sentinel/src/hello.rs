//! The message by which a sentinel announces itself and its view of one group.

use std::fmt;

use redshank_config::HostPort;

use crate::{Epoch, SentinelId, terms::parse_address};

pub(crate) struct Hello<'a> {
    pub address: HostPort,
    pub id: SentinelId,
    pub current_epoch: Epoch,
    pub group: &'a str,
    pub primary: HostPort,
    pub config_epoch: Epoch,
}

impl<'a> Hello<'a> {
    pub fn parse(message: &'a [u8]) -> Option<Self> {
        let parts: Vec<_> = message.splitn(9, |&byte| byte == b',').collect();
        let [host, port, id, current_epoch, group, primary_host, primary_port, config_epoch] = parts[..] else {
            return None;
        };
        Some(Self {
            address: parse_address(host, port)?,
            id: SentinelId::parse(id)?,
            current_epoch: Epoch::parse(current_epoch)?,
            group: str::from_utf8(group).ok()?,
            primary: parse_address(primary_host, primary_port)?,
            config_epoch: Epoch::parse(config_epoch)?,
        })
    }
}

impl fmt::Display for Hello<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self { address, id, current_epoch, group, primary, config_epoch } = self;
        write!(f, "{},{},{id},{current_epoch},", address.host, address.port)?;
        write!(f, "{group},{},{},{config_epoch}", primary.host, primary.port)
    }
}
