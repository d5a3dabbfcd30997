use std::path::Path;
use std::{env, fs};

#[test]
fn the_manual_matches_the_declarations() {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../docs/configuration.md");
    let page = fs::read_to_string(&path).unwrap();
    let (written, _) = page.split_once("-->\n").unwrap();
    let wanted = format!("{written}-->\n\n{}", redshank_config::reference());
    if env::var_os("REDSHANK_UPDATE_DOCS").is_some() {
        fs::write(&path, &wanted).unwrap();
    }
    let current = fs::read_to_string(&path).unwrap() == wanted;
    assert!(current, "docs/configuration.md is stale; run REDSHANK_UPDATE_DOCS=1 cargo test -p redshank-config");
}
