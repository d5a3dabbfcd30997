import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { createInterface } from "node:readline";
import { test } from "node:test";
import { setTimeout } from "node:timers/promises";
import { Cluster } from "ioredis";

const keys = [...Array(16).keys()].map((number) => `key:${number}`);

test("the cluster client writes through a reshard and a failover", async (t) => {
  const cluster = spawn("python3", ["../cluster.py"], { stdio: ["pipe", "pipe", "inherit"] });
  t.after(() => cluster.stdin.end());
  const lines = createInterface({ input: cluster.stdout })[Symbol.asyncIterator]();
  const client = new Cluster([{ host: "127.0.0.1", port: Number((await lines.next()).value) }]);
  t.after(() => client.disconnect());

  /** @type {(key: string, member: number, mayFail: boolean) => Promise<unknown>} */
  const add = (key, member, mayFail) =>
    client.sadd(key, member).catch(async (error) => {
      if (!mayFail || t.signal.aborted) throw error;
      await setTimeout(10);
      return add(key, member, mayFail);
    });
  let rounds = 0;
  for (const step of ["reshard", "failover"]) {
    cluster.stdin.write(`${step}\n`);
    let isDone = false;
    const answer = lines.next().finally(() => {
      isDone = true;
    });
    for (let isLast = false; !isLast; rounds++) {
      isLast = isDone;
      await Promise.all(keys.map((key) => add(key, rounds, step === "failover")));
    }
    assert.equal((await answer).value, "done");
    assert.deepEqual(await Promise.all(keys.map((key) => client.scard(key))), Array(keys.length).fill(rounds));
  }
});
