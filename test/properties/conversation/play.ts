// One borrower on the real adapter and the real pg, against a scripted server. It is judged from outside.
import Cursor from 'pg-cursor';
import fc from 'fast-check';
import { expect, vi } from 'vitest';
import { conversationOf } from '../../../src/adapters/pg/conversation.js';
import { beginBatch, isAtRest, sendBatch } from '../../../src/adapters/pg/for-drop-in.js';
import { pgAdapter } from '../../../src/adapters/pg/index.js';
import { StatementCache } from '../../../src/adapters/pg/statements/cache.js';
import { SeenStatements } from '../../../src/adapters/pg/statements/seen.js';
import { ScriptedServer } from './server.js';

const FORMS = {
  simple: (id) => ({ text: `select '${id}'` }),
  'with values': (id) => ({ text: 'select $1', values: [id] }),
  named: (id) => ({ name: 'echo', text: 'select $1::text', values: [id] }),
  unsendable: () => ({ text: 'select $1', values: [{ toPostgres: () => JSON.parse('{') }] }),
  cursor: (id) => new Cursor(`select '${id}'`),
  'a BEGIN': () => ({ text: 'begin' }),
  'a BEGIN in pages': () => ({ text: 'begin', rows: 1 }),
};

const weighted = (choices) => fc.oneof(...choices.map(([weight, arbitrary]) => ({ weight, arbitrary })));
const moveOf = (kind, members = {}) => fc.record({ kind: fc.constant(kind), ...members });
const call = {
  form: fc.constantFrom('simple', 'with values', 'with values', 'with values', ...Object.keys(FORMS)),
  timeoutMs: fc.constantFrom(0, 0, 0, 50),
  tenant: fc.constantFrom(undefined, undefined, undefined, 't1', 't2'),
};
const move = weighted([
  [12, moveOf('query', call)],
  [2, moveOf('batch', { size: fc.integer({ min: 2, max: 4 }), timeoutMs: call.timeoutMs })],
  [16, moveOf('work')],
  [8, moveOf('deliver', { count: fc.constantFrom(1, 2, Infinity) })],
  [6, moveOf('catch up')],
  [4, moveOf('abort', { which: fc.constantFrom(0, 0, 0, 1) })],
  [5, moveOf('cancel arrives')],
  [4, moveOf('time', { ms: fc.constantFrom(60, 110, 110, 2100) })],
  [3, moveOf('fault', { what: fc.constantFrom('begin', 'begin', 'setting', 'bind', 'run') })],
  [4, moveOf('transaction', { end: fc.constantFrom('commit', 'rollback') })],
  [1, moveOf('ping')],
  [1, fc.oneof(moveOf('cancel strays'), moveOf('cut', { isFatal: fc.boolean() }), moveOf('close'))],
]);

export const scripts = fc.record({
  pipeline: fc.constantFrom(false, false, true),
  prepares: fc.boolean(),
  queryTimeoutMs: fc.constantFrom(0, 0, 100),
  moves: fc.array(move, { minLength: 10, maxLength: 50, size: 'max' }),
});

const turn = async () => void (await new Promise(setImmediate), await new Promise(setImmediate));

export async function play({ pipeline, prepares, queryTimeoutMs, moves }, onTransition) {
  const server = new ScriptedServer();
  const adapter = pgAdapter(
    { user: 'app', stream: server.open, pipeline, keepAlive: false },
    { queryTimeoutMs },
  );
  let [client, tenant, closed, transaction] = [];
  /** Closing cancels whatever is running, so only the cancels before that are judged. */
  let cancelled;
  function close() {
    cancelled ??= [...server.cancelled];
    closed = adapter.disconnect(client);
  }
  const link = { signal: new AbortController().signal, broken: close, settings: () => tenant };
  client = (await adapter.connect(link)).on('error', () => {});
  const { queue, session } = conversationOf(client);
  // The server here cannot say what lies on the way to it.
  if (prepares) session.cache = new StatementCache(session, new SeenStatements(2), false);
  queue.actor.observer = (_, transition) => onTransition(transition);
  const calls = [];

  function query({ form, timeoutMs, tenant: wanted }, isBatched = false) {
    if (form.startsWith('a BEGIN') && transaction) return;
    const controller = new AbortController();
    const made = {
      id: `q${calls.length}`,
      form,
      controller,
      wanted,
      isBatched,
      outcomes: [],
      transaction,
      closed,
    };
    calls.push(made);
    const config = Object.assign(FORMS[form](made.id), { query_timeout: timeoutMs });
    if (!isBatched) config.signal = controller.signal;
    tenant = wanted && new Map([['app.tenant', wanted]]);
    const told = (error, rows) => made.outcomes.push({ error, rows, closed });
    if (form === 'cursor') client.query(config).read(5, told);
    else client.query(config, (error, result) => told(error, result?.rows));
    tenant = undefined;
  }

  const perform = {
    query,
    batch({ size, timeoutMs }) {
      if (adapter.isDirty(client) || !isAtRest(client)) return;
      beginBatch(client);
      for (let index = 0; index < size; index++)
        query({ form: index === 2 ? 'named' : 'with values', timeoutMs }, true);
      sendBatch(client);
    },
    work: () => server.work(),
    deliver: ({ count }) => server.deliver(count),
    'catch up'() {
      while (server.running || server.inbox.length > 0) server.work();
      server.deliver();
    },
    abort: ({ which }) => calls.filter(({ outcomes }) => outcomes.length === 0)[which]?.controller.abort(),
    'cancel arrives': () => server.cancelArrives(),
    'cancel strays': () => server.cancelStrays(),
    time: ({ ms }) => vi.advanceTimersByTime(ms),
    fault: ({ what }) => (server.fault = what),
    cut: (how) => server.cut(how),
    close,
    ping: () => void adapter.ping(client).catch(() => {}),
    async transaction({ end }) {
      const { transactions } = adapter;
      if (transaction) {
        // As the pool does, this rolls back after a commit that has not succeeded.
        const ending = async () => (end === 'commit' && (await transactions.commit(client))) || undefined;
        const rollBack = (hasCommitted) => hasCommitted || transactions.rollback(client);
        transaction.ending ??= ending()
          .then(rollBack, () => rollBack(false))
          .then(() => (transaction = undefined), close);
      } else if (!adapter.isDirty(client)) {
        await transactions.begin(client, {});
        transaction = {};
      }
    },
  };

  for (const each of moves) {
    if (each.kind === 'query' && transaction?.ending) continue;
    await perform[each.kind](each);
    await turn();
    const isLendable = !closed && !adapter.isDirty(client) && !server.socket.destroyed;
    if (isLendable && each.kind !== 'cut')
      expect([server.isQuiet, server.status], 'a clean connection has nothing under way').toEqual([
        true,
        'I',
      ]);
  }
  for (
    let round = 0;
    round < 200 && !(server.isQuiet && calls.every(({ outcomes }) => outcomes.length));
    round++
  ) {
    server.cancelArrives();
    perform['catch up']();
    await turn();
    if (round % 4 === 3) vi.advanceTimersByTime(600);
  }
  const unsettled = calls.filter(({ outcomes }) => outcomes.length === 0).map(({ id }) => id);
  close();
  for (let round = 0; round < 3; round++) await turn().then(() => vi.advanceTimersByTime(3000));
  return { server, cancelled, calls, unsettled, mayTimeOut: queryTimeoutMs > 0 };
}
