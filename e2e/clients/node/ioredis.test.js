import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { test } from "node:test";
import { connect, range } from "./server.js";

test("auto-pipelined commands get their own replies", async (t) => {
  const client = connect(t, { enableAutoPipelining: true });
  const counts = await Promise.all(range(5000).map(() => client.incr("count")));
  assert.deepEqual(
    counts,
    range(5000).map((n) => n + 1),
  );
});

test("a large binary value comes back whole", async (t) => {
  const [client, value] = [connect(t), randomBytes(4 << 20)];
  await client.set("blob", value);
  assert.ok((await client.getBuffer("blob"))?.equals(value));
});

test("a transaction runs whole, or not at all if a watched key changed", async (t) => {
  const [client, other] = [connect(t), connect(t)];
  const replies = await client.multi().hset("user", { name: "Ada" }).hgetall("user").exec();
  assert.deepEqual(replies, [
    [null, 1],
    [null, { name: "Ada" }],
  ]);
  await client.watch("user");
  await other.hset("user", "name", "Bob");
  assert.equal(await client.multi().del("user").exec(), null);
});

test("a scan stream yields every member", async (t) => {
  const client = connect(t);
  await client.sadd("members", range(2000));
  const batches = await client.sscanStream("members", { count: 100 }).toArray();
  assert.equal(new Set(batches.flat()).size, 2000);
});

test("a blocked stream reader is woken by a writer", async (t) => {
  const reading = connect(t).xread("BLOCK", 30000, "STREAMS", "events", "0");
  const id = await connect(t).xadd("events", "*", "kind", "click");
  assert.deepEqual(await reading, [["events", [[id, ["kind", "click"]]]]]);
});

test("a subscriber that is killed reconnects and subscribes again", async (t) => {
  const [subscriber, publisher] = [connect(t), connect(t)];
  await subscriber.subscribe("news");
  const ready = once(subscriber, "ready");
  assert.equal(await publisher.call("CLIENT", "KILL", "TYPE", "pubsub"), 1);
  await ready;
  await subscriber.ping();
  const message = once(subscriber, "message");
  assert.equal(await publisher.publish("news", "hello"), 1);
  assert.deepEqual(await message, ["news", "hello"]);
});
