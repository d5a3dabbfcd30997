import sys
from concurrent.futures import ThreadPoolExecutor
from subprocess import PIPE, Popen

from redis import RedisCluster, Sentinel
from redis.exceptions import RedisClusterException, RedisError

from server import until

KEYS = [f"key:{number}" for number in range(16)]


def write_through(script, steps, connect):
    """Adds to sets during each step. A write may fail, and is then sent again, in any step but a reshard."""

    def adds(key, member, may_fail):
        try:
            return client.sadd(key, member) >= 0
        except (RedisError, RedisClusterException):
            if not may_fail:
                raise
            return False

    with ThreadPoolExecutor(1) as pool, Popen([sys.executable, script], stdin=PIPE, stdout=PIPE) as servers:
        client, rounds = connect(int(servers.stdout.readline())), 0
        for step in steps:
            servers.stdin.write(f"{step}\n".encode())
            servers.stdin.flush()
            answer, is_last = pool.submit(servers.stdout.readline), False
            while not is_last:
                is_last, rounds = answer.done(), rounds + 1
                for key in KEYS:
                    until(lambda key=key, member=rounds, step=step: adds(key, member, step != "reshard"))
            assert answer.result() == b"done\n"
            assert [client.scard(key) for key in KEYS] == [rounds] * len(KEYS)
        assert sorted(client.scan_iter()) == sorted(key.encode() for key in KEYS)
        client.close()


def test_the_cluster_client_writes_through_a_reshard_and_a_failover():
    write_through("../cluster.py", ["reshard", "failover"], lambda port: RedisCluster("127.0.0.1", port))


def test_the_sentinel_client_writes_through_a_switchover_and_a_failover():
    def connect(port):
        return Sentinel([("127.0.0.1", port)]).master_for("m")

    write_through("../sentinel.py", ["switchover", "failover"], connect)
