// Query objects that write their own messages, and messages that go behind the pool's back.
import { once } from 'node:events';
import pg from 'pg';
import { from as copyFrom } from 'pg-copy-streams';
import Cursor from 'pg-cursor';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { LeaseEndedError } from '../../../src/index.js';
import { pgAdapter } from '../../../src/integrations/pg-pool/index.js';
import { behindView } from '../../../src/views/index.js';
import {
  CAN_PIPELINE,
  countOf,
  isKeptAfter,
  kill,
  next,
  pidOf,
  poolOn,
  series,
  server,
  useServer,
  valueOf,
} from './setup.js';
import { handMade, stopTimers, tap } from './wire.js';

useServer('create table notes (text text)');

const ignore = () => {};
const refusal = new Error('Not today.');
const ARGUMENTS = { parse: { text: 'select 1' }, describe: { type: 'P' }, close: { type: 'P' }, query: '' };
/** Sends the messages that are named. */
const sending = (names) => (connection) => {
  for (const name of names.split(' ')) connection[name](ARGUMENTS[name]);
};
const extended = (connection, text, rows?) => {
  connection.parse({ text });
  connection.bind();
  connection.execute({ rows });
};
/** Resolves once the pool has heard such a message. */
const message = (db, name) => new Promise((resolve) => behindView(db).connection.once(name, resolve));

