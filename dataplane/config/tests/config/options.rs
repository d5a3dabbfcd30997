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
