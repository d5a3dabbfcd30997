//! The checks that the API server makes at apply, beyond the types.

use std::borrow::Cow;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde_json::{Value, json};

use super::Sentinel;
use crate::names::OWN_LABELS;

pub const OBJECT_NAME: &str = r"^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$";
pub const PATH: &str = r"^[^\x00-\x1f\x7f]*$";
pub const ADDRESS: &str = r"^([-._a-zA-Z0-9]+|\[[0-9a-fA-F:.]+\]):[0-9]{1,5}$";

/// Settings that decide where data lives, how the server is reached or whom it follows. A final `*` is any ending.
const MANAGED: &[&str] = &[
    "admin-*",
    "appenddirname",
    "appendfilename",
    "bind",
    "cluster-announce-*",
    "cluster-config-file",
    "cluster-enabled",
    "cluster-port",
    "daemonize",
    "dbfilename",
    "deployment-id",
    "dir",
    "http-*",
    "include",
    "loadmodule",
    "logfile",
    "member-name",
    "pidfile",
    "port",
    "replica-announce-*",
    "replicaof",
    "sentinel*",
    "slave-announce-*",
    "slaveof",
    "supervised",
    "tls-*",
    "unixsocket*",
];

/// Settings that hold a secret or could lift the password.
const SECRET: &[&str] =
    &["aclfile*", "masterauth*", "masteruser", "primaryauth*", "primaryuser", "requirepass*", "user"];

pub fn is_reserved_setting(name: &str) -> bool {
    let matches = |pattern: &&str| pattern.strip_suffix('*').map_or(name == *pattern, |start| name.starts_with(start));
    MANAGED.iter().chain(SECRET).any(matches)
}

pub fn settings() -> Value {
    let refuse = |test: String, cause: &str| {
        json!({
            "rule": format!("!self.exists(name, {test})"),
            "messageExpression": format!("'%s {cause}'.format([self.filter(name, {test})[0]])"),
            "message": format!("a setting {cause}"),
        })
    };
    let one_of = |patterns: &[&str]| format!("name.matches('^({})$')", patterns.join("|").replace('*', ".*"));
    json!([
        refuse("!name.matches('^[a-z][a-z0-9_.-]{0,63}$')".to_owned(), "is not the lower-case name of a setting"),
        refuse(one_of(MANAGED), "is managed by the operator"),
        refuse(one_of(SECRET), "concerns secrets, which do not belong here: use spec.auth"),
        {"rule": "!('durability' in self)", "message": "durability is a field of its own: use spec.durability"},
    ])
}