describe('a query object', () => {
  it.each([
    ['parse', 'PS'],
    ['bind', 'BS'],
    ['describe', 'DS'],
    ['execute', 'ES'],
    ['close', 'CS'],
    ['flush', 'H'],
    ['parse sync', 'PS'],
    ['query', 'Q'],
  ])('that gives up after %s has its request ended: %s', async (names, letters) => {
    const query = handMade((connection) => (sending(names)(connection), refusal));
    const isKept = await isKeptAfter(poolOn(), async (db) => {
      const wire = tap(db);
      await db.query(query).over;
      sending('query')(query.connection);
      expect([wire.letters(), await valueOf(db, 'select 7')]).toEqual([letters, 7]);
    });
    expect([query.heard, isKept]).toEqual([[refusal], true]);
  });

  it.each([
    ['close sync', 'CS', ['end'], true],
    ['sync close', 'S', ['end'], true],
    ['query close', 'Q', ['empty', 'end'], true],
    ['sync parse close sync', 'SPCS', ['end'], false],
    ['parse query', 'PSQ', ['empty', 'end'], false],
    ['query query', 'QQ', ['empty', 'empty', 'end'], false],
  ])('that sends %s has %s written, hears %j, and is safe: %s', async (names, letters, heard, isSafe) => {
    const query = handMade(sending(names));
    const isKept = await isKeptAfter(poolOn(), async (db) => {
      const wire = tap(db);
      expect([await db.query(query).over, wire.letters()]).toEqual([heard, letters]);
    });
    expect(isKept).toBe(isSafe);
  });

  it('that has begun a second request is not ended by the answer to its first', async () => {
    const query = handMade(sending('sync parse'));
    const isKept = await isKeptAfter(poolOn(), async (db) => {
      db.query(query);
      await message(db, 'readyForQuery');
      sending('bind execute sync')(query.connection);
      expect(await query.over).toEqual([['1'], 'SELECT 1', 'end']);
    });
    expect(isKept).toBe(false);
  });

  it('that writes bytes of its own is answered, and costs the connection', async () => {
    const query = handMade((connection) => {
      sending('parse')(connection);
      connection.stream.write(Buffer.from('S\0\0\0\x04'));
    });
    const use = async (db) => expect(await db.query(query).over).toEqual(['end']);
    expect(await isKeptAfter(poolOn(), use)).toBe(false);
  });

  it('may go on after a message that pg could not write', async () => {
    const query = handMade((connection) => {
      expect(() => connection.describe({ type: 'P', name: Symbol() })).toThrow(TypeError);
      connection.sync();
    });
    expect(await poolOn().withConnection((db) => db.query(query).over)).toEqual(['end']);
  });

  it("is given one connection throughout, which looks like pg's", async () => {
    const given = [];
    const note = (...args) => given.push(args.at(-1));
    const query = handMade((connection) => connection.query('copy (select 1) to stdout'), {
      handleCopyData: note,
      handleCommandComplete: note,
      handleReadyForQuery: note,
    });
    await poolOn().withConnection((db) => (db.query(query), db.query('select')));
    expect(given.map((each) => each === query.connection)).toEqual([true, true, true]);
    expect(query.connection.constructor).toBe(pg.Connection);
  });

  it('hears the events that it listens to, each in its turn', async () => {
    const query = handMade((connection) => {
      connection.once('readyForQuery', () => query.heard.push('once ready'));
      connection.prependOnceListener('readyForQuery', ({ status }) => query.heard.push(status));
      connection.once('parseComplete', ({ name }) => query.heard.push(name));
      sending('parse sync')(connection);
    });
    await poolOn().withConnection((db) => db.query(query).over);
    await new Promise((resolve) => query.connection.once('readyForQuery', resolve));
    expect(query.heard).toEqual(['parseComplete', 'I', 'end', 'once ready']);
  });

  it('can only tidy up once it has ended', () =>
    poolOn().withConnection(async (db) => {
      const heard = vi.fn();
      const listeners = [() => heard(1), () => heard(2)];
      const query = handMade((connection) => {
        for (const listener of listeners) connection.on('dataRow', listener);
        connection.sync();
      });
      await db.query(query).over;
      const { connection } = query;
      connection.off('dataRow', listeners[0]);
      connection.removeListener('dataRow', listeners[1]);
      connection.on('dataRow', heard);
      const socket = behindView(db).connection.stream;
      socket.pause().cork();
      connection.stream.resume();
      connection.stream.uncork();
      expect([socket.isPaused(), socket.writableCorked]).toEqual([false, 0]);
      const wire = tap(db);
      connection.stream.write(Buffer.from('S\0\0\0\x04'));
      connection.sync();
      expect([wire.letters(), await valueOf(db, 'select 7'), heard.mock.calls]).toEqual(['', 7, []]);
    }));

  it.each([
    ['close', true, [{ type: 'P' }]],
    ['flush', true, []],
    ['once', true, ['other', ignore]],
    ['addListener', true, ['other', ignore]],
    ['bind', false, []],
  ])(
    'that calls %s after its lease, and then ends, saves the connection: %s',
    async (name, isSaved, args) => {
      const pool = poolOn();
      const lease = await pool.checkout();
      const pid = await pidOf(lease.connection);
      const { connection } = lease.connection.query(handMade(sending('parse')));
      stopTimers();
      lease.release();
      connection[name](...args);
      connection.sync();
      expect((await pool.withConnection(pidOf)) === pid).toBe(isSaved);
    },
  );

  it('that shows no text is still a part of the transaction that it comes first in', async () => {
    const query = handMade((connection) => connection.query("insert into notes values ('no text')"));
    const work = (db) => db.query(query).over.then(() => Promise.reject(refusal));
    await expect(poolOn().transaction(work)).rejects.toBe(refusal);
    expect([query.heard, await countOf('no text')]).toEqual([['INSERT 0 1', 'end'], 0]);
  });

  const SET = "select set_config('app.trace', 'behind', false)";

  it.each([
    ['a simple query', (connection) => connection.query(SET)],
    [
      'a statement',
      (connection) => (connection.parse({ text: SET }), sending('bind describe execute sync')(connection)),
    ],
    [
      "onConnect's named statement",
      (connection) => (connection.bind({ statement: 'set' }), sending('describe execute sync')(connection)),
    ],
  ])('that changes the session by %s which it does not show has it wiped', async (_, submit) => {
    const onConnect = (db) => db.query({ name: 'set', text: SET }).then(() => db.query('reset app.trace'));
    const pool = poolOn(pgAdapter(server.url, { resetSession: 'auto' }), { onConnect });
    const query = handMade(submit, { text: 'select' });
    expect(await pool.withConnection((db) => db.query(query).over)).toContainEqual(['behind']);
    expect(await next(pool, 'show app.trace')).toBe('');
  });
});

