"""Runs redis-py's own tests against Redshank, in groups that each have a target. Start it through `run`.

The core group is measured by the tests that Redis 8 passes. The Redis that can be installed has neither JSON nor
search, so the other groups are measured by all the tests that Redis 8.8 would run, once in each protocol.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

from compare import TARGET, read_reasons, running, wait_for_port

CORE_FILES = ("commands", "hash", "scripting", "function", "pipeline", "pubsub", "lock", "monitor")
# Some tests dial it whatever they are told.
PORT = 6379
SUITE_SECONDS = 1800


@dataclass(frozen=True)
class Group:
    """The plain and the asyncio tests of one module."""

    file: str
    target: float
    # Parts of the names of the tests that do not count.
    left_out: tuple[str, ...] = ()

    def selection(self, only: str | None) -> list[str]:
        names = [f"not {name}" for name in self.left_out] + ([f"({only})"] if only else [])
        files = [f"{folder}/test_{self.file}.py" for folder in ("tests", "tests/test_asyncio")]
        return ["-m", "not onlycluster", "-k", " and ".join(names), *files]


GROUPS = {
    "json": Group("json", 0.90),
    "vector-sets": Group("vsets", 0.90),
    # SVS-VAMANA, FT.HYBRID and FT.PROFILE.
    "search": Group("search", 0.85, ("TestSearchWithVamana", "TestHybridSearch", "test_hybrid_search", "TestProfile")),
}


@dataclass(frozen=True)
class Results:
    passed: set[str]
    failed: set[str]

    @staticmethod
    def read(report: Path) -> "Results":
        """A test that was skipped, or that failed as its authors expect, is in neither set."""
        passed, failed = set[str](), set[str]()
        for case in ElementTree.parse(report).iter("testcase"):
            name = f"{case.attrib['classname'].removeprefix('tests.')}.{case.attrib['name']}"
            marks = {child.tag for child in case}
            if marks & {"failure", "error"}:
                failed.add(name)
            elif "skipped" not in marks:
                passed.add(name)
        return Results(passed - failed, failed)


def run(home: Path, server: list[str], arguments: list[str], report: Path) -> None:
    """Runs tests against a new server, and writes their results as JUnit XML."""
    server = [*server, "--port", str(PORT), "--bind", "127.0.0.1", "--save", "", "--enable-debug-command", "yes"]
    unfinished = report.with_suffix(".unfinished")
    tests = [str(home / "venv/bin/python"), "-B", "-m", "pytest", "-p", "no:cacheprovider", f"--junit-xml={unfinished}"]
    environment = {**os.environ, "PYTHONPATH": str(Path(__file__).absolute().parent)}
    with tempfile.TemporaryDirectory() as folder, running(server, folder, report.with_suffix(".server")):
        wait_for_port(PORT)
        with report.with_suffix(".log").open("wb") as log:
            subprocess.run(
                [*tests, *arguments],
                cwd=home / "source",
                env=environment,
                stdout=log,
                stderr=log,
                timeout=SUITE_SECONDS,
                check=False,
            )
    unfinished.replace(report)


def judge(what: str, total: int, failed: set[str], target: float, report: Path) -> bool:
    """Prints a score with the reasons for its failures, and tells whether it is good enough."""
    reasons = read_reasons()
    explained = {
        test: reason for test in failed for pattern, reason in reasons.items() if pattern.fullmatch(f"redis-py: {test}")
    }
    ratio = (total - len(failed)) / max(total, 1)
    print(f"\nRedshank passes {total - len(failed)} of the {total} {what}: {ratio:.1%} (target {target:.0%})")
    for reason, count in Counter(explained.values()).most_common():
        print(f"{count:6}  {reason}")
    if unexplained := sorted(failed - explained.keys()):
        print(f"{len(unexplained):6}  With no listed reason (the log is {report.with_suffix('.log')}):")
        print("".join(f"        {test}\n" for test in unexplained), end="")
    return ratio >= target and not unexplained


def check_core(options: argparse.Namespace, redshank: list[str]) -> bool:
    arguments = ["-m", "not onlycluster and not redismod", *(f"tests/test_{name}.py" for name in CORE_FILES)]
    theirs, ours = options.suite / "redis-results.xml", options.logs / "redis-py.xml"
    if not theirs.exists():
        run(options.suite, [str(options.redis)], arguments, theirs)
    run(options.suite, redshank, arguments, ours)
    wanted = Results.read(theirs).passed
    return judge("tests of redis-py that Redis passes", len(wanted), wanted - Results.read(ours).passed, TARGET, ours)


def check_group(options: argparse.Namespace, redshank: list[str], name: str, protocol: str) -> bool:
    group, report = GROUPS[name], options.logs / f"redis-py-{name}-resp{protocol}.xml"
    arguments = ["-p", "as_redis_8_8", f"--redis-mod-url=redis://localhost:{PORT}", f"--protocol={protocol}"]
    run(options.suite, redshank, [*arguments, *group.selection(options.only)], report)
    results = Results.read(report)
    what = f"{name} tests of redis-py that Redis 8.8 would run, in RESP{protocol}"
    return judge(what, len(results.passed | results.failed), results.failed, group.target, report)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("suite", "redis", "redshank", "logs"):
        parser.add_argument(f"--{name}", type=lambda path: Path(path).absolute(), required=True)
    parser.add_argument("--group", action="append", choices=["core", *GROUPS], help="the default is all")
    parser.add_argument("--protocol", action="append", choices=["2", "3"], help="the default is both; not for core")
    parser.add_argument("-k", dest="only", help="picks tests by name, as in pytest; not for core")
    options = parser.parse_args()
    options.logs.mkdir(parents=True, exist_ok=True)

    redshank, verdicts = [str(options.redshank), "--threads", "4"], list[bool]()
    for name in options.group or ["core", *GROUPS]:
        if name == "core":
            verdicts.append(check_core(options, redshank))
        else:
            verdicts += [check_group(options, redshank, name, protocol) for protocol in options.protocol or ["2", "3"]]
    return 0 if all(verdicts) else 1


if __name__ == "__main__":
    sys.exit(main())
