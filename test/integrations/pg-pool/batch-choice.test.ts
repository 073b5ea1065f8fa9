// When `batchQueries` makes a batch. The clock is virtual, so a read takes just as long as a test says.
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import pg from 'pg';
import { beforeEach, describe, expect, it, onTestFinished, vi } from 'vitest';
import { behindView } from '../../../src/views/index.js';
import { tapWrites } from '../../adapters/pg/speed/setup.js';
import { CAN_PIPELINE, kill, open, pidOf, server, times, useServer, valueOf } from './setup.js';
import { useVirtualTime } from './virtual-time.js';

useServer('create table locked ()');
// With a real Date, the pool would take a slow machine for a frozen process, and age its clients.
beforeEach(() => useVirtualTime());

const READ = 'select $1::int as n';

/** Waits without moving the clock. */
async function untilTrue(check) {
  const deadline = process.uptime() + 20;
  while (!check() && process.uptime() < deadline) await new Promise(setImmediate);
  expect(check()).toBe(true);
}

/** Stands before the server. It keeps back each trial of a batch in `trials`, unless it `passesTrials`. */
async function startPooler({ roundTripMs = 0, passesTrials = true } = {}) {
  const [trials, clients] = [[], new Set()];
  const pooler = createServer({ noDelay: true }, (client) => {
    const upstream = connect({ port: server.port, host: '127.0.0.1', noDelay: true });
    clients.add(client);
    client.on('data', (bytes) => {
      const pass = () => upstream.write(bytes);
      if (bytes.includes('-- ping')) vi.advanceTimersByTime(roundTripMs);
      const isTrial = bytes.includes('pg_catalog.pg_sleep');
      if (isTrial) trials.push({ pass, hangUp: () => client.destroy() });
      if (passesTrials || !isTrial) pass();
    });
    client.on('error', () => {}).on('close', () => (clients.delete(client), upstream.destroy()));
    upstream.on('error', () => {}).pipe(client);
  });
  await once(pooler.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void (clients.forEach((each) => each.destroy()), pooler.close()));
  return { port: pooler.address().port, trials, clients };
}

function batching({ leasehold, ...options } = {}) {
  const pool = open({ max: 1, ...options, leasehold: { batchQueries: true, ...leasehold } });
  const writes = [];
  pool.on('connect', (client) => tapWrites(client, writes));
  const readWith = (parse) => pool.query({ text: READ, values: [1], types: { getTypeParser: () => parse } });
  const read = (ms = 0) => readWith(() => vi.advanceTimersByTime(ms));
  /** How many requests each write held while `work` ran. */
  async function requestsOf(work) {
    writes.length = 0;
    await work();
    return writes.map((letters) => letters.replace(/[^SQ]/g, '').length).filter(Boolean);
  }
  return {
    pool,
    read,
    readWith,
    requestsOf,
    async learn(durations = [0, 0, 0]) {
      for (const ms of durations) await read(ms);
    },
    isBatching: async () => Math.max(...(await requestsOf(() => times(8, () => read())))) > 1,
  };
}

function watchWarnings() {
  const emitted = vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
  onTestFinished(() => emitted.mockRestore());
  return emitted.mock.calls;
}
const KIND = { type: 'LeaseholdWarning', code: 'LEASEHOLD_BATCH_QUERIES' };

describe.runIf(CAN_PIPELINE)('a read is quick', () => {
  it.each([
    [[0, 0], false],
    [[9, 9, 9], true],
    [[10, 10, 10], false],
    [[27, 0, 0], true],
    [[0, 0, 27], true],
    [[33, 0, 0], false],
  ])('after runs of %j ms: %s', async (durations, isQuick) => {
    const { learn, isBatching } = batching();
    await learn(durations);
    expect(await isBatching()).toBe(isQuick);
  });

  it.each([
    [79, true],
    [80, false],
  ])('after many instant runs and one of %i ms: %s', async (ms, isQuick) => {
    const { learn, isBatching } = batching();
    await learn([...Array(20).fill(0), ms]);
    expect(await isBatching()).toBe(isQuick);
  });

  it.each([
    [[29, 29, 29], [], true],
    [[30, 30, 30], [], false],
    [[20, 20, 20], [45, 20], true],
    [[20, 20, 20], [50, 25], false],
  ])(
    'with a round trip of 20 ms, after runs of %j ms and a batch of %j: %s',
    async (alone, together, isQuick) => {
      const { port } = await startPooler({ roundTripMs: 20 });
      const { learn, read, isBatching } = batching({ port });
      await learn(alone);
      await Promise.all(together.map(read));
      expect(await isBatching()).toBe(isQuick);
    },
  );
});

