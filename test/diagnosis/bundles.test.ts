import { execFile } from 'node:child_process';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { build } from 'rolldown';
import { expect, it, onTestFinished } from 'vitest';

const APPLICATION = `
  import { createPool } from ${JSON.stringify(fileURLToPath(new URL('../../src/index.ts', import.meta.url)))};
  const pool = createPool({ adapter: { connect: () => ({}), disconnect() {} }, size: 3, leakWarningMs: 60000 });
  const orm = { acquire: () => pool.checkout() };
  const shop = {
    placeOrder: () => pool.checkout(),
    sendInvoice: () => pool.withConnection(() => new Promise(() => {})),
    refund: () => orm.acquire(),
  };
  await Promise.all([shop.placeOrder(), void shop.sendInvoice(), shop.refund()]);
  console.log(await pool.checkout({ timeoutMs: 0 }).catch((error) => error.message));
  process.exit();
`;

it("in a minified bundle, a timeout names the application's functions, and none of the pool's", async () => {
  const folder = mkdtempSync(join(tmpdir(), 'leasehold-bundle-'));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  const [input, file] = ['application.js', 'bundle.mjs'].map((name) => join(folder, name));
  writeFileSync(input, APPLICATION);
  await build({ input, platform: 'node', output: { file, minify: true } });
  const { stdout } = await promisify(execFile)(process.execPath, [file]);
  const places = [...stdout.matchAll(/no owner, at (?:Object\.)?(\S+)/g)].map(([, name]) => name);
  expect(places).toEqual(['placeOrder', 'sendInvoice', 'acquire']);
  expect(stdout).toMatch(/called by (Object\.)?refund/);
}, 60_000);
