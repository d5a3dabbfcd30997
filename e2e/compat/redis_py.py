"""Compares, test by test, what Redis 8 and Redshank pass of redis-py's own tests. Start it through `run`."""

import argparse
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path
from xml.etree import ElementTree

from compare import TARGET, read_reasons, running, wait_for_port

FILES = ("commands", "hash", "scripting", "function", "pipeline", "pubsub", "lock", "monitor")
# Some tests dial it whatever they are told.
PORT = 6379
SUITE_SECONDS = 1800


def run(home: Path, server: list[str], report: Path) -> None:
    """Runs the tests against a new server, and writes their results as JUnit XML."""
    server = [*server, "--port", str(PORT), "--bind", "127.0.0.1", "--save", "", "--enable-debug-command", "yes"]
    unfinished = report.with_suffix(".unfinished")
    tests = [str(home / "venv/bin/python"), "-m", "pytest", "-p", "no:cacheprovider", f"--junit-xml={unfinished}"]
    tests += ["-m", "not onlycluster and not redismod", *(f"tests/test_{name}.py" for name in FILES)]
    with tempfile.TemporaryDirectory() as folder, running(server, folder, report.with_suffix(".server")):
        wait_for_port(PORT)
        with report.with_suffix(".log").open("wb") as log:
            subprocess.run(tests, cwd=home / "source", stdout=log, stderr=log, timeout=SUITE_SECONDS, check=False)
    unfinished.replace(report)


def passed(report: Path) -> set[str]:
    cases = ElementTree.parse(report).iter("testcase")
    good = (case for case in cases if not {"failure", "error", "skipped"} & {child.tag for child in case})
    return {f"{case.attrib['classname'].removeprefix('tests.')}.{case.attrib['name']}" for case in good}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("suite", "redis", "redshank", "logs"):
        parser.add_argument(f"--{name}", type=lambda path: Path(path).absolute(), required=True)
    options = parser.parse_args()
    options.logs.mkdir(parents=True, exist_ok=True)
    theirs, ours = options.suite / "redis-results.xml", options.logs / "redis-py.xml"
    if not theirs.exists():
        run(options.suite, [str(options.redis)], theirs)
    run(options.suite, [str(options.redshank), "--threads", "4"], ours)

    reasons, total, failed = read_reasons(), len(passed(theirs)), sorted(passed(theirs) - passed(ours))
    explained = {
        test: reason for test in failed for pattern, reason in reasons.items() if pattern.fullmatch(f"redis-py: {test}")
    }
    ratio = (total - len(failed)) / max(total, 1)
    print(f"\nRedshank passes {total - len(failed)} of the {total} tests of redis-py that Redis passes: {ratio:.1%}")
    for reason, count in Counter(explained.values()).most_common():
        print(f"{count:6}  {reason}")
    if unexplained := [test for test in failed if test not in explained]:
        print(f"{len(unexplained):6}  With no listed reason (the log is {ours.with_suffix('.log')}):")
        print("".join(f"        {test}\n" for test in unexplained), end="")
    return 0 if ratio >= TARGET and not unexplained else 1


if __name__ == "__main__":
    sys.exit(main())