describe.runIf(CAN_PIPELINE)('a batch', () => {
  it('holds its connection until its last read is answered', async () => {
    const { pool, learn, readWith } = batching();
    await learn();
    const busy = [];
    await times(3, () => readWith(() => busy.push(pool.leasehold.stat().busy)));
    expect([busy, pool.idleCount]).toEqual([[1, 1, 1], 1]);
  });

  it('is of an even share each time', async () => {
    const { pool, learn, read, requestsOf } = batching({ max: 2 });
    await learn();
    for (let round = 0; round < 3; round++) {
      const held = await times(2, () => pool.connect());
      const reads = times(12, () => read());
      expect(await requestsOf(() => (held.forEach((client) => client.release()), reads))).toEqual([6, 6]);
    }
  });

  it.each([
    ['values that are no array', [READ, 'a'], 'Query values must be an array'],
    ['options whose values are no array', [{ text: READ, values: 'a' }], 'Query values must be an array'],
    ['null', [null], 'Client was passed a null or undefined query'],
  ])('ends before a call with %s', async (_, args, message) => {
    const { pool, learn, read, requestsOf } = batching();
    await learn();
    const work = () =>
      Promise.all([read(), read(), expect(pool.query(...args)).rejects.toThrow(message), read(), read()]);
    expect((await requestsOf(work)).filter((count) => count > 1)).toEqual([2, 2]);
  });

  it('goes out without a read that a patch of the client throws at', async () => {
    const { pool, learn } = batching();
    pool.on('connect', (client) => {
      const query = client.query.bind(client);
      client.query = (...args) => (args[1]?.[0] === 2 ? expect.fail('not two') : query(...args));
    });
    await learn();
    const outcomes = await times(4, (n) => valueOf(pool, READ, [n]).catch(({ message }) => message));
    expect([outcomes, pool.idleCount]).toEqual([[0, 1, 'not two', 3], 1]);
  });

  it.each(['onCheckout', 'onCheckin'])('is not made where there is an %s', async (hook) => {
    const { learn, isBatching } = batching({ leasehold: { [hook]: () => {} } });
    await learn();
    expect(await isBatching()).toBe(false);
  });

  it('is not made where pool.connect is replaced, and a warning says so', async () => {
    const warnings = watchWarnings();
    const { pool, learn, isBatching } = batching();
    await learn();
    pool.connect = pool.connect.bind(pool);
    expect(await isBatching()).toBe(false);
    expect(warnings).toEqual([
      [
        'batchQueries has no effect while pool.connect is replaced, as a tracer does, or the pool has an "acquire" or "release" listener: these expect a client for each query.',
        KIND,
      ],
    ]);
  });
});

describe.runIf(CAN_PIPELINE)('while brief batches follow one another', () => {
  /** Of four connections, one has a batch that a lock keeps under way, and three are free after a batch of `ms`. */
  async function underLoad({ ms = 0, stuckReads = 5 } = {}) {
    const tools = batching({ max: 4 });
    const { pool, learn, read } = tools;
    const readLocked = () => pool.query('select from locked');
    await learn();
    for (let run = 0; run < 3; run++) await readLocked();
    const locker = new pg.Client(server.options);
    await locker.connect();
    onTestFinished(() => locker.end());
    await locker.query('begin; lock locked');
    const [first, second, ...others] = await times(4, () => pool.connect());
    const stuck = times(stuckReads, readLocked);
    // A write ends that batch.
    const write = pool.query('notify nobody');
    const brief = times(15, (n) => read(n === 14 ? ms : 0));
    first.release();
    await new Promise(setImmediate);
    second.release();
    await Promise.all([write, brief]);
    for (const client of others) client.release();
    const unlock = () => locker.query('commit').then(() => stuck);
    onTestFinished(unlock);
    return {
      ...tools,
      unlock,
      requestsOfReads: (count) => tools.requestsOf(() => times(count, () => read())),
    };
  }

  it.each([
    [1, [1]],
    [3, [3]],
    [20, [13, 7]],
  ])('%i reads of one turn go out as %j, and every connection comes back', async (count, requests) => {
    const { pool, requestsOfReads } = await underLoad();
    expect([await requestsOfReads(count), pool.idleCount]).toEqual([requests, 3]);
  });

  it.each([
    ['the last one took 1 ms', { ms: 1 }, [3]],
    ['the last one took 2 ms', { ms: 2 }, [1, 1, 1]],
    ['fewer reads are taken along than there are connections', { stuckReads: 4 }, [1, 1, 1]],
  ])('and %s (%j), three reads go out as %j', async (_, load, requests) => {
    const { requestsOfReads } = await underLoad(load);
    expect(await requestsOfReads(3)).toEqual(requests);
  });

  it('a burst that comes after the last of them gets every connection', async () => {
    const { requestsOfReads, unlock } = await underLoad();
    await unlock();
    expect(await requestsOfReads(20)).toEqual([5, 5, 5, 5]);
  });

  it('reads keep their order, answers and settings', async () => {
    const { pool, requestsOf } = await underLoad();
    const text = "select current_setting('app.tenant') as tenant";
    const answers = [];
    const ask = (n) =>
      pool.withSettings({ 'app.tenant': `t${n}` }, async () => answers.push(await valueOf(pool, text)));
    for (let run = 0; run < 3; run++) await ask(run);
    answers.length = 0;
    expect([await requestsOf(() => times(4, ask)), answers]).toEqual([[4], ['t0', 't1', 't2', 't3']]);
  });

  it('a write is not held back', async () => {
    const { pool, read, requestsOf } = await underLoad();
    const work = () => Promise.all([read(), pool.query('notify nobody'), read()]);
    expect(await requestsOf(work)).toEqual([1, 2]);
  });

  it('reads that lose their connections while they are held back are still answered, and sent once', async () => {
    const { pool, requestsOf } = await underLoad();
    const free = await times(3, () => pool.connect());
    const sockets = free.map((client) => behindView(client).connection);
    for (const client of free) client.release();
    const answers = [];
    const requests = await requestsOf(async () => {
      const reads = times(3, (n) => valueOf(pool, READ, [n]));
      await null;
      expect(pool.leasehold.stat().busy).toBe(4);
      for (const socket of sockets) socket.emit('error', new Error('lost'));
      answers.push(...(await reads));
    });
    expect([answers, requests.reduce((a, b) => a + b)]).toEqual([[0, 1, 2], 3]);
  });

  it('end() waits for the reads that are held back', async () => {
    const { pool, unlock } = await underLoad();
    const [answers] = await Promise.all([times(2, (n) => valueOf(pool, READ, [n])), pool.end(), unlock()]);
    expect(answers).toEqual([0, 1]);
  });
});