pub fn spec() -> Value {
    let group = |spec| format!("(has({spec}.sentinel) ? {spec}.sentinel.group : '{}')", Sentinel::default().group);
    let takes_both = |spec| format!("(has({spec}.tls) && has({spec}.tls.mode) && {spec}.tls.mode != 'Required')");
    let is_async = "!has(self.durability) || self.durability != 'Quorum'";
    json!([
        {
            "rule": "has(self.storage) == has(oldSelf.storage)",
            "fieldPath": ".storage",
            "message": "cannot be added or removed after creation",
        },
        {
            "rule": format!("has(self.tls) == has(oldSelf.tls) || {} || {}", takes_both("self"), takes_both("oldSelf")),
            "fieldPath": ".tls",
            "message": "cannot be added or removed at one stroke, which would cut off the clients; go through mode Preferred",
        },
        {
            "rule": "!has(self.hibernate) || !self.hibernate || has(self.storage)",
            "fieldPath": ".hibernate",
            "message": "needs storage, or the data would be lost",
        },
        {
            "rule": "!has(self.restore) || has(oldSelf.restore)",
            "fieldPath": ".restore",
            "message": "is for a new resource alone",
        },
        {
            "rule": "!has(self.restore) || has(self.restore.live) == (has(oldSelf.restore) && has(oldSelf.restore.live))",
            "fieldPath": ".restore",
            "message": "cannot be changed to or from a live copy",
        },
        {
            "rule": "self.topology != 'Standalone' || !has(self.replicas) || self.replicas == 0",
            "fieldPath": ".replicas",
            "message": "needs topology Sentinel or Cluster",
        },
        {
            "rule": format!("{is_async} || self.topology != 'Standalone'"),
            "fieldPath": ".durability",
            "message": "Quorum needs topology Sentinel or Cluster",
        },
        {
            "rule": format!("{is_async} || (has(self.replicas) ? self.replicas >= 2 : self.topology != 'Cluster')"),
            "fieldPath": ".replicas",
            "message": "must be 2 or more for durability Quorum",
        },
        {
            "rule": "self.topology != 'Cluster' || has(self.shards)",
            "fieldPath": ".shards",
            "message": "is required for topology Cluster",
        },
        {
            "rule": "self.topology == 'Cluster' || !has(self.shards)",
            "fieldPath": ".shards",
            "message": "is for topology Cluster, and so is kubectl scale; to scale Sentinel, change spec.replicas",
        },
        {
            "rule": "self.topology != 'Standalone' || !has(self.externalAccess)",
            "fieldPath": ".externalAccess",
            "message": "needs topology Sentinel or Cluster",
        },
        {
            "rule": "self.topology == 'Cluster' || !has(self.rebalance)",
            "fieldPath": ".rebalance",
            "message": "needs topology Cluster",
        },
        {
            "rule": "self.topology == 'Sentinel' || !has(self.sentinel)",
            "fieldPath": ".sentinel",
            "message": "needs topology Sentinel",
        },
        {
            "rule": "self.topology == oldSelf.topology || (oldSelf.topology == 'Standalone' && self.topology == 'Sentinel')",
            "fieldPath": ".topology",
            "message": "can only be changed from Standalone to Sentinel",
        },
        {
            "rule": format!("oldSelf.topology != 'Sentinel' || {} == {}", group("self"), group("oldSelf")),
            "fieldPath": ".sentinel.group",
            "message": "cannot be changed, as clients know the primary by it",
        },
    ])
}

pub fn inherited_keys() -> Value {
    let test = format!("key.startsWith('redshank.io/') || key in {}", json!(OWN_LABELS));
    json!([{"rule": format!("!self.exists(key, {test})"), "message": "has a key that is the operator's"}])
}

/// The API server could not bound the cost of a rule over all amounts, nor of one that selects an amount with a dot.
pub fn resources() -> Value {
    let amounts = ["requests", "limits"].into_iter().flat_map(|side| ["cpu", "memory"].map(|name| (side, name)));
    let rule = |(side, name): (&str, &str)| {
        let (least, examples) = match (side, name) {
            (_, "cpu") => ("0", "500m or 2"),
            ("limits", _) => ("32Mi", "512Mi or 2Gi, and 32Mi or more; 512m is half a byte"),
            _ => ("0", "512Mi or 2Gi"),
        };
        let test = is_at_least(&format!("self.{side}['{name}']"), least);
        json!({
            "rule": format!("!has(self.{side}) || !has(self.{side}.{name}) || {test}"),
            "fieldPath": format!(".{side}.{name}"),
            "message": format!("must be an amount such as {examples}"),
        })
    };
    amounts.map(rule).collect()
}

fn is_at_least(amount: &str, least: &str) -> String {
    format!("isQuantity(string({amount})) && quantity(string({amount})).compareTo(quantity('{least}')) >= 0")
}

pub fn source_ranges() -> Value {
    json!([{
        "rule": "self.type == 'LoadBalancer' || !has(self.loadBalancerSourceRanges)",
        "fieldPath": ".loadBalancerSourceRanges",
        "message": "needs type LoadBalancer",
    }])
}

pub fn sentinel() -> Value {
    json!([{
        "rule": "!has(self.quorum) || self.quorum <= self.count",
        "fieldPath": ".quorum",
        "message": "cannot be more than count",
    }])
}

pub fn storage() -> Value {
    json!([
        {
            "rule": is_at_least("self.size", "1Mi"),
            "fieldPath": ".size",
            "message": "must be 1Mi or more, in units such as Mi or Gi, with no B",
        },
        {
            "rule": "has(self.storageClassName) == has(oldSelf.storageClassName) \
                && (!has(self.storageClassName) || self.storageClassName == oldSelf.storageClassName)",
            "fieldPath": ".storageClassName",
            "message": "cannot be changed",
        },
    ])
}

