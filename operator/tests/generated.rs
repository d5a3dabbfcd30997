//! The files that are generated from the operator's types, or that repeat its version, have not drifted.

use std::{env, fs, path::PathBuf};

use redshank_operator::api::{all_crds, crd_yaml};
use serde_json::{Map, Value, json};

fn root() -> PathBuf {
    PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("..")
}

fn read(path: &str) -> String {
    fs::read_to_string(root().join(path)).unwrap()
}

/// Compares a file with what it should hold, or under `make crds` writes that.
fn expect(path: &str, text: &str) {
    if env::var_os("REDSHANK_UPDATE_DOCS").is_some() {
        fs::write(root().join(path), text).unwrap();
    }
    assert!(read(path) == text, "{path} is out of date: run `make crds`");
}

fn schema(crd: &Value) -> &Value {
    &crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"]
}

#[test]
fn the_crds_and_the_charts_copies_match_the_types() {
    for crd in all_crds() {
        for folder in ["crds", "charts/redshank-operator/files"] {
            expect(&format!("{folder}/{}.yaml", crd["metadata"]["name"].as_str().unwrap()), &crd_yaml(&crd).unwrap());
        }
        assert!(crd.to_string().len() < 200 << 10, "it must fit the annotation of a client-side apply");
    }
}

/// A field of a CRD in Helm's dialect. As the API server does, it takes null for a field that is left out.
fn helm_schema(field: &Value, is_required: bool) -> Value {
    const SHARED: &[&str] =
        &["description", "enum", "maxLength", "maximum", "minLength", "minimum", "pattern", "required", "type"];
    let shared = SHARED.iter().filter_map(|key| Some(((*key).to_owned(), field.get(key)?.clone())));
    let mut result = Value::Object(shared.collect());
    if let Some(properties) = field["properties"].as_object() {
        let requires = |name: &str| field["required"].as_array().is_some_and(|names| names.contains(&name.into()));
        let inner = properties.iter().map(|(name, inner)| (name.clone(), helm_schema(inner, requires(name))));
        result["properties"] = Value::Object(inner.collect::<Map<_, _>>());
    }
    if !is_required {
        result["type"] = json!([field["type"], "null"]);
        if let Some(words) = field["enum"].as_array() {
            result["enum"] = words.iter().filter(|word| !word.is_null()).cloned().chain([Value::Null]).collect();
        }
    }
    result
}

#[test]
fn the_deployment_charts_schema_matches_the_types() {
    let crd = all_crds().into_iter().find(|crd| crd["spec"]["names"]["kind"] == "RedshankBackupSchedule").unwrap();
    let mut schedule = helm_schema(&schema(&crd)["properties"]["spec"], true);
    // The chart fills it in.
    schedule["properties"].as_object_mut().unwrap().retain(|name, _| name != "redshank");
    schedule["required"].as_array_mut().unwrap().retain(|name| name != "redshank");
    let mut values = json!({
        "$schema": "http://json-schema.org/draft-07/schema#",
        "$comment": "`make crds` generates this file.",
        "type": "object",
        "additionalProperties": false,
        "properties": {
            "global": {"type": "object"},
            "enabled": {"type": "boolean", "description": "For a parent chart's condition."},
            "nameOverride": {"type": "string", "maxLength": 40, "pattern": "^([a-z]([-a-z0-9]*[a-z0-9])?)?$"},
            "spec": {"type": "object", "description": "The CRD checks its fields."},
            "backupSchedule": {
                "type": "object",
                "additionalProperties": false,
                "properties": schedule["properties"],
                "if": {"minProperties": 1},
                "then": {"required": schedule["required"]},
            },
        },
        "required": ["spec"],
    });
    values.sort_all_objects();
    expect("charts/redshank/values.schema.json", &format!("{values:#}\n"));
}

/// Kubernetes documents these itself.
const FOREIGN: &[&str] =
    &["affinity", "clients", "conditions", "imagePullSecrets", "metrics", "tolerations", "topologySpreadConstraints"];

fn add_rows(page: &mut String, prefix: &str, schema: &Value) {
    for (name, field) in schema["properties"].as_object().into_iter().flatten() {
        let is_list = field["type"] == "array";
        let mut kind = match field["enum"].as_array() {
            Some(words) => words.iter().filter_map(Value::as_str).collect::<Vec<_>>().join(", "),
            None => field["type"].as_str().unwrap_or("quantity").to_owned(),
        };
        if let (Some(least), Some(most)) = (field["minimum"].as_f64(), field["maximum"].as_f64()) {
            kind = format!("{least} to {most}");
        }
        if schema["required"].as_array().is_some_and(|required| required.contains(&name.as_str().into())) {
            kind += "; required";
        }
        if !field["default"].is_null() {
            kind += &format!("; `{}`", field["default"].as_str().map_or(field["default"].to_string(), String::from));
        }
        let meaning = field["description"].as_str().unwrap_or_default().replace('\n', " ").replace('*', "\\*");
        *page += &format!("| `{prefix}{name}` | {kind} | {meaning} |\n");
        // A place has the same fields wherever it is, and they are listed once.
        let is_place = field["properties"]["s3"].is_object()
            && !(name == "destination" && schema["properties"]["schedule"].is_null());
        if !FOREIGN.contains(&name.as_str()) && !is_place {
            let inner = if is_list { &field["items"] } else { field };
            add_rows(page, &format!("{prefix}{name}{}.", if is_list { "[]" } else { "" }), inner);
        }
    }
}

#[test]
fn the_reference_matches_the_types() {
    let mut page = "# The resources\n\nThe group is `redshank.io/v1alpha1`. `make crds` generates this page, and `kubectl explain` has the \
        same text.\nEvery `destination`, `location` and `file` has the fields of a backup's `spec.destination`.\n"
        .to_owned();
    for crd in all_crds() {
        let (kind, about) =
            (crd["spec"]["names"]["kind"].as_str().unwrap(), schema(&crd)["description"].as_str().unwrap());
        page += &format!("\n## {kind}\n\n{about}\n\n| Field | Type and default | Meaning |\n|---|---|---|\n");
        add_rows(&mut page, "", schema(&crd));
    }
    expect("docs/resources.md", &page);
}

#[test]
fn the_charts_have_the_operators_version() {
    for name in ["redshank-operator", "redshank"] {
        let chart: Value = serde_yaml::from_str(&read(&format!("charts/{name}/Chart.yaml"))).unwrap();
        assert_eq!(chart["appVersion"], env!("CARGO_PKG_VERSION"));
    }
}

#[test]
fn the_guide_lists_every_field_of_the_spec() {
    let crd = &all_crds()[0];
    let spec = &schema(crd)["properties"]["spec"];
    let guide = read("docs/operator.md");
    let rows: Vec<_> = guide.lines().filter_map(|line| line.strip_prefix("| ")?.split('|').next()).collect();
    for field in spec["properties"].as_object().unwrap().keys() {
        assert!(
            rows.iter().any(|names| names.contains(&format!("`{field}"))),
            "docs/operator.md has no row for spec.{field}"
        );
    }
}

#[test]
#[expect(deprecated, reason = "it is called as it was released")]
fn the_first_three_definitions_still_come_as_an_array() {
    let three: [Value; 3] = redshank_operator::api::crds();
    let kinds = three.map(|crd| crd["spec"]["names"]["kind"].clone());
    assert_eq!(kinds, ["Redshank", "RedshankBackup", "RedshankBackupSchedule"]);
}
