import { drizzle } from 'drizzle-orm/node-postgres';
import { expect, it, onTestFinished } from 'vitest';
import { startDashboard } from '../../../src/inspect/index.js';
import { Pool } from '../../../src/integrations/pg-pool/index.js';
import { pidOf, server, useServer } from '../../adapters/pg/setup.js';
import { hasChromium, launchChromium } from './chromium.js';

useServer('create table orders (id int, card text)');

const eventually = (read) => expect.poll(read, { timeout: 30_000 });

it.runIf(hasChromium())('shows in Chromium what holds an exhausted drop-in, and no value', async () => {
  const pool = new Pool({ ...server.options, max: 2 });
  const leasehold = pool.leasehold.on('leak', () => {}).on('stall', () => {});
  const dashboard = await startDashboard(pool);
  const browser = await launchChromium();
  onTestFinished(() => Promise.all([browser.close(), dashboard.close(), leasehold.close({ timeoutMs: 0 })]));

  const client = await pool.connect();
  const pid = await pidOf(client);
  await client.query('begin');
  await client.query("update orders set card = 'secret <b>' where id = $1", [4711]);
  leasehold.transaction((db) => db.query('select pg_sleep(600) -- secret')).catch(() => {});
  pool.query('select 1').catch(() => {});

  const page = await browser.newPage();
  await page.goto(dashboard.url);
  const texts = (selector) => page.locator(selector).allTextContents();
  await eventually(() => texts('#verdict')).toEqual([
    expect.stringMatching(
      `The pool is exhausted.*Culprit: connection #1, server id ${pid}, .*update orders.*Likely cause: a transaction left open`,
    ),
  ]);
  await eventually(() => texts('#holders .activity')).toEqual([
    expect.stringMatching(
      new RegExp(`^idle in a transaction.*update orders set card = \\? where id = \\$1server id ${pid}$`),
    ),
    expect.stringMatching(/^running.*select pg_sleep\(\?\)server id \d+$/),
  ]);
  expect(await texts('#lease-chart .active text')).toEqual(
    expect.arrayContaining(['forCaller', 'byCaller', 'byBlocks']),
  );
  expect(await texts('#transaction-chart .active text')).toEqual(['open', '2']);
  expect(await (await fetch(`${dashboard.url}report.json`)).text()).not.toContain('secret');
});

it("counts an ORM's own transactions, and marks a pool whose queries all fail until one works", async () => {
  const pool = new Pool(server.options);
  const dashboard = await startDashboard(pool);
  onTestFinished(() => Promise.all([dashboard.close(), pool.end()]));
  const report = async () => (await (await fetch(`${dashboard.url}report.json`)).json()).pool;
  const db = drizzle(pool);
  const inTransaction = (text) => db.transaction((tx) => tx.execute(text)).catch(() => {});

  await inTransaction('select 1');
  await pool.transaction(() => db.execute('select 1'));
  for (let count = 0; count < 3; count++) await inTransaction('select * from secret');
  const failing = await report();
  expect(failing).toMatchObject({
    transactions: { open: 0, committed: 2, rolledBack: 3 },
    verdict: { condition: 'failing', failure: { kind: 'error 42P01' } },
    failedStatements: 3,
  });
  expect(JSON.stringify(failing)).not.toContain('secret');
  await db.execute('select 1');
  expect((await report()).verdict.condition).toBe('ok');
});
