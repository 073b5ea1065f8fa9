import { describe, expect, test, vi } from 'vitest';
import { createPool, createRegistry } from '../../../src/index.js';
import { redis } from '../databases/redis.js';
import { poolOf, useDatabase } from '../support.js';
import { hasServer } from '../../support/programs.js';
import { preventingWrites, READ_ONLY } from '../conformance/preventing-writes.js';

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
