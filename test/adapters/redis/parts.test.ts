import { EventEmitter } from 'node:events';
import { createClient } from 'redis';
import { afterEach, beforeEach, describe, expect, it, vi } from 'vitest';
import { LastCommand, nameOf } from '../../../src/adapters/redis/activity.js';
import { CommandTable } from '../../../src/adapters/redis/command-table.js';
import { blockingMsOf } from '../../../src/adapters/redis/commands.js';
import { checkMembers } from '../../../src/adapters/redis/driver.js';
import { fenceRules } from '../../../src/adapters/redis/fence-rules.js';
import { QueryLimit } from '../../../src/adapters/redis/query-limit.js';
import { barWrites, liftBar, refusalOf } from '../../../src/adapters/redis/writes.js';
import { TIMED_OUT } from '../support.js';

const turn = () => new Promise(setImmediate);

function awaited() {
  const reply = {};
  reply.promise = new Promise((resolve, reject) => Object.assign(reply, { resolve, reject }));
  return reply;
}

describe('in virtual time', () => {
  beforeEach(() => void vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout', 'performance'] }));
  afterEach(() => void vi.useRealTimers());

  async function pass(ms) {
    await turn();
    vi.advanceTimersByTime(ms);
    for (let round = 0; round < 3; round++) await turn();
  }

  it('the command that is shown is the oldest unanswered one, timed from the reply before it', async () => {
    const last = new LastCommand(() => {});
    const send = (name) => {
      const reply = awaited();
      last.follow([name], reply.promise);
      return reply;
    };
    expect(last.activity).toMatchObject({ statement: undefined, running: false });
    await pass(10);
    const start = performance.now();
    const replies = [send('a')];
    await pass(10);
    replies.push(...['b', 'c', 'd', 'e'].map(send));
    expect(last.activity).toEqual({ statement: 'A', running: true, since: start });
    for (const next of ['B', 'C', 'D', 'E']) {
      replies.shift()[next === 'C' ? 'reject' : 'resolve']();
      await pass(10);
      expect(last.activity).toEqual({ statement: next, running: true, since: performance.now() - 10 });
    }
    replies.shift().resolve();
    await pass(10);
    expect(last.activity).toEqual({ statement: 'E', running: false, since: performance.now() - 10 });
  });

  describe('a limit of 100 ms', () => {
    function limited() {
      const broken = vi.fn();
      const limit = new QueryLimit(100, broken);
      const send = (blockingMs) => {
        const reply = awaited();
        limit.bound(reply.promise, blockingMs).catch((error) => (reply.error = error));
        return reply;
      };
      return { broken, send };
    }

    it.each([
      ['a command', 0, 100, 2000],
      ['a blocking command', 50, 150, 0],
    ])('gives up %s, and then its connection', async (_, blockingMs, limitMs, graceMs) => {
      const { broken, send } = limited();
      const reply = send(blockingMs);
      await pass(limitMs - 1);
      expect(reply.error).toBe(undefined);
      await pass(1);
      expect(reply.error).toMatchObject(TIMED_OUT);
      if (graceMs) {
        await pass(graceMs - 1);
        expect(broken).not.toHaveBeenCalled();
        await pass(1);
      }
      expect(broken.mock.calls).toEqual([[reply.error]]);
    });

    it.each([0, 100])('leaves no timer after an answer at %i ms', async (ms) => {
      const reply = limited().send(0);
      await pass(ms);
      reply.resolve();
      await turn();
      expect(vi.getTimerCount()).toBe(0);
    });

    it('does not hold a command back for an ordinary one before it', async () => {
      const { send } = limited();
      const replies = [send(0), send(0)];
      await pass(100);
      expect(replies.map(({ error }) => error)).toMatchObject([TIMED_OUT, TIMED_OUT]);
    });

    it('times a command from the answer to the last blocking one before it', async () => {
      const { send } = limited();
      const [first, second] = [send(Infinity), send(Infinity)];
      first.resolve();
      await turn();
      const behind = send(0);
      await pass(2 ** 31);
      expect([second.error, behind.error]).toEqual([undefined, undefined]);
      second.resolve();
      await pass(100);
      expect(behind.error).toMatchObject(TIMED_OUT);
    });

    it('does not time a command that was withdrawn behind a blocking one', async () => {
      const { send } = limited();
      const blocking = send(Infinity);
      send(0).reject(new Error('Withdrawn.'));
      await turn();
      blocking.resolve();
      await turn();
      expect(vi.getTimerCount()).toBe(0);
    });

    it('starts at once when no blocking command is left', async () => {
      const { send } = limited();
      send(50).resolve();
      await turn();
      send(0);
      expect(vi.getTimerCount()).toBe(1);
    });
  });
});

it("only what looks like a command's name is shown", () => {
  const names = ['x', 'json.get', 'restore-asking', 'a'.repeat(40)];
  expect(names.map(nameOf)).toEqual(names.map((name) => name.toUpperCase()));
  expect(['1a', 'set a', '', 'a'.repeat(41)].filter(nameOf)).toEqual([]);
});

it.each([
  ['XREAD BLOCK 5 STREAMS a $', 5],
  ['XREADGROUP GROUP a b NOACK BLOCK 5 STREAMS a >', 5],
  ['TS.READ a block BLOCK 5 1', 5],
])('the time of %s is found among its options', (line, ms) => {
  expect(blockingMsOf(line.split(' '))).toBe(ms);
});

it("a second connection waits for the answer to the first one's COMMAND", async () => {
  const [table, reply] = [new CommandTable(), awaited()];
  const client = { sendCommand: () => reply.promise };
  void table.learn(client);
  const known = Promise.resolve(table.learn(client)).then(() => table.flagsOf(['get']));
  await turn();
  reply.resolve([['get', 2, ['readonly']]]);
  expect(await known).toEqual(['readonly']);
});

describe('where writes are prevented and the server has said nothing', () => {
  function refusal(line) {
    barWrites();
    try {
      return refusalOf([Array.isArray(line) ? line : line.split(' ')], new CommandTable());
    } finally {
      liftBar();
    }
  }

  it('a read of each family passes', () => {
    const reads = `ARLEN,GEOPOS,HLEN,LLEN,SCARD,VCARD,XLEN,ZCARD,BLESS get,FUNCTION stats,BF.CARD,CF.COUNT,CMS.INFO,
      FT.SEARCH,JSON.GET,TDIGEST.MAX,TOPK.LIST,TS.GET,TIMESERIES.REFRESHCLUSTER,TIME,SORT a BY stores,GEORADIUS a,
      GEORADIUSBYMEMBER a`;
    expect(reads.split(/,\s*/).filter(refusal)).toEqual([]);
  });

  it.each([
    ['resort a', 'RESORT'],
    ['sorted a', 'SORTED'],
    [['set key secret'], 'command'],
  ])('%j is refused, with the fix', (line, name) => {
    expect(refusal(line).message).toBe(
      `This ${name} was not sent, because the connection is read-only here: its pool is a replica, or the call ` +
        'was made in connectedTo({ preventWrites: true }). Send it to the pool that writes. For a script that only ' +
        'reads, use EVAL_RO or FCALL_RO.',
    );
  });
});

it.each([
  [
    'a client',
    new EventEmitter(),
    'sendCommand subscribe unsubscribe pSubscribe SUNSUBSCRIBE extendPubSubListeners QUIT close disconnect',
    'resubscribe closed next',
  ],
  ['anything else', {}, 'execTyped execAsPipelineTyped next return throw', 'arNext nextId close'],
])('a late call on %s rejects only if the driver would give a promise', (_, target, promising, others) => {
  const names = `${promising} ${others}`.split(' ');
  expect(names.filter((name) => fenceRules.refusal(target, name) === 'reject').join(' ')).toBe(promising);
});

it('replies are not fenced, and the kind of other objects is left open', () => {
  const replies = [{}, Object.create(null), new (class Verbatim extends String {})('a')];
  expect(replies.map(fenceRules.reachesSocket)).toEqual([false, false, false]);
  expect(fenceRules.reachesSocket(new (class Multi {})())).toBe(undefined);
  expect(fenceRules.reachesSocket(new EventEmitter())).toBe(true);
});

it.each(['client.isWatching', 'queue.reset', 'cache.invalidate'])(
  'a driver without %s is refused, with the fix',
  (member) => {
    const client = createClient({ RESP: 3, clientSideCache: {} });
    const [holder, key] = member.split('.');
    const holders = { client, queue: client._getQueue(), cache: client.clientSideCache };
    Object.defineProperty(holders[holder], key, { value: undefined });
    expect(() => checkMembers(client)).toThrow(
      `, ${member} is missing or works in another way, so a dirty connection could not be told from a clean one. ` +
        'Install redis 5.12 or later. If yours is, update leasehold, or go back to the version of redis that worked.',
    );
  },
);
