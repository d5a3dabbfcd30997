// The server that `run` has started.

import { Redis } from "ioredis";

export const connection = {
  host: "127.0.0.1",
  port: Number(process.env.REDIS_PORT),
  password: process.env.REDIS_PASSWORD,
};

/**
 * A client that is closed when the test ends.
 * @param {import("node:test").TestContext} t
 */
export function connect(t, options = {}) {
  const client = new Redis({ ...connection, ...options });
  t.after(() => client.disconnect());
  return client;
}

/** @param {number} count */
export const range = (count) => [...Array(count).keys()];
