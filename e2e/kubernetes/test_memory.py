"""The memory that the operator leaves above maxmemory is enough."""

import pytest

from driver import until

# 32 KB that do not compress, which makes a snapshot slower than the writer. Each call writes 32 copies.
SEED = "local b = {} for i = 1, 32768 do b[i] = string.char(math.random(0, 255)) end "
SEED += "redis.call('SET', 'seed', table.concat(b))"
WRITE = "local value = redis.call('GET', 'seed') for i = 1, 32 do redis.call('SET', ARGV[1] .. ':' .. i, value) end"


@pytest.mark.parametrize("topology", [{}, {"topology": "Sentinel", "replicas": 1}], ids=["Standalone", "Sentinel"])
def test_overwriting_a_full_server_during_a_snapshot_kills_nothing(group, topology):
    settings = {"maxmemory-policy": "allkeys-lru"}
    spec = {"storage": {"size": "1Gi"}, "resources": {"limits": {"memory": "256Mi"}}, "settings": settings}
    before = group.apply(spec | topology).settled().processes()
    writes = [f'EVAL "{WRITE}" 0 {megabyte}' for megabyte in range(200)]

    def info(section):
        return dict(line.split(":", 1) for line in group.cli(f"INFO {section}") if ":" in line)

    group.cli(f'EVAL "{SEED}" 0', *writes)
    assert int(info("stats")["evicted_keys"]) > 0
    replies = group.cli("BGSAVE", writes[-1], "INFO persistence", *writes[::-1])
    assert "rdb_bgsave_in_progress:1" in replies
    assert not [reply for reply in replies if reply.startswith(("OOM", "ERR"))]
    until(lambda: info("persistence")["rdb_bgsave_in_progress"] == "0", "the end of the snapshot")
    assert info("persistence")["rdb_last_bgsave_status"] == "ok"
    assert group.settled().processes() == before
