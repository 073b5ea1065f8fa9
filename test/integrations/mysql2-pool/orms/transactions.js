// What every library must do on a drop-in. Each is given as `add(n, tx)`, `count(tx)` and `transact(work, tx)`.
import assert from 'node:assert/strict';
import { after, beforeEach, test } from 'node:test';

// A library's own options must not be taken for mistakes.
const warnings = [];
process.on('warning', ({ message }) => warnings.push(message));
after(() => assert.deepEqual(warnings, []));

const FAILURE = new Error('On purpose.');
const fail = () => Promise.reject(FAILURE);

/** `outside(sql)` gives rows by a connection that is not the pool's. Without `nests`, it has no nested transactions. */
export function checkTransactions({ pool, add, count, transact, nests = true }, outside) {
  const stored = async () => (await outside('select n from items order by n')).map(({ n }) => n);
  beforeEach(() => outside('delete from items'));

  test('commits and rolls back its own transactions, on the drop-in', async () => {
    await transact(async (tx) => {
      await add(1, tx);
      assert.equal(pool.leasehold.stat().busy, 1);
      if (nests) await transact((inner) => add(2, inner).then(fail), tx).catch(() => {});
    });
    await assert.rejects(transact((tx) => add(3, tx).then(() => add(1, tx))));
    assert.deepEqual([await stored(), pool.leasehold.stat().busy], [[1], 0]);
  });

  test('is part of pool.transaction', async () => {
    const failing = pool.transaction(async () => {
      await add(1);
      await transact((tx) => add(2, tx));
      assert.deepEqual([await count(), await stored()], [2, []]);
      await fail();
    });
    await assert.rejects(failing, FAILURE);
    assert.deepEqual(await stored(), []);
  });

  test('has savepoints side by side in pool.transaction', async () => {
    const outcomes = await pool.transaction(() =>
      Promise.allSettled([
        transact((tx) => add(1, tx)),
        transact((tx) => add(2, tx).then(fail)),
        add(3),
        transact((tx) => add(4, tx)),
      ]),
    );
    assert.deepEqual(
      outcomes.map(({ reason }) => reason),
      [undefined, FAILURE, undefined, undefined],
    );
    assert.deepEqual(await stored(), [1, 3, 4]);
  });

  test('has many borrowers at once in pool.transaction', async () => {
    const numbers = [...Array(15).keys()];
    await pool.transaction(() =>
      Promise.all(numbers.map((n) => (n % 2 ? add(n) : transact((tx) => add(n, tx))))),
    );
    assert.deepEqual(await stored(), numbers);
  });

  test('is rolled back with a pin', async () => {
    const pin = await pool.leasehold.pin();
    try {
      await add(1);
      await transact((tx) => add(2, tx));
      await transact((tx) => add(3, tx).then(fail)).catch(() => {});
      assert.equal(await count(), 2);
    } finally {
      await pin.release();
    }
    assert.deepEqual([await stored(), await count()], [[], 0]);
  });
}
