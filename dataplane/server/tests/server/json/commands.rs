//! Replies, in both dialects and both protocols.

use super::{check, check_on, run};
use crate::harness::redshank;

#[test]
fn set_creates_replaces_and_adds_members() {
    check(
        r#"
        JSON.SET d $.a 1 => -ERR new objects must be created at the root
        JSON.SET d $ 1 XX => nil
        JSON.SET d $ {"z":1,"a":{"z":2.0},"l":[0]} NX => OK
        TYPE d => ReJSON-RL
        PEXPIREAT d 9000000000000 => 1
        JSON.SET d $..z 5 => OK
        JSON.SET d a.new null => OK
        JSON.SET d $.z 6 NX => nil
        JSON.SET d $.other 6 XX => nil
        JSON.SET d $.no.parent 6 => nil
        JSON.SET d $.z.scalar 6 => nil
        JSON.SET d $.l[1] 6 => -ERR array index out of range
        JSON.SET d $..other 6 => -Err wrong static path
        JSON.SET d $ 1 NX XX => -ERR syntax error
        JSON.SET d $ 1 FORMAT BSON => -ERR the option FORMAT is not supported
        JSON.SET d $ {bad => -key must be a string at line 1 column 2
        JSON.GET d => {"z":5,"a":{"z":5,"new":null},"l":[0]}
        JSON.SET d $..* [] => OK
        JSON.GET d => {"z":[],"a":[],"l":[]}
        JSON.SET d . [[1,2.5],[0.1234567]] FPHA fp16 => OK
        JSON.SET d . [70000] FPHA FP16 => -value out of range for F16
        JSON.GET d => [[1.0,2.5],[0.1235]]
        PEXPIRETIME d => 9000000000000
        SET s text => OK
        JSON.SET s $ 1 => -Existing key has wrong Redis type
        JSON.GET s => -Existing key has wrong Redis type
        JSON.DEL s => -Existing key has wrong Redis type
        GET d => -WRONGTYPE Operation against a key holding the wrong kind of value
        "#,
    );
}

#[test]
fn get_gives_a_list_for_jsonpath_and_one_value_for_a_legacy_path() {
    check(
        r#"
        JSON.SET d $ {"a":1,"b":{"a":[true,"x",1.5]}} => OK
        JSON.GET d $..a => [1,[true,"x",1.5]]
        JSON.GET d ..a => 1
        JSON.GET d $.none => []
        JSON.GET d .none => -ERR Path does not exist
        JSON.GET d a .b.a[0] a => {"a":1,".b.a[0]":true}
        JSON.GET d a $.none none => {"a":[1],"$.none":[],"none":[]}
        JSON.GET d a none => -ERR Path does not exist
        JSON.GET d indent > $.b NOESCAPE NEWLINE | SPACE _ => [|>{|>>"a":_[|>>>true,|>>>"x",|>>>1.5|>>]|>}|]
        JSON.GET d $[ => -Error occurred on position 3, "$[ ---->>>> ", expected a quoted key, an index, a slice, '*' or '?'
        JSON.GET missing $ => nil
        SET s text => OK
        JSON.MGET d missing s $.a => [[1], nil, nil]
        JSON.MGET d d none => [nil, nil]
        JSON.RESP d => [{, a, 1, b, [{, a, [[, true, x, 1.5]]]
        JSON.RESP d $..a[0] => [true]
        "#,
    );
}

#[test]
fn mset_sets_all_or_none_and_each_value_sees_those_before_it() {
    check(
        r#"
        JSON.MSET a $ {} a $.x {} a $.x.y 1 b . 2 => OK
        JSON.MSET b $ 3 c $.x 1 => -ERR new objects must be created at the root
        JSON.MSET b $ 3 a $ 0 a $.x 1 => nil
        JSON.MSET b $ 3 a $ bad => -expected value at line 1 column 1
        JSON.MSET b $ 3 a => -ERR wrong number of arguments for 'json.mset' command
        JSON.MGET a b c . => [{"x":{"y":1}}, 2, nil]
        "#,
    );
}

#[test]
fn merge_delete_and_clear_change_the_outermost_matches() {
    check(
        r#"
        JSON.MERGE d $ {"a":{"a":{"n":1}},"b":[1,2,3,4],"c":2.5,"s":"x"} => OK
        JSON.MERGE d $..a {"n":2,"a":{"n":null}} => OK
        JSON.MERGE d $.new {"x":1} => OK
        JSON.GET d $.a => [{"a":{},"n":2}]
        JSON.DEL d $..a => 1
        JSON.FORGET d $.b[0,2,0] => 2
        JSON.DEL d $.none => 0
        JSON.GET d => {"b":[2,4],"c":2.5,"s":"x","new":{"x":1}}
        JSON.CLEAR d $..* => 3
        JSON.CLEAR d $.* => 0
        JSON.GET d => {"b":[],"c":0,"s":"x","new":{}}
        JSON.DEL d $.* => 4
        EXISTS d => 0
        JSON.DEL d => 0
        JSON.CLEAR d => -ERR could not perform this operation on a key that doesn't exist
        "#,
    );
}

#[test]
fn scalars_change_in_every_match_or_in_none() {
    check(
        r#"
        JSON.SET d $ [2,2.0,"é",false,9223372036854775807] => OK
        JSON.NUMINCRBY d $[*] 1 => [3,3.0,null,null,9223372036854775808]
        JSON.NUMMULTBY d $[*] 2 => -ERR numeric overflow
        JSON.NUMMULTBY d $[*] 1e300 => -result is not a number
        JSON.NUMPOWBY d $[0,1,0] 2 => [9,9.0,9]
        JSON.NUMINCRBY d [0:2] -5 => 4.0
        JSON.NUMPOWBY d [0] -1 => 0.25
        JSON.NUMINCRBY d [2] 1 => -ERR Path does not exist or does not contains a number
        JSON.NUMINCRBY d [0] "1" => -bad input number
        JSON.STRAPPEND d $[1:3] "ab" => [nil, 4]
        JSON.STRAPPEND d [2] 1 => -WRONGTYPE wrong type of path value - expected string
        JSON.STRAPPEND d "x" => -ERR Path does not exist or not a string
        JSON.TOGGLE d $[2:4] => [nil, 1]
        JSON.TOGGLE d [3] => false
        JSON.GET d => [0.25,4.0,"éab",false,9223372036854775808]
        "#,
    );
}

#[test]
fn arrays_change_at_positions_from_either_end() {
    check(
        r#"
        JSON.SET d $ {"a":[[1]],"n":0} => OK
        JSON.ARRAPPEND d $..* 2 3.0 => [3, nil, 3, nil]
        JSON.ARRINSERT d a -1 "x" => 4
        JSON.ARRINSERT d $..* 4 0 => -ERR index out of bounds
        JSON.ARRINSERT d a x 0 => -Couldn't parse as integer
        JSON.GET d a => [[1,2,3.0],2,"x",3.0]
        JSON.ARRINDEX d $..* 3.0 => [3, nil, 2, nil, nil, nil, nil, nil, nil]
        JSON.ARRINDEX d a 3 => -1
        JSON.ARRINDEX d a [1,2,3.0] => 0
        JSON.ARRINDEX d a 3.0 1 -1 => -1
        JSON.ARRINDEX d n 0 => -WRONGTYPE wrong type of path value - expected array
        JSON.ARRPOP d a 99 => 3.0
        JSON.ARRPOP d $..[?@[0]] 0 => [[1,2,3.0], 1]
        JSON.ARRTRIM d $.* 1 99 => [1, nil]
        JSON.GET d a => ["x"]
        JSON.ARRTRIM d a 1 0 => 0
        JSON.ARRPOP d a => nil
        JSON.ARRPOP d n => -ERR Path does not exist or not an array
        JSON.ARRAPPEND missing $ 1 => -ERR could not perform this operation on a key that doesn't exist
        "#,
    );
}

#[test]
fn descriptions_tell_a_missing_key_from_a_missing_path_and_a_wrong_type() {
    check(
        r#"
        JSON.SET d $ {"o":{"k":1},"a":[1,2],"s":"abc","f":1.0} => OK
        JSON.TYPE d $.* => [object, array, string, number]
        JSON.TYPE d o.k => integer
        JSON.TYPE d none => nil
        JSON.OBJKEYS d => [o, a, s, f]
        JSON.OBJKEYS d $.* => [[k], nil, nil, nil]
        JSON.OBJLEN d $.* => [1, nil, nil, nil]
        JSON.ARRLEN d $.* => [nil, 2, nil, nil]
        JSON.STRLEN d $.* => [nil, nil, 3, nil]
        JSON.OBJLEN d none => nil
        JSON.OBJLEN d a => -WRONGTYPE wrong type of path value - expected object
        JSON.STRLEN d none => -ERR Path does not exist
        JSON.ARRLEN missing => nil
        JSON.ARRLEN missing $ => -ERR could not perform this operation on a key that doesn't exist
        JSON.ARRLEN d a more => -ERR wrong number of arguments for 'json.arrlen' command
        JSON.DEBUG MEMORY d $.s => [4]
        JSON.DEBUG MEMORY missing => 0
        "#,
    );
}

#[test]
fn resp3_gets_numbers_and_wrapped_types() {
    let server = redshank(&[]);
    let mut client = server.client();
    client.run("HELLO 3");
    check_on(
        &mut client,
        r#"
        JSON.SET d $ [1,1.5,null] => OK
        JSON.NUMINCRBY d $[*] 1 => [2, 2.5, nil]
        JSON.NUMINCRBY d [0] 1 => [3]
        JSON.TYPE d $[0] => [[integer]]
        JSON.TYPE d => [array]
        JSON.TYPE missing => [nil]
        JSON.GET d => [3,2.5,null]
        "#,
    );
}

#[test]
fn only_a_write_that_changes_something_is_an_event() {
    let server = redshank(&["--notify-keyspace-events", "Kdg"]);
    let (mut client, mut listener) = (server.client(), server.client());
    listener.run("SUBSCRIBE __keyspace@0__:d");
    let commands = "SET d $ {\"a\":[1]},SET d $ 1 NX,ARRAPPEND d a 2,TOGGLE d $.a,NUMINCRBY d a[0] 1,DEL d none,\
        MSET d a [1],MERGE d $ {},ARRPOP d a,ARRPOP d a,CLEAR d a,FORGET d a,SET d $ 1,DEL d";
    commands.split(',').for_each(|command| assert!(!run(&mut client, &format!("JSON.{command}")).is_error()));
    for event in
        "json.set json.arrappend json.numincrby json.mset json.arrpop json.del del json.set json.del".split(' ')
    {
        assert_eq!(listener.read().items()[2], event);
    }
}

#[test]
fn rules_scripts_and_maxmemory_apply() {
    check(
        r#"
        EVAL return(redis.call('JSON.SET',KEYS[1],'$','[1,2]')) 1 d => OK
        EVAL_RO return(redis.call('JSON.ARRLEN',KEYS[1])) 1 d => 2
        ACL SETUSER ann on nopass ~d %R~r +@json => OK
        ACL DRYRUN ann JSON.MGET d r $ => OK
        ACL DRYRUN ann JSON.DEBUG MEMORY other => User ann has no permissions to access the 'other' key
        ACL DRYRUN ann JSON.MSET d $ 1 r $ 1 => User ann has no permissions to access the 'r' key
        CONFIG SET maxmemory 1 => OK
        JSON.ARRAPPEND d $ 3 => -OOM command not allowed when used memory > 'maxmemory'.
        JSON.DEL d $[0] => 1
        JSON.GET d => [2]
        "#,
    );
}
