// Which frames of a checkout's stack a timeout shows.
import { expect, it, vi } from 'vitest';
import { onVirtualTime } from '../support/fake-server.js';

const build = vi.hoisted(() => ({ isBundled: false }));
vi.mock('../../src/runtime/leases/tracing.js', async (original) => ({
  ...(await original<object>()),
  isBundled: () => build.isBundled,
}));

const makePool = onVirtualTime();

async function holderWith(frames, isBundled) {
  build.isBundled = isBundled;
  const { pool } = makePool({ size: 1, leakWarningMs: 60_000 });
  const usual = Object.getOwnPropertyDescriptor(Error, 'prepareStackTrace');
  Error.prepareStackTrace = () => ['Error', ...frames].join('\n    at ');
  try {
    await pool.checkout();
    const { message } = await pool.checkout({ timeoutMs: 0 }).catch((error) => error);
    return /connection 1 for 0 ms \((.*)\)\. /.exec(message)[1];
  } finally {
    if (usual) Object.defineProperty(Error, 'prepareStackTrace', usual);
    else delete Error.prepareStackTrace;
  }
}

const FOREIGN = [
  'new Promise (<anonymous>)',
  'acquire (/shop/node_modules/orm/index.js:3:9)',
  'AsyncResource.runInAsyncScope (node:async_hooks:206:9)',
  'node:internal/main/run_main_module:28:49',
];
const OWN = [
  'load (/shop/app.js:10:5)',
  'Orders.find [as first] (/shop/app.js:20:5)',
  '/shop/app.js:30:5',
  'async handle (/shop/app.js:40:5)',
];

it("is the application's first", async () => {
  expect(await holderWith([...FOREIGN, ...OWN], false)).toBe('no owner, at load (/shop/app.js:10:5)');
});

it("is none, if none is the application's", async () => {
  expect(await holderWith(FOREIGN, false)).toBe('no owner');
});

it('in a bundle, is followed by the callers that have a name, if any has', async () => {
  expect(await holderWith([...OWN, ...FOREIGN], true)).toBe(
    'no owner, at load (/shop/app.js:10:5), called by Orders.find < handle',
  );
  expect(await holderWith([OWN[0], OWN[2]], true)).toBe('no owner, at load (/shop/app.js:10:5)');
});

it('in a bundle, is followed by twelve callers at most', async () => {
  const frames = Array.from({ length: 20 }, (_, depth) => `step${depth} (/shop/app.js:1:${depth})`);
  expect(await holderWith(frames, true)).toMatch(/called by step1 < .* < step12$/);
});
