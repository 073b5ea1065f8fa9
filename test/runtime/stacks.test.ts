// Where a lease was checked out, as reports tell it.
import { fileURLToPath } from 'node:url';
import { afterEach, describe, expect, onTestFinished, test, vi } from 'vitest';
import { createPool } from '../../src/index.js';
import { advance, fakeServer, onVirtualTime, watch } from '../support/fake-server.js';

const setUp = onVirtualTime();
const { prepareStackTrace, stackTraceLimit } = Error;
afterEach(() => void Object.assign(Error, { prepareStackTrace, stackTraceLimit }));

async function stackOf(pool, borrow = () => pool.checkout()) {
  const lease = await borrow();
  const [{ stack }] = pool.connections();
  lease.release();
  return stack;
}

describe('a timeout', () => {
  async function timeOut(pool) {
    const lease = await pool.checkout();
    await expect(pool.checkout({ timeoutMs: 0 })).rejects.toThrow('before the timeout');
    lease.release();
  }

  test('has stacks recorded for a minute from the latest', async () => {
    const { pool } = setUp({ size: 1 });
    expect(await stackOf(pool)).toBeUndefined();
    await timeOut(pool);
    await advance(30_000);
    await timeOut(pool);
    await advance(59_999);
    expect(await stackOf(pool)).toContain('stacks.test');
    await advance(1);
    expect(await stackOf(pool)).toBeUndefined();
  });

  test('does not end the recording that leakWarningMs asks for', async () => {
    const { pool } = setUp({ size: 1, leakWarningMs: 600_000 });
    await timeOut(pool);
    await advance(61_000);
    expect(await stackOf(pool)).toContain('stacks.test');
  });
});

test('a checkout with a signal or a hook records no stack', async () => {
  const { pool } = setUp({ onCheckout() {} });
  expect(await stackOf(pool, () => pool.checkout({ signal: new AbortController().signal }))).toBeUndefined();
});

test.each([
  [0, 30],
  [10, 30],
  [100, 70],
])('with a stackTraceLimit of %i, which is left as it is, it reaches %i calls up', async (limit, depth) => {
  const { pool } = setUp({ leakWarningMs: 1000 });
  const library = (left) => (left === 0 ? pool.checkout() : library(left - 1));
  const placeOrder = () => library(depth);
  Error.stackTraceLimit = limit;
  const stack = await stackOf(pool, placeOrder);
  expect([stack, Error.stackTraceLimit]).toEqual([expect.stringContaining('at placeOrder'), limit]);
});

/** A copy of the package of its own, loaded while stacks are formatted in this way. */
async function loadWith(format) {
  vi.resetModules();
  Error.prepareStackTrace = format;
  const copy = await import('../../src/index.js');
  const { markEntries } = await import('../../src/pool/for-integrations.js');
  const pool = copy.createPool({ adapter: fakeServer().adapter, size: 2, leakWarningMs: 60_000 });
  return { pool, markEntries };
}

test.each([
  ['nothing', () => undefined],
  ['the call sites', (_, sites) => sites],
  ['only the message', (error) => String(error)],
])('if prepareStackTrace gives %s, the package loads and lends, with no stacks', async (_, format) => {
  const { pool } = await loadWith(format);
  expect(await stackOf(pool)).toBeUndefined();
  await pool.close();
});

test('loading the package and borrowing format no stack, for which a source map would be parsed', async () => {
  const format = vi.fn(String);
  vi.resetModules();
  Error.prepareStackTrace = (error, sites) =>
    sites[0]?.getFileName()?.includes('/src/runtime/') ? format(error) : String(error);
  const copy = await import('../../src/index.js');
  const pool = copy.createPool({ adapter: fakeServer().adapter });
  (await pool.checkout()).release();
  await pool.close();
  expect(format).not.toHaveBeenCalled();
});

