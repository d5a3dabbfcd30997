"""The memory that the operator leaves above maxmemory is enough."""

import pytest

from driver import until

# 32 KB that do not compress, which makes a snapshot slower than the writer. Each call writes 32 copies.
SEED = "local b = {} for i = 1, 32768 do b[i] = string.char(math.random(0, 255)) end "
SEED += "redis.call('SET', KEYS[1], table.concat(b))"
WRITE = "local value = redis.call('GET', KEYS[1]) "
WRITE += "for i = 1, 32 do redis.call('SET', '{b}' .. ARGV[1] .. ':' .. i, value) end"


TOPOLOGIES = [
    {"topology": "Standalone"},
    {"topology": "Sentinel", "replicas": 1},
    {"topology": "Cluster", "shards": 3, "replicas": 0},
]


@pytest.mark.parametrize("topology", TOPOLOGIES, ids=lambda spec: spec["topology"])
def test_overwriting_a_full_server_during_a_snapshot_kills_nothing(group, topology):
    settings = {"maxmemory-policy": "allkeys-lru"}
    spec = {"storage": {"size": "1Gi"}, "resources": {"limits": {"memory": "256Mi"}}, "settings": settings}
    before = group.apply(spec | topology).settled().processes()
    writes = [f'EVAL "{WRITE}" 1 {{b}}seed {megabyte}' for megabyte in range(200)]

    def cli(*commands):
        # In a Cluster, that shard has the slot of the tag {b}.
        return group.ask("cache-0-0", *commands)

    def info(section):
        return dict(line.split(":", 1) for line in cli(f"INFO {section}") if ":" in line)

    cli(f'EVAL "{SEED}" 1 {{b}}seed', *writes)
    assert int(info("stats")["evicted_keys"]) > 0
    saves = info("persistence")["rdb_saves"]
    replies = cli("BGSAVE", writes[-1], "INFO persistence", *writes[::-1])
    # It is scheduled only while another snapshot runs: that of a replica which fell too far behind.
    assert {"rdb_bgsave_in_progress:1", "Background saving scheduled"} & set(replies)
    assert not [reply for reply in replies if reply.startswith(("OOM", "ERR"))]
    until(lambda: info("persistence")["rdb_saves"] != saves, "the end of the snapshot")
    assert info("persistence")["rdb_last_bgsave_status"] == "ok"
    assert group.settled().processes() == before
