// Photographs the dashboard of a drop-in on a throwaway PostgreSQL. Given a folder, it also puts narrow shots there.
import { setTimeout as sleep } from 'node:timers/promises';
import { startDashboard } from '../../src/inspect/index.js';
import { Pool } from '../../src/integrations/pg-pool/index.js';
import { launchChromium } from '../../test/inspect/dashboard/chromium.js';
import { startPostgres } from '../../test/support/postgres.js';
import { runShop, SCHEMA } from './shop.js';

const [narrowFolder] = process.argv.slice(2);
const postgres = await startPostgres();
const browser = await launchChromium();
const pool = new Pool({
  connectionString: postgres.url,
  max: 8,
  connectionTimeoutMillis: 1500,
  maxUses: 150,
  leasehold: { leakWarningMs: 5000 },
});
const closingTime = new AbortController();
try {
  const page = await browser.newPage({ viewport: { width: 1280, height: 800 }, deviceScaleFactor: 1.5 });
  await postgres.query(SCHEMA);
  await using dashboard = await startDashboard(pool.leasehold.on('leak', () => {}));
  void runShop(pool, closingTime.signal);
  await Promise.all([page.goto(dashboard.url), sleep(28_500)]);

  // From here on the page gets one and the same report, so that every shot shows the same moment.
  const body = await (await fetch(`${dashboard.url}report.json`)).text();
  await page.route('**/report.json*', (route) => route.fulfill({ body }));
  closingTime.abort();
  for (const colorScheme of ['light', 'dark'] as const) {
    const name = colorScheme === 'dark' ? 'dashboard-dark' : 'dashboard';
    const shots = [{ width: 1280, path: `docs/images/${name}.png` }];
    if (narrowFolder) shots.push({ width: 400, path: `${narrowFolder}/${name}-narrow.png` });
    for (const { width, path } of shots) {
      await page.emulateMedia({ colorScheme });
      await page.setViewportSize({ width, height: 800 });
      await page.reload();
      await page.locator('.lane').first().waitFor();
      await page.screenshot({ path, fullPage: true });
      console.log(path);
    }
  }
} finally {
  closingTime.abort();
  await Promise.all([browser.close(), pool.leasehold.close({ timeoutMs: 0 })]);
  await postgres.stop();
}
