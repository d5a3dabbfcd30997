import asyncio

import pytest
import redis.asyncio
from redis import AuthenticationError, Redis, ResponseError
from redis.cache import CacheConfig

from server import CLIENTS, PORT, URL, together, until


@pytest.fixture(params=[2, 3], ids=["resp2", "resp3"])
def client(r, request):
    with Redis.from_url(URL, decode_responses=True, protocol=request.param, client_name="shop") as client:
        yield client


def test_a_wrong_password_is_an_authentication_error():
    with pytest.raises(AuthenticationError):
        Redis("127.0.0.1", PORT, password="wrong", retry=None).ping()


def test_replies_parse_into_their_types(client):
    client.hset("user", mapping={"name": "Ada", "visits": 1})
    client.sadd("tags", "a", "b")
    client.zadd("scores", {"ada": 1.5})
    client.geoadd("places", (13.4, 52.5, "Berlin", 2.35, 48.85, "Paris"))
    client.pfadd("visitors", *range(10))
    assert client.hgetall("user") == {"name": "Ada", "visits": "1"}
    assert client.hexpire("user", 100, "visits", "absent") == [1, -2]
    assert client.smembers("tags") == {"a", "b"}
    assert client.zincrby("scores", 0.25, "ada") == 1.75
    assert client.geosearch("places", member="Paris", radius=900, unit="km", sort="ASC") == ["Paris", "Berlin"]
    assert client.pfcount("visitors") == 10
    assert set(client.scan_iter(count=2)) == {"user", "tags", "scores", "places", "visitors"}


def test_descriptions_of_the_server_parse(client):
    client.set("key", 1, ex=100)
    assert client.info()["db0"]["expires"] == 1
    assert client.client_info()["lib-name"].startswith("redis-py")
    assert "shop" in [entry["name"] for entry in client.client_list()]
    assert client.config_get("databases") == {"databases": "16"}
    assert client.command()["get"]["arity"] == 2
    assert client.memory_stats()["keys.count"] == 1
    assert "on" in client.acl_getuser("default")["flags"]


def test_a_pipeline_reports_each_error_in_its_place(client):
    pipeline = client.pipeline(transaction=False).set("text", "a").incr("text")
    for _ in range(5000):
        pipeline.incr("count")
    done, error, *counts = pipeline.execute(raise_on_error=False)
    assert done and isinstance(error, ResponseError)
    assert counts == list(range(1, 5001))


def test_optimistic_transactions_lose_no_update(client):
    def transfer(pipeline):
        source, target = (int(value) for value in pipeline.mget("source", "target"))
        pipeline.multi()
        pipeline.mset({"source": source - 1, "target": target + 1})

    client.mset({"source": 1000, "target": 0})
    together(lambda _: [client.transaction(transfer, "source", "target") for _ in range(25)])
    assert client.mget("source", "target") == [str(1000 - 25 * CLIENTS), str(25 * CLIENTS)]


def test_a_script_is_loaded_again_after_a_flush(client):
    double = client.register_script("return cjson.encode({cjson.decode(ARGV[1])[1] * 2})")
    assert double(args=["[2]"]) == "[4]"
    client.script_flush()
    assert double(args=["[3]"]) == "[6]"


def test_a_subscriber_gets_messages_and_expiry_events(client):
    client.config_set("notify-keyspace-events", "Ex")
    with client.pubsub() as subscriber:
        subscriber.psubscribe("news.*", "__keyevent@0__:expired")
        assert [until(subscriber.get_message)["data"] for _ in range(2)] == [1, 2]
        assert client.publish("news.tech", "hello") == 1
        client.set("brief", 1, px=10)
        assert [until(subscriber.get_message)["data"] for _ in range(2)] == ["hello", "brief"]
    client.config_set("notify-keyspace-events", "")


def test_a_client_side_cache_is_used_until_the_key_changes(r):
    r.set("price", 1)
    with Redis.from_url(URL, protocol=3, cache_config=CacheConfig()) as caching:
        r.config_resetstat()
        assert [caching.get("price") for _ in range(5)] == [b"1"] * 5
        assert r.info("commandstats")["cmdstat_get"]["calls"] == 1
        r.set("price", 2)
        until(lambda: caching.get("price") == b"2")


def test_asyncio_workers_share_a_blocking_queue(r):
    async def main():
        async with redis.asyncio.from_url(URL) as client:
            workers = [asyncio.create_task(client.blpop(["jobs"], 30)) for _ in range(20)]
            await asyncio.gather(*(client.rpush("jobs", job) for job in range(20)))
            return [int(job) for _, job in await asyncio.gather(*workers)]

    assert sorted(asyncio.run(main())) == list(range(20))
