import subprocess
import sys

import pytest
from celery import chord

from celery_app import app, fail_at_first, square, total
from server import until


@pytest.fixture(scope="module", autouse=True)
def worker():
    command = [sys.executable, "-m", "celery", "--app=celery_app", "worker", "--concurrency=2", "--without-mingle"]
    with subprocess.Popen(command) as process:
        yield
        process.terminate()


def test_a_chord_joins_many_tasks():
    result = chord(square.s(number) for number in range(100))(total.s() | square.s())
    assert result.get(timeout=60) == sum(number**2 for number in range(100)) ** 2


def test_a_task_is_retried_until_it_succeeds_or_gives_up():
    assert fail_at_first.delay(2).get(timeout=60) == 2
    with pytest.raises(ValueError, match="not yet"):
        fail_at_first.delay(3).get(timeout=60)


def test_the_worker_answers_a_broadcast():
    (reply,) = until(lambda: app.control.ping(limit=1))
    assert list(reply.values()) == [{"ok": "pong"}]
