//! A survey finds the keys of the scripts that people write, and never rules out what a script then does.

use redshank_lua::{Call, CommandName, Server, Style, Vm};
use redshank_resp::{Reply, Request};

/// Each call as its name and, for the first argument, `+` if that is a declared key. `?` if they are not known.
fn describe(calls: Option<Vec<Call>>) -> String {
    let describe = |call: &Call| {
        let sign = if call.is_declared(1) { '+' } else { '-' };
        match &call.name {
            CommandName::Written(name) => format!("{}{sign}", name.escape_ascii()),
            CommandName::Argument(index) => format!("ARGV{index}{sign}"),
        }
    };
    calls.map_or("?".into(), |calls| calls.iter().map(describe).collect::<Vec<_>>().join(" "))
}

#[test]
fn it_follows_keys_through_locals_loops_and_functions_and_assumes_the_worst_of_the_rest() {
    let mut vm = Vm::default();
    for (source, wanted) in [
        (
            "local n = redis.call('incr', KEYS[1]) if n == 1 then server.pcall('expire', KEYS[1], 9) end",
            "incr+ expire+",
        ),
        ("local run, key = redis.call, KEYS[#KEYS] return run('get', key)", "get+"),
        ("for _, key in ipairs(KEYS) do redis.call('del', key) end", "del+"),
        ("for i = 1, #KEYS do redis.call('del', KEYS[i]) end", "del+"),
        ("return redis.call('del', unpack(KEYS))", "del+"),
        ("local function get(key) return redis.call('get', key) end return {get(KEYS[1]), get(KEYS[2])}", "get+"),
        ("redis.call(ARGV[1] == 'l' and 'lpush' or 'rpush', KEYS[1], unpack(ARGV))", "lpush+ rpush+"),
        ("redis.call(ARGV[4], KEYS[2], ARGV[1])", "ARGV4+"),
        ("redis.call('get', KEYS[1] .. ':meta')", "get-"),
        ("redis.call('get', ARGV[1])", "get-"),
        ("redis.call('del', unpack(ARGV))", "del-"),
        ("local key = 'x' for i = 1, 2 do redis.call('get', key) key = KEYS[1] end", "get-"),
        ("local key = KEYS[1] local function swap() key = 'x' end swap() redis.call('get', key)", "get-"),
        ("local key = KEYS[1] local function get() redis.call('get', key) end key = 'x' get()", "get-"),
        ("table.insert(KEYS, 1, 'x') redis.call('get', KEYS[1])", "get-"),
        ("local all = KEYS all[1] = 'x' redis.call('get', KEYS[1])", "get-"),
        ("local function get(key) redis.call('get', key) end get(KEYS[1]) pcall(get, 'x')", "get-"),
        ("ARGV[1] = 'flushall' redis.call(ARGV[1])", "?"),
        ("redis.call(unpack(ARGV))", "?"),
        ("redis.call('flush' .. 'all')", "?"),
        ("pcall(redis.call, 'flushall')", "?"),
        ("local kept = {redis} kept[1].call('flushall')", "?"),
        ("for _, f in pairs(redis) do pcall(f, 'flushall') end", "?"),
        ("loadstring('redis.call(\"flushall\")')()", "?"),
        ("_G.redis.call('flushall')", "?"),
        ("redis[ARGV[1]]('flushall')", "flushall+"),
    ] {
        assert_eq!(describe(vm.survey(source.as_bytes(), Style::Eval).calls()), wanted, "{source}");
    }
}

#[test]
fn it_tells_which_libraries_keep_state_and_what_each_function_calls() {
    let mut vm = Vm::default();
    let register = "redis.register_function('f', function(keys) return get(keys[1]) end) \
        redis.register_function{function_name = 'g', flags = {'no-writes'}, callback = function(keys) redis.call('ttl', keys[1]) end}";
    for (before, body, keeps_state) in [
        ("local limit, name = 2 * 5, 'n'", "return limit, name", false),
        ("", "local n = 0 local function add() n = n + 1 end add()", false),
        ("local calls = 0", "calls = calls + 1", true),
        ("local seen", "seen = true", true),
        ("redis.register_function('words', ('a b'):gmatch('%a'))", "", true),
        ("local cache = {}", "cache[key] = 1", true),
        ("local word = ('a b'):gmatch('%a')", "word()", true),
        ("local function counter(n) return function() n = n + 1 end end local count = counter(0)", "count()", true),
    ] {
        let source = format!("{before} local function get(key) redis.call('get', key) {body} end {register}");
        let survey = vm.survey(source.as_bytes(), Style::Function);
        let wanted = if keeps_state { ["get-", "ttl-"] } else { ["get+", "ttl+"] };
        assert_eq!(survey.keeps_state(), keeps_state, "{source}");
        assert_eq!(["f", "g"].map(|name| describe(survey.calls_of(name))), wanted, "{source}");
    }
}

#[test]
fn a_script_that_is_too_much_work_is_not_followed() {
    let locals: String = (0..190).map(|n| format!("local v{n} = '{n}' ")).collect();
    let shifts: String = (0..189).map(|n| format!("if ARGV[1] then v{n} = v{} end ", n + 1)).collect();
    let source = format!("{locals} while true do {} end", shifts.repeat(30));
    assert_eq!(describe(Vm::default().survey(source.as_bytes(), Style::Eval).calls()), "?");
}

