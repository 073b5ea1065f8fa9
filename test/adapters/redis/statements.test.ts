import { createRequire } from 'node:module';
import { describe, expect, test, vi } from 'vitest';
import { redisAdapter } from '../../../src/adapters/redis/index.js';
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
