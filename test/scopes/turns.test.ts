// Blocks that wait for their turn on an owner's sticky connection.
import { expect, it } from 'vitest';
import { createOwner } from '../../src/index.js';
import { advance, never, onVirtualTime, sleep, watch } from '../support/fake-server.js';

const setUp = onVirtualTime();
const NO_TURN = /could not give a block its turn/;

function sticky(pool) {
  const owner = createOwner();
  watch(owner.run(() => pool.connection()));
  return (work, timeoutMs?) => watch(owner.run(() => pool.withConnection(work, { timeoutMs })));
}

it('with no patience, only the first block waits for a connection that is being opened', async () => {
  const { pool, server } = setUp();
  server.on.connect = () => sleep(10);
  const block = sticky(pool);
  const [first, second] = [block(() => 'ran', 0), block(() => 'ran', 0)];
  await advance(10);
  expect([first.value, second.error?.name]).toEqual(['ran', 'ConnectionTimeoutError']);
});

it.each([0, 50])('a block that waits %i ms behind a checkout blames the full pool', async (timeoutMs) => {
  const { pool } = setUp({ size: 1 });
  await pool.checkout();
  const outcome = sticky(pool)(never, timeoutMs);
  await advance(timeoutMs);
  expect(outcome.error.name).toBe('ConnectionTimeoutError');
  expect(outcome.error.message).not.toMatch(NO_TURN);
});

it.each([0, 50])('a block that waits %i ms behind another blames that', async (timeoutMs) => {
  const block = sticky(setUp().pool);
  block(never);
  await advance();
  const outcome = block(never, timeoutMs);
  await advance(timeoutMs);
  expect(outcome.error.message).toMatch(NO_TURN);
});

it("in a line that has never moved, a block waits for the pool's checkout timeout", async () => {
  const block = sticky(setUp({ checkoutTimeoutMs: 100 }).pool);
  await advance();
  block(never);
  const outcome = block(never);
  await advance(100);
  expect(outcome.error.message).toMatch(NO_TURN);
});
