import { describe, expect, it } from 'vitest';
import { createRegistry } from '../../../src/index.js';
import { Recorder } from '../../../src/inspect/dashboard/recorder.js';
import { Recorders } from '../../../src/inspect/dashboard/recorders.js';
import { watchOf } from '../../../src/pool/for-integrations.js';
import { advance, deferred, fill, onVirtualTime, watch } from '../../support/fake-server.js';
import { leaveOpen, WITH_ACTIVITY } from './holders.js';

const makePool = onVirtualTime();

function recorded(config?, members?) {
  const { pool } = makePool(config, members);
  const recorder = new Recorder(watchOf(pool));
  return { pool, report: () => recorder.report() };
}

describe('the verdict', () => {
  it('names the culprit and puts it first, also after the waiters have given up', async () => {
    const { pool, report } = recorded({ size: 2, checkoutTimeoutMs: 2000 }, WITH_ACTIVITY);
    const listener = await pool.checkout();
    await advance(1000);
    const culprit = await leaveOpen(pool);
    watch(pool.checkout());
    await advance(30_000);
    const { verdict, holders, timeouts, stat } = report();
    expect(stat.waiting).toBe(0);
    expect(verdict).toMatchObject({
      condition: 'stuck',
      likelyCause: 'open-transaction',
      culprit: { connection: 2, serverId: 4702, statement: 'update orders set card = ?' },
    });
    for (const list of [holders, timeouts[0].holders])
      expect(list.map((each) => each.connection)).toEqual([2, 1]);
    culprit.release();
    expect(report().verdict.condition).toBe('ok');
    listener.release();
  });

  it('keeps the culprit of a stall that is over, for callers who have no timeout', async () => {
    const { pool, report } = recorded({ size: 1, checkoutTimeoutMs: Infinity }, WITH_ACTIVITY);
    const culprit = await leaveOpen(pool.on('stall', () => {}));
    watch(pool.withConnection(() => {}));
    await advance(12_000);
    culprit.release();
    await advance();
    expect(report()).toMatchObject({
      verdict: { condition: 'ok' },
      stalls: [{ likelyCause: 'open-transaction', culprit: 1, holders: [{ serverId: 4701 }] }],
    });
  });

  it('follows the server down and up with no traffic, and keeps no idle connection from being closed', async () => {
    const { pool, server } = makePool({ idleTimeoutMs: 20_000, reapingFrequencyMs: 1000 });
    const recorders = new Recorders(() => [[watchOf(pool).config, watchOf(pool)]]);
    async function afterLooking(seconds) {
      for (let count = 0; count < 2 * seconds; count++) await (recorders.report(null), advance(500));
      return recorders.report(null).pool.verdict;
    }
    await fill(pool, 1);
    server.on.ping = server.on.connect = () => Promise.reject(new Error('down'));
    expect(await afterLooking(6)).toMatchObject({
      condition: 'unreachable',
      evidenceAgeMs: expect.toSatisfy((ms) => ms <= 2500),
    });
    server.on = {};
    expect((await afterLooking(4)).condition).toBe('ok');
    expect((await afterLooking(25)).condition).toBe('quiet');
  });

  it("blames the registry's cap for a pool that it starves, in the timeout too", async () => {
    const registry = createRegistry({ maxConnections: 1 });
    const { pool, report } = recorded({ name: 'small', checkoutTimeoutMs: 500 });
    await registry.establish(makePool({ name: 'big' }).pool).checkout();
    watch(registry.establish(pool).checkout());
    await advance(600);
    expect(report()).toMatchObject({
      verdict: { condition: 'starved', advice: expect.stringContaining('"big" has 1') },
      timeouts: [{ reason: "registry's cap" }],
    });
  });
});

it("adds an ORM's own transactions to the machine's, and counts none twice", async () => {
  const { pool, report } = recorded({}, WITH_ACTIVITY);
  const finish = deferred();
  const ours = pool.transaction(async (connection) => {
    connection.activity = { inTransaction: true };
    await finish.promise;
    connection.activity = {};
    connection.link.report('committed');
  });
  const { connection } = await leaveOpen(pool);
  for (const outcome of ['committed', 'committed', 'rolled-back']) connection.link.report(outcome);
  await advance();
  expect(report().transactions).toMatchObject({ open: 2, committed: 2, rolledBack: 1 });
  finish.resolve();
  await ours;
  expect(report().transactions).toMatchObject({ open: 1, committed: 3, rolledBack: 1 });
});
