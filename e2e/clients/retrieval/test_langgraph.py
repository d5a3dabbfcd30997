"""LangGraph keeps the state of its graphs, and their long-term memory, in JSON documents that it finds by searching."""

import asyncio
import operator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Annotated, TypedDict

import pytest
from langgraph.checkpoint.redis import AsyncRedisSaver, RedisSaver, ShallowRedisSaver
from langgraph.graph import START, StateGraph
from langgraph.store.redis import RedisStore
from langgraph.types import Command, Send, interrupt

from setting import DIMENSIONS, URL, WordCounts, indexed


class Order(TypedDict):
    items: list[str]
    log: Annotated[list[str], operator.add]


def orders(saver):
    """Picks each item in parallel, waits for approval, and ships."""
    graph = StateGraph(Order)
    graph.add_node("pick", lambda item: {"log": [f"picked {item}"]})
    graph.add_node("approve", lambda _: {"log": [f"approved by {interrupt('who approves?')}"]})
    graph.add_node("ship", lambda _: {"log": ["shipped"]})
    graph.add_conditional_edges(START, lambda order: [Send("pick", item) for item in order["items"]])
    graph.add_edge("pick", "approve")
    graph.add_edge("approve", "ship")
    return graph.compile(checkpointer=saver)


def thread(name):
    return {"configurable": {"thread_id": name}}


@contextmanager
def opened(kind, **options):
    with kind.from_conn_string(URL, **options) as saver:
        saver.setup()
        yield saver


@pytest.mark.parametrize("kind", [RedisSaver, ShallowRedisSaver])
def test_an_interrupted_graph_is_resumed_by_another_process_after_a_reload(r, kind):
    with opened(kind) as saver:
        orders(saver).invoke({"items": ["tea", "café"]}, thread("order-1"), durability="sync")
    r.execute_command("DEBUG", "RELOAD")
    indexed(r)
    with opened(kind) as saver:
        graph = orders(saver)
        assert graph.get_state(thread("order-1")).next == ("approve",)
        done = graph.invoke(Command(resume="Ann"), thread("order-1"), durability="sync")
        assert done["log"] == ["picked tea", "picked café", "approved by Ann", "shipped"]


def test_history_is_listed_filtered_and_forked():
    with opened(RedisSaver) as saver:
        graph, config = orders(saver), thread("a thread: with {punctuation}")
        graph.invoke({"items": ["tea"]}, config, durability="sync")
        graph.invoke(Command(resume="Ann"), config, durability="sync")
        history = list(graph.get_state_history(config))
        assert [state.metadata["step"] for state in history] == [3, 2, 1, 0, -1]
        assert [found.metadata["step"] for found in saver.list(config, filter={"source": "input"})] == [-1]
        assert [found.metadata["step"] for found in saver.list(config, filter={"step": 2})] == [2]
        assert [found.metadata["step"] for found in saver.list(config, limit=2)] == [3, 2]
        fork = graph.update_state(history[1].config, {"log": ["wrapped"]}, as_node="approve")
        assert graph.invoke(None, fork)["log"] == ["picked tea", "approved by Ann", "wrapped", "shipped"]


def test_threads_run_side_by_side_and_are_deleted_alone(r):
    with opened(RedisSaver, ttl={"default_ttl": 60}) as saver:
        graph = orders(saver)

        def order(name):
            graph.invoke({"items": [name]}, thread(name), durability="sync")
            return graph.invoke(Command(resume="Bo"), thread(name), durability="sync")["log"][0]

        names = [f"t{number}" for number in range(6)]
        with ThreadPoolExecutor(len(names)) as pool:
            assert list(pool.map(order, names)) == [f"picked {name}" for name in names]
        assert all(r.ttl(key) > 0 for key in r.keys("checkpoint:*"))
        saver.delete_thread("t0")
        assert r.keys("checkpoint:t0:*") == r.keys("checkpoint_write:t0:*") == []
        assert [len(list(saver.list(thread(name)))) for name in names] == [0, 5, 5, 5, 5, 5]


def test_the_asynchronous_saver():
    async def work():
        async with AsyncRedisSaver.from_conn_string(URL) as saver:
            graph = orders(saver)
            await graph.ainvoke({"items": ["tea"]}, thread("1"), durability="sync")
            await graph.ainvoke(Command(resume="Cy"), thread("1"), durability="sync")
            return [state.values["log"] async for state in graph.aget_state_history(thread("1"))]

    history = asyncio.run(work())
    assert (len(history), history[0]) == (5, ["picked tea", "approved by Cy", "shipped"])


def test_the_store_finds_memories_by_namespace_and_by_meaning():
    ann, bo = ("users", "ann-1"), ("users", "bo")
    with opened(RedisStore, index={"dims": DIMENSIONS, "embed": WordCounts(), "fields": ["text"]}) as store:
        store.put(ann, "food", {"text": "likes cold soup", "sure": False})
        store.put(ann, "food", {"text": "likes hot noodles", "sure": True})
        store.put(ann, "pet", {"text": "has an old dog", "sure": False})
        store.put(bo, "food", {"text": "hot noodles", "sure": True})
        store.put(("teams",), "motto", {"text": "onwards"})

        assert store.get(ann, "food").value["text"] == "likes hot noodles"
        assert len(store.search(("users",))) == 3
        assert [item.key for item in store.search(ann, filter={"sure": False})] == ["pet"]
        assert [item.key for item in store.search(ann, query="hot noodles")] == ["food", "pet"]
        assert store.search(("users",), query="hot noodles", limit=1)[0].namespace == bo
        assert store.list_namespaces(prefix=("users",)) == [ann, bo]
        assert store.list_namespaces(suffix=("bo",)) == [bo]
        store.delete(ann, "food")
        assert store.get(ann, "food") is None
        assert [item.key for item in store.search(ann, query="hot noodles")] == ["pet"]