#[test]
fn nor_is_one_whose_variables_can_hold_too_many_functions() {
    let calls = |functions| {
        let source = format!("local f local function g() return f end {}", "f=function()end ".repeat(functions));
        Vm::default().survey(source.as_bytes(), Style::Eval).calls()
    };
    assert_eq!([100, 1000, 16_000].map(calls), [Some(Vec::new()), None, None]);
}

struct Recorder(Vec<Vec<Vec<u8>>>, usize);

impl Server for Recorder {
    fn call(&mut self, request: Request, out: &mut Reply) {
        self.0.push(request.map(Vec::from).collect());
        out.bulk("reply");
    }

    fn permits(&self, _: Request) -> Option<bool> {
        None
    }

    fn replicate(&mut self, _: bool, _: bool) {}

    fn poll(&mut self) -> Result<(), &'static str> {
        self.1 = self.1.checked_sub(1).ok_or("ERR stopped")?;
        Ok(())
    }
}

/// Random statements on the strings `a` and `b`, the tables `t` and `u`, and the functions `f` and `g`.
fn statements(rng: &mut fastrand::Rng, depth: usize) -> String {
    let mut text = String::new();
    for _ in 0..rng.usize(1..4) {
        let mut pick = |choices: &[&'static str]| *rng.choice(choices).unwrap();
        let (name, table, function) = (pick(&["a", "b"]), pick(&["t", "u"]), pick(&["f", "g"]));
        let strings = ["a", "b", "a", "KEYS[1]", "KEYS[2]", "t[1]", "u[1]", "'x'", "ARGV[1]", "(chance() and a or b)"];
        let (value, other) = (pick(&strings), pick(&["KEYS", "t", "u", "ARGV", "{a}", "{unpack(t)}"]));
        let command = pick(&["'get'", "'set'", "ARGV[2]", "chance() and 'get' or 'del'"]);
        text += &match rng.usize(..if depth == 0 { 12 } else { 21 }) {
            0 | 1 => format!("{name} = {value}"),
            2 => format!("local {name} = {value}"),
            3 => format!("{table} = {other}"),
            4 => format!("{table}[{}] = {value}", rng.usize(1..3)),
            5..8 => format!("redis.call({command}, {value})"),
            8 => format!("redis.call({command}, unpack({table}))"),
            9 => format!("{function}({value}, {other})"),
            10 => format!("pcall({function}, {value}, {other})"),
            11 => format!("a, b = b, {name} or {value}"),
            12 => format!("if chance() then {} else {} end", statements(rng, depth - 1), statements(rng, depth - 1)),
            13 => format!("while chance() do {} end", statements(rng, depth - 1)),
            14 => format!("repeat {} until chance()", statements(rng, depth - 1)),
            15 => format!("for _, {name} in ipairs({table}) do {} end", statements(rng, depth - 1)),
            16 => format!("for i = 1, 3 do {} if chance() then break end end", statements(rng, depth - 1)),
            17 => format!("local function {function}({name}, {table}) {} end", statements(rng, depth - 1)),
            18 => format!("{function} = function({name}) {} end", statements(rng, depth - 1)),
            19 => format!("{function} = function(...) local {name}, {table} = ... {} end", statements(rng, depth - 1)),
            _ => format!("do {} end", statements(rng, depth - 1)),
        };
        text += "; ";
    }
    text
}

#[test]
fn no_random_script_does_what_its_survey_rules_out() {
    let (mut vm, keys, arguments) = (Vm::default(), [&b"k1"[..], b"k2"], [&b"a1"[..], b"a2"]);
    let mut proven = 0;
    for seed in 0..4000 {
        let source = format!(
            "math.randomseed({seed}) local function chance() return math.random() < 0.6 end \
             local a, b, t, u, f, g = KEYS[1], KEYS[2], KEYS, {{'x'}}, function() end, function() end {}",
            statements(&mut fastrand::Rng::with_seed(seed), 3)
        );
        let Some(calls) = vm.survey(source.as_bytes(), Style::Eval).calls() else { continue };
        let (handle, mut recorder) = (vm.compile(source.as_bytes()).unwrap(), Recorder(Vec::new(), 5));
        let lists = [keys.into_iter(), arguments.into_iter()];
        let _ = vm.run((handle, Style::Eval), lists, &mut recorder, &mut Reply::default());
        vm.release(handle);
        for request in recorder.0 {
            let allows = |call: &&Call| {
                let name = match &call.name {
                    CommandName::Written(name) => name,
                    CommandName::Argument(index) => arguments[index - 1],
                };
                name == request[0]
                    && (1..request.len()).all(|at| !call.is_declared(at) || keys.contains(&&*request[at]))
            };
            let call = calls.iter().find(allows).unwrap_or_else(|| panic!("{source} called {request:?}"));
            proven += usize::from(call.is_declared(1));
        }
    }
    assert!(proven > 500, "only {proven} calls were known to have a declared key");
}
