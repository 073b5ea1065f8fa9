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

/** Cycles a second over all the timed turns, which follow a warm-up. */
export async function throughput(borrowers, loop, options = {}) {
  const { warmUpMs = 500, turns = 10, turnMs = 100, onWarm } = options;
  for (let lap = 0; lap < 2; lap++) {
    await spell(borrowers, loop, warmUpMs / 2);
    await setImmediate();
  }
  onWarm?.();
  const total = { cycles: 0, ms: 0 };
  for (let turn = 0; turn < turns; turn++) {
    await passTurn();
    const { cycles, ms } = await spell(borrowers, loop, turnMs);
    total.cycles += cycles;
    total.ms += ms;
  }
  // So that summing up and exiting disturb nobody's last turn.
  await passTurn();
  return (1000 * total.cycles) / total.ms;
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
