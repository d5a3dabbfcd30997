import assert from "node:assert/strict";
import { once } from "node:events";
import { test } from "node:test";
import { FlowProducer, Queue, QueueEvents, Worker } from "bullmq";
import { connection, range } from "./server.js";

/**
 * Closes a part of BullMQ when the test ends.
 * @template {{ close(): Promise<void> }} Part
 * @param {import("node:test").TestContext} t
 * @param {Part} part
 */
function during(t, part) {
  t.after(() => part.close());
  return part;
}

/**
 * @param {import("node:test").TestContext} t
 * @param {string} name
 */
async function open(t, name) {
  const events = during(t, new QueueEvents(name, { connection, lastEventId: "0" }));
  events.setMaxListeners(0);
  return { queue: during(t, new Queue(name, { connection })).setMaxListeners(0), events };
}

test("several workers run each job once", async (t) => {
  const { queue, events } = await open(t, "squares");
  let runs = 0;
  for (const _ of range(3)) {
    const square = async (/** @type {import("bullmq").Job} */ job) => {
      runs += 1;
      return job.data.n ** 2;
    };
    during(t, new Worker("squares", square, { connection, concurrency: 5 }));
  }
  const jobs = await queue.addBulk(range(300).map((n) => ({ name: "square", data: { n } })));
  const results = await Promise.all(jobs.map((job) => job.waitUntilFinished(events)));
  assert.deepEqual(
    results,
    range(300).map((n) => n ** 2),
  );
  assert.equal(runs, 300);
  assert.equal(await queue.getCompletedCount(), 300);
});

test("priorities order jobs, and a delayed one waits", async (t) => {
  const { queue, events } = await open(t, "ordered");
  const delayed = await queue.add("delayed", {}, { delay: 300, priority: 9 });
  for (const priority of [3, 1, 2]) await queue.add(`p${priority}`, {}, { priority });
  /** @type {string[]} */
  const order = [];
  during(t, new Worker("ordered", async (job) => order.push(job.name), { connection }));
  await delayed.waitUntilFinished(events);
  assert.deepEqual(order, ["p1", "p2", "p3", "delayed"]);
  assert.ok(Date.now() >= delayed.timestamp + 300);
});

test("a job is retried with backoff until its attempts run out", async (t) => {
  const { queue, events } = await open(t, "retried");
  const fail = async (/** @type {import("bullmq").Job} */ job) => {
    throw new Error(`attempt ${job.attemptsMade + 1}`);
  };
  during(t, new Worker("retried", fail, { connection }));
  const job = await queue.add("doomed", {}, { attempts: 3, backoff: { type: "exponential", delay: 20 } });
  await assert.rejects(job.waitUntilFinished(events), /attempt 3/);
});

test("a parent runs after its children, with their results", async (t) => {
  const { events } = await open(t, "flow");
  const sum = async (/** @type {import("bullmq").Job} */ job) =>
    Object.values(await job.getChildrenValues()).reduce((a, b) => a + b, job.data.n);
  during(t, new Worker("flow", sum, { connection }));
  const children = [1, 2, 3].map((n) => ({ name: "part", queueName: "flow", data: { n } }));
  const flows = during(t, new FlowProducer({ connection }));
  const { job } = await flows.add({ name: "whole", queueName: "flow", data: { n: 10 }, children });
  assert.equal(await job.waitUntilFinished(events), 16);
});

test("the job of a worker that died goes to another", async (t) => {
  const { queue, events } = await open(t, "stalled");
  const options = { connection, lockDuration: 500, stalledInterval: 200, maxStalledCount: 10 };
  const dying = new Worker("stalled", () => new Promise(() => {}), options);
  const active = once(dying, "active");
  const job = await queue.add("job", {});
  await active;
  await dying.close(true);
  during(t, new Worker("stalled", async () => "rescued", options));
  assert.equal(await job.waitUntilFinished(events), "rescued");
});
