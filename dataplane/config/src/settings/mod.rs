//! Every setting, declared once.
//!
//! An honoured setting reads `field: Type = ("name", Syntax, "default").modifiers();`, under the comment that the
//! manual shows. Rust cannot spread a struct over files, so each file's macro appends its declarations to those of the
//! files before it, and `declare!` turns the lot into [`Config`] and the table [`HONOURED`].

#[macro_use]
mod cluster;
#[macro_use]
mod copies;
#[macro_use]
mod data;
#[macro_use]
mod network;
#[macro_use]
mod process;
mod ignored;
mod lacking;

use std::net::IpAddr;
use std::path::PathBuf;

pub use ignored::IGNORED;
pub use lacking::LACKING;

use crate::setting::{Field, Setting, Unused, assign, setting, show};
use crate::syntax::*;
use crate::values::access::Password;
use crate::values::announced::Announced;
use crate::values::choices::choice;
use crate::values::client_addresses::AddressPairs;
use crate::values::flags::{EventLetters, ShutdownWords, TlsVersions};
use crate::values::lists::{Addresses, ClassLimits, OomScores, OptionalAddress, Percentiles, Primary, SavePoints};
use crate::values::sizes::SizeOrPercent;
use crate::values::*;

pub struct Subject {
    /// A heading for honoured settings; for the others, the reason why they are not.
    pub title: &'static str,
    pub settings: &'static [Setting],
}

macro_rules! declare {
    ([$file:ident $($later:ident)*] $($subjects:tt)*) => {
        $file! { [$($later)*] $($subjects)* }
    };
    ([] $($title:literal {$(
        $(#[doc = $doc:literal])*
        $field:ident: $type:ty = ($name:literal, $syntax:expr, $default:literal) $(.$modifier:ident($($with:expr)?))*;
    )*})*) => {
        /// The value of every setting.
        #[derive(Clone, Debug, PartialEq)]
        pub struct Config {
            $($($(#[doc = $doc])* pub $field: $type,)*)*
            /// The `user` lines, in order.
            pub users: Vec<UserLine>,
            /// The `rename-command` lines, in order.
            pub rename_command: Vec<RenamedCommand>,
            /// It was started with `--sentinel`.
            pub is_sentinel: bool,
            /// The `sentinel` lines, in order and unchecked, each from its second word on.
            pub sentinel: Vec<UserLine>,
            /// The folder that it was started in, where a relative `include` begins if `dir` is relative too.
            pub started_in: PathBuf,
            pub unused: Unused,
        }

        impl Default for Config {
            fn default() -> Self {
                Self {
                    $($($field: {
                        let mut value = <$type>::default();
                        assign(&$syntax, $default.as_bytes(), &mut value).expect("a declared default is valid");
                        value
                    },)*)*
                    users: Vec::new(),
                    rename_command: Vec::new(),
                    is_sentinel: false,
                    sentinel: Vec::new(),
                    started_in: PathBuf::new(),
                    unused: Unused::default(),
                }
            }
        }

        pub const HONOURED: &[Subject] = &[$(Subject {
            title: $title,
            settings: &[$(Setting {
                field: Some(Field {
                    doc: concat!($($doc),*),
                    get: |config| show(&$syntax, &config.$field),
                    set: |config, text| assign(&$syntax, text, &mut config.$field),
                }),
                ..setting($name, &$syntax, $default)$(.$modifier($($with)?))*
            }),*],
        }),*];
    };
}

declare! { [network process data copies cluster] }
