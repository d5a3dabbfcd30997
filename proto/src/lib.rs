//! The admin API, which is all that the operator knows of the server.

/// Messages, client and server of `redshank.admin.v1`.
pub mod v1 {
    tonic::include_proto!("redshank.admin.v1");
}

/// The encoded `FileDescriptorSet` of the API, for gRPC reflection.
pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));
