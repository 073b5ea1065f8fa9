import { expect, onTestFinished } from 'vitest';
import { runAsOwner } from '../../src/index.js';
import { eventually } from '../adapters/support.js';

const WORKERS = 8;

/** Keeps a pool busy with more writers than it has connections, and records what they were told. */
export function startLoad(kind, pool) {
  const acknowledged = [];
  const failures = [];
  /** For each write that holds a connection, what aborts its owner. */
  const inFlight = new Set();
  let isStopping = false;
  let written = 0;

  async function writeOne() {
    const name = `write ${written++}`;
    const controller = new AbortController();
    const write = async (db) => {
      await kind.add(db, `${name} a`);
      await kind.add(db, `${name} b`);
    };
    const withConnection = (db) => {
      inFlight.add(controller);
      return kind.hasTransactions ? pool.transaction(write) : write(db);
    };
    try {
      await runAsOwner(() => pool.withConnection(withConnection), { signal: controller.signal });
      acknowledged.push(name);
    } catch (error) {
      failures.push({ error, wasInFlight: inFlight.has(controller) });
    }
    inFlight.delete(controller);
  }

  const workers = Array.from({ length: WORKERS }, async () => {
    while (!isStopping) await writeOne();
  });
  onTestFinished(() => void (isStopping = true));

  return {
    acknowledged,
    failures,
    /** What a request's deadline would do. */
    abortInFlight: () => [...inFlight].forEach((controller) => controller.abort()),
    /** Resolves once a good many more writes have been acknowledged. */
    async progress() {
      const goal = acknowledged.length + 5 * WORKERS;
      await eventually(() => expect(acknowledged.length).toBeGreaterThan(goal));
    },
    async stop() {
      isStopping = true;
      await Promise.all(workers);
    },
  };
}
