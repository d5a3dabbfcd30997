"""As writer.py, with the stock cluster client of redis-py and a key for each number."""

import itertools
import select
import sys
import time

from redis import RedisCluster  # type: ignore[import-not-found]
from redis.exceptions import RedisClusterException, RedisError  # type: ignore[import-not-found]


def main(host: str, prefix: str, tls: str = "") -> None:
    password, deadline = sys.stdin.readline().rstrip("\n"), time.monotonic() + 900
    client, options = None, {"ssl": True, "ssl_cert_reqs": "none", "ssl_check_hostname": False} if tls else {}
    for number in itertools.count():
        if select.select([sys.stdin], [], [], 0.02)[0] or time.monotonic() > deadline:
            return
        try:
            client = client or RedisCluster(
                host, password=password, socket_timeout=5, socket_connect_timeout=1, **options
            )
            client.set(f"{prefix}:{number}", number)
            print(f"acknowledged {number}", flush=True)
        except (RedisError, RedisClusterException) as error:
            print(f"refused {error!r}", flush=True)
            client = None


if __name__ == "__main__":
    main(*sys.argv[1:])
