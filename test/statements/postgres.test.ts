import Cursor from 'pg-cursor';
import { from as copyFrom } from 'pg-copy-streams';
import { describe, expect, onTestFinished, test } from 'vitest';
import { Pool } from '../../src/integrations/pg-pool/index.js';
import { postgres } from '../adapters/databases/postgres.js';
import { failureOf, poolOf, useDatabase } from '../adapters/support.js';
import { guarded, preventingWrites, READ_ONLY } from './preventing-writes.js';

const server = useDatabase(postgres);

function dropIn() {
  const pool = new Pool({ connectionString: server.url, max: 2 });
  onTestFinished(() => pool.leasehold.close({ timeoutMs: 100 }));
  return pool;
}

describe('preventing writes', () => {
  preventingWrites(postgres, server);

  test('covers callbacks, named queries, cursors and COPY', async () => {
    const pool = poolOf(server.adapter());
    const prevent = guarded(pool);
    const text = "insert into items values ('a') on conflict do nothing returning *";
    await pool.withConnection(async (db) => {
      await db.query({ name: 'add', text });
      for (const query of [{ name: 'add' }, new Cursor(text), copyFrom('copy items from stdin')])
        expect(await prevent(() => failureOf(() => db.query(query)))).toMatchObject(READ_ONLY);
      expect(await prevent(() => new Promise((resolve) => db.query(text, resolve)))).toMatchObject(READ_ONLY);
    });
  });

  test("covers the drop-in's query", async () => {
    const pool = dropIn();
    const prevent = guarded(pool.leasehold);
    await expect(prevent(() => postgres.add(pool, 'no'))).rejects.toMatchObject(READ_ONLY);
    await postgres.add(pool, 'yes');
    expect(await prevent(() => postgres.read(pool))).toEqual(['yes']);
  });
});
