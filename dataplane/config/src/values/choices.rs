//! Settings that take one of a few names.

use std::marker::PhantomData;

use crate::syntax::{OneOf, Parsed, Syntax, code_list, not_one_of};

pub trait Named: Copy + Default + Sync + 'static {
    const ALL: &[Self];
    const NAMES: &[&str];
    fn text(self) -> &'static str;
}

pub struct Choice<T>(PhantomData<T>);

pub const fn choice<T>() -> Choice<T> {
    Choice(PhantomData)
}

impl<T: Named> Syntax for Choice<T> {
    type Value = T;

    fn parse(&self, text: &[u8]) -> Parsed<T> {
        let name = OneOf(T::NAMES).parse(text)?;
        T::ALL.iter().copied().find(|choice| choice.text() == name).ok_or_else(|| not_one_of(T::NAMES))
    }

    fn show(&self, value: &T) -> Vec<u8> {
        value.text().into()
    }

    fn describe(&self) -> String {
        code_list(T::NAMES)
    }
}

macro_rules! choices {
    ($($(#[$doc:meta])* $type:ident { $($(#[$mark:meta])* $variant:ident = $name:literal,)* })*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
        pub enum $type {
            $($(#[$mark])* $variant,)*
        }

        impl $type {
            /// As CONFIG GET and INFO write it.
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }
        }

        impl Named for $type {
            const ALL: &[Self] = &[$(Self::$variant),*];
            const NAMES: &[&str] = &[$($name),*];

            fn text(self) -> &'static str {
                self.name()
            }
        }
    )*};
}

choices! {
    Durability {
        #[default]
        Async = "async",
        Quorum = "quorum",
    }
    Fsync {
        #[default]
        EverySecond = "everysec",
        Always = "always",
        No = "no",
    }

    DisklessLoad {
        #[default]
        Disabled = "disabled",
        OnEmptyDb = "on-empty-db",
        SwapDb = "swapdb",
        FlushBeforeLoad = "flush-before-load",
    }

    /// Which keys make room when memory is full.
    EvictionPolicy {
        VolatileLru = "volatile-lru",
        VolatileLfu = "volatile-lfu",
        VolatileRandom = "volatile-random",
        VolatileTtl = "volatile-ttl",
        AllkeysLru = "allkeys-lru",
        AllkeysLfu = "allkeys-lfu",
        AllkeysRandom = "allkeys-random",
        #[default]
        NoEviction = "noeviction",
        VolatileLrm = "volatile-lrm",
        AllkeysLrm = "allkeys-lrm",
    }

    /// The least weight of a logged message.
    LogLevel {
        Debug = "debug",
        Verbose = "verbose",
        #[default]
        Notice = "notice",
        Warning = "warning",
        Nothing = "nothing",
    }

    /// The layout of a line of the log.
    LogFormat {
        #[default]
        Legacy = "legacy",
        Logfmt = "logfmt",
        Json = "json",
    }

    /// The layout of the time in the log.
    LogTime {
        #[default]
        Legacy = "legacy",
        Iso8601 = "iso8601",
        Milliseconds = "milliseconds",
    }

    SyslogFacility {
        User = "user",
        #[default]
        Local0 = "local0",
        Local1 = "local1",
        Local2 = "local2",
        Local3 = "local3",
        Local4 = "local4",
        Local5 = "local5",
        Local6 = "local6",
        Local7 = "local7",
    }

    /// What `oom-score-adj-values` are counted from.
    OomScoring {
        #[default]
        No = "no",
        Yes = "yes",
        Relative = "relative",
        Absolute = "absolute",
    }

    /// The part of a client's certificate that names its user.
    CertificateField {
        CommonName = "CN",
        Uri = "URI",
        #[default]
        Off = "off",
    }

    /// The service manager to tell of readiness.
    Supervised {
        Upstart = "upstart",
        Systemd = "systemd",
        Auto = "auto",
        #[default]
        No = "no",
    }

    /// Which clients may use something dangerous.
    Exposure {
        #[default]
        No = "no",
        Yes = "yes",
        /// Those on loopback or the Unix socket.
        Local = "local",
    }

    /// The channels that a new user may use.
    PubsubDefault {
        AllChannels = "allchannels",
        #[default]
        ResetChannels = "resetchannels",
    }

    /// The version of RDB in dumps.
    RdbFormat {
        #[default]
        Auto = "auto",
        Redis6 = "redis-6",
        Redis70 = "redis-7.0",
        Redis74 = "redis-7.4",
        Valkey9 = "valkey-9",
        Redis88 = "redis-8.8",
    }

    /// What a failure to write `nodes.conf` leads to.
    ConfigSaving {
        #[default]
        Sync = "sync",
        BestEffort = "best-effort",
    }

    /// What clients are told to reach a node of a cluster by.
    EndpointType {
        #[default]
        Ip = "ip",
        Hostname = "hostname",
        Unknown = "unknown-endpoint",
    }

    /// Whether a TLS client must show a certificate.
    TlsAuthClients {
        No = "no",
        #[default]
        Yes = "yes",
        Optional = "optional",
    }
}

impl Exposure {
    pub fn allows(self, client_is_local: bool) -> bool {
        self == Self::Yes || (self == Self::Local && client_is_local)
    }
}