describe.runIf(CAN_PIPELINE)('the trial of a batch', () => {
  const TURNED_OFF = [
    'batchQueries is turned off, because a pooler on the way to the server did not answer a batch.',
    KIND,
  ];

  it('is made on the first connection only', async () => {
    const { port, trials } = await startPooler();
    const { learn } = batching({ port, maxUses: 1 });
    await learn();
    expect(trials).toHaveLength(1);
  });

  it('leaves a client whose loss is reported', async () => {
    const { pool } = batching();
    const failed = once(pool, 'error');
    await kill(await pidOf(pool));
    expect([(await failed)[0].code, pool.totalCount]).toEqual(['57P01', 0]);
  });

  it('may take a second and four round trips', async () => {
    const { port, trials } = await startPooler({ roundTripMs: 100, passesTrials: false });
    const { learn, isBatching } = batching({ port });
    const learnt = learn();
    await untilTrue(() => trials.length === 1);
    await vi.advanceTimersByTimeAsync(1399);
    await new Promise(setImmediate);
    trials[0].pass();
    await learnt;
    expect(await isBatching()).toBe(true);
  });

  it.each([
    ['is not answered', () => vi.advanceTimersByTimeAsync(1000)],
    ['has the pooler hang up', (trial) => trial.hangUp()],
  ])('that %s costs only its own socket, and turns batches off for good', async (_, fail) => {
    const warnings = watchWarnings();
    const { port, trials, clients } = await startPooler({ passesTrials: false });
    const log = vi.fn();
    const { pool, learn, isBatching } = batching({ port, log });
    const learnt = learn();
    await untilTrue(() => trials.length === 1);
    await fail(trials[0]);
    await learnt;
    await untilTrue(() => clients.size === 1);
    expect([await isBatching(), log.mock.calls]).toEqual([false, [['client connected']]]);
    (await pool.connect()).release(true);
    await learn();
    expect([await isBatching(), trials.length, warnings]).toEqual([false, 1, [TURNED_OFF]]);
  });

  it('that fails outweighs one that passed, even for the reads that wait already', async () => {
    const warnings = watchWarnings();
    const { port, trials } = await startPooler({ passesTrials: false });
    const { pool, learn, read, requestsOf, isBatching } = batching({ port, max: 2 });
    const first = times(2, () => read());
    await untilTrue(() => trials.length === 2);
    trials[0].pass();
    await first;
    await learn();
    // The second connection is still on its way, and will take its share.
    expect(await isBatching()).toBe(false);
    const held = await pool.connect();
    const reads = times(4, () => read());
    expect(await requestsOf(() => (trials[1].hangUp(), reads))).toEqual([1, 1, 1, 1]);
    expect(warnings).toEqual([TURNED_OFF]);
    held.release();
  });
});
