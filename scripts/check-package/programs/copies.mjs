import assert from 'node:assert/strict';
import * as installed from 'leasehold';
import bundled from './bundled.cjs';

const adapter = { connect: () => ({}), disconnect() {} };
assert.notEqual(installed.createPool, bundled.createPool);

async function leakIn(one, other) {
  const pool = one.createPool({ adapter, leakWarningMs: 60_000 });
  const leaks = [];
  pool.on('leak', (leak) => leaks.push(leak));
  await other.runAsOwner(() => pool.checkout(), { name: 'request' });
  await pool.close();
  await assert.rejects(pool.checkout(), (error) => error instanceof other.PoolClosedError);
  assert.deepEqual(
    leaks.map(({ owner }) => owner),
    ['request'],
  );
  return leaks[0];
}

await leakIn(bundled, installed);
const { stack } = await leakIn(installed, bundled);
assert.match(stack.split('\n')[0], /copies\.mjs/);
console.log('served');
