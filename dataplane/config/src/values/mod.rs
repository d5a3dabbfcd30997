//! The types of the fields of `Config`, each with its syntax.

pub(crate) mod access;
pub(crate) mod announced;
pub(crate) mod choices;
pub(crate) mod client_addresses;
pub(crate) mod flags;
pub(crate) mod lists;
pub(crate) mod sizes;

pub use access::{RenamedCommand, Secret, UserLine};
pub use choices::{
    CertificateField, ConfigSaving, DisklessLoad, Durability, EndpointType, EvictionPolicy, Exposure, Fsync, LogFormat,
    LogLevel, LogTime, OomScoring, PubsubDefault, RdbFormat, Supervised, SyslogFacility, TlsAuthClients,
};
pub use client_addresses::ClientAddresses;
pub use flags::{KeyspaceEvents, ShutdownFlags, TlsProtocols};
pub use lists::{BindAddress, HostPort, OutputLimit, OutputLimits, SavePoint};
pub use sizes::MemoryShare;
