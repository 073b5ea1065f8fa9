// Under a pin, what the pool sends for a borrower, and what it tells when that fails.
import { expect, it, vi } from 'vitest';
import { TransactionPartlyCommittedError } from '../../src/index.js';
import { isLeftOpenByGuest } from '../../src/pool/for-integrations.js';
import { advance, deferred, fakeServer, onVirtualTime, watch } from '../support/fake-server.js';

const setUp = onVirtualTime();
const STEPS = {
  BEGIN: { kind: 'begin' },
  COMMIT: { kind: 'commit' },
  'READ ONLY': { kind: 'set', readOnly: true },
};

/** Each call is logged as what the pool asked to have done with it. */
const fenceRules = {
  transactionCall: (target, method, [text]) =>
    STEPS[text] && {
      steps: [STEPS[text]],
      replace: ([{ action, readOnly }], settled) => ({
        target,
        method,
        args: [],
        run: () => target.query(readOnly ? `${action}, read-only` : action).then(() => settled(false)),
      }),
    },
  loneCall: (target, method, [text]) => ({
    target,
    method,
    args: [],
    run: () => target.query(`lone ${text}`),
  }),
};

function poolWith(members = {}) {
  const transactions = { ...fakeServer().adapter.transactions, makeReadOnly() {}, ...members };
  const made = setUp({}, { fenced: true, fenceRules, transactions });
  return { ...made, log: () => made.server.opened[0].log };
}

async function send(pool, ...texts) {
  await using lease = await pool.checkout();
  for (const text of texts) await lease.connection.query(text);
  return lease.connection;
}

it('a call stands alone only under a pin, and outside the transactions of its borrower', async () => {
  const { pool, log } = poolWith();
  await send(pool, 'a');
  await pool.transaction((db) => db.query('b'));
  await pool.pin();
  await send(pool, 'c', 'BEGIN', 'd', 'COMMIT', 'e');
  await pool.transaction(async (db) => (await db.query('f'), send(pool, 'g')));
  expect(log().filter((text) => /\b[a-g]$/.test(text))).toEqual([
    'a',
    'b',
    'lone c',
    'd',
    'lone e',
    'f',
    'lone g',
  ]);
});

it('READ ONLY outside any transaction does not make the pin read-only', async () => {
  const { pool, log } = poolWith();
  await pool.pin();
  await send(pool, 'READ ONLY', 'BEGIN', 'READ ONLY', 'COMMIT');
  expect(log()).toEqual(['begin', 'nothing', 'savepoint', 'nothing, read-only', 'release']);
});

it('an integration is told of a transaction that was left open, before and after its rollback', async () => {
  const { pool } = poolWith();
  const unpinned = await send(pool, 'BEGIN');
  await pool.pin();
  const views = [unpinned, await send(pool, 'BEGIN', 'COMMIT'), await send(pool, 'BEGIN')];
  await advance();
  const { connection } = await pool.checkout();
  await connection.query('BEGIN');
  expect([...views, connection].map(isLeftOpenByGuest)).toEqual([false, false, true, true]);
});

it('a failure to roll back what a borrower left open is an error event', async () => {
  const failure = new Error('The savepoint is gone.');
  const { pool, events } = poolWith({ rollbackToSavepoint: () => Promise.reject(failure) });
  await pool.pin();
  await send(pool, 'BEGIN');
  await advance();
  expect(events.error).toEqual([failure]);
});

it.each([
  [new TransactionPartlyCommittedError('A part stands.'), ['LEASEHOLD_PIN_COMMITTED']],
  [new Error('The socket is gone.'), []],
])('a pin whose rollback fails with %s is closed, with the warnings %j', async (failure, codes) => {
  using warn = vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
  const { pool, server } = poolWith({ rollback: () => Promise.reject(failure) });
  await (await pool.pin()).release();
  expect([server.open, warn.mock.calls.map(([, { code }]) => code)]).toEqual([[], codes]);
});

it('an inner pin is refused if the one around it is released meanwhile', async () => {
  const answer = deferred();
  const { pool } = poolWith({ savepoint: () => answer.promise });
  const outer = await pool.pin();
  const [inner] = [watch(pool.pin()), watch(outer.release())];
  answer.resolve();
  await advance();
  expect(inner.error?.message).toMatch(/released before pin\(\) was done/);
});
