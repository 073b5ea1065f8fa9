import { execFileSync } from 'node:child_process';
import { median, settledHeap } from '../measure.js';
import { pools, SIZE } from '../pools.js';

const times = (count, make) => Array.from({ length: count }, (_, index) => make(index));
const ignore = () => {};

/** Processor time, as the time on the clock is mostly that of the timeouts. */
export async function waiters(count) {
  const { acquire, pool } = await pools.leasehold();
  const held = await Promise.all(times(SIZE, acquire));
  const storm = async (size) => {
    const controllers = times(size / 2, () => new AbortController());
    const signals = controllers.map(({ signal }) => signal);
    const reason = new Error('aborted');
    await settledHeap();
    const start = process.cpuUsage();
    const outcomes = times(size, (index) => {
      const options = {
        timeoutMs: 1 + ((index * 7919) % 200),
        signal: index % 2 ? signals[index >> 1] : undefined,
      };
      return pool.checkout(options).catch(ignore);
    });
    // From all over the queue: 7919 is a prime, so this visits each controller once.
    for (let index = 0; index < size / 2; index++) controllers[(index * 7919) % (size / 2)].abort(reason);
    await Promise.all(outcomes);
    const { user, system } = process.cpuUsage(start);
    return (user + system) / 1000;
  };
  for (let lap = 0; lap < 3; lap++) await storm(10_000);
  const ms = await storm(count);
  held.forEach((lease) => lease.release());
  return { ms };
}

/** The median of five millions, after one to warm up. Compiled code comes and goes, but a leak shows in each. */
export async function heapKept(kind) {
  const { runAsOwner } = await import('leasehold');
  const { acquire, release, use, pool } = await pools.leasehold({ fenced: true });
  const call = (connection) => connection.call();
  const cycle = {
    cycles: () => acquire().then((lease) => (call(lease.connection), release(lease))),
    blocks: () => use(call),
    owners: () => runAsOwner(() => pool.connection().then(call)),
  }[kind];
  const million = async () => {
    const borrower = async () => {
      for (let count = 0; count < 10_000; count++) await cycle();
    };
    await Promise.all(times(100, borrower));
    return settledHeap();
  };
  const heaps = [];
  while (heaps.length < 6) heaps.push(await million());
  return { bytes: median(heaps.slice(1).map((heap, index) => heap - heaps[index])) };
}

/** The promise that the caller gets is included. */
export async function bytesPerWaiter(name) {
  // So many that the code which is compiled on the way does not count.
  const count = 200_000;
  const { acquire } = await pools[name]();
  const kept = new Array(SIZE + count);
  for (let index = 0; index < SIZE; index++) kept[index] = await acquire();
  const before = await settledHeap();
  for (let index = 0; index < count; index++) kept[SIZE + index] = acquire();
  return { bytes: ((await settledHeap()) - before) / (kept.length - SIZE) };
}

/** Each in a process that has loaded nothing else. */
export function loadTime(name) {
  const measure = (type, call) => {
    const code = `const start = process.cpuUsage(); ${call}; const { user, system } = process.cpuUsage(start);
      console.log(String((user + system) / 1000));`;
    return Number(execFileSync(process.execPath, [`--input-type=${type}`, '--eval', code]));
  };
  return {
    importMs: measure('module', `await import('${name}')`),
    requireMs: measure('commonjs', `require('${name}')`),
    poolMs: measure('module', `new (await import('${name}')).Pool()`),
  };
}
