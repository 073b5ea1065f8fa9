import { createRequire } from 'node:module';
import { ErrorReply } from 'redis';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { CommandTable } from '../../../src/adapters/redis/command-table.js';
import { effectOf } from '../../../src/adapters/redis/commands.js';
import { redisAdapter } from '../../../src/adapters/redis/index.js';
import { barWrites, liftBar, refusalOf } from '../../../src/adapters/redis/writes.js';
import { createPool, createRegistry } from '../../../src/index.js';
import { redis } from '../databases/redis.js';
import { poolOf, useDatabase } from '../support.js';
import { hasServer } from '../../support/programs.js';
import { preventingWrites, READ_ONLY } from '../conformance/preventing-writes.js';

/** The flags of each command, in the table that node-redis has had since version 6. */
function driverTable() {
  try {
    const path = '@redis/client/dist/lib/command-metadata/command-metadata-data.js';
    return Object.entries(createRequire(import.meta.url)(path).COMMAND_METADATA).flatMap(
      ([module, commands]) =>
        Object.entries(commands).flatMap(([name, { flags, subcommands = {} }]) => {
          const first = module === 'std' ? name : `${module}.${name}`;
          return [
            [[first], flags],
            ...Object.entries(subcommands).map(([sub, { flags }]) => [[first, sub], flags]),
          ];
        }),
    );
  } catch {
    return undefined;
  }
}

const isRefused = async (db, command) =>
  (await db.sendCommand(command).catch((error) => error))?.name === 'ReadOnlyError';

describe.runIf(hasServer('redis-server'))('on Redis', () => {
  const server = useDatabase(redis);
  preventingWrites(redis, server);

  test('a batch with a write in it is refused whole', async () => {
    await poolOf(server.adapter(), { replica: true }).withConnection(async (db) => {
      await expect(db.multi().get('a').set('a', '1').exec()).rejects.toMatchObject(READ_ONLY);
      await expect(db.multi().set('a', '1').execAsPipeline()).rejects.toMatchObject(READ_ONLY);
      await expect(db.json.set('a', '$', 1)).rejects.toMatchObject(READ_ONLY);
      await expect(db.sortStore('a', 'b')).rejects.toMatchObject(READ_ONLY);
      expect(await db.multi().get('a').sort('a').exec()).toEqual([null, []]);
    });
  });

  test('nothing of a refused batch is sent', async () => {
    await poolOf(server.adapter(), { replica: true }).withConnection(async (db) => {
      await server.admin('CONFIG', 'RESETSTAT');
      for (const client of [db, db.withTypeMapping({})])
        for (const exec of ['exec', 'execAsPipeline'])
          await expect(client.multi().publish('a', 'b').set('a', '1')[exec]()).rejects.toMatchObject(
            READ_ONLY,
          );
      await db.ping();
      expect(await server.admin('INFO', 'commandstats')).not.toMatch(/publish|multi/);
    });
  });

  test('a command that nobody knows is a write, and a read that this server lacks is none', async () => {
    await poolOf(server.adapter(), { replica: true }).withConnection(async (db) => {
      const names = ['INCREX', 'DELIFEQ', 'NEXT.YEAR', 'EVAL', 'TDIGEST.BYRANK', 'TS.RANGE', 'ECHO'];
      const refused = await Promise.all(names.map((name) => isRefused(db, [name, 'key'])));
      expect(refused).toEqual([true, true, true, true, false, false, false]);
      expect((await db.sendCommand(['SET key hunter2']).catch((error) => error)).message).not.toMatch(
        /hunter2/i,
      );
    });
  });

  test("a command that only the server knows is judged by the server's flags", async () => {
    await server.admin('ACL', 'SETUSER', 'unasking', 'on', '>unasking-secret', '+ping');
    const verdicts = ['app', 'unasking'].map((user) =>
      poolOf(redisAdapter(server.url.replaceAll('app', user)), { replica: true }).withConnection((db) =>
        isRefused(db, ['XGROUP', 'HELP']),
      ),
    );
    expect(await Promise.all(verdicts)).toEqual([false, true]);
  });

  test.runIf(driverTable())(
    "commands are refused as the driver's table flags them, for a user without COMMAND",
    async () => {
      await server.admin('ACL', 'SETUSER', 'blind', 'on', '>blind-secret', '+ping');
      const pool = poolOf(redisAdapter(server.url.replaceAll('app', 'blind')), { replica: true });
      await pool.withConnection(async (db) => {
        const flagged = driverTable().filter(
          ([, flags]) => flags?.includes('write') || flags?.includes('readonly'),
        );
        const refused = await Promise.all(
          flagged.map(([command]) => isRefused(db, [...command, 'key', 'store'])),
        );
        expect(flagged.length).toBeGreaterThan(300);
        expect(flagged.filter(([, flags], index) => refused[index] !== flags.includes('write'))).toEqual([]);
      });
    },
  );

  test('commands are refused as the server flags them', async () => {
    const commands = await server.admin('COMMAND');
    await poolOf(server.adapter(), { replica: true }).withConnection(async (db) => {
      const wrong = [];
      for (const [name, , flags] of commands) {
        const [writes, reads] = ['write', 'readonly'].map((flag) => [...flags].includes(flag));
        if (!writes && !reads) continue;
        const error = await db.sendCommand([name, 'key', 'store']).catch((error) => error);
        if ((error?.name === 'ReadOnlyError') !== writes) wrong.push(name);
      }
      expect(commands.length).toBeGreaterThan(100);
      expect(wrong).toEqual([]);
    });
  });
});

