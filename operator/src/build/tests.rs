use proptest::prelude::*;
use serde_json::Value;

use super::*;
use crate::fixtures::{build, names};

fn built(spec: Value) -> Desired {
    build(spec, "redshank:1").unwrap()
}

fn refusal(spec: Value) -> String {
    build(spec, "redshank:1").unwrap_err().message
}

fn pod(desired: &Desired) -> &Value {
    &desired.servers.template
}

/// If this fails, an upgraded operator would restart every pod.
#[test]
fn the_revision_of_a_spec_never_changes() {
    assert_eq!(built(json!({})).servers.revision.whole, "89239f2e6addb5a7");
    let full = json!({
        "image": "redshank:2",
        "imagePullPolicy": "Always",
        "imagePullSecrets": [{"name": "registry"}],
        "resources": {"limits": {"memory": "1Gi", "cpu": 2}},
        "auth": {"passwordSecret": {"name": "mine"}},
        "settings": {"hz": 20, "save": "60 1"},
        "scheduling": {"nodeSelector": {"disk": "ssd"}, "tolerations": [{"operator": "Exists"}]},
        "podTemplate": {"metadata": {"labels": {"team": "shop"}}},
    });
    assert_eq!(built(full).servers.revision.whole, "2d84b5f9078dc03b");
}

/// If this fails, an upgraded operator could not update the StatefulSets that exist, or would lose their volumes.
#[test]
fn the_immutable_fields_of_a_stateful_set_never_change() {
    let stateful_set = built(json!({"storage": {"size": "1Gi"}})).servers.stateful_set(&names(), 1);
    let spec = &stateful_set.body["spec"];
    let labels = json!({
        "app.kubernetes.io/name": "redshank",
        "app.kubernetes.io/instance": "cache",
        "app.kubernetes.io/component": "server",
        "redshank.io/shard": "0",
    });
    let claim = json!({"accessModes": ["ReadWriteOnce"], "resources": {"requests": {"storage": "1Gi"}}});
    assert_eq!(stateful_set.name, "cache-0");
    assert_eq!(spec["selector"], json!({"matchLabels": labels}));
    assert_eq!(spec["serviceName"], "cache-members");
    assert_eq!(spec["podManagementPolicy"], "Parallel");
    assert_eq!(spec["volumeClaimTemplates"], json!([{"metadata": {"name": "data"}, "spec": claim}]));
}

#[test]
fn services_and_the_budget_select_the_server_and_not_the_trial_pod() {
    let desired = built(json!({}));
    let selects = |selector: &Value, pod: &Value| {
        selector.as_object().unwrap().iter().all(|(key, value)| pod["metadata"]["labels"][key] == *value)
    };
    for object in fixed(&names(), &Outline::default()) {
        let selector = &object.body["spec"]["selector"];
        let selector = selector.get("matchLabels").unwrap_or(selector);
        assert!(selects(selector, pod(&desired)));
        assert!(!selects(selector, &trial(&names(), &desired, None).body));
    }
}

#[test]
fn the_revisions_of_a_sentinel_deployment_never_change() {
    let desired = built(json!({"topology": "Sentinel"}));
    let revisions: Vec<_> = desired.fleets().map(|fleet| [&fleet.revision.whole, &fleet.revision.pod]).collect();
    assert_eq!(revisions, [["89239f2e6addb5a7", "89239f2e6addb5a7"], ["a0e3b2d6276d4dbc", "89239f2e6addb5a7"]]);
}

#[test]
fn a_member_has_no_role_until_it_is_given_one_and_names_its_deployment() {
    let desired = built(json!({"topology": "Sentinel", "sentinel": {"count": 5, "group": "shop"}}));
    assert!(pod(&desired)["metadata"]["labels"]["redshank.io/role"].is_null());
    assert!(desired.servers.config.text.ends_with("deployment-id shop/cache\nmember-name %h.cache-members.shop.svc\n"));
    assert!(!trial(&names(), &desired, None).body.to_string().contains("deployment-id"));
    let text = desired.sentinels.unwrap().config.text;
    assert!(text.contains("\nsentinel monitor \"shop\" cache-0-0.cache-members.shop.svc 6379 3\n"), "{text}");
    assert!(text.ends_with("deployment-id shop/cache\nmember-name %h.cache-sentinel-members.shop.svc\n"));
}

