//! Files that real servers wrote, each with its content as JSON. They live beside the repository, in `shared/rdb`.

use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use redshank_store::Millis;
use serde_json::Value as Json;

use crate::model::*;

pub fn files() -> Vec<PathBuf> {
    let Ok(folder) = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../../shared/rdb").read_dir() else {
        // Past the test runner's capture, so that it is seen.
        let _ = writeln!(io::stderr(), "skipped: there are no real RDB files in ../shared/rdb");
        return Vec::new();
    };
    let mut files: Vec<_> = folder.map(|file| file.unwrap().path()).collect();
    files.retain(|path| path.extension().is_some_and(|extension| extension == "rdb"));
    files.sort();
    files
}

fn text(json: &Json) -> Bytes {
    json.as_str().unwrap().into()
}

fn items(json: &Json) -> impl Iterator<Item = &Json> {
    json.as_array().into_iter().flatten()
}

fn described(key: &Json) -> Option<Plain> {
    Some(match key["type"].as_str()? {
        "string" => Plain::String(text(&key["value"])),
        "list" => Plain::List(items(&key["values"]).map(text).collect()),
        "set" => Plain::Set(items(&key["members"]).map(text).collect()),
        "zset" => Plain::SortedSet(
            items(&key["entries"]).map(|entry| (text(&entry["member"]), entry["score"].as_f64().unwrap())).collect(),
        ),
        "hash" => {
            let deadline = |name| key["expire"][name].as_i64().filter(|at| *at != 0).map(Millis);
            let fields = key["hash"].as_object()?.iter();
            Plain::Hash(fields.map(|(name, value)| (name.clone().into(), (text(value), deadline(name)))).collect())
        }
        _ => return None,
    })
}

/// JSON holds a replacement character for each byte that is not UTF-8.
fn as_json_has_it(bytes: &[u8]) -> Bytes {
    let chunk = |chunk: std::str::Utf8Chunk| chunk.valid().to_owned() + &"\u{fffd}".repeat(chunk.invalid().len());
    bytes.utf8_chunks().map(chunk).collect::<String>().into()
}

fn check_stream(stream: Plain, key: &Json) {
    let Plain::Stream(stream) = stream else { panic!("not a stream") };
    let wanted = items(&key["entries"]).flat_map(|node| items(&node["msgs"])).filter(|entry| entry["deleted"] == false);
    let wanted: Vec<_> = wanted.map(|entry| (entry["id"].clone(), entry["fields"].clone())).collect();
    let lossy = |bytes| String::from_utf8_lossy(bytes).into_owned();
    let entries = stream.entries.iter().map(|(id, fields)| {
        (id.to_string().into(), fields.iter().map(|(name, value)| (lossy(name), lossy(value))).collect())
    });
    assert_eq!(entries.collect::<Vec<(Json, Json)>>(), wanted);
    assert_eq!(stream.last_id.to_string(), key["lastId"]);
    assert_eq!(stream.groups.len(), items(&key["groups"]).count());
    for wanted in items(&key["groups"]) {
        let group = &stream.groups[&text(&wanted["name"])];
        assert_eq!(group.last_id.to_string(), wanted["lastId"]);
        let pending = group.pending.iter().map(|(id, delivery)| {
            serde_json::json!({"id": id.to_string(), "deliveryTime": delivery.time.0, "deliveryCount": delivery.count})
        });
        assert!(pending.eq(items(&wanted["pending"]).cloned()));
        let seen = group.consumers.iter().map(|(_, seen, _)| seen.0);
        assert!(seen.eq(items(&wanted["consumers"]).map(|consumer| consumer["seenTime"].as_i64().unwrap())));
    }
}

#[test]
fn real_files_load_with_the_right_content() {
    for path in files() {
        println!("{}", path.display());
        let mut contents = load(fs::File::open(&path).unwrap()).unwrap();
        let Ok(json) = fs::read(path.with_extension("json")) else { continue };
        for key in items(&serde_json::from_slice(&json).unwrap()) {
            if key["type"] == "stream" {
                check_stream(contents.remove(&(0, text(&key["key"]))).unwrap().0, key);
            }
            let Some(wanted) = described(key) else { continue };
            let (mut value, expiry) =
                contents.remove(&(key["db"].as_u64().unwrap() as u32, text(&key["key"]))).unwrap();
            if let Plain::String(bytes) = &mut value {
                *bytes = as_json_has_it(bytes);
            }
            assert_eq!((value, expiry.is_some()), (wanted, key["expiration"].is_string()));
        }
        assert_eq!(contents, Contents::new());
    }
}
