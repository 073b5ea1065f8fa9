// What must hold under any library. Both `npm test` and `npm run check:libraries` run these cases.
import assert from 'node:assert/strict';

/** For each database. A note belongs to the tenant who wrote it, and the role `shop` sees only its tenant's. */
export const SCHEMA = `
  do $$ begin create role shop; exception when duplicate_object then null; end $$;
  create table notes (
    n int primary key,
    tenant text default nullif(current_setting('app.tenant', true), ''),
    txid bigint default txid_current()
  );
  alter table notes enable row level security;
  create policy own on notes using (tenant = current_setting('app.tenant', true));
  grant all on notes to shop`;

const FAILURE = new Error('changed its mind');
const fail = () => Promise.reject(FAILURE);
const times = (count, make) => Promise.all(Array.from({ length: count }, (_, index) => make(index)));
const outcomesOf = async (all) => (await Promise.allSettled(all)).map(({ status }) => status);
const as = (pool, tenant, work) => pool.withSettings({ role: 'shop', 'app.tenant': tenant }, work);

/** A library may wrap an error, or only quote it. */
const quoting = (pattern) => (error) => pattern.test(`${error.message} ${error.cause?.message}`);

async function assertTenantsApart({ open, use, stored }, leasehold) {
  const pool = open({ max: 3, leasehold });
  const db = await use(pool);
  const ways = [
    (work) => work(db),
    (work) => db.transact(work),
    (work) => pool.transaction(() => work(db)),
    (work) => pool.transaction(() => db.transact(work)),
  ];
  await times(16, (n) => as(pool, `t${n}`, () => ways[n % 4]((tx) => tx.insert(n))));
  const all = await times(16, (n) => n);
  assert.deepEqual(await stored('tenant'), await times(16, (n) => `t${n}`));
  for (const round of [0, 1, 2, 3]) {
    const read = (n) => as(pool, `t${n}`, () => ways[(n + round) % 4]((tx) => tx.read()));
    const seen = await times(16, (n) => Promise.all([read(n), db.read()]));
    assert.deepEqual(seen, await times(16, (n) => [[n], all]));
  }
}

/**
 * Each is given `open(options, database)`, which makes a drop-in; `use(pool)`, which gives the library on a pool; and
 * `stored(column, database)`, which reads the notes over another connection. `other` is a second database.
 */