test('a pool whose adapter cannot tell a write warns once, when writes are first prevented', () => {
  const warn = vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
  const adapter = { connect: () => ({}), disconnect() {} };
  const registry = createRegistry();
  registry.establish({ adapter });
  registry.connectedTo({ role: 'reading' }, () => {});
  expect(warn).toHaveBeenCalledTimes(0);
  for (const round of [1, 2]) registry.connectedTo({ preventWrites: true }, () => round);
  createPool({ adapter, replica: true });
  expect(warn.mock.calls.map(([, { code }]) => code)).toEqual(
    Array(2).fill('LEASEHOLD_WRITES_NOT_PREVENTED'),
  );
  warn.mockRestore();
});

test.each([
  ['SCRIPT DEBUG YES', 'set-for-good'],
  ['script load a', undefined],
  ['HIMPORT PREPARE a', 'set-for-good'],
  ['HIMPORT SET a', undefined],
  ['client setname a', 'set'],
  ['CLIENT CACHING YES', 'set'],
  ['CLIENT TRACKING ON', 'track'],
  ['CLIENT NO-EVICT ON', 'set-for-good'],
  ['CLIENT SETINFO a', 'set-for-good'],
  ['CLIENT IDLE', 'set-for-good'],
  ['CLIENT INFO', undefined],
  ['HELLO', undefined],
  ['HELLO 2', 'log-in'],
  ['ASKING', 'set'],
  ['REPLCONF a', 'set-for-good'],
  ['UNWATCH', 'unwatch'],
])('%s has the effect %s on its connection', (line, effect) => {
  expect(effectOf(line.split(' '))).toBe(effect);
});

describe("the server's table of commands", () => {
  const answering = (...replies) => ({
    sendCommand: vi.fn(async () =>
      ((reply) => (reply instanceof Error ? Promise.reject(reply) : reply))(replies.shift()),
    ),
  });
  const group = (name, ...members) => Object.assign([name, -2, []], { 9: members });

  test('is asked for once a minute, and replaces the last', async () => {
    vi.useFakeTimers();
    onTestFinished(() => void vi.useRealTimers());
    const table = new CommandTable();
    const client = answering([group('a', ['a|b', 2, ['write']]), ['old', 1, []]], [group('a')]);
    const flags = () => [['A', 'b'], ['old']].map((command) => table.flagsOf(command));
    await Promise.race([table.learn(client), table.learn(client)]);
    vi.advanceTimersByTime(59_999);
    await table.learn(client);
    expect(flags()).toEqual([['write'], []]);
    vi.advanceTimersByTime(1);
    await table.learn(client);
    expect(flags()).toEqual([[], undefined]);
  });

  test.each([
    [new Error('Socket closed'), 2],
    [new ErrorReply('LOADING the data'), 2],
    [new ErrorReply('NOPERM BUSY'), 1],
  ])('after %s has been asked for %i times by the next connect', async (error, count) => {
    const [table, client] = [new CommandTable(), answering(error, [])];
    for (const each of [client, client]) await table.learn(each);
    expect(client.sendCommand).toHaveBeenCalledTimes(count);
  });

  test("decides for a module's command, unless a list knows it", async () => {
    const table = new CommandTable();
    const commands = {
      'm.read': ['module', 'readonly'],
      'm.any': ['module'],
      'm.keys': ['movablekeys'],
      admin: [],
    };
    await table.learn(answering(Object.entries(commands).map(([name, flags]) => [name, 1, flags])));
    const lines = [
      ...Object.keys(commands),
      'function list',
      'function load',
      'sort store',
      'sort a restore',
      'georadius a storedist',
    ];
    barWrites();
    const refused = lines.filter((line) => refusalOf([line.split(' ')], table));
    liftBar();
    expect(refused).toEqual(['m.any', 'm.keys', 'function load', 'georadius a storedist']);
  });
});
