import { readFileSync } from 'node:fs';
import { afterAll, beforeAll, describe, expect, it, onTestFinished } from 'vitest';
import { createOwner, createPool, createRegistry } from '../../../src/index.js';
import { startDashboard } from '../../../src/inspect/index.js';
import { deferred, fakeServer, fill, watch } from '../../support/fake-server.js';
import { hasChromium, launchChromium } from './chromium.js';

const eventually = (read) => expect.poll(read, { timeout: 30_000 });

function newPool(config?) {
  const pool = createPool({ adapter: fakeServer().adapter, checkoutTimeoutMs: Infinity, ...config });
  onTestFinished(() => pool.close({ timeoutMs: 0 }));
  return pool.on('leak', () => {});
}

describe.runIf(hasChromium())('in Chromium', () => {
  let browser;
  beforeAll(async () => void (browser = await launchChromium()));
  afterAll(() => browser?.close());

  /** Also holds every test to this: no error on the page, and no request to anywhere else. */
  async function view(target, options?) {
    const dashboard = await startDashboard(target);
    const page = await browser.newPage(options);
    const complaints = [];
    page.on('pageerror', (error) => complaints.push(error.message));
    // Left out: a request that a test has cut off, and a hint about a test's own reading of pixels.
    page.on(
      'console',
      (message) => /ERR_|willReadFrequently/.test(message.text()) || complaints.push(message.text()),
    );
    page.on(
      'request',
      (request) => request.url().startsWith(dashboard.url) || complaints.push(request.url()),
    );
    onTestFinished(async () => {
      await page.close();
      await dashboard.close();
      expect(complaints).toEqual([]);
    });
    await page.goto(dashboard.url);
    await page.locator('[data-link=live]').waitFor();
    return { page, dashboard, texts: (selector) => page.locator(selector).allTextContents() };
  }

  it('shows a late viewer who holds what and who waits, and then follows the pool', async () => {
    const pool = newPool({ size: 2, leakWarningMs: 600_000 });
    const [report, web] = [createOwner({ name: 'report' }), createOwner({ name: 'web' })];
    const buildReport = () => pool.checkout({ owner: report });
    await buildReport();
    const lease = await pool.checkout();
    watch(pool.checkout({ owner: web }));
    const { page, texts } = await view(pool);

    expect(await texts('#verdict')).toEqual([
      expect.stringMatching(/The pool is exhausted.*Longest holder: report/),
    ]);
    expect(await texts('#holders .who')).toEqual(['report', 'no owner']);
    expect((await texts('#holders .place'))[0]).toMatch(/^buildReport \(browser\.test\.ts:\d+\)$/);
    expect(await texts('#waiters .who')).toEqual(['web']);
    expect(await texts('#connection-chart .active text')).toEqual(['leased', '2']);
    expect(await texts('#pool-chart .active .name')).toEqual(['open', 'healthy', 'resting']);

    await page.locator('#holders summary').first().click();
    await expect(pool.checkout({ timeoutMs: 0 })).rejects.toThrow();
    lease.discard();
    await eventually(() => texts('#holders .who')).toEqual(['report', 'web']);
    expect(await page.locator('#holders pre').first().isVisible(), 'an open stack stays open').toBe(true);

    report.end();
    await eventually(() => texts('#connection-chart .active text')).toEqual(['leased', '1']);
    expect(await texts('#leaks .reason, #timeouts .reason, #closes .reason')).toEqual([
      'owner-ended',
      'pool exhausted',
      'stolen',
      'discarded',
    ]);
    expect((await texts('#leaks pre'))[0]).toContain('at buildReport');
  });

  it('says so when callers wait for a connect that hangs, and when it then fails', async () => {
    const [server, connect] = [fakeServer(), deferred()];
    server.on.connect = () => connect.promise;
    const pool = newPool({ adapter: server.adapter, connectTimeoutMs: Infinity });
    watch(pool.checkout());
    const { texts } = await view(pool);
    await eventually(() => texts('#verdict b')).toEqual(['The server is slow to answer.']);
    connect.reject(Object.assign(new Error('hunter2'), { code: 'ECONNREFUSED' }));
    await eventually(() => texts('#verdict')).toEqual([
      'The last connect failed. Error ECONNREFUSED; 0 waiting.',
    ]);
  });

  it('paints each lane in the colour of its state, in light and in dark', async () => {
    const pool = newPool();
    await fill(pool, 2);
    await pool.checkout();
    const { page } = await view(pool);
    const latestColours = () =>
      page.$$eval('.lane canvas', (canvases) =>
        canvases.map((canvas) => [...canvas.getContext('2d').getImageData(canvas.width - 1, 8, 1, 1).data]),
      );
    const faintGreen = expect.toSatisfy(
      ([red, green, blue, alpha]) => green > red && green > blue && alpha < 128,
    );
    await eventually(latestColours).toEqual([faintGreen, [0x2f, 0x6f, 0xe4, 255]]);
    await page.emulateMedia({ colorScheme: 'dark' });
    await eventually(latestColours).toEqual([faintGreen, [0x5b, 0x96, 0xff, 255]]);
  });

  it('renders names as text, and fits a narrow screen however long they are', async () => {
    const name = `<img src=x onerror="console.log('ran')"></li>#&%${'w'.repeat(150)}`;
    const registry = createRegistry();
    registry.establish(newPool());
    const pool = registry.establish(newPool({ name, size: 1 }));
    const { page, texts } = await view(registry, { viewport: { width: 360, height: 700 } });
    const [leaker, holder] = [createOwner({ name }), createOwner({ name })];
    await pool.checkout({ owner: leaker });
    leaker.end();
    await pool.checkout({ owner: holder });
    watch(pool.checkout({ owner: holder }));

    await page.locator('nav a').last().click();
    await eventually(() => texts('.who')).toEqual([name, name]);
    expect(await texts('#leaks .what')).toEqual([`#1 ${name}`]);
    expect(await page.title()).toBe(`${name} · Leasehold`);
    expect(await page.getByText('leased 1', { exact: true }).isVisible()).toBe(true);
    expect(await page.locator('img').count()).toBe(0);
    expect(await page.evaluate(() => document.documentElement.scrollWidth)).toBe(360);
  });

  it('holds still while paused, and says so when the process no longer answers', async () => {
    const pool = newPool({ size: Infinity });
    const { page, dashboard, texts } = await view(pool);
    await page.clock.install();
    await page.click('#pause');
    await pool.checkout();
    await page.clock.runFor(2000);
    expect(await texts('#link, #figures div:first-child dd')).toEqual(['Paused', '0 / ∞']);
    await page.click('#pause');
    await eventually(() => texts('#link, #figures div:first-child dd')).toEqual(['Live', '1 / ∞']);

    await dashboard.close();
    await eventually(() => texts('#link')).toEqual([expect.stringContaining('No answer')]);
    expect(await texts('#holders .id')).toEqual(['#1']);
  });

  it.each(['connection', 'pool'])('finds no text of the %s statechart on top of another', async (id) => {
    const page = await browser.newPage();
    onTestFinished(() => page.close());
    await page.setContent(
      readFileSync(new URL(`../../../models/statecharts/${id}.svg`, import.meta.url), 'utf8'),
    );
    const texts = await page.$$eval('text', (all) =>
      all.map((text) => [text.textContent, text.getBoundingClientRect().toJSON()]),
    );
    const overlap = (a, b) =>
      Math.min(a.right, b.right) - Math.max(a.left, b.left) > 2 &&
      Math.min(a.bottom, b.bottom) - Math.max(a.top, b.top) > 4;
    expect(texts.length).toBeGreaterThan(50);
    expect(
      texts.filter(([, a]) => texts.some(([, b]) => a !== b && overlap(a, b))).map(([words]) => words),
    ).toEqual([]);
  });
});