describe('wherever the package is installed', () => {
  const SOURCE = fileURLToPath(new URL('../../src/', import.meta.url));

  /** Shows the package's files as `ours` places them, and any other as `application`. */
  const placing = (ours, application) => (error, sites) => {
    const frames = sites.map((site) => {
      const [, own] = String(site.getFileName()).split(SOURCE);
      const place = `${own ? ours(own) : application}:${site.getLineNumber()}:${site.getColumnNumber()}`;
      return `    at ${site.getFunctionName() ?? 'anonymous'} (${place})`;
    });
    return [error, ...frames].join('\n');
  };
  const firstIn = (stack) => /at (\S+)/.exec(stack)?.[1];

  test.each([
    ['as a module', () => 'file:///shop/lib/dist/leasehold-core.js', 'file:///shop/dist/orders.js'],
    ['as CommonJS', () => '/shop/lib/dist/leasehold-core.cjs', '/shop/dist/orders.js'],
    ['on Windows', () => 'C:\\shop\\lib\\dist\\leasehold-core.cjs', 'C:\\shop\\dist\\orders.js'],
    ['as source', (file) => `/shop/lib/src/${file}`, '/shop/src/orders.js'],
    ['as source on Windows', (file) => `C:\\lib\\src\\${file.replaceAll('/', '\\')}`, 'C:\\src\\orders.js'],
  ])("%s, a timeout names the application's nearest function alone", async (_, ours, application) => {
    const { pool } = await loadWith(placing(ours, application));
    const placeOrder = () => pool.checkout();
    const leases = [await placeOrder(), await placeOrder()];
    const { message, details } = await pool.checkout({ timeoutMs: 0 }).catch((error) => error);
    expect(firstIn(details.holders[0].stack)).toBe('placeOrder');
    expect(message).toContain(`at placeOrder (${application}:`);
    expect(message).not.toContain('called by');
    for (const lease of leases) lease.release();
    await pool.close();
  });

  test("in one file with the application, a stack begins at the application's latest call", async () => {
    const { pool, markEntries } = await loadWith(placing(() => '/shop/server.js', '/shop/server.js'));
    class DropIn {
      connect() {
        return pool.checkout();
      }
    }
    markEntries(DropIn.prototype, ['connect']);
    const placeOrder = () => pool.checkout();
    const refund = () => new DropIn().connect();
    expect(firstIn(await stackOf(pool, placeOrder))).toBe('placeOrder');
    expect(firstIn(await stackOf(pool, refund))).toBe('refund');

    // This listener runs within the call of checkout.
    let audited;
    const audit = () => {
      pool.off('checkout', audit);
      audited = pool.withConnection(() => pool.connections().map(({ stack }) => firstIn(stack)));
    };
    pool.on('checkout', audit);
    const lease = await placeOrder();
    expect(await audited).toEqual(['placeOrder', 'audit']);
    lease.release();
    await pool.close();
  });
});

describe('the warning of a leak', () => {
  function warnings() {
    const warn = vi.spyOn(process, 'emitWarning').mockReturnValue();
    onTestFinished(() => warn.mockRestore());
    return warn.mock.calls;
  }

  test('says what the holder is doing, and has the stack as its detail', async () => {
    const calls = warnings();
    const activity = () => ({ statement: 'select 1', running: true, serverId: 7 });
    const pool = createPool({ adapter: fakeServer({ activity }).adapter, leakWarningMs: 100 });
    const placeOrder = () => pool.checkout();
    const lease = await placeOrder();
    await advance(100);
    expect(calls).toEqual([
      [
        'Pool "primary": possible leak. A lease with no owner on connection 1 is still held after 100 ms ' +
          '(running `select ?`, server id 7). Release each lease in a finally, or use withConnection.',
        {
          type: 'LeaseholdWarning',
          code: 'LEASEHOLD_LEAK',
          detail: expect.stringMatching(/^ +at placeOrder/),
        },
      ],
    ]);
    lease.release();
    await pool.close();
  });

  test('is left out if there is a listener', async () => {
    const calls = warnings();
    const { pool, events } = setUp();
    await pool.checkout();
    watch(pool.close({ timeoutMs: 0 }));
    await advance(1);
    expect([events.leak.length, calls]).toEqual([1, []]);
  });
});
