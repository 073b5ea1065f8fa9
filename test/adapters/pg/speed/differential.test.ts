// The same random program runs on a pool with the options off, and on one with them on. Both must be told the same.
import fc from 'fast-check';
import pg from 'pg';
import { afterAll, beforeAll, expect, it, onTestFinished } from 'vitest';
import { runAsOwner } from '../../../../src/index.js';
import { Pool } from '../../../../src/integrations/pg-pool/index.js';
import { canPgBouncerTrack, startPgBouncer } from '../../../support/pgbouncer.js';
import { server, tapWrites, useServer } from './setup.js';

const SEED = Number(process.env.SEED || 1);
const RUNS = Number(process.env.RUNS || 40);

useServer();
let admin;
beforeAll(async () => {
  admin = new pg.Client(server.options);
  await admin.connect();
});
afterAll(() => admin.end());

const FRESH = `drop table if exists items, gone; drop schema if exists other cascade; create schema other;
  create table items (id int primary key, label text, amount int);
  insert into items select n, 'item ' || n, n from generate_series(0, 4) n;
  create table other.items as select id, label, amount, true as is_other from items`;

const id = fc.oneof({ weight: 9, arbitrary: fc.nat(6) }, fc.constantFrom('x', null, '03', 2 ** 40));
const shape = fc.constantFrom({}, {}, { rowMode: 'array' }, { types: { getTypeParser: () => String } });
const call = (text, ...values) => fc.record({ text: fc.constant(text), values: fc.tuple(...values), shape });

const read = fc.oneof(
  call('select * from items where id = $1', id),
  call('select $1::text as asked, label from items where amount = $2 order by id', fc.uuid(), id),
  call('select 12 / $1::int', id),
  call('select count(*), max(amount) from items'),
  call('select 1; select id from items order by id'),
  call('select * from gone'),
);
const write = fc.oneof(
  call("insert into items (id, label, amount) values ($1, 'new', $2) returning *", id, id),
  call('update items set amount = $2 where id = $1', id, id),
  call('delete from items where id = $1 returning label', id),
);
const change = fc.constantFrom(
  'alter table items add if not exists extra int default 7',
  'alter table items drop if exists extra',
  'alter table items alter amount type text',
  'alter table items alter amount type bigint using 1',
  'alter table items rename label to title',
  'create table if not exists gone as select 1 as one',
  'drop table if exists gone',
);
const onSession = fc.constantFrom('deallocate all', 'set local search_path = other', 'discard plans');
const inside = fc.oneof(read, read, write, fc.oneof(change, onSession).chain(call));
const many = (each, maxLength) => fc.array(each, { minLength: 1, maxLength });

const step = fc.oneof(
  { weight: 4, arbitrary: fc.record({ kind: fc.constant('burst'), calls: many(read, 12) }) },
  { weight: 2, arbitrary: fc.record({ kind: fc.constant('alone'), calls: many(write, 3) }) },
  {
    weight: 3,
    arbitrary: fc.record({
      kind: fc.constant('transaction'),
      calls: many(inside, 4),
      end: fc.constantFrom('commit', 'commit', 'throw', 'abort', 'kill'),
    }),
  },
  fc.record({ kind: fc.constant('change elsewhere'), text: change }),
  fc.record({
    kind: fc.constant('alone'),
    calls: fc.tuple(fc.oneof(change, fc.constant('discard all')).chain(call)),
  }),
  fc.record({ kind: fc.constant('given up'), calls: many(read, 6) }),
);

const seen = (result) =>
  [result].flat().map(({ command, rowCount, rows, fields }) => ({
    command,
    rowCount,
    rows,
    columns: fields.map(({ name, dataTypeID }) => [name, dataTypeID]),
  }));
const told = (promise) => promise.then(seen, ({ code, message, position }) => ({ code, message, position }));
const send = (db, { text, values, shape }) => told(db.query({ text, ...shape }, values));

