// Photographs the dashboard of a pool on a throwaway PostgreSQL. Given a folder, it also puts narrow shots there.
import { setTimeout as sleep } from 'node:timers/promises';
import type { Client } from 'pg';
import { pgAdapter } from '../../src/adapters/pg/index.js';
import { createRegistry } from '../../src/index.js';
import { startDashboard } from '../../src/inspect/index.js';
import { launchChromium } from '../../test/dashboard/chromium.js';
import { startPostgres } from '../../test/support/postgres.js';
import { runShop } from './shop.js';

const [narrowFolder] = process.argv.slice(2);
const postgres = await startPostgres();
const browser = await launchChromium();
const registry = createRegistry<Client>();
const closingTime = new AbortController();
try {
  const page = await browser.newPage({ viewport: { width: 1280, height: 800 }, deviceScaleFactor: 1.5 });
  const adapter = pgAdapter(postgres.url);
  const pool = registry.establish({
    adapter,
    size: 8,
    checkoutTimeoutMs: 1500,
    leakWarningMs: 5000,
    reapingFrequencyMs: 1000,
    maxUses: 150,
  });
  pool.on('leak', () => {});
  registry.establish({ adapter, name: 'analytics' });
  await using dashboard = await startDashboard(registry);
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
  await Promise.all([browser.close(), registry.close({ timeoutMs: 0 })]);
  await postgres.stop();
}
