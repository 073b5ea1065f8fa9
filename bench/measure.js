import { setImmediate } from 'node:timers/promises';

/**
 * Runs `borrowers` copies of `loop` at once, first to warm up and then against the clock, and gives cycles a
 * second. Each copy goes on while `more()` is true.
 */
export async function throughput(borrowers, loop, { warmUpMs = 500, measureMs = 1000 } = {}) {
  const run = async (durationMs) => {
    const start = performance.now();
    let cycles = 0;
    let isOver = false;
    const more = () => {
      if (cycles % 256 === 0 && performance.now() - start >= durationMs) isOver = true;
      return !isOver && ++cycles > 0;
    };
    await Promise.all(Array.from({ length: borrowers }, () => loop(more)));
    return (1000 * cycles) / (performance.now() - start);
  };
  for (let lap = 0; lap < 2; lap++) {
    await run(warmUpMs / 2);
    await setImmediate();
  }
  return run(measureMs);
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
