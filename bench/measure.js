import { setImmediate } from 'node:timers/promises';
import { passTurn } from './turns.js';

/** Runs `borrowers` copies of `loop` at once. Each goes on while `more()` is true. */
async function spell(borrowers, loop, durationMs) {
  const start = performance.now();
  let cycles = 0;
  let isOver = false;
  const more = () => {
    if (cycles % 256 === 0 && performance.now() - start >= durationMs) isOver = true;
    return !isOver && ++cycles > 0;
  };
  await Promise.all(Array.from({ length: borrowers }, () => loop(more)));
  return { cycles, ms: performance.now() - start };
}

/** Cycles a second. The warm-up is in turns too: after a long pause a pool takes other paths, and is recompiled. */
export async function throughput(borrowers, loop, options = {}) {
  const { warmUpTurns = 5, turns = 10, turnMs = 100, onWarm } = options;
  const take = async (count) => {
    const total = { cycles: 0, ms: 0 };
    for (let turn = 0; turn < count; turn++) {
      const { cycles, ms } = await spell(borrowers, loop, turnMs);
      total.cycles += cycles;
      total.ms += ms;
      await passTurn();
    }
    return (1000 * total.cycles) / total.ms;
  };
  await take(warmUpTurns);
  onWarm?.();
  return take(turns);
}

/** The heap in use, once nothing more can be collected. */
export async function settledHeap() {
  for (let lap = 0; lap < 4; lap++) {
    await setImmediate();
    globalThis.gc();
  }
  return process.memoryUsage().heapUsed;
}

export function median(values) {
  const sorted = [...values].sort((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}
