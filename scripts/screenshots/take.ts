// Photographs the dashboard of drop-ins on a throwaway PostgreSQL. Given a folder, it puts further shots there:
// narrow ones, and the overview in the dark.
import { setTimeout as sleep } from 'node:timers/promises';
import { createRegistry } from '../../src/index.js';
import { startDashboard } from '../../src/inspect/index.js';
import { Pool } from '../../src/integrations/pg-pool/index.js';
import { launchChromium } from '../../test/inspect/dashboard/chromium.js';
import { startPostgres } from '../../test/support/postgres.js';
import { runShop, SCHEMA } from './shop.js';
import { runTenants } from './tenants.js';

const IN_THE_MANUAL = ['dashboard', 'dashboard-dark', 'dashboard-overview'];

const [folder] = process.argv.slice(2);
const postgres = await startPostgres();
const browser = await launchChromium();
const pool = new Pool({
  connectionString: postgres.url,
  max: 8,
  connectionTimeoutMillis: 1500,
  maxUses: 150,
  leasehold: { leakWarningMs: 5000 },
});
const registry = createRegistry();

async function photograph(
  subject: string,
  url: string,
  run: (signal: AbortSignal) => unknown,
  forMs: number,
) {
  const closingTime = new AbortController();
  void run(closingTime.signal);
  await sleep(forMs);
  // The page gets one and the same report, so that every shot shows the same moment.
  const response = await fetch(`${url}report.json`).finally(() => closingTime.abort());
  const answer = { body: await response.text(), headers: Object.fromEntries(response.headers) };
  const page = await browser.newPage({ deviceScaleFactor: 1.5 });
  await page.route('**/report.json*', (route) => route.fulfill(answer));
  for (const colorScheme of ['light', 'dark'] as const) {
    for (const width of [1280, 400]) {
      const name = `${subject}${colorScheme === 'dark' ? '-dark' : ''}${width < 1000 ? '-narrow' : ''}`;
      const place = IN_THE_MANUAL.includes(name) ? 'docs/images' : folder;
      if (!place) continue;
      await page.emulateMedia({ colorScheme });
      await page.setViewportSize({ width, height: 800 });
      await page.goto(url);
      await page.locator('.lane, #pools a').first().waitFor();
      await page.screenshot({ path: `${place}/${name}.png`, fullPage: true });
      console.log(`${place}/${name}.png`);
    }
  }
  await page.close();
}

try {
  await postgres.query(SCHEMA);
  await using ofShop = await startDashboard(pool.leasehold.on('leak', () => {}));
  await photograph('dashboard', ofShop.url, (signal) => runShop(pool, signal), 28_500);
  await pool.leasehold.close({ timeoutMs: 0 });
  await using ofTenants = await startDashboard(registry);
  const run = (signal: AbortSignal) => runTenants(registry, postgres.url, signal);
  await photograph('dashboard-overview', ofTenants.url, run, 7000);
} finally {
  await Promise.all([
    browser.close(),
    pool.leasehold.close({ timeoutMs: 0 }),
    registry.close({ timeoutMs: 0 }),
  ]);
  await postgres.stop();
}
