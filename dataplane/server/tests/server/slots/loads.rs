//! Slots that change hands during a load.

use std::{fs, process::Command};

use super::{Shards, fill};
use crate::harness::wait_until;

#[test]
fn a_slot_that_leaves_during_a_reload_leaves_no_keys_behind() {
    let shards = Shards::ours(&["0 8000", "8001 16383"], &[]);
    let [source, target] = &shards.nodes[..] else { unreachable!() };
    shards.wait_until_up();
    fill(source, "{b}", 50);
    source.client().pipeline(["SET c stays", "SAVE"]);
    // A pipe in place of the dump holds the load up.
    let path = source.path("dump.rdb");
    let dump = fs::read(&path).unwrap();
    fs::remove_file(&path).unwrap();
    assert!(Command::new("mkfifo").arg(&path).status().unwrap().success());
    let mut reloader = source.client();
    reloader.send("DEBUG RELOAD NOSAVE");
    let mut pipe = fs::OpenOptions::new().write(true).open(&path).unwrap();

    target.run(&format!("CLUSTER SETSLOT 3300 IMPORTING {}", shards.ids[0]));
    assert_eq!(target.run(&format!("CLUSTER SETSLOT 3300 NODE {}", shards.ids[1])), "OK");
    wait_until("the source hears of it", || fs::read_to_string(source.path("nodes.conf")).unwrap().contains("0-3299"));
    std::io::Write::write_all(&mut pipe, &dump).unwrap();
    drop(pipe);
    assert_eq!(reloader.read(), "OK");
    assert_eq!(source.run("KEYS *"), "[c]");
    wait_until("the keys are deleted", || shards.stored(0, 3300) == 0);
}
