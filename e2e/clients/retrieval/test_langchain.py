"""LangChain's vector store, chat history and cache of answers."""

import pytest
from langchain_core.language_models import FakeListLLM
from langchain_core.messages import AIMessage, HumanMessage
from langchain_redis import RedisCache, RedisChatMessageHistory, RedisSemanticCache, RedisVectorStore
from redisvl.query.filter import Num, Tag

from setting import URL, WordCounts

NOTES = {
    "redshank": ("a wader with red legs", {"place": "salt marsh", "grams": 120}),
    "knot": ("a grey wader in great flocks", {"place": "mud", "grams": 140}),
    "teal": ("a small duck with green wings", {"place": "salt marsh", "grams": 330}),
    "kite": ("forked tail and red feathers", {"place": "hills", "grams": 1000}),
}


def texts(*names):
    return [NOTES[name][0] for name in names]


def contents(documents):
    return [document.page_content for document in documents]


@pytest.mark.parametrize(("storage", "algorithm"), [("hash", "FLAT"), ("hash", "HNSW"), ("json", "HNSW")])
def test_the_vector_store_retrieves_filters_and_forgets(storage, algorithm):
    store = RedisVectorStore(
        WordCounts(),
        redis_url=URL,
        index_name="bird_notes",
        storage_type=storage,
        indexing_algorithm=algorithm,
        metadata_schema=[{"name": "place", "type": "tag"}, {"name": "grams", "type": "numeric"}],
    )
    store.add_texts(texts(*NOTES), [metadata for _, metadata in NOTES.values()], keys=list(NOTES))

    [(nearest, distance)] = store.similarity_search_with_score("legs with a red wader", k=1)
    assert (nearest.page_content, nearest.metadata) == NOTES["redshank"]
    assert distance == pytest.approx(0, abs=1e-5)
    heavy_of_the_marsh = (Tag("place") == "salt marsh") & (Num("grams") > 200)
    assert contents(store.similarity_search("red wader", filter=heavy_of_the_marsh)) == texts("teal")
    assert contents(store.similarity_search("grey wader flocks", distance_threshold=0.5)) == texts("knot")
    assert contents(store.max_marginal_relevance_search("red legs", k=2, fetch_k=4))[:1] == texts("redshank")
    assert contents(store.get_by_ids(["kite"])) == texts("kite")

    store.delete(["redshank"])
    assert contents(store.as_retriever(search_kwargs={"k": 1}).invoke("red legs")) == texts("kite")


def test_a_vector_store_is_opened_from_its_index():
    RedisVectorStore(WordCounts(), redis_url=URL, index_name="notes").add_texts(texts(*NOTES))
    store = RedisVectorStore.from_existing_index("notes", WordCounts(), redis_url=URL)
    assert contents(store.similarity_search("green duck", k=1)) == texts("teal")


def test_each_session_has_its_own_history():
    # It reads FT.INFO's definition as a list, so it cannot open an existing index in RESP3, where that is a map.
    ann, bo = (RedisChatMessageHistory(it, redis_url=URL, ttl=3600, protocol=2) for it in ("ann@example.com", "bo"))
    said = [HumanMessage('Where are the "waders" feeding?'), AIMessage("On the mud."), HumanMessage("Thanks ✓")]
    ann.add_messages(said)
    bo.add_user_message("Is the wader still there?")

    assert sorted((it.type, it.content) for it in ann.messages) == sorted((it.type, it.content) for it in said)
    assert [found["content"] for found in ann.search_messages("wader")] == [said[0].content]
    ann.clear()
    assert (len(ann), len(bo)) == (0, 1)


def test_a_model_is_asked_once_for_the_same_question_or_a_similar_one():
    exact = FakeListLLM(responses=["first", "second"], cache=RedisCache(redis_url=URL))
    assert [exact.invoke(prompt) for prompt in ("why", "why", "how")] == ["first", "first", "second"]
    similar = FakeListLLM(responses=["first", "second"], cache=RedisSemanticCache(WordCounts(), redis_url=URL))
    prompts = ("when is high tide", "High tide is when?", "name some ducks")
    assert [similar.invoke(prompt) for prompt in prompts] == ["first", "first", "second"]
