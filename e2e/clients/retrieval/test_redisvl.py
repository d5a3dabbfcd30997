"""RedisVL's semantic cache and router, and its own queries, in RESP2 and in redis-py's default RESP3."""

import pytest
from redis import Redis
from redisvl.extensions.cache.llm import SemanticCache
from redisvl.extensions.router import Route, SemanticRouter
from redisvl.index import SearchIndex
from redisvl.query import AggregateHybridQuery, CountQuery, FilterQuery, TextQuery
from redisvl.query.filter import Geo, GeoRadius, Num, Tag, Text
from redisvl.utils.vectorize import CustomVectorizer

from setting import DIMENSIONS, URL, embed


@pytest.fixture(params=[2, None], ids=["RESP2", "default"])
def client(request):
    with Redis.from_url(URL, protocol=request.param) as client:
        yield client


def test_the_cache_answers_a_similar_prompt_of_the_same_user(client):
    def opened():
        return SemanticCache(
            vectorizer=CustomVectorizer(embed),
            redis_client=client,
            distance_threshold=0.2,
            ttl=3600,
            filterable_fields=[{"name": "user", "type": "tag"}],
        )

    def answers(prompt, user):
        return [hit["response"] for hit in cache.check(prompt, filter_expression=Tag("user") == user)]

    key = opened().store("when is the next high tide", "At noon.", metadata={"model": "m"}, filters={"user": "ann"})
    # Opening it again compares its schema with what FT.INFO says.
    cache = opened()
    cache.store("when is the next high tide", "At one.", filters={"user": "bo"})
    assert answers("When is the next high tide, please?", "ann") == ["At noon."]
    assert answers("where do ducks sleep", "ann") == []
    cache.update(key, response="At two.")
    assert answers("when is the next high tide", "ann") == ["At two."]
    client.pexpireat(key, 1)
    assert answers("when is the next high tide", "ann") == []
    assert answers("when is the next high tide", "bo") == ["At one."]
    cache.delete()
    assert client.dbsize() == 0


def test_the_router_picks_the_route_with_the_nearest_examples(client):
    routes = [
        Route(name="tides", references=["when is high tide", "when is low tide"], distance_threshold=0.6),
        Route(name="birds", references=["which bird has red legs"], distance_threshold=0.6),
    ]
    router = SemanticRouter("topics", routes, vectorizer=CustomVectorizer(embed), redis_client=client)
    assert [router(it).name for it in ("is the tide high", "bird with red legs", "hello")] == ["tides", "birds", None]


def test_an_index_answers_filters_text_and_hybrid_queries(client):
    vector = {"dims": DIMENSIONS, "algorithm": "hnsw", "distance_metric": "cosine"}
    fields = [
        {"name": "name", "type": "tag"},
        {"name": "about", "type": "text"},
        {"name": "birds", "type": "numeric", "attrs": {"sortable": True}},
        {"name": "place", "type": "geo"},
        {"name": "vector", "type": "vector", "attrs": vector},
    ]
    schema = {"index": {"name": "sites", "prefix": "site", "storage_type": "json"}, "fields": fields}
    index = SearchIndex.from_dict(schema, redis_client=client)
    index.create()
    sites = [
        ("wash", "wide mud where waders feed", 400, "0.3,52.9"),
        ("dee", "mud and marsh with ducks", 120, "-3.1,53.3"),
        ("farne", "cliffs with nesting puffins", 200, "-1.6,55.6"),
    ]
    names = [field["name"] for field in fields]
    index.load([dict(zip(names, (*site, embed(site[1])), strict=True)) for site in sites], id_field="name")

    def found(query):
        return [site["name"] for site in index.query(query)]

    def filtered(condition):
        return found(FilterQuery(condition, ["name"], sort_by=("birds", "DESC")))

    assert SearchIndex.from_existing("sites", redis_client=client).schema.to_dict() == index.schema.to_dict()
    assert filtered((Num("birds") >= 200) | (Text("about") % "duc*")) == ["wash", "farne", "dee"]
    assert filtered((Geo("place") == GeoRadius(-1, 53, 200, "km")) & (Tag("name") != "wash")) == ["dee"]
    assert found(TextQuery("feeding on mud", "about", return_fields=["name"], stopwords=None)) == ["wash", "dee"]
    hybrid = AggregateHybridQuery(
        "puffins", "about", embed("mud marsh"), "vector", return_fields=["name"], stopwords=None
    )
    assert set(found(hybrid)[:2]) == {"farne", "dee"}
    index.drop_by_filter(Num("birds") < 300, batch_size=1)
    assert index.query(CountQuery(Num("birds") > 0)) == 1
