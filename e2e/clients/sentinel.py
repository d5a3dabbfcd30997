"""Runs the group `m` and three sentinels for one test of a client, with the steps `switchover` and then `failover`.

The servers end with the input.
"""

from contextlib import ExitStack

from nodes import Node, kill_once_copied, serve


def wait_for_roles(sentinels: list[Node], primary: Node) -> None:
    for sentinel in sentinels:
        sentinel.wait_for("INFO sentinel", f"status=ok,address=127.0.0.1:{primary.port},slaves=1,sentinels=3")


def main() -> None:
    with ExitStack() as cleanup:
        first = Node(cleanup, "--threads 2")
        second = Node(cleanup, f"--threads 2 --replicaof 127.0.0.1 {first.port}")
        second.wait_for("INFO replication", "master_link_status:up")
        sentinels = [Node(cleanup, "--sentinel", f"sentinel monitor m 127.0.0.1 {first.port} 2") for _ in range(3)]
        for sentinel in sentinels:
            sentinel.order("SENTINEL DEBUG publish-period 300 tilt-trigger 60000")
        wait_for_roles(sentinels, first)

        def switchover() -> None:
            sentinels[0].wait_for("SENTINEL FAILOVER m COORDINATED", "OK")
            wait_for_roles(sentinels, second)

        def failover() -> None:
            first.wait_for("INFO replication", "master_link_status:up")
            kill_once_copied(second, first)
            for sentinel in sentinels:
                sentinel.order("SENTINEL SET m down-after-milliseconds 1000")
            wait_for_roles(sentinels, first)

        serve(sentinels[0].port, {"switchover": switchover, "failover": failover})


if __name__ == "__main__":
    main()