export const cases = {
  async 'commits with pool.transaction, on one connection, and then runs its hook'({ open, use, stored }) {
    const pool = open({ max: 1 });
    const db = await use(pool);
    const seen = [];
    await pool.transaction(async () => {
      await Promise.all([db.insert(1), pool.query('insert into notes values (2)')]);
      pool.leasehold.afterCommit(async () => seen.push(await stored()));
      seen.push(await db.read(), await stored());
    });
    assert.deepEqual(seen, [[1, 2], [], [1, 2]]);
    assert.equal(new Set(await stored('txid')).size, 1);
  },

  async 'rolls back with pool.transaction, its own transactions too'({ open, use, stored }) {
    const pool = open();
    const db = await use(pool);
    const failing = pool.transaction(async () => {
      await db.insert(1);
      await db.transact((tx) => tx.insert(2));
      pool.leasehold.afterRollback(() => db.insert(3));
      await fail();
    });
    await assert.rejects(failing, FAILURE);
    assert.deepEqual(await stored(), [3]);
  },

  async 'has its own transaction fail alone, as a savepoint'({ open, use, stored }) {
    const pool = open({ max: 1 });
    const db = await use(pool);
    await pool.transaction(async () => {
      await db.insert(1);
      await assert.rejects(db.transact(async (tx) => [await tx.insert(2), await tx.insert(1)]));
      await db.insert(3);
    });
    assert.deepEqual(await stored(), [1, 3]);
  },

  async 'has transactions side by side take turns, and undo no other write'({ open, use, stored }) {
    const pool = open({ max: 1 });
    const db = await use(pool);
    const twice = (n, end) =>
      db.transact(async (tx) => [await tx.insert(n), await tx.insert(n + 1), await end()]);
    const outcomes = await pool.transaction(() =>
      outcomesOf([twice(10, fail), db.insert(1), twice(20, () => {}), twice(30, fail), db.insert(2)]),
    );
    assert.deepEqual(outcomes, ['rejected', 'fulfilled', 'fulfilled', 'rejected', 'fulfilled']);
    assert.deepEqual(await stored(), [1, 2, 20, 21]);
  },

  async 'keeps the transactions of many callers apart'({ open, use, stored }) {
    const pool = open({ max: 3 });
    const db = await use(pool);
    const write = (n) => Promise.all([db.insert(n), db.transact((tx) => tx.insert(n + 100))]);
    await times(8, (n) => outcomesOf([pool.transaction(() => write(n).then(n % 2 ? fail : undefined))]));
    assert.deepEqual(await stored(), [0, 2, 4, 6, 100, 102, 104, 106]);
  },

  async 'is refused work that comes after the transaction has failed'({ open, use, stored }) {
    const pool = open();
    const db = await use(pool);
    let late;
    const failing = pool.transaction(async () => {
      await db.insert(1);
      late = failing.catch(() => outcomesOf([db.insert(2), db.transact((tx) => tx.insert(3))]));
      await fail();
    });
    await assert.rejects(failing, FAILURE);
    assert.deepEqual([await late, await stored()], [['rejected', 'rejected'], []]);
  },

  async 'runs again after a serialization failure in its own statement'({ open, use, stored, query }) {
    await query(`create or replace function conflict() returns trigger language plpgsql
        as $$ begin raise serialization_failure; end $$;
      create or replace trigger conflict before insert on notes for each row when (new.n = -1) execute function conflict()`);
    const pool = open();
    const db = await use(pool);
    let attempts = 0;
    await pool.transaction(
      async () => [await db.insert(++attempts), await db.insert(attempts === 1 ? -1 : 9)],
      {
        retries: 1,
      },
    );
    assert.deepEqual(await stored(), [2, 9]);
  },

  async 'does the same under a pin, and leaves nothing'({ open, use, stored }) {
    const pool = open();
    const db = await use(pool);
    const pin = await pool.leasehold.pin();
    await as(pool, 'a', () =>
      pool.transaction(() => Promise.all([db.insert(1), db.transact((tx) => tx.insert(2))])),
    );
    await assert.rejects(
      pool.transaction(() => db.insert(3).then(fail)),
      FAILURE,
    );
    await as(pool, 'b', () => db.insert(4));
    assert.deepEqual(
      [await as(pool, 'a', db.read), await db.read()],
      [
        [1, 2],
        [1, 2, 4],
      ],
    );
    await pin.release();
    assert.deepEqual(await stored(), []);
  },

  'gives each tenant its own rows': (tools) => assertTenantsApart(tools, {}),

  'gives each tenant its own rows with both speed options': (tools) =>
    assertTenantsApart(tools, tools.speedOptions),

  async 'lets the inner settings win, also within one transaction'({ open, use, stored }) {
    const pool = open({ max: 1 });
    const db = await use(pool);
    const write = async (tx, n) => {
      await tx.insert(n);
      await pool.withSettings({ 'app.tenant': "b'; --" }, () => tx.insert(n + 1));
      await tx.insert(n + 2);
    };
    await as(pool, 'a', () => pool.transaction(() => write(db, 1)));
    await as(pool, 'a', () => db.transact((tx) => write(tx, 4)));
    await pool.transaction(async () => [await as(pool, 'c', () => db.insert(7)), await db.insert(8)]);
    assert.deepEqual(await stored('tenant'), ['a', "b'; --", 'a', 'a', "b'; --", 'a', 'c', null]);
  },

  async 'runs nothing if a setting is refused'({ open, use, stored }) {
    const pool = open({ max: 1 });
    const db = await use(pool);
    for (const write of [() => db.insert(1), () => db.transact((tx) => tx.insert(2))])
      await assert.rejects(pool.withSettings({ role: 'nobody' }, write), quoting(/"nobody" does not exist/));
    await db.insert(3);
    assert.deepEqual(await stored(), [3]);
  },

  async 'follows connectedTo on a routing pool'({ open, use, stored, createRegistry, routingPool }) {
    const registry = createRegistry();
    const other = open({}, 'other');
    registry.establish(open());
    registry.establish(other, { shard: 'other' });
    registry.establish(other, { role: 'reading' });
    const pool = routingPool(registry);
    const db = await use(pool);
    const onOther = (work) => registry.connectedTo({ shard: 'other' }, work);
    const reading = (work) => registry.connectedTo({ role: 'reading', preventWrites: true }, work);
    await Promise.all([
      db.insert(1),
      onOther(() => db.insert(2)),
      onOther(() => db.transact((tx) => tx.insert(3))),
    ]);
    await assert.rejects(
      onOther(() => pool.transaction(() => db.insert(4).then(fail))),
      FAILURE,
    );
    await assert.rejects(
      reading(async () => db.insert(5)),
      quoting(/read-only here/),
    );
    await as(pool, 'a', () => onOther(() => db.insert(6)));
    const seen = await Promise.all([db.read(), reading(db.read), as(pool, 'a', () => reading(db.read))]);
    assert.deepEqual(seen, [[1], [2, 3, 6], [6]]);
    assert.deepEqual([await stored(), await stored('n', 'other')], [[1], [2, 3, 6]]);
  },

  async 'is warned, once, of a write inside pool.leasehold.transaction'({ open, use, stored, warnings }) {
    const pool = open();
    const db = await use(pool);
    await pool.leasehold.transaction(() => db.read());
    assert.deepEqual(warnings, []);
    await assert.rejects(
      pool.leasehold.transaction(() => Promise.all([db.insert(1), db.insert(2)]).then(fail)),
    );
    assert.deepEqual(await stored(), [1, 2]);
    assert.equal(warnings.length, 1);
    assert.match(warnings.pop(), /no part of that transaction\. Use pool\.transaction\(\)/);
  },
};