describe('a query object that is given up', () => {
  it.each([
    ['a query', (connection) => connection.query('select 1'), [['Q', 'select 1', '']]],
    ['a COPY FROM', (connection) => connection.query('copy notes from stdin'), [expect.anything()]],
    ['a Parse', sending('parse'), [expect.anything(), ['C', 'P', ''], ['S', '']]],
    [
      'a portal with no name',
      (connection) => extended(connection, series(3), 1),
      [...Array(3).fill(expect.anything()), ['C', 'P', ''], ['S', '']],
    ],
    [
      'a named portal',
      (connection) => [sending('parse')(connection), connection.bind({ portal: 'p' }), connection.flush()],
      [...Array(3).fill(expect.anything()), ['C', 'Pp', ''], ['S', '']],
    ],
  ])('after %s has what it opened closed, and hears nothing more', async (_, submit, messages) => {
    const controller = new AbortController();
    const query = handMade((connection) => void submit(connection), { signal: controller.signal });
    await poolOn().withConnection(async (db) => {
      stopTimers();
      const wire = tap(db);
      db.query(query);
      controller.abort(refusal);
      expect(wire.messages()).toEqual(messages);
      expect([await valueOf(db, 'select 7'), query.heard]).toEqual([7, [refusal]]);
    });
  });

  it('hears nothing of the loss of its connection', async () => {
    const controller = new AbortController();
    const query = handMade(sending('query'), { signal: controller.signal });
    const { connection: db } = await poolOn().on('error', ignore).checkout();
    db.query(query);
    const behind = db.query('select');
    controller.abort(refusal);
    behindView(db).connection.stream.destroy();
    await expect(behind).rejects.toThrow('Connection terminated');
    expect(query.heard).toEqual([refusal]);
  });

  it('is destroyed if it is a COPY FROM, and the server is told why', () =>
    poolOn().withConnection(async (db) => {
      stopTimers();
      const controller = new AbortController();
      const copy = db.query(Object.assign(copyFrom('copy notes from stdin'), { signal: controller.signal }));
      await new Promise((resolve) => copy.write('given up\n', resolve));
      const wire = tap(db);
      controller.abort(refusal);
      expect([wire.messages(), copy.errored]).toEqual([[['f', refusal.message, '']], refusal]);
      expect([await valueOf(db, 'select 7'), await countOf('given up')]).toEqual([7, 0]);
    }));
});

describe('COPY FROM', () => {
  it('may be fed by a subclass of Query', async () => {
    class Feeding extends pg.Query {
      handleCopyInResponse(connection) {
        connection.sendCopyFromChunk(Buffer.from('fed\n'));
        connection.endCopyFrom();
      }
    }
    const copy = (db) => once(db.query(new Feeding('copy notes from stdin')), 'end');
    expect(await poolOn().withConnection(copy)).toMatchObject([{ command: 'COPY', rowCount: 1 }]);
  });

  it('that fails after its Sync was skipped holds up no later query', async () => {
    const query = handMade(
      (connection) => (extended(connection, 'copy notes from stdin'), connection.sync()),
      {
        handleCopyInResponse: (connection) => connection.sendCopyFail('no data'),
      },
    );
    const use = async (db) =>
      expect([await db.query(query).over, await valueOf(db, 'select 7')]).toMatchObject([
        [{ code: '57014' }],
        7,
      ]);
    expect(await isKeptAfter(poolOn(), use)).toBe(true);
  });

  it.runIf(CAN_PIPELINE)('ahead of another query in a pipeline ends the lease, with the reason', async () => {
    const pool = poolOn(pgAdapter({ ...server.options, pipeline: true })).on('error', ignore);
    const { connection: db } = await pool.checkout();
    await Promise.allSettled([db.query('copy notes from stdin'), db.query('select')]);
    await expect(db.query('select')).rejects.toMatchObject({
      cause: { message: 'COPY FROM STDIN cannot be used with pipeline: true.' },
    });
  });
});