#[test]
fn members_are_spread_unless_the_user_has_a_rule_of_the_same_kind() {
    let terms = |scheduling| {
        let desired = built(json!({"topology": "Sentinel", "scheduling": scheduling}));
        let terms = |fleet: &Fleet| {
            let apart = &fleet.template["spec"]["affinity"]["podAntiAffinity"];
            apart["preferredDuringSchedulingIgnoredDuringExecution"].as_array().unwrap().len()
        };
        desired.fleets().map(terms).collect::<Vec<_>>()
    };
    assert_eq!(terms(json!({"priorityClassName": "high"})), [2, 2]);
    let none = json!({"podAntiAffinity": {"preferredDuringSchedulingIgnoredDuringExecution": []}});
    assert_eq!(terms(json!({"affinity": none})), [0, 0]);
}

#[test]
fn each_shard_keeps_its_own_copies_in_different_zones() {
    let desired = built(json!({"topology": "Cluster", "shards": 3}));
    for (shard, fleet) in desired.fleets().enumerate() {
        let apart = &fleet.template["spec"]["affinity"]["podAntiAffinity"];
        let zones = &apart["preferredDuringSchedulingIgnoredDuringExecution"][1]["podAffinityTerm"];
        assert_eq!(zones["topologyKey"], "topology.kubernetes.io/zone");
        assert_eq!(zones["labelSelector"]["matchLabels"]["redshank.io/shard"], shard.to_string());
        assert_eq!(fleet.template["metadata"]["labels"]["redshank.io/shard"], shard.to_string());
    }
    assert_eq!(desired.fleets().count(), 3);
    assert!(!trial(&names(), &desired, None).body.to_string().contains("cluster-enabled"));
}

#[test]
fn a_slow_replica_cannot_use_up_the_room_above_maxmemory() {
    let text = built(json!({"topology": "Sentinel", "resources": {"limits": {"memory": "1Gi"}}})).servers.config.text;
    assert!(text.contains("\nmaxmemory 805306368\nclient-output-buffer-limit replica 67108864 0 0\n"), "{text}");
}

#[test]
fn only_a_deployment_with_a_disk_saves() {
    let (cache, store) = (built(json!({})), built(json!({"storage": {"size": "1Gi"}})));
    assert!(cache.servers.config.text.contains("\nsave \"\"\n") && !cache.persistent);
    assert!(!store.servers.config.text.contains("save") && store.persistent);
    assert!(!built(json!({"storage": {"size": "1Gi"}, "settings": {"save": ""}})).persistent);
    assert!(built(json!({"storage": {"size": "1Gi"}, "settings": {"save": "", "appendonly": "yes"}})).persistent);
}

#[test]
fn maxmemory_follows_the_limit_unless_it_is_set() {
    let maxmemory = |settings| {
        let text = built(json!({"resources": {"limits": {"memory": "1Gi"}}, "settings": settings})).servers.config.text;
        text.lines().filter(|line| line.starts_with("maxmemory ")).collect::<String>()
    };
    assert_eq!(maxmemory(json!({})), "maxmemory 805306368");
    assert_eq!(maxmemory(json!({"maxmemory": "900mb"})), "maxmemory \"900mb\"");
    assert!(!built(json!({})).servers.config.text.contains("maxmemory"));
}

