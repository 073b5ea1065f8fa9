// What the callers do, well and badly.
import { setTimeout as sleep } from 'node:timers/promises';
import { runAsOwner, TransactionOutcomeUnknownError } from 'leasehold';

const add = (db, id, amount) =>
  db.query('update accounts set balance = balance + $2 where id = $1', [id, amount]);
const debit = (db, { payer, amount }) => add(db, payer, -amount);
async function credit(db, { id, payer, payee, amount }) {
  await add(db, payee, amount);
  await db.query('insert into transfers values ($1, $2, $3, $4)', [id, payer, payee, amount]);
}

/** Each call is listed as many times as its share of the calls. */
export function callsOf(pool, books) {
  const { leasehold } = pool;
  const proxy = leasehold.proxy();

  const inTransaction = (work, options) => async () => {
    const [transfer, life] = [books.newTransfer(), new AbortController()];
    try {
      await runAsOwner(() => leasehold.transaction((db) => work(db, transfer, life), options), {
        signal: life.signal,
      });
      books.told('committed', transfer);
    } catch (error) {
      books.told(error instanceof TransactionOutcomeUnknownError ? 'unknown' : 'rejected', transfer);
      throw error;
    }
  };

  async function byHand() {
    const transfer = books.newTransfer();
    const client = await pool.connect();
    let outcome = 'rejected';
    try {
      await client.query('begin');
      await debit(client, transfer);
      await credit(client, transfer);
      outcome = 'unknown';
      await client.query('commit');
      outcome = 'committed';
    } finally {
      // With no rollback, which is left to the pool.
      client.release();
      books.told(outcome, transfer);
    }
  }

  async function read() {
    const { id, payer } = books.newTransfer();
    const { rows } = await pool.query('select $1::int as asked, * from accounts where id = $2', [id, payer]);
    if (rows[0]?.asked !== id) books.problem(`A caller asked for ${id}, and got ${JSON.stringify(rows)}.`);
  }

  const stopsHalfWay = (borrow, leave) => async () => {
    const transfer = books.newTransfer();
    books.told('rejected', transfer);
    const client = await borrow();
    try {
      await client.query('begin');
      await credit(client, transfer);
    } finally {
      await leave?.(client, transfer);
    }
  };
  const usesItLate = stopsHalfWay(
    () => pool.connect(),
    (client) => (client.release(), client.query('commit')),
  );
  const leaks = () => runAsOwner(stopsHalfWay(async () => (await leasehold.checkout()).connection));
  const forgets = stopsHalfWay(() => pool.connect());

  const shares = [
    [8000, read],
    [2000, byHand],
    [2000, inTransaction((_, transfer) => Promise.all([debit(proxy, transfer), credit(proxy, transfer)]))],
    [
      1000,
      inTransaction((db, transfer) => debit(db, transfer).then(() => credit(db, transfer)), {
        isolation: 'serializable',
        retries: 3,
      }),
    ],
    [
      1000,
      inTransaction((db, transfer) =>
        debit(db, transfer).then(() => leasehold.transaction((inner) => credit(inner, transfer))),
      ),
    ],
    // One branch fails, and the other writes after the rollback.
    [
      400,
      inTransaction((db, transfer) =>
        Promise.all([db.query('select 1/0'), sleep(10).then(() => credit(proxy, transfer))]),
      ),
    ],
    [
      400,
      inTransaction(async (db, transfer, life) => {
        await debit(db, transfer);
        life.abort();
        await credit(proxy, transfer);
      }),
    ],
    [200, usesItLate],
    [200, leaks],
    [20, () => pool.query({ text: 'select pg_sleep(60)', signal: AbortSignal.timeout(50) })],
    [1, forgets],
  ];
  return shares.flatMap(([share, call]) => Array(share).fill(call));
}
