"""The very code of docs/recipes.md, under concurrent clients."""

import time
from collections import Counter
from contextlib import suppress
from datetime import date, timedelta
from types import ModuleType

import recipes_page
from server import CLIENTS, together, until

recipes = ModuleType("recipes")
exec(compile(recipes_page.source(), "the code of docs/recipes.md", "exec"), recipes.__dict__)  # noqa: S102


def flat(lists):
    return [item for items in lists for item in items]


def test_a_lock_admits_one_at_a_time(r):
    def count(_):
        for _ in range(25):
            with recipes.locked(r, "counter"):
                r.set("counter", int(r.get("counter") or 0) + 1)

    together(count)
    assert r.get("counter") == str(25 * CLIENTS)


def test_an_expired_holder_cannot_release_the_next_lock(r):
    late = recipes.acquire(r, "job", 20)
    current = until(lambda: recipes.acquire(r, "job", 60_000))
    assert not recipes.release(r, "job", late)
    assert recipes.acquire(r, "job", 60_000) is None
    assert recipes.release(r, "job", current)


def test_a_sale_sells_its_stock_exactly_and_one_to_a_buyer(r):
    recipes.open_sale(r, "shoe", 100)
    answers = together(lambda client: [recipes.buy(r, "shoe", f"{client // 2}-{turn}") for turn in range(60)])
    assert Counter(flat(answers)) == {"bought": 100, "already bought": 100, "sold out": 60 * CLIENTS - 200}
    buyers = [fields["buyer"] for _, fields in r.xrange("sale:shoe:orders")]
    assert len(buyers) == len(set(buyers)) == 100
    assert r.get("sale:shoe:stock") == "0"


def test_a_limiter_lets_its_limit_through(r):
    answers = together(lambda _: [recipes.allow(r, "ada", 50, 600_000) for _ in range(30)])
    assert sum(flat(answers)) == 50
    assert recipes.allow(r, "bob", 50, 600_000)


def test_a_limiter_opens_as_its_window_slides(r):
    start = time.time()
    together(lambda _: until(lambda: recipes.allow(r, "ada", 2, 100)))
    assert time.time() - start >= (CLIENTS / 2 - 1) * 0.099


def test_delayed_jobs_run_once_and_never_early(r):
    due = {}
    for job in range(200):
        due[str(job)] = time.time() + job / 1000
        recipes.schedule(r, "mail", str(job), job)

    def work(_):
        done = []
        while r.exists("delayed:mail"):
            if job := recipes.take(r, "mail"):
                assert time.time() >= due[job]
                done.append(job)
                recipes.finish(r, "mail", job)
        return done

    assert sorted(flat(together(work))) == sorted(due)


def test_a_job_returns_when_its_lease_ends(r):
    recipes.schedule(r, "mail", "job", 0)
    assert until(lambda: recipes.take(r, "mail", lease_ms=20)) == "job"
    assert until(lambda: recipes.take(r, "mail")) == "job"
    assert recipes.take(r, "mail") is None


def test_every_stream_entry_is_handled_although_consumers_crash(r):
    def handle(fields):
        if int(fields["n"]) % 25 == 0 and r.sadd("crashed", fields["n"]):
            raise InterruptedError
        r.sadd("handled", fields["n"])

    def work(client):
        recipes.create_group(r, "orders", "billing")
        for number in range(client, 300, CLIENTS):
            r.xadd("orders", {"n": number})
        while r.scard("handled") < 300:
            with suppress(InterruptedError):
                recipes.consume(r, "orders", "billing", f"consumer-{client}", handle, idle_ms=200)

    together(work)
    assert r.scard("crashed") == 12
    assert r.xpending("orders", "billing")["pending"] == 0


def test_a_leaderboard_counts_every_point(r):
    points = {"ada": 3, "bob": 2, "cy": 2, "di": 1}
    together(lambda _: [recipes.add_points(r, "week", *entry) for entry in list(points.items()) * 20])
    assert recipes.top(r, "week", 2) == [("ada", 60 * CLIENTS), ("cy", 40 * CLIENTS)]
    assert [recipes.rank(r, "week", player) for player in [*points, "nobody"]] == [1, 2, 2, 4, None]


def test_a_day_is_rewarded_once_and_streaks_cross_months(r):
    days = [date(2024, 1, 27)] + [date(2024, 1, 30) + timedelta(offset) for offset in range(34)]
    rewarded = together(lambda _: [day for day in days if recipes.check_in(r, "ada", day)])
    assert sorted(flat(rewarded)) == days
    assert [recipes.days_in_month(r, "ada", date(2024, month, 1)) for month in (1, 2, 3)] == [3, 29, 3]
    assert [recipes.streak(r, "ada", day) for day in (days[0], date(2024, 1, 28), days[-1])] == [1, 0, 34]


def test_a_guarded_cache_spares_its_database(r):
    rows = {str(number): f"row {number}" for number in range(100)}
    unknown = [f"unknown {number}" for number in range(300)]
    ids, loads = [*rows, "deleted", *unknown], []

    def load(row_id):
        loads.append(row_id)
        return rows.get(row_id)

    recipes.register(r, [*rows, "deleted"])
    for answers in together(lambda _: [recipes.cached(r, row_id, load) for row_id in ids]):
        assert answers == [rows.get(row_id) for row_id in ids]
    assert len(loads) == len(set(loads)), "a stampede"
    assert len(set(loads) & set(unknown)) < 20, "penetration"
    lifetimes = [r.ttl(f"cache:row:{row_id}") for row_id in rows]
    assert max(lifetimes) - min(lifetimes) > 120, "mass expiry"
