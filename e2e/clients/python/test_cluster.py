import sys
from concurrent.futures import ThreadPoolExecutor
from subprocess import PIPE, Popen

from redis import RedisCluster
from redis.exceptions import RedisClusterException, RedisError

from server import until

KEYS = [f"key:{number}" for number in range(16)]


def test_the_cluster_client_writes_through_a_reshard_and_a_failover():
    def adds(key, member, may_fail):
        try:
            return client.sadd(key, member) >= 0
        except (RedisError, RedisClusterException):
            if not may_fail:
                raise
            return False

    with ThreadPoolExecutor(1) as pool, Popen([sys.executable, "../cluster.py"], stdin=PIPE, stdout=PIPE) as cluster:
        client, rounds = RedisCluster("127.0.0.1", int(cluster.stdout.readline())), 0
        for step in ("reshard", "failover"):
            cluster.stdin.write(f"{step}\n".encode())
            cluster.stdin.flush()
            answer, is_last = pool.submit(cluster.stdout.readline), False
            while not is_last:
                is_last, rounds = answer.done(), rounds + 1
                for key in KEYS:
                    until(lambda key=key, member=rounds, step=step: adds(key, member, step == "failover"))
            assert answer.result() == b"done\n"
            assert [client.scard(key) for key in KEYS] == [rounds] * len(KEYS)
        assert sorted(client.scan_iter()) == sorted(key.encode() for key in KEYS)
        client.close()
