import assert from 'node:assert/strict';
import fs from 'node:fs';
import { test } from 'node:test';
import { newDatabase, rowsIn, runNode } from './setup.js';

/** Each commits a row, and must find no other. */
const TESTS = `
  test.each([1, 2])('test %i', async (n) => {
    const client = await pool.connect();
    for (const text of ['begin', 'insert into written values (' + n + ')', 'commit']) await client.query(text);
    client.release();
    expect((await pool.query('select n from written')).rows).toEqual([{ n }]);
  });`;

async function checkRollsBack(t, name, files, command) {
  const DATABASE_URL = await newDatabase(name);
  await rowsIn(DATABASE_URL, 'create table written (n int)');
  fs.mkdirSync(name);
  for (const [file, text] of Object.entries(files)) fs.writeFileSync(`${name}/${file}`, text);
  const output = await runNode(t, command, { DATABASE_URL, NO_COLOR: '1' }, name);
  assert.match(output, /Tests:? +2 passed/);
  assert.doesNotMatch(output, /did not exit|open handle|prevents/);
  assert.deepEqual(await rowsIn(DATABASE_URL, 'select from written'), []);
}

const fromPage = (file) => ({ [file]: fs.readFileSync(`recipes/${file}`) });

test('Vitest', (t) =>
  checkRollsBack(
    t,
    'vitest',
    {
      ...fromPage('db.ts'),
      ...fromPage('vitest.setup.ts'),
      'vitest.config.js': "export default { test: { setupFiles: 'vitest.setup.ts' } };",
      'app.test.js': `import { expect, test } from 'vitest'; import { pool } from './db.js'; ${TESTS}`,
    },
    ['../node_modules/vitest/vitest.mjs', 'run'],
  ));

test('Jest', (t) =>
  checkRollsBack(
    t,
    'jest',
    {
      ...fromPage('jest.setup.js'),
      'package.json': '{ "jest": { "setupFilesAfterEnv": ["./jest.setup.js"], "cacheDirectory": "cache" } }',
      'db.js':
        "exports.pool = new (require('leasehold/pg').Pool)({ connectionString: process.env.DATABASE_URL });",
      'app.test.js': `const { pool } = require('./db.js'); ${TESTS}`,
    },
    ['../node_modules/jest/bin/jest.js'],
  ));
