//! The real server, through its sockets and its files. These are one program, because linking each is slow.

mod admin;
mod aof;
mod data_types;
mod differential;
mod harness;
mod protocol;
mod replication;
mod scripts;
mod snapshots;
mod startup;
mod tls;
