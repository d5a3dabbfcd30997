"""A Celery application whose broker and results are both on the server."""

from celery import Celery

from server import URL

app = Celery("celery_app", broker=f"{URL}/1", backend=f"{URL}/2")
app.conf.task_acks_late = True


@app.task
def square(number):
    return number * number


@app.task
def total(numbers):
    return sum(numbers)


@app.task(bind=True, max_retries=2, default_retry_delay=0.1)
def fail_at_first(task, failures):
    if task.request.retries < failures:
        raise task.retry(exc=ValueError("not yet"))
    return task.request.retries
