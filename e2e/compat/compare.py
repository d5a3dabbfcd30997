"""Compares, test by test, what Valkey and Redshank pass of Valkey's suite. Start it through `run`."""

import argparse
import contextlib
import itertools
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

TARGET = 0.97
UNIT_SECONDS = 600
SILENT_SECONDS = 120
START_SECONDS = 30
# Each unit gets this many ports: the server's, and those that the suite's own processes talk on.
PORT_SPAN = 128
PORTS = itertools.count(2000, PORT_SPAN)
PASSED = re.compile(r"^\[ok\]: (.*) \(\d+ ms\)$", re.MULTILINE)


@dataclass(frozen=True)
class Subject:
    """A server to test, with the folder for its logs."""

    name: str
    command: tuple[str, ...]
    logs: Path

    def log(self, unit: str) -> Path:
        return self.logs / f"{unit.replace('/', '.')}.log"

    def has_finished(self, unit: str) -> bool:
        return self.log(unit).exists() and b"The End" in self.log(unit).read_bytes()

    def passed(self, unit: str) -> Counter[str]:
        """Several tests may share a name."""
        return Counter(PASSED.findall(self.log(unit).read_text(errors="replace")))


@dataclass(frozen=True)
class Suite:
    home: Path
    valkey: Path

    def units(self) -> list[str]:
        tests = self.home / "tests"
        files = [*tests.glob("unit/*.tcl"), *tests.glob("unit/type/*.tcl")]
        return sorted(str(file.relative_to(tests).with_suffix("")) for file in files)

    def lay_out(self, folder: Path) -> None:
        """The suite writes inside its own tree and looks for programs in src/, so each run gets a copy."""
        shutil.copytree(self.home / "tests", folder / "tests", ignore=shutil.ignore_patterns("tmp", "moduleapi"))
        for name in ("tests/tmp", "src", "data"):
            (folder / name).mkdir()
        (folder / "src/valkey-server").symlink_to(self.valkey)
        for tool in ("cli", "benchmark"):
            if path := shutil.which(f"redis-{tool}"):
                (folder / f"src/valkey-{tool}").symlink_to(path)
            elif os.environ.get("CI") == "true":
                sys.exit(f"redis-{tool} is missing; install redis-tools")

    def run(self, subject: Subject, unit: str) -> None:
        """Runs one unit against a new server, so that no unit inherits another's damage."""
        port = next(PORTS)
        server = [*subject.command, "--port", str(port), "--bind", "127.0.0.1", "--dir", "data", "--save", ""]
        server += ["--enable-debug-command", "yes", "--enable-protected-configs", "yes"]
        tests = ["tclsh", "tests/test_helper.tcl", "--host", "127.0.0.1", "--port", str(port), "--single", unit]
        tests += ["--durable", "--ignore-encoding", "--tags", "-slow", "--timeout", str(SILENT_SECONDS)]
        tests += ["--baseport", str(port + PORT_SPAN // 2), "--portcount", str(PORT_SPAN // 2)]
        unfinished = subject.log(unit).with_suffix(".unfinished")
        with tempfile.TemporaryDirectory() as folder:
            self.lay_out(Path(folder))
            with running(server, folder, subject.log(unit).with_suffix(".server")):
                wait_for_port(port)
                with running(tests, folder, unfinished) as process, contextlib.suppress(subprocess.TimeoutExpired):
                    process.wait(UNIT_SECONDS)
        unfinished.replace(subject.log(unit))
        print(f"{subject.name}: {unit}: {subject.passed(unit).total()} passed", file=sys.stderr)


@contextlib.contextmanager
def running(command: list[str], folder: str, log: Path) -> Iterator[subprocess.Popen[bytes]]:
    """Runs a program in a process group of its own, and ends the group afterwards."""
    with log.open("wb") as out:
        environment = {**os.environ, "TERM": "dumb"}
        process = subprocess.Popen(command, cwd=folder, env=environment, stdout=out, stderr=out, start_new_session=True)
    try:
        yield process
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def wait_for_port(port: int) -> None:
    deadline = time.monotonic() + START_SECONDS
    while time.monotonic() < deadline:
        with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port)) as connection:
            connection.sendall(b"PING\r\n")
            if connection.recv(16).startswith(b"+PONG"):
                return
        time.sleep(0.05)
    raise TimeoutError(f"no server answers on port {port}; see its log")


def read_reasons() -> dict[re.Pattern[str], str]:
    """The patterns of the tests that are known to fail, each with the comment above it."""
    reasons, reason = {}, ""
    for line in Path(__file__).with_name("known-failures.txt").read_text().splitlines():
        if line.startswith("#"):
            reason = line.removeprefix("#").strip()
        elif line:
            reasons[re.compile(".*".join(map(re.escape, line.split("*"))))] = reason
    return reasons


def report(valkey: Subject, subject: Subject, units: list[str]) -> bool:
    """Prints how a server did on the tests that Valkey passes, and tells whether that is good enough."""
    reasons, explained, unexplained = read_reasons(), Counter[str](), list[str]()
    for unit in units:
        for name in (valkey.passed(unit) - subject.passed(unit)).elements():
            test = f"{unit}: {name}"
            if reason := next((reason for pattern, reason in reasons.items() if pattern.fullmatch(test)), None):
                explained[reason] += 1
            else:
                unexplained.append(test)
    total = sum(valkey.passed(unit).total() for unit in units)
    passed = total - explained.total() - len(unexplained)
    ratio = passed / max(total, 1)
    print(
        f"\n{subject.name} passes {passed} of the {total} tests that Valkey passes: {ratio:.1%} (target {TARGET:.0%})"
    )
    for reason, count in explained.most_common():
        print(f"{count:6}  {reason}")
    if unexplained:
        print(f"{len(unexplained):6}  With no listed reason (the logs are in {subject.logs}):")
        print("".join(f"        {test}\n" for test in unexplained), end="")
    return ratio >= TARGET and not unexplained


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("suite", "valkey", "redshank", "logs"):
        parser.add_argument(f"--{name}", type=lambda path: Path(path).absolute(), required=True)
    parser.add_argument("--unit", action="append", help="such as unit/type/hash; the default is all")
    parser.add_argument("--threads", action="append", help="the default is 1 and 4")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="how many units run at once")
    options = parser.parse_args()

    suite = Suite(options.suite, options.valkey)
    units = options.unit or suite.units()
    if unknown := set(units) - set(suite.units()):
        parser.error(f"there is no unit {unknown.pop()}")
    valkey = Subject("Valkey", (str(options.valkey),), options.suite / "valkey-results")
    ours = [
        Subject(f"Redshank, threads {count}", (str(options.redshank), "--threads", count), options.logs / count)
        for count in options.threads or ["1", "4"]
    ]
    for subject in [valkey, *ours]:
        subject.logs.mkdir(parents=True, exist_ok=True)
    runs = [(valkey, unit) for unit in units if not valkey.has_finished(unit)]
    runs += itertools.product(ours, units)
    with ThreadPoolExecutor(options.jobs) as pool:
        list(pool.map(lambda run: suite.run(*run), runs))
    verdicts = [report(valkey, subject, units) for subject in ours]
    return 0 if all(verdicts) else 1


if __name__ == "__main__":
    sys.exit(main())
