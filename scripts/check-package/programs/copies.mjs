import assert from 'node:assert/strict';
import * as installed from 'leasehold';
import bundled from './dist/bundled.cjs';

const adapter = { connect: () => ({}), disconnect() {} };
assert.notEqual(installed.createPool, bundled.createPool);

async function leakIn(one, other, forget) {
  const pool = one.createPool({ adapter, leakWarningMs: 60_000 });
  const leaks = [];
  pool.on('leak', (leak) => leaks.push(leak));
  await other.runAsOwner(() => forget(pool), { name: 'request' });
  await pool.close();
  await assert.rejects(pool.checkout(), (error) => error instanceof other.PoolClosedError);
  assert.deepEqual(
    leaks.map(({ owner }) => owner),
    ['request'],
  );
  return leaks[0];
}

// In a bundle, the application's frames cannot be told from the pool's, so none may be left out.
assert.match((await leakIn(bundled, installed, bundled.forget)).stack, /bundled\.cjs/);
const { stack } = await leakIn(installed, bundled, (pool) => pool.checkout());
assert.match(stack.split('\n')[0], /copies\.mjs/);
console.log('served');
