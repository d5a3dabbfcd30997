"""redis-cli and redis-benchmark."""

import csv
import subprocess

from server import PASSWORD, PORT


def tool(program, *arguments, stdin=""):
    command = [program, "-h", "127.0.0.1", "-p", str(PORT), "-a", PASSWORD, *arguments]
    result = subprocess.run(command, input=stdin, capture_output=True, text=True, check=True)
    assert [line for line in result.stderr.splitlines() if not line.startswith("Warning: Using a password")] == []
    return result.stdout


def test_pipe_loads_and_scan_lists(r):
    keys = [f"key:{number:05}" for number in range(50_000)]
    requests = "".join(f"*3\r\n$3\r\nSET\r\n$9\r\n{key}\r\n$1\r\nv\r\n" for key in keys)
    assert "errors: 0, replies: 50000" in tool("redis-cli", "--pipe", stdin=requests)
    assert sorted(tool("redis-cli", "--scan").split()) == keys
    assert sorted(tool("redis-cli", "--scan", "--pattern", "key:0000?").split()) == keys[:10]


def test_bigkeys_finds_the_biggest_of_each_type(r):
    for name, size in [("small", 2), ("big", 300)]:
        members = {str(number): number for number in range(size)}
        r.set(f"{name}-string", "x" * size)
        r.rpush(f"{name}-list", *members)
        r.sadd(f"{name}-set", *members)
        r.hset(f"{name}-hash", mapping=members)
        r.zadd(f"{name}-zset", members)
        for member in members:
            r.xadd(f"{name}-stream", {"n": member})
    summary = tool("redis-cli", "--bigkeys").split("summary")[1].splitlines()
    for kind in ["string", "list", "set", "hash", "zset", "stream"]:
        assert any(f'"big-{kind}"' in line and "has 300" in line for line in summary), summary
    assert "Sampled 12 keys" in tool("redis-cli", "--memkeys")


def test_the_default_benchmark_runs_without_an_error(r):
    r.config_resetstat()
    rows = csv.DictReader(tool("redis-benchmark", "-n", "1000", "--csv").splitlines())
    assert {"PING_INLINE", "SET", "SPOP", "ZPOPMIN", "LRANGE_600", "MSET"} <= {row["test"].split()[0] for row in rows}
    assert r.get("counter:__rand_int__") == "1000"
    assert r.info("stats")["total_error_replies"] == 0
