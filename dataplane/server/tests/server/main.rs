//! The real server, through its sockets and its files. These are one program, because linking each is slow.

mod admin;
mod aof;
mod cluster;
mod crashes;
mod data_types;
mod defrag;
mod differential;
mod eviction;
mod harness;
mod lapses;
mod limits;
mod manual;
mod migrate;
mod protocol;
mod redis_8;
mod replication;
mod retention;
mod scripts;
mod sentinel;
mod slots;
mod snapshots;
mod startup;
mod threads;
mod tls;
mod transfer;
mod users;
