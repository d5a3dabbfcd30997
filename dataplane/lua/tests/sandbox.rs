//! What a hostile or careless script cannot do.

use std::time::Duration;

use redshank_lua::{Server, Style, Vm};
use redshank_resp::{Reply, Request};

/// Answers a command with its arguments, and stops the script after some polls.
struct Echo {
    polls_left: usize,
}

impl Server for Echo {
    fn call(&mut self, request: Request, out: &mut Reply) {
        out.bulks(request);
    }

    fn permits(&self, _: Request) -> Option<bool> {
        None
    }

    fn replicate(&mut self, _: bool, _: bool) {}

    fn poll(&mut self) -> Result<(), &'static str> {
        self.polls_left = self.polls_left.checked_sub(1).ok_or("ERR stopped")?;
        Ok(())
    }
}

/// The reply with spaces for line ends, or the error.
fn run(vm: &mut Vm, source: &str, polls_left: usize) -> String {
    let (handle, mut out) = (vm.compile(source.as_bytes()).unwrap(), Reply::default());
    let none = || std::iter::empty();
    let result = vm.run((handle, Style::Eval), [none(), none()], &mut Echo { polls_left }, &mut out);
    vm.release(handle);
    let text = result.map_or_else(|failure| failure.message, |()| out.as_bytes().into());
    String::from_utf8_lossy(&text).replace("\r\n", " ").trim_end().into()
}

/// Each script's outcome contains its text, and the interpreter works afterwards. The stack is a worker's.
fn check(cases: &[(&str, &str)], polls: usize) {
    let work = || {
        let mut vm = Vm::default();
        vm.set_memory_limit(4 << 20);
        for (source, wanted) in cases {
            let outcome = run(&mut vm, source, polls);
            assert!(outcome.contains(wanted), "{source}\n{outcome:.300}");
            assert_eq!(run(&mut vm, "return redis.call(('a'):rep(2), #cjson.encode({1}))", 9), "*2 $2 aa $1 3");
        }
    };
    std::thread::scope(|scope| {
        std::thread::Builder::new().stack_size(8 << 20).spawn_scoped(scope, work).unwrap().join()
    })
    .unwrap();
}

#[test]
fn nothing_shared_can_be_changed() {
    let attempts = [
        "x = 1",
        "_G.redis = nil",
        "redis.call = nil",
        "rawset(_G, 'x', 1)",
        "rawset(string, 'rep', 1)",
        "table.insert(redis, 1)",
        "setmetatable(_G, nil)",
        "setmetatable(math, {})",
        "getmetatable('').__index.rep = nil",
        "getmetatable(_G).__index.redis = nil",
        "select(2, pairs(cjson)).encode = nil",
        "rawget(_G, 'table').concat = nil",
        "table.foreach(_G, function(_, it) if type(it) == 'table' and it.rep then it.rep = nil end end)",
        "loadstring('x = 1')()",
        "coroutine.wrap(function() x = 1 end)()",
    ];
    check(&attempts.map(|source| (source, "Attempt to modify a readonly table")), usize::MAX);
}

#[test]
fn there_is_no_way_out() {
    let names = "io debug package require dofile loadfile print getfenv setfenv newproxy module";
    for name in names.split(' ') {
        check(&[(&format!("return {name}"), "nonexistent global variable")], 9);
    }
    let cases = [
        ("return os.execute", "$-1"),
        ("return {type(loadstring(string.dump(function() end)))}", "nil"),
        (
            "local code = string.dump(function() end) return type(load(function() local c = code code = nil return c end))",
            "nil",
        ),
    ];
    check(&cases, 9);
}

#[test]
fn any_loop_can_be_stopped() {
    let loops = [
        "while true do end",
        "while true do pcall(function() while true do end end) end",
        "xpcall(function() while true do end end, function() while true do end end) return 1",
        "xpcall(error, function() while true do end end) return 1",
        "while true do coroutine.resume(coroutine.create(function() while true do end end)) end",
        "local function f(n) for i = 1, n > 0 and 9 or 0 do coroutine.wrap(f)(n - 1) end end f(50)",
        "return ('a'):rep(99):find(('a*'):rep(50) .. 'b')",
        "return pcall(string.gsub, ('a'):rep(99), ('.-'):rep(50) .. 'b', '')",
        "for _ in ('('):rep(1e6):gmatch('%b()') do end",
        "table.sort({1, 2}, function() while true do end end)",
        "local a = {} for _ = 1, 99 do a = {a, a} end return a",
    ];
    check(&loops.map(|source| (source, "ERR stopped")), 100);
}

#[test]
fn a_library_function_that_runs_for_long_can_be_stopped() {
    // The constructor puts these in the hash part, where a search for the length doubles its way up.
    let items: String = (0..=29).map(|power| format!("[2^{power}] = 1, ")).collect();
    let vast = format!("local t = {{{items}}} assert(#t == 2^29)");
    let calls = [
        "table.insert({}, -2^31, 1)",
        &format!("{vast} table.insert(t, 1, 1)"),
        &format!("{vast} table.remove(t, 1)"),
        &format!("{vast} table.sort(t, rawequal)"),
        &format!("{vast} table.foreachi(t, coroutine.running)"),
        "local t = {('x'):rep(1e5):byte(1, 7000)} for i = 7001, 12000 do t[i] = i end table.sort(t)",
        "local s = ('x'):rep(1e5) for _ = 1, 999 do s:upper() end",
        "loadstring(('do end '):rep(1e5))",
    ];
    check(&calls.map(|source| (source, "ERR stopped")), 100);
}

