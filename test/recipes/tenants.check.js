// Runs docs/guides/tenants.md under Kysely.
import assert from 'node:assert/strict';
import fs from 'node:fs';
import { test } from 'node:test';
import { Kysely, PostgresDialect, sql } from 'kysely';
import { load, newDatabase, rowsIn } from './setup.js';

function kyselyOn(t, pool) {
  t.after(() => pool.end());
  return new Kysely({ dialect: new PostgresDialect({ pool }) });
}

test('tenants', async (t) => {
  const url = await newDatabase('tenants');
  await rowsIn(url, "create role app login password 'secret'; grant create on schema public to app");
  const DATABASE_URL = url.replace(/\/\/.*@/, '//app:secret@');
  await rowsIn(DATABASE_URL, fs.readFileSync('tenants/notes.sql', 'utf8'));
  const { asTenant, pool } = await load('tenants', { DATABASE_URL }, 'tenants');
  const db = kyselyOn(t, pool);
  const add = (row) => db.insertInto('notes').values(row).execute();
  const read = () => db.selectFrom('notes').select('tenant').execute();

  const tenants = Array.from({ length: 20 }, (_, index) => `o'tenant ${index}`);
  const seen = await Promise.all(
    tenants.map((tenant) => asTenant(tenant, () => add({ body: '' }).then(read))),
  );
  assert.deepEqual(
    seen,
    tenants.map((tenant) => [{ tenant }]),
  );
  await assert.rejects(
    asTenant('a', () => add({ tenant: 'b' })),
    /row-level security/,
  );
  await assert.rejects(add({ tenant: '' }), /row-level security/);
  await assert.rejects(asTenant(undefined, read), { name: 'ConfigError' });
  assert.deepEqual([await read(), (await rowsIn(url, 'select from notes')).length], [[], 20]);
});

test('replicas', async (t) => {
  const variables = { DATABASE_URL: await newDatabase('main'), REPLICA_URL: await newDatabase('copy') };
  const { pool, onReplica } = await load('replicas', variables, 'tenants');
  const db = kyselyOn(t, pool);
  const where = async () => (await sql`select current_database() as name`.execute(db)).rows[0].name;
  assert.deepEqual(await Promise.all([where(), onReplica(where), where()]), ['main', 'copy', 'main']);
  const write = () => sql`create table written ()`.execute(db);
  await assert.rejects(onReplica(write), { name: 'ReadOnlyError' });
  await write();
});