describe('a failure', () => {
  class OwnQuery extends pg.Query {}

  it('to send a value is told once', () =>
    poolOn().withConnection(async (db) => {
      const told = vi.fn();
      db.query(new OwnQuery('select $1', [{ toPostgres: () => JSON.parse('{') }], told));
      await db.query('select');
      expect(told.mock.calls).toEqual([[expect.any(SyntaxError)]]);
    }));

  it.each([
    ['the server', {}],
    ['a timeout', { text: 'select pg_sleep(600)', query_timeout: 1 }],
  ])("by %s is not hushed while its Query's lease lasts", (_, members) =>
    poolOn().withConnection(async (db) => {
      const query = Object.assign(new OwnQuery('select 1/0'), members);
      await new Promise((resolve) => db.query(query, resolve));
      expect(query.listenerCount('error')).toBe(0);
    }),
  );

  it("after the lease is told as the lease's end, and needs no listener", async () => {
    const plain = handMade((connection) => connection.query('select 1/0'));
    const emitter = new pg.Query('select 1/0');
    const told = vi.spyOn(emitter, 'handleError');
    const pool = poolOn();
    const lease = await pool.checkout();
    stopTimers();
    for (const query of [plain, emitter]) lease.connection.query(query);
    lease.release();
    await pool.withConnection(ignore);
    expect(plain.heard).toEqual([expect.any(LeaseEndedError)]);
    expect(told).toHaveReturnedTimes(1);
  });

  it("that is followed by the end of the backend gives the client the server's reason", async () => {
    const { connection: db } = await poolOn().on('error', ignore).checkout();
    const [client, pid] = [behindView(db), await pidOf(db)];
    const failed = once(db.query(new Cursor('selec')), 'error');
    client.connection.stream.cork();
    await failed;
    const [[error]] = await Promise.all([once(client, 'error'), kill(pid)]);
    expect(error.code).toBe('57P01');
  });
});

describe('an answer that nobody has asked for', () => {
  it.each([
    ['no rows', 'listen news', 'readyForQuery'],
    ['no statement', '', 'readyForQuery'],
    ['some of the rows', series(3), 'readyForQuery'],
    ['COPY TO', 'copy (select 1) to stdout', 'readyForQuery'],
    ['COPY FROM', 'copy notes from stdin', 'copyInResponse'],
    ['an error', 'selec', 'errorMessage', 'syntax error at or near "selec"'],
  ])(
    'ends the lease: %s',
    async (_, text, last, why = 'The server answered a request that pg had not made.') => {
      const { connection: db } = await poolOn().on('error', ignore).checkout();
      const { connection } = behindView(db);
      const errors = [];
      connection.on('error', (error) => errors.push(error.message));
      connection.stream.cork();
      connection.parse({ text });
      connection.describe({ type: 'S' });
      connection.bind();
      connection.execute({ rows: 1 });
      connection.sync();
      connection.stream.uncork();
      await message(db, last);
      expect(errors).toEqual([why]);
      await expect(db.query('select')).rejects.toMatchObject({ cause: { message: why } });
    },
  );
});

it.each([refusal, null])("a listener's throw of %s is not swallowed, as under pg", async (thrown) => {
  const { connection: db } = await poolOn().on('error', ignore).checkout();
  const client = behindView(db);
  onTestFinished(() => void client.connection.stream.destroy());
  client.once('notice', () => {
    throw thrown;
  });
  const notice = Buffer.from('N\0\0\0\x09Mhi\0\0');
  const caught = [];
  try {
    client.connection.stream.emit('data', notice);
  } catch (error) {
    caught.push(error);
  }
  expect(caught).toEqual([thrown]);
});
