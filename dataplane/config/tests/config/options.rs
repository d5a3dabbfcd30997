use std::ffi::OsString;

use redshank_config::{Question, question, without_secrets};

use crate::{start, value};

#[test]
fn options_take_every_form_that_scripts_use() {
    for (args, name, wanted) in [
        (&["--port", "1"][..], "port", "1"),
        (&["--port 1"], "port", "1"),
        (&["--PORT=1"], "port", "1"),
        (&["--bind", "127.0.0.1", "-::1"], "bind", "127.0.0.1 -::1"),
        (&["--bind", "127.0.0.1 -::1"], "bind", "127.0.0.1 -::1"),
        (&["--save", ""], "save", ""),
        (&["--save"], "save", ""),
        (&["--save", "--port", "1"], "save", ""),
        (&["--save", "1", "2", "--save", "3 4"], "save", "1 2 3 4"),
        (&["--requirepass", "--a \"b"], "requirepass", "--a \"b"),
        (&["--requirepass", "-"], "requirepass", "-"),
        (&["--list-max-ziplist-size", "-1"], "list-max-listpack-size", "-1"),
        (&["--unixsocketperm", "0770"], "unixsocketperm", "770"),
        (&["--slaveof", "NO", "ONE"], "port", "6379"),
    ] {
        assert_eq!(value(&start(args).unwrap().config, name), wanted, "{args:?}");
    }
}

#[test]
fn bad_options_are_named() {
    for (args, wanted) in [
        (&["--hz", "1", "--port"][..], "command line:2: port: wrong number of arguments: the value is missing"),
        (&["--hz", "1", "--frobnicate"], "command line:2: frobnicate: unknown setting"),
        (
            &["--maxmemory", "2", "GB"],
            "command line:1: maxmemory: wrong number of arguments: a size is one word; did you mean 2gb?",
        ),
        (&["--requirepass", "2", "GB"], "command line:1: requirepass: wrong number of arguments: it takes one value"),
        (&["-p", "1"], "an option must start with two dashes"),
        (&["no-such.conf"], "cannot read no-such.conf: No such file"),
        (&["--dir", "Cargo.toml"], "command line:1: dir: cannot use Cargo.toml: Not a directory"),
        (&["--admin-port", "1"], "command line:1: admin-port: it needs admin-token-file"),
        (&["--loadmodule", "a.so"], "command line:1: loadmodule: Redshank loads no modules; leave this unset"),
    ] {
        let error = start(args).unwrap_err().to_string();
        assert!(error.starts_with(wanted), "{error}");
    }
}

fn arguments(line: &str) -> Vec<OsString> {
    line.split(',').map(OsString::from).collect()
}

#[test]
fn help_can_be_asked_for_wherever_an_option_may_stand() {
    for (line, wanted) in [
        ("--port,1,--help", Some(Question::Help)),
        ("a.conf,-h", Some(Question::Help)),
        ("--save,--version,--port,1", Some(Question::Version)),
        ("--requirepass,--help", None),
    ] {
        assert_eq!(question(&arguments(line)), wanted, "{line}");
    }
}

#[test]
fn secrets_are_masked_in_every_form_of_an_option() {
    for (line, shown) in [
        ("a.conf,--requirepass,--x,--port,1", "a.conf,--requirepass,*,--port,1"),
        ("--MasterAuth=xyz,--tls-key-file-pass xyz", "--MasterAuth=*,--tls-key-file-pass *"),
        ("--user,ann,on,>xyz,--requirepass,", "--user,*,*,*,--requirepass,"),
        (
            "a.conf,--sentinel,--sentinel,auth-pass g xyz,--sentinel,myid,1",
            "a.conf,--sentinel,--sentinel,*,--sentinel,myid,1",
        ),
    ] {
        assert_eq!(without_secrets(&arguments(line)), arguments(shown));
    }
}
