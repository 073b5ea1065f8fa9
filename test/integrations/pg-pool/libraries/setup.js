import assert from 'node:assert/strict';
import { after } from 'node:test';
import { setTimeout } from 'node:timers/promises';
import pg from 'pg';

export const connectionString = process.env.DATABASE_URL;

// Taken now, so that no library's later patch sees what a check asks.
const { connect, query } = pg.Client.prototype;

/** The rows as a connection outside the pool sees them. */
export async function rowsOf(text, values) {
  const client = new pg.Client({ connectionString });
  await connect.call(client);
  return (await query.call(client, text, values).finally(() => client.end())).rows;
}

export const valuesIn = async (table) =>
  (await rowsOf(`select n from ${table} order by n`)).map(({ n }) => n);

export async function until(condition) {
  for (let tries = 0; !(await condition()); tries++) {
    assert.ok(tries < 1000, `Never true: ${condition}`);
    await setTimeout(20);
  }
}

// A library's own options must not be taken for mistakes.
export const warnings = [];
process.on('warning', ({ name, message }) => name === 'LeaseholdWarning' && warnings.push(message));
after(() => assert.deepEqual(warnings, []));
