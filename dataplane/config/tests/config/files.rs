use std::io::{self, Write};
use std::{env, fs};

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use redshank_config::check;

use crate::{Folder, start, value};

#[test]
fn debians_stock_file_works() {
    let Ok(text) = fs::read("/etc/redis/redis.conf") else {
        let reason = "/etc/redis/redis.conf cannot be read; e2e/peers installs it";
        assert!(env::var_os("CI").is_none_or(|value| value != "true"), "{reason}");
        // Past the test runner's capture, so that it is seen.
        return writeln!(io::stderr(), "skipped: {reason}").unwrap();
    };
    assert_eq!(check(&text), []);
    let loaded = start(&["/etc/redis/redis.conf", "--dir", "."]).unwrap();
    assert_eq!(value(&loaded.config, "bind"), "127.0.0.1 -::1");
    assert!(loaded.notices.iter().any(|notice| notice.contains("aof-use-rdb-preamble")));
}

#[test]
fn a_file_means_the_same_however_it_was_saved() {
    let text = "# größe 'x\nPORT 7000\n\n\trequirepass \"é b\"  \nmaxmemory 1GB";
    let utf16 = |unit: fn(u16) -> [u8; 2]| format!("\u{feff}{text}").encode_utf16().flat_map(unit).collect();
    let saved: [Vec<u8>; 7] = [
        text.into(),
        text.replace('\n', "\r\n").into(),
        text.replace('\n', "\r").into(),
        format!("\u{feff}{text}").into(),
        [b"# \xe9\xff\x85\n", text.as_bytes()].concat(),
        utf16(u16::to_le_bytes),
        utf16(u16::to_be_bytes),
    ];
    for bytes in saved {
        let folder = Folder::with(&[]);
        fs::write(folder.path("main.conf"), bytes).unwrap();
        let config = folder.load().unwrap();
        assert_eq!((config.port, config.maxmemory), (7000, 1 << 30));
        assert_eq!(config.requirepass.expose(), "é b".as_bytes());
    }
}

#[test]
fn each_bad_line_is_reported_without_its_value() {
    let text = "maxmemroy 1\r\nrequirepass \"hunter2\nrequirepass hunter2 x\nhunter2\nrequirepass=hunter2\nhz 1 # a\n";
    let wanted = [
        "main.conf:1: maxmemroy: unknown setting; did you mean 'maxmemory'?",
        "main.conf:2: requirepass: unbalanced quotes",
        "main.conf:3: requirepass: wrong number of arguments: it takes one value; quote one that holds spaces",
        "main.conf:4: unknown setting",
        "main.conf:5: the line does not start with a setting's name; write the name, a space and the value",
        "main.conf:6: hz: wrong number of arguments: it takes one value; quote one that holds spaces; \
         a comment needs a line of its own",
    ];
    assert_eq!(Folder::with(&[("main.conf", text)]).load(), Err(wanted.join("\n")));
}

#[test]
fn a_character_that_pasting_has_brought_is_named() {
    for (line, name) in
        [("hz\u{a0}1", "no-break space"), ("hz 1\u{200b}", "zero-width space"), ("save “”", "curly quotes")]
    {
        assert!(check(line.as_bytes())[0].message.contains(name), "{line}");
    }
}

#[test]
fn includes_are_read_in_place_and_in_order() {
    let main = "dir $DIR\nsave 1 1\nhz 1\ninclude *.part\ninclude none-*\ntimeout 3\n";
    let folder =
        Folder::with(&[("main.conf", main), ("b.part", "hz 3\ntimeout 2\nuser b on"), ("a.part", "hz 2\nsave 2 2")]);
    let config = folder.load().unwrap();
    assert_eq!((config.hz, config.timeout, value(&config, "save").as_str()), (3, 3, "1 1 2 2"));
    assert!(config.users[0].origin.to_string().ends_with("b.part:3"));
}

#[test]
fn an_include_cycle_or_a_missing_file_is_refused() {
    let folder = Folder::with(&[("main.conf", "include $DIR/a\ninclude $DIR/b"), ("a", "\ninclude $DIR/main.conf")]);
    let error = folder.load().unwrap_err();
    assert!(
        error.starts_with("a:2: include: main.conf includes itself\nmain.conf:2: include: cannot read b"),
        "{error}"
    );
    assert_eq!(check(b"\ninclude a")[0].line, 2);
}

#[test]
fn the_password_can_come_from_a_file() {
    let load = |main: &str, password| Folder::with(&[("main.conf", main), ("password", password)]).load();
    let main = "requirepass-file password\ndir $DIR\n";
    assert_eq!(load(main, " a b\n\n").unwrap().requirepass.expose(), b" a b\n");
    let warns = |password| {
        let folder = Folder::with(&[("main.conf", main), ("password", password)]);
        start(&[folder.path("main.conf").to_str().unwrap()]).unwrap().notices.concat().contains("part of the password")
    };
    assert_eq!(["a b\r\n", "a \n", "a\n\n", "a\nb"].map(warns), [false, true, true, true]);
    assert_eq!(load(main, "\n").unwrap_err(), "main.conf:1: requirepass-file: the file is empty");
    assert!(load(&format!("{main}requirepass x"), "a").unwrap_err().ends_with("keep one of them"));
    assert_eq!(check(b"requirepass-file /no/such/file\ndir /no/such/folder"), []);
}

#[test]
fn a_password_is_the_same_however_it_was_saved_or_the_encoding_is_named() {
    let load = |bytes: &[u8]| {
        let folder = Folder::with(&[("main.conf", "requirepass-file $DIR/password")]);
        fs::write(folder.path("password"), bytes).unwrap();
        folder.load().map(|config| config.requirepass.expose().to_vec())
    };
    for bytes in [&b"\xef\xbb\xbfab\r\n"[..], b"\xff\xfea\0b\0\r\0\n\0", b"\xfe\xff\0a\0b"] {
        assert_eq!(load(bytes).unwrap(), b"ab");
    }
    for (bytes, name) in [
        (&b"a\0b\0"[..], "in UTF-16 with no byte-order mark"),
        (b"\xff\xfea\0b\0\n", "only partly in UTF-16"),
        (b"\xff\xfe\0\0a\0\0\0", "in UTF-32"),
    ] {
        assert!(load(bytes).unwrap_err().ends_with(&format!("the file is {name}; save it as UTF-8")));
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn any_value_is_accepted_or_blamed_on_its_line(index: prop::sample::Index, text in "[-0-9a-z%. \"'\\\\é]{0,24}") {
        let name = index.get(&redshank_config::Config::default().get(b"*")).0;
        for problem in check(format!("\n{name} {text}").as_bytes()) {
            prop_assert_eq!((problem.line, problem.setting.as_str()), (2, name));
        }
    }
}
