//! The files that are generated from the operator's types, or that repeat its version, have not drifted.

use std::{fs, path::Path};

fn read(path: &str) -> String {
    fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)).unwrap()
}

#[test]
fn the_crd_and_the_charts_copy_match_the_types() {
    let crd = redshank_operator::api::crd_yaml().unwrap();
    for path in ["crds/redshanks.redshank.io.yaml", "charts/redshank-operator/files/redshanks.redshank.io.yaml"] {
        assert!(read(path) == crd, "{path} is out of date: run `make crds`");
    }
}

#[test]
fn the_crd_fits_the_annotation_of_a_client_side_apply() {
    let crd: serde_json::Value = serde_yaml::from_str(&redshank_operator::api::crd_yaml().unwrap()).unwrap();
    assert!(crd.to_string().len() < 200 << 10);
}

#[test]
fn the_chart_has_the_operators_version() {
    let chart: serde_json::Value = serde_yaml::from_str(&read("charts/redshank-operator/Chart.yaml")).unwrap();
    assert_eq!(chart["appVersion"], env!("CARGO_PKG_VERSION"));
}

#[test]
fn the_guide_lists_every_field_of_the_spec() {
    let crd: serde_json::Value = serde_yaml::from_str(&redshank_operator::api::crd_yaml().unwrap()).unwrap();
    let spec = &crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"]["properties"]["spec"];
    let guide = read("docs/operator.md");
    let rows: Vec<_> = guide.lines().filter_map(|line| line.strip_prefix("| ")?.split('|').next()).collect();
    for field in spec["properties"].as_object().unwrap().keys() {
        assert!(rows.iter().any(|names| names.contains(&format!("`{field}"))), "docs/operator.md has no row for spec.{field}");
    }
}