#[test]
fn large_tables_are_shifted_and_sorted_as_small_ones_are() {
    let source = "local t = {} for i = 1, 70000 do t[i] = 70001 - i end table.insert(t, 2, 0) \
        local seen = {#t, t[1], t[2], t[3], t[#t], table.remove(t, 1), #t, t[1]} table.sort(t) \
        return table.concat(seen, ',') .. ';' .. table.concat(t, ',', 1, 3) .. ';' .. t[#t]";
    let cases = [
        (source, "70001,70000,0,69999,1,70000,70000,0;0,1,2;69999"),
        ("return table.foreachi({5}, math.max)", ":5"),
        ("table.sort({1, 'a'})", "attempt to compare"),
        ("table.remove()", "bad argument #1 to 'remove'"),
    ];
    check(&cases, usize::MAX);
}

#[test]
fn memory_has_a_limit() {
    let shared = "local a = ('x'):rep(999) for _ = 1, 15 do a = {a, a} end";
    let hogs = [
        "local s = 'x' while true do s = s .. s end",
        "local t = {} while true do t[#t + 1] = {} end",
        "return ('x'):rep(2^40)",
        "return ('x'):rep(1e5):gsub('.', ('y'):rep(999))",
        "local s, t = ('x'):rep(1e6), {} for i = 1, 99 do t[i] = s end redis.call(unpack(t))",
        "cjson.decode('[' .. ('[],'):rep(2e5) .. '1]')",
        &format!("{shared} return a"),
        &format!("{shared} cjson.encode(a)"),
        &format!("{shared} cmsgpack.pack(a)"),
    ];
    check(&hogs.map(|source| (source, "lua-memory-limit")), usize::MAX);
}

#[test]
fn nesting_has_a_limit() {
    let cases = [
        ("local function f() return 1 + f() end f()", "stack overflow"),
        ("local function f() ('a'):gsub('.', f) end f()", "C stack overflow"),
        ("local function f() assert(pcall(f)) end f()", "C stack overflow"),
        ("return select(2, loadstring('return ' .. ('('):rep(1e5)))", "too many syntax levels"),
        ("return ('a'):rep(1e5):find(('a?'):rep(1e5))", "pattern too complex"),
        ("local a = {} a[1] = a return a", "reached lua stack limit"),
        ("local a = {} a[1] = a cjson.encode_max_depth(1e9) cjson.encode(a)", "excessive nesting (2001)"),
        ("cjson.decode(('['):rep(1e5))", "too many nested data structures (1001)"),
        ("cmsgpack.unpack(('\\145'):rep(1e5))", "too many return values"),
        ("cmsgpack.unpack(('\\1'):rep(1e5))", "too many return values"),
        ("cmsgpack.unpack('\\221\\255\\255\\255\\255')", "Missing bytes"),
        ("struct.unpack(('b'):rep(1e5), ('b'):rep(1e5))", "stack overflow"),
        ("unpack({}, -2^31, 2^31 - 1)", "too many results"),
        ("return #(''):rep(2^50)", ":0"),
    ];
    check(&cases, usize::MAX);
}

/// A panic in one of our functions would end the server.
#[test]
fn no_arguments_cause_a_panic() {
    let source = r#"
        local pool = {false, true, 0, -1, 2, 0.5, 2^31, -2^63, 1/0, 0/0, '', 'a', '%', '(.)()', '>i3c0s', 'i0!4b', '"\\u', '\129\192\1',
            {}, {1, {}}, {err = 'x'}, type, cjson.null, redis, coroutine.create(function() end)}
        local many, calls = {}, 0
        for index = 1, 7990 do many[index] = '1' end
        math.randomseed(1)
        local function any() return pool[math.random(#pool + 1)] end
        local random = {}
        for index = 1, 400 do random[index] = {any(), any(), any(), any()} end
        for _, library in pairs{_G, bit, cjson, cmsgpack, math, redis, string, struct} do
            for name, it in pairs(library) do
                if type(it) == 'function' and name ~= 'load' and name ~= 'collectgarbage' then
                    for index, arguments in ipairs(random) do pcall(it, unpack(arguments, 1, index % 5)) end
                    pcall(it, unpack(many))
                    calls = calls + 1
                end
            end
        end
        return calls > 90 and 'all called'"#;
    check(&[(source, "all called")], usize::MAX);
}

#[test]
fn a_script_leaves_no_seed_and_no_stopped_collector() {
    let mut vm = Vm::default();
    let mut draw = |source| run(&mut vm, source, usize::MAX);
    let seeded = draw("math.randomseed(1) return math.random(2^50)");
    assert_eq!(draw("math.randomseed(1) return math.random(2^50)"), seeded);
    draw("math.randomseed(1) collectgarbage('stop')");
    assert_ne!(draw("for _ = 1, 1e5 do local _ = {} end return math.random(2^50)"), seeded);
    assert!(vm.memory() < 1 << 20);
}

#[test]
fn a_library_that_never_ends_is_refused() {
    let error = Vm::default().load_library(b"while true do end", Duration::ZERO).unwrap_err();
    assert_eq!(error, b"ERR Error registering functions: ERR FUNCTION LOAD timeout");
}
