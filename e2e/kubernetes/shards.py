"""Drives a Cluster."""

from driver import eventually, until
from group import Group


class Shards(Group):
    writer = "cluster_writer.py"

    def routed(self, *commands: str, host: str = "", port: int = 6379) -> list[str]:
        """As cli, for commands on one slot. It follows a redirect."""
        replies = self.cli(*commands, host=host, port=port)
        if not replies[0].startswith("MOVED"):
            return replies
        host, _, new_port = replies[0].split()[2].rpartition(":")
        return self.cli(*commands, host=host, port=int(new_port))

    def primaries(self) -> list[str]:
        """The pod of each shard's primary."""
        return [member["pod"] for member in self.status()["members"] if "slots" in member]

    def shares(self) -> list[int]:
        return [member["slots"] for member in self.status()["members"] if "slots" in member]

    def replaces(self, old: str) -> str:
        """Waits until another pod of its shard is labelled as the primary in its place."""
        shard = old.rpartition("-")[0] + "-"

        def probe() -> str | None:
            labelled = [pod for pod in self.pods("primary") if pod.startswith(shard)]
            return labelled[0] if len(labelled) == 1 and labelled != [old] else None

        return until(probe, f"a successor to {old}")

    def nodes(self, pod: str) -> list[list[str]]:
        return [line.split() for line in self.ask(pod, "CLUSTER NODES") if line]

    def is_whole(self, shards: int, replicas: int) -> None:
        """Waits until all list the same live nodes and slots, none is open, replicas have synced and labels agree."""
        eventually(lambda: self.check_whole(shards, replicas), "the nodes to agree")

    def check_whole(self, shards: int, replicas: int) -> None:
        assert len(self.settled().primaries()) == shards
        assert sorted(self.pods("primary")) == self.primaries()
        with self.still() as pods:
            assert len(pods) == shards * (replicas + 1)
            views = [{node[0]: node[7:] for node in self.nodes(pod)} for pod in pods]
            # The status can be older than the pods, so they are asked themselves.
            assert not [pod for pod in pods if "master_link_status:down" in self.ask(pod, "INFO replication")]
        assert all(view == views[0] for view in views)
        assert [rest[0] for rest in views[0].values()] == ["connected"] * len(pods)
        assert "[" not in "".join(word for rest in views[0].values() for word in rest)

    def key_on(self, pod: str) -> str:
        """A key whose slot this primary owns."""
        words = next(node[8:] for node in self.nodes(pod) if "myself" in node[2])
        owned = [range(int(word.split("-")[0]), int(word.split("-")[-1]) + 1) for word in words]
        slots = self.ask(pod, *(f"CLUSTER KEYSLOT key{number}" for number in range(100)))
        return next(f"key{number}" for number, slot in enumerate(slots) if any(int(slot) in run for run in owned))

    def on_primaries(self, *commands: str) -> list[list[str]]:
        with self.still():
            return [self.ask(pod, *commands) for pod in self.primaries()]

    def written(self, key: str) -> set[str]:
        found = [name for names in self.settled().on_primaries(f"KEYS {key}:*") for name in names if name]
        assert len(found) == len(set(found)), "a key is on two shards"
        return {name.partition(":")[2] for name in found}