pub fn one_of(fields: &[&str]) -> Value {
    let count = fields.iter().map(|field| format!("(has(self.{field}) ? 1 : 0)")).collect::<Vec<_>>().join(" + ");
    json!([{"rule": format!("{count} == 1"), "message": format!("needs exactly one of {}", fields.join(", "))}])
}

pub fn user() -> Value {
    json!([
        {
            "rule": "self.name != 'default' && !self.name.startsWith('redshank-')",
            "fieldPath": ".name",
            "message": "default, and names that start with redshank-, are the operator's",
        },
        {
            "rule": "!self.rules.matches('(?i)(^| )([<>#!]|(on|off|nopass|resetpass)( |$))')",
            "fieldPath": ".rules",
            "message": "cannot have on, off, nopass, resetpass or a password: use passwordSecret",
        },
    ])
}

pub fn tls() -> Value {
    json!([
        {
            "rule": "!has(self.secretName) || !has(self.altNames)",
            "fieldPath": ".altNames",
            "message": "is for the operator's own certificate, and not for one from secretName",
        },
        {
            "rule": "!has(self.mode) || self.mode != 'None'",
            "fieldPath": ".mode",
            "message": "cannot be None: remove spec.tls",
        },
    ])
}

pub fn short_name(most: usize) -> Value {
    json!({
        "rule": format!("size(self.metadata.name) <= {most}"),
        "message": format!("metadata.name must be at most {most} characters, as longer names are made from it"),
    })
}

/// The rules at the root of a Redshank, beside the length of its name.
pub fn redshank() -> Vec<Value> {
    let is_restored = "has(oldSelf.status) && has(oldSelf.status.restore) && oldSelf.status.restore.phase != 'Loading'";
    vec![
        json!({
            "rule": "self.metadata.name.matches('^[a-z]([-a-z0-9]*[a-z0-9])?$')",
            "message": "metadata.name names a Service: it must start with a letter, and hold only a-z, 0-9 and '-'",
        }),
        json!({
            "rule": format!(
                "!({is_restored}) || !has(self.spec.restore) || (has(oldSelf.spec.restore) && self.spec.restore == oldSelf.spec.restore)"
            ),
            "message": "spec.restore has been carried out: it can be removed, and another restore needs a new resource",
        }),
    ]
}

pub fn backup() -> Vec<Value> {
    vec![json!({"rule": "self.spec == oldSelf.spec", "message": "spec cannot be changed: make another backup"})]
}

pub fn restore() -> Vec<Value> {
    vec![json!({"rule": "self.spec == oldSelf.spec", "message": "spec cannot be changed: make another restore"})]
}

/// The schema of an instant. The pattern leaves out the few that the API server takes and the operator could not parse.
pub struct Instant;

impl JsonSchema for Instant {
    fn schema_name() -> Cow<'static, str> {
        "Instant".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({
            "type": "string",
            "format": "date-time",
            "maxLength": 40,
            "pattern": r"^[12][-0-9]{9}T[:0-9]{8}(\.[0-9]{1,9})?(Z|[-+][01][0-9]:[0-5][0-9])$",
        })
    }
}

/// The schema of a quantity. Rules check its text, as they can say what is wrong.
pub struct Amount;

impl JsonSchema for Amount {
    fn schema_name() -> Cow<'static, str> {
        "Amount".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({
            "x-kubernetes-int-or-string": true,
            "maxLength": 32,
            "minimum": 0,
        })
    }
}

/// The schema of an object that is stored as it is written.
pub struct AnyObject;

impl JsonSchema for AnyObject {
    fn schema_name() -> Cow<'static, str> {
        "AnyObject".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        // Atomic keeps its depth, which has no limit, out of the managed fields that the watch has to parse.
        json_schema!({"type": "object", "x-kubernetes-preserve-unknown-fields": true, "x-kubernetes-map-type": "atomic"})
    }
}
