import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';

const entry = new URL('../../src/index.ts', import.meta.url).href;

/** Runs a program on the real clock, in a process of its own, and gives what it printed before it exited. */
async function run(program, flags = []) {
  const source = `
    import { createPool } from ${JSON.stringify(entry)};
    const adapter = { connect: () => ({}), disconnect() {} };
    const stall = (ms) => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms);
    ${program}`;
  const args = [...flags, '--import=tsx', '--input-type=module', '--eval', source];
  return (await promisify(execFile)(process.execPath, args, { timeout: 50_000 })).stdout.trim();
}

test('an idle pool does not keep the process alive, and a waiting checkout does', async () => {
  const output = await run(`
    const idle = createPool({ adapter, minSize: 2, checkoutTimeoutMs: Infinity });
    (await idle.checkout()).release();
    const full = createPool({ adapter, size: 1, checkoutTimeoutMs: 1200 });
    await full.checkout();
    full.checkout().catch((error) => process.stdout.write(error.name));`);
  expect(output).toBe('ConnectionTimeoutError');
});

test('checkout and checkin never turn on AsyncLocalStorage', async () => {
  const output = await run(`
    const { AsyncLocalStorage } = await import('node:async_hooks');
    const calls = [];
    // From Node 24, run calls enterWith. Those calls are Node's, and not the pool's.
    let depth = 0;
    for (const name of ['run', 'enterWith']) {
      const original = AsyncLocalStorage.prototype[name];
      AsyncLocalStorage.prototype[name] = function (...args) {
        if (depth++ === 0) calls.push(name);
        try { return original.apply(this, args); } finally { depth--; }
      };
    }
    const pool = createPool({ adapter, onCheckout() {}, leakWarningMs: 100 });
    pool.checkin(await pool.checkout());
    const afterCheckin = calls.length;
    await pool.withConnection(() => {});
    process.stdout.write(afterCheckin + ' ' + calls.length);`);
  expect(output).toBe('0 1');
});

test('a timeout says that the event loop was stalled', async () => {
  const output = await run(`
    const pool = createPool({ adapter, size: 1, checkoutTimeoutMs: 20 });
    await pool.checkout();
    pool.checkout().catch((error) => process.stdout.write(error.message));
    stall(200);`);
  expect(output).toMatch(/event loop was stalled for at least \d+ ms/);
});

test('a stall alone condemns no healthy connection', async () => {
  const output = await run(`
    let answer;
    const ping = () => new Promise((resolve) => (answer = resolve));
    const pool = createPool({ adapter: { ...adapter, ping }, verifyAfterMs: 0, pingTimeoutMs: 100 });
    (await pool.checkout()).release();
    const lease = pool.checkout();
    await new Promise(setImmediate);
    // Read, as a socket would be, only after the timers that are overdue.
    setImmediate(answer);
    stall(300);
    await lease;
    process.stdout.write(JSON.stringify(pool.connections().map(({ id, uses }) => [id, uses])));`);
  expect(output).toBe('[[1,2]]');
});

test('no failure of a driver, hook or listener crashes the process', async () => {
  const output = await run(`
    const fail = () => { throw new Error('no'); };
    let link;
    const pool = createPool({ adapter: { connect: (given) => (link = given), disconnect: fail, unref: fail, ref: fail } });
    for (const name of ['connect', 'checkout', 'checkin', 'close']) pool.on(name, fail).on(name, async () => fail());
    (await pool.checkout()).release();
    link.broken(new Error('gone'));
    pool.on('error', fail);
    await (await pool.checkout()).discard();
    await pool.close();
    process.stdout.write('survived');`);
  expect(output).toBe('survived');
});

test('the pool works where making code from strings is forbidden', async () => {
  const program = `
    const pool = createPool({ adapter, size: 1 });
    await Promise.all([1, 2, 3].map(() => pool.withConnection(() => {})));
    process.stdout.write(String(pool.connections()[0].uses));
    await pool.close();`;
  expect(await run(program, ['--disallow-code-generation-from-strings'])).toBe('3');
});
