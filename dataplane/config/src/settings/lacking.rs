//! Settings that turn on a feature that Redshank lacks. To ignore one would mislead or lose data, so only a value
//! that leaves the feature off is accepted.

use super::Subject;
use crate::setting::setting;
use crate::syntax::*;

pub const LACKING: &[Subject] = &[
    Subject {
        title: "a Redshank replica applies all that it is sent, and leaves expiry and eviction to its primary",
        settings: &[
            setting("propagation-error-behavior", &OneOf(&["ignore", "panic", "panic-on-replicas"]), "ignore"),
            setting("replica-ignore-maxmemory", &YesNo, "yes").or(&["slave-ignore-maxmemory"]),
        ],
    },
    Subject { title: "Redshank loads no modules", settings: &[setting("loadmodule", &WORDS, "").file_only()] },
    Subject {
        title: "Redshank cuts damage off a log only with `redshank check --fix`",
        settings: &[setting("aof-load-corrupt-tail-max-size", &SIZE, "0")],
    },
    Subject {
        title: "Redshank removes a lapsed key wherever a command meets it",
        settings: &[setting("lazyexpire-nested-arbitrary-keys", &YesNo, "yes").hidden()],
    },
    Subject {
        title: "Redshank lacks this socket option",
        settings: &[
            setting("mptcp", &YesNo, "no").fixed(),
            setting("rdma-port", &PORT, "0"),
            setting("socket-mark-id", &Int(0, u32::MAX as i128), "0").fixed(),
        ],
    },
    Subject {
        title: "Redshank gives no partial results",
        settings: &[setting("search-on-timeout", &OneOf(&["return", "fail"]), "fail")],
    },
    Subject { title: "Redshank always seeds its hash at random", settings: &[setting("hash-seed", &TEXT, "").fixed()] },
    Subject {
        title: "Redshank compares text by bytes",
        settings: &[setting("locale-collate", &TEXT, "").harmless(&["C", "POSIX"])],
    },
    Subject {
        title: "Redshank keeps the Lua sandbox closed",
        settings: &[setting("lua-enable-insecure-api", &YesNo, "no")
            .protected()
            .hidden()
            .or(&["lua-enable-deprecated-api"])],
    },
];