#[test]
fn a_bad_spec_is_refused_by_the_name_of_its_field() {
    let template = |spec| json!({"podTemplate": {"spec": spec}});
    let cases = [
        (json!({"resources": {"limits": {"memory": "512m"}}}), "spec.resources.limits.memory: "),
        (
            json!({"resources": {"limits": {"memory": "1Gi"}}, "settings": {"maxmemory": "1gb"}}),
            "spec.settings.maxmemory: ",
        ),
        (json!({"settings": {"requirepass-file": "x"}}), "spec.settings.requirepass-file: "),
        (json!({"settings": {"bind-source-addr": "10.0.0.1"}}), "spec.settings.bind-source-addr: "),
        (json!({"settings": {"Port": 1}}), "spec.settings.Port: "),
        (json!({"settings": {"hz 1\nport": 1}}), "spec.settings.hz 1 port: "),
        (json!({"settings": {"hz": "1".repeat(5000)}}), "spec.settings.hz: "),
        (json!({"podTemplate": {"metadata": {"name": "x"}}}), "spec.podTemplate.metadata.name: "),
        (
            json!({"podTemplate": {"metadata": {"labels": {"app.kubernetes.io/instance": "x"}}}}),
            "spec.podTemplate.metadata.labels[app.kubernetes.io/instance]: ",
        ),
        (
            json!({"topology": "Sentinel", "podTemplate": {"spec": {"hostNetwork": true}}}),
            "spec.podTemplate.spec.hostNetwork: ",
        ),
        (
            json!({"topology": "Sentinel", "sentinel": {"podTemplate": {"spec": {"contaners": [{}]}}}}),
            "spec.sentinel.podTemplate.spec.contaners: ",
        ),
        (template(json!({"containers": 3})), "spec.podTemplate.spec.containers: "),
        (
            template(json!({"containers": [{"name": "server", "evn": [1]}]})),
            "spec.podTemplate.spec.containers[0].evn: ",
        ),
        (
            template(json!({"containers": [{"name": "server", "image": "x"}]})),
            "spec.podTemplate.spec.containers[server].image: ",
        ),
        (
            template(
                json!({"containers": [{"name": "server", "volumeMounts": [{"name": "x", "mountPath": "/data"}]}]}),
            ),
            "spec.podTemplate.spec.containers[server].volumeMounts: ",
        ),
        (template(json!({"volumes": [{"name": "data", "emptyDir": {}}]})), "spec.podTemplate.spec.volumes[data]: "),
    ];
    for (spec, field) in cases {
        let message = refusal(spec);
        assert!(message.starts_with(field), "{message}");
    }
}

#[test]
fn overrides_are_merged_by_name() {
    let desired = built(json!({
        "scheduling": {"nodeSelector": {"disk": "ssd"}},
        "podTemplate": {"metadata": {"labels": {"team": "shop"}}, "spec": {"containers": [
            {"name": "proxy", "image": "proxy:1"},
            {"name": "server", "readinessProbe": {"periodSeconds": 7}},
        ]}},
    }));
    let (labels, spec) = (&pod(&desired)["metadata"]["labels"], &pod(&desired)["spec"]);
    assert_eq!((&labels["team"], &labels["redshank.io/role"]), (&json!("shop"), &json!("primary")));
    assert_eq!(spec["nodeSelector"], json!({"disk": "ssd"}));
    assert_eq!(spec["containers"][0]["image"], "redshank:1");
    assert_eq!(spec["containers"][0]["readinessProbe"]["periodSeconds"], 7);
    assert_eq!(spec["containers"][0]["readinessProbe"]["httpGet"]["path"], "/readyz");
    assert_eq!(spec["containers"][1], json!({"name": "proxy", "image": "proxy:1"}));
}

#[test]
fn a_value_is_escaped_as_the_server_reads_it() {
    let text = built(json!({"settings": {"x": "a \"b\"\\\nport 1é"}})).servers.config.text;
    assert_eq!(text.lines().last(), Some(r#"x "a \"b\"\\\x0aport 1\xc3\xa9""#));
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: prop::test_runner::RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn any_value_is_one_word_on_one_line(value in "(?s)([\"'\\\\\r\n\0 #]|.){0,40}") {
        let text = built(json!({"settings": {"x": value}})).servers.config.text;
        let line = text.strip_prefix(&built(json!({})).servers.config.text).unwrap();
        let word = line.strip_prefix("x \"").and_then(|rest| rest.strip_suffix("\"\n")).unwrap();
        prop_assert!(word.bytes().all(|byte| (b' '..=b'~').contains(&byte)));
        let bare = word.replace("\\\\", "").replace("\\\"", "").replace("\\x", "");
        prop_assert!(!bare.contains(['"', '\\']));
    }
}
