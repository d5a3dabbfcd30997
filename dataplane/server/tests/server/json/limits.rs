//! What passes a limit is refused, and changes nothing.

use super::{list, run};
use crate::harness::redshank;

#[test]
fn depth_cannot_be_built_up_and_the_deepest_document_can_be_reloaded() {
    let server = redshank(&[]);
    let mut client = server.client();
    let deepest = "[".repeat(127) + &list(0..300) + &"]".repeat(127);
    assert_eq!(client.call(&["JSON.SET", "d", "$", &format!("[{deepest}]")]), "-ERR recursion limit exceeded");
    assert_eq!(client.call(&["JSON.SET", "d", "$", &deepest]), "OK");
    let innermost = "[0]".repeat(126);
    for command in [format!("ARRAPPEND d {innermost} []"), format!("SET d {innermost}[0] {{}}")] {
        assert_eq!(run(&mut client, &format!("JSON.{command}")), "-ERR recursion limit exceeded");
    }
    assert_eq!(run(&mut client, &format!("JSON.NUMINCRBY d {innermost}[0] 0")), "0");
    assert_eq!(client.run("DEBUG RELOAD"), "OK");
    assert_eq!(client.run("JSON.GET d"), &*deepest);
    assert!(!client.run("JSON.RESP d").is_error());
}

#[test]
fn many_matches_cannot_make_a_document_or_a_reply_too_large() {
    let server = redshank(&[]);
    let mut client = server.client();
    let (small, large) = (format!("[{}]", list(["[]", "\"\""].repeat(300))), format!("\"{}\"", "x".repeat(1 << 20)));
    assert_eq!(client.call(&["JSON.MSET", "d", "$", &small, "large", "$", &format!("[{large}]")]), "OK");
    for command in ["JSON.SET", "JSON.MSET", "JSON.MERGE", "JSON.ARRAPPEND", "JSON.STRAPPEND"] {
        assert_eq!(client.call(&[command, "d", "$[*]", &large]), "-ERR the document would be larger than 256 MB");
    }
    assert_eq!(client.run("JSON.GET d"), &*small);
    for command in ["JSON.GET", "JSON.MGET", "JSON.RESP"] {
        let reply = client.call(&[command, "large", &format!("$[{}]", list([0; 600]))]);
        assert_eq!(reply, "-ERR the reply would be too large; ask for less of the document");
    }
}

#[test]
fn a_path_that_takes_too_long_is_refused() {
    let server = redshank(&[]);
    let mut client = server.client();
    assert_eq!(client.call(&["JSON.SET", "d", "$", &format!("[\"{}\"]", "x".repeat(1 << 20))]), "OK");
    let reply = client.call(&["JSON.DEL", "d", &format!("$[{}]", list(["?@=~'y'"; 100]))]);
    assert_eq!(reply, "-ERR the path takes too many steps; use a narrower one");
}

#[test]
fn a_kilobyte_takes_less_than_two_and_memory_usage_tells_how_much() {
    let server = redshank(&[]);
    let mut client = server.client();
    let shapes = [
        format!("{{{}}}", list((0..128).map(|nth| format!("\"{nth:03}\":{}", nth % 10)))),
        format!("[{}]", list((0..512).map(|nth| nth % 10))),
        format!("[{}]", list((0..256).map(|nth| format!("0.{}", nth % 10)))),
    ];
    for (shape, text) in shapes.iter().enumerate() {
        let before: usize = client.info("used_memory").parse().unwrap();
        (0..2000).for_each(|nth| assert_eq!(client.call(&["JSON.SET", &format!("{shape}:{nth}"), "$", text]), "OK"));
        let each = (client.info("used_memory").parse::<usize>().unwrap() - before) / 2000;
        let told = client.run(&format!("MEMORY USAGE {shape}:0")).int() as usize;
        assert!(each < 2 * text.len() && (each / 2..each * 3 / 2).contains(&told), "{each} and {told} for {text}");
    }
}