async function transaction(pool, { calls, end }) {
  const [answers, controller] = [[], new AbortController()];
  const work = async (db) => {
    for (const each of calls) answers.push(await send(db, each));
    if (end === 'abort') controller.abort();
    if (end === 'kill') await db.query('select pg_terminate_backend(pg_backend_pid())');
    if (end === 'throw') throw new Error('The borrower gives up.');
  };
  const run = () => pool.leasehold.transaction(work);
  const outcome = await runAsOwner(run, { signal: controller.signal }).then(
    () => 'committed',
    () => 'failed',
  );
  return { answers, outcome };
}

/** A statement may fail once in a transaction, after a change that the pool was not told of. */
const OUTDATED = ['0A000', '42883', '42804'];

async function play(steps, bouncer, leasehold, expected) {
  await admin.query(FRESH);
  const { port } = bouncer ?? server.options;
  const pool = new Pool({ ...server.options, port, max: 2, leasehold }).on('error', () => {});
  pool.leasehold.on('leak', () => {});
  const [story, writes, failedOnce] = [[], [], new Set()];
  pool.on('connect', (client) => tapWrites(client, writes));
  // A pooler still has the statements of the programs before this one.
  let hasChangedElsewhere = bouncer !== undefined;
  const perform = {
    burst: ({ calls }) => Promise.all([...calls, ...calls].map((each) => send(pool, each))),
    async alone({ calls }) {
      const answers = [];
      for (const each of [...calls, ...calls]) answers.push(await send(pool, each));
      return answers;
    },
    'given up': ({ calls }) => {
      const controller = new AbortController();
      const slow = pool
        .query({ text: 'select pg_sleep(30)', signal: controller.signal })
        .catch(({ name }) => name);
      return Promise.all([slow, perform.burst({ calls }).finally(() => controller.abort())]);
    },
    'change elsewhere': ({ text }) => ((hasChangedElsewhere = true), told(admin.query(text))),
    async transaction(each) {
      const { answers, outcome } = await transaction(pool, each);
      const at = answers.findIndex(({ code }) => code);
      const code = answers[at]?.code;
      if (!expected || !OUTDATED.includes(code) || expected[story.length].answers[at].code === code)
        return { answers, outcome };
      expect([hasChangedElsewhere, failedOnce.has(each.calls[at].text)]).toEqual([true, false]);
      failedOnce.add(each.calls[at].text);
      return perform.transaction(each);
    },
  };
  try {
    for (const each of steps) story.push(await perform[each.kind](each));
  } finally {
    await pool.end();
  }
  story.push(await told(admin.query('select * from public.items order by id')));
  return { story, writes };
}

async function expectSameStories(bouncer) {
  const reuse = bouncer ? /(^|S)DBES/ : /(^|S)BES/;
  const sent = { reused: 0, batches: 0 };
  const max = fc.constantFrom(2, 200);
  const property = fc.asyncProperty(
    fc.array(step, { minLength: 12, maxLength: 20 }),
    max,
    async (steps, max) => {
      const off = await play(steps, bouncer, {});
      const on = await play(steps, bouncer, { preparedStatements: { max }, batchQueries: true }, off.story);
      expect(on.story).toEqual(off.story);
      sent.reused += on.writes.filter((letters) => reuse.test(letters)).length;
      sent.batches += on.writes.filter((letters) => /[SQ].*[SQ]/.test(letters)).length;
    },
  );
  await fc.assert(property, { seed: SEED, numRuns: RUNS, interruptAfterTimeLimit: 20 * 60_000 });
  expect(Math.min(sent.reused, sent.batches)).toBeGreaterThan(RUNS / 2);
}

it(
  'gives the same results and errors with preparedStatements and batchQueries as without',
  () => expectSameStories(),
  0,
);

// CI runs this once more, with such a version.
it.runIf(canPgBouncerTrack())(
  'does so behind PgBouncer 1.21 or later, on one server connection after another',
  async () => {
    const settings = { max_prepared_statements: 100, server_round_robin: 1 };
    const bouncer = await startPgBouncer(server.url, {
      serverConnections: 4,
      clientConnections: 50,
      settings,
    });
    onTestFinished(() => bouncer.stop());
    await expectSameStories(bouncer);
  },
  0,
);
