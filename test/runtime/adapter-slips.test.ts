import { afterEach, beforeEach, expect, it, vi } from 'vitest';
import { createPool } from '../../src/index.js';

let warning;
beforeEach(() => void (warning = vi.spyOn(process, 'emitWarning').mockReturnValue()));
afterEach(() => warning.mockRestore());

const BASE = { connect: () => ({}), disconnect() {} };
const method = () => true;

async function warningsOf(adapter, config = {}) {
  const pool = createPool({ adapter, ...config });
  for (const lease of await Promise.all([pool.checkout(), pool.checkout()])) lease.release();
  await pool.close();
  return warning.mock.calls.map(([message]) => message);
}

it.each([
  [{ isdirty: method }, 'adapter.isdirty', 'isDirty'],
  [{ is_dirty: method }, 'adapter.is_dirty', 'isDirty'],
  [{ dirty: method }, 'adapter.dirty', 'isDirty'],
  [{ pnig: method }, 'adapter.pnig', 'ping'],
  [{ fence: true }, 'adapter.fence', 'fenced'],
  [{ transaction: {} }, 'adapter.transaction', 'transactions'],
  [{ isPermanant: method }, 'adapter.isPermanant', 'isPermanent'],
  [{ fenceRules: { writesIn: method } }, 'adapter.fenceRules.writesIn', 'writeIn'],
  [{ transactions: { rollBack: method } }, 'adapter.transactions.rollBack', 'rollback'],
])('warns of the slip in %o', async (members, path, meant) => {
  const [message, ...others] = await warningsOf({ ...BASE, ...members });
  expect([message.includes(`${path} is ignored`), message.endsWith(`mean ${meant}?`), others]).toEqual([
    true,
    true,
    [],
  ]);
});

it("looks at a class's methods, and leaves an adapter's own members alone", async () => {
  class Own {
    url = 'memory:';
    pings = 0;
    connect = BASE.connect;
    disconnect() {}
    _reset() {}
    isdirty() {}
    get activty() {
      throw new Error('A getter was run.');
    }
  }
  expect(await warningsOf(new Own())).toEqual([expect.stringContaining('Did you mean isDirty?')]);
});

it('warns once of a queryTimeoutMs that the adapter does not read', async () => {
  const warnings = await warningsOf({ ...BASE, fenced: true }, { queryTimeoutMs: 100 });
  expect(warnings).toEqual([expect.stringContaining('queryTimeoutMs has no effect')]);
});

it('says nothing of one that it reads', async () => {
  const limits = [];
  const connect = ({ queryTimeoutMs }) => (limits.push(queryTimeoutMs), {});
  expect([await warningsOf({ ...BASE, connect }, { queryTimeoutMs: 100 }), limits]).toEqual([[], [100, 100]]);
});

it.each([
  ['', method, 'ping isDirty reset isStillNeeded activity requiresReloading isPermanent established'],
  ['', method, 'unref ref detach isIrreplaceable'],
  ['', true, 'fenced takesSettings'],
  ['', {}, 'fenceRules transactions'],
  ['fenceRules', method, 'reachesSocket refusal writeIn onlyReads openStream transactionCall loneCall'],
  ['fenceRules', method, 'beforeCall afterCall afterThrow onlyCallsBack describeEnd'],
  ['transactions', method, 'begin commit rollback savepoint makeReadOnly releaseSavepoint'],
  ['transactions', method, 'rollbackToSavepoint isOpen committedEarly isConflict'],
])('knows in "%s" the members like %o: %s', async (part, value, names) => {
  const members = Object.fromEntries(names.split(' ').map((name) => [name.toUpperCase(), value]));
  const warnings = await warningsOf({ ...BASE, ...(part ? { [part]: members } : members) });
  expect(warnings.map((message) => /mean (\w+)\?$/.exec(message)[1]).join(' ')).toBe(names);
});

it.each(['pings', 'pin', 'pong', 'ipng', 'pign', 'p-i-n-g', 'ping_'])('takes %s for ping', async (key) => {
  expect(await warningsOf({ ...BASE, [key]: method })).toEqual([expect.stringContaining('mean ping?')]);
});

it.each([
  ...['pnix', 'pxig', 'pnxg', 'pang2', 'pi', '_ping', 'red', 'refs', 'fence'].map((key) => ({
    [key]: method,
  })),
  { ping: method, pings: method },
  { fenceRules: null },
])('sees no slip in %o', async (members) => {
  expect(await warningsOf({ ...BASE, ...members })).toEqual([]);
});

it('warns of a slip once, however many pools have the adapter', async () => {
  const adapter = { ...BASE, pnig: method };
  await warningsOf(adapter);
  await warningsOf(adapter);
  expect(warning.mock.calls).toEqual([
    [
      'Pool "primary": adapter.pnig is ignored, because the pool knows no such member. Did you mean ping?',
      { type: 'LeaseholdWarning', code: 'LEASEHOLD_ADAPTER_MEMBER' },
    ],
  ]);
});

it('says how to make queryTimeoutMs work', async () => {
  await warningsOf({ ...BASE }, { queryTimeoutMs: 100 });
  expect(warning.mock.calls[0][1]).toMatchObject({
    code: 'LEASEHOLD_QUERY_TIMEOUT_IGNORED',
    detail: expect.stringContaining('read link.queryTimeoutMs'),
  });
});
