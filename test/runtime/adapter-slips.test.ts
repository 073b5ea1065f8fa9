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
