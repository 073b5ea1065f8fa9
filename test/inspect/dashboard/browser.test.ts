import { readFileSync } from 'node:fs';
import { afterAll, beforeAll, describe, expect, it, onTestFinished } from 'vitest';
import { createOwner, createPool, createRegistry } from '../../../src/index.js';
import { startDashboard } from '../../../src/inspect/index.js';
import { deferred, fakeServer, fill, watch } from '../../support/fake-server.js';
import { hasChromium, launchChromium } from './chromium.js';
import { leaveOpen, WITH_ACTIVITY } from './holders.js';

const eventually = (read) => expect.poll(read, { timeout: 30_000, interval: 20 });

function newPool(config?) {
  const pool = createPool({ adapter: fakeServer().adapter, checkoutTimeoutMs: Infinity, ...config });
  onTestFinished(() => pool.close({ timeoutMs: 0 }));
  return pool.on('leak', () => {}).on('stall', () => {});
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
    // The page's pause between two reports would be most of each test's time.
    await page.addInitScript(() => {
      const { setTimeout } = window;
      window.setTimeout = (call, ms) => setTimeout(call, ms === 500 ? 150 : ms);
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

    await eventually(() => texts('#verdict')).toEqual([
      expect.stringMatching(/The pool is exhausted.*Culprit: connection #1, held by report, at buildReport/),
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
    expect(await texts('#leaks .reason, #timeouts [data-key^=timeouts] .reason, #closes .reason')).toEqual([
      'pool exhausted',
      'owner-ended',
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
      expect.stringMatching(/^The last connect failed. Error ECONNREFUSED. That was \d+ ms ago/),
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

    await page.locator('nav a', { hasText: 'onerror' }).click();
    await eventually(() => texts('.who')).toEqual([name, name]);
    expect(await texts('#leaks .what')).toEqual([`#1 ${name}`]);
    expect(await page.title()).toBe(`${name} · Leasehold`);
    expect(await page.getByText('leased 1', { exact: true }).isVisible()).toBe(true);
    expect(await page.locator('img').count()).toBe(0);
    expect(await page.evaluate(() => document.documentElement.scrollWidth)).toBe(360);
    const cut = () =>
      page.$$eval('#name, .who, .what, .pool, .why, .statement', (all) =>
        all.filter((each) => each.scrollWidth > each.clientWidth).map((each) => each.className),
      );
    expect(await cut()).toEqual([]);
    await page.click('#all');
    await eventually(() => texts('.pool')).toEqual([name, 'primary']);
    expect(await cut()).toEqual([]);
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
    await eventually(() => texts('#link')).toEqual([
      expect.stringMatching(/^No answer since \d\d:\d\d:\d\d$/),
    ]);
    expect(await texts('#verdict b')).toEqual(['The process does not answer.']);
    await page.locator('#transaction-chart').scrollIntoViewIfNeeded();
    expect(await page.evaluate(() => scrollY)).toBeGreaterThan(0);
    expect((await page.locator('#link').boundingBox()).y).toBeGreaterThan(0);
    expect(await texts('#holders .id')).toEqual(['#1']);
  });

  it('opens on all 30 tenants, the worst first, and shows no other under the address of one that is gone', async () => {
    const registry = createRegistry({ maxConnections: 3 });
    const tenants = Array.from({ length: 30 }, (_, index) =>
      registry.establish(newPool({ name: `t${index}`, size: 1, adapter: fakeServer(WITH_ACTIVITY).adapter })),
    );
    const { page, texts } = await view(registry, { viewport: { width: 1000, height: 400 } });
    const [failing, stuck, starved] = [tenants[17], tenants[29], tenants[11]];
    for (let count = 0; count < 3; count++)
      await failing.withConnection(({ link }) => link.report('failed', { name: 'error', code: '42P01' }));
    await Promise.all([leaveOpen(stuck), tenants[0].checkout(), tenants[1].checkout()]);
    for (const pool of [stuck, starved]) watch(pool.checkout());

    await eventually(() => texts('[data-level=bad] > :is(.mark, .pool)')).toEqual(
      ['stuck t29', 'failing t17', 'starved t11'].flatMap((row) => row.split(' ')),
    );
    expect((await texts('.pool')).slice(0, 6)).toEqual(['t29', 't17', 't11', 't0', 't1', 't2']);
    await eventually(() => texts('#verdict[data-level=bad] b')).toEqual(['3 of 30 pools need attention.']);
    expect((await texts('.why')).slice(0, 2)).toEqual([
      'A transaction left open, server id 4701.',
      expect.stringMatching(/^Error 42P01\./),
    ]);
    const isWhole = await page.$eval('#overview', (list) => list.scrollHeight <= list.clientHeight);
    expect([isWhole, await page.locator('#pools a').count()]).toEqual([true, 30]);

    await page.getByText('t5', { exact: true }).click();
    await eventually(() => texts('#name, #all')).toEqual(['t5', '‹ All pools: 3 others need attention']);
    await registry.remove(tenants[5]);
    await eventually(() => texts('#verdict b')).toEqual(['There is no such pool.']);
    expect(await page.locator('main').isVisible()).toBe(false);
  });

  it('keeps an opened row in its place and on its subject, while the others come and go', async () => {
    const pool = newPool({ size: 2, leakWarningMs: 600_000 });
    const borrow = (name) => pool.checkout({ owner: createOwner({ name }) });
    const leases = [await borrow('first'), await borrow('second')];
    const waiters = ['third', 'fourth'].map(borrow);
    const { page, texts } = await view(pool);
    await page.locator('#waiters summary').first().click();
    const opened = page.locator('#holders summary', { hasText: 'second' });
    await opened.click();
    const { y } = await opened.boundingBox();

    for (const lease of leases) lease.release();
    await Promise.all(waiters);
    await eventually(() => texts('#holders .who')).toEqual(['first', 'second', 'third', 'fourth']);
    expect(await texts('.ended .who')).toEqual(['first', 'second', 'third']);
    expect(await texts('[open] .who')).toEqual(['second', 'third']);
    expect(await texts(':focus .who')).toEqual(['second']);
    expect(Math.abs((await opened.boundingBox()).y - y)).toBeLessThan(1);

    await opened.click();
    await page.click('h1');
    await eventually(() => texts('#holders .who')).toEqual(['third', 'fourth']);
  });

  it('tells of a restart and of what it last saw, even after a reload', async () => {
    const pool = newPool({ size: 1 });
    const { page, texts } = await view(pool);
    expect(await page.locator('#restart').isVisible()).toBe(false);
    let pid = 7;
    await page.route('**/report.json*', async (route) => {
      const json = { pools: [] };
      await route.fulfill({ json, headers: { 'leasehold-process': `${pid} 1 0` } });
    });
    await eventually(() => texts('#restart:visible span')).toEqual([
      expect.stringMatching(
        `restarted at .*pid ${process.pid}, now 7.*Last seen, at .*: No connection is open`,
      ),
    ]);
    await page.click('#pause');
    pid = 8;
    await page.reload();
    await eventually(() => texts('#restart:visible span')).toEqual([expect.stringContaining('pid 7, now 8')]);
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
