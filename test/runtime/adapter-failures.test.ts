// What an adapter fails with goes to the caller whom it concerns, or else to the `error` event, and never to both.
import { expect, it } from 'vitest';
import { advance, never, onVirtualTime, watch } from '../support/fake-server.js';

const setUp = onVirtualTime();
const FAILURE = new Error('The adapter fails.');

it.each(['ref', 'unref', 'isDirty', 'isIrreplaceable', 'activity', 'requiresReloading', 'detach'])(
  'a throw from %s is an error event, and the pool goes on lending',
  async (member) => {
    const fail = () => {
      throw FAILURE;
    };
    const { pool, events } = setUp({ size: 1 }, { [member]: fail });
    for (let round = 0; round < 2; round++) {
      await pool.withConnection(() => pool.connections());
      await advance();
    }
    await pool.clearReloadableConnections();
    pool.remove(await pool.checkout());
    expect(new Set(events.error)).toEqual(new Set([FAILURE]));
    expect(await pool.withConnection(() => 'served')).toBe('served');
  },
);

it.each(['onConnect', 'onCheckout'])('a break during %s goes to the caller alone', async (hook) => {
  const { pool, server, events } = setUp({ [hook]: never });
  const caller = watch(pool.checkout());
  await advance();
  server.opened[0].link.broken(FAILURE);
  await advance();
  expect([caller.error, events.error]).toEqual([FAILURE, []]);
});

it.each(['idle', 'leased'])('a break while %s is one error event', async (state) => {
  const { pool, server, events } = setUp();
  const lease = await pool.checkout();
  if (state === 'idle') lease.release();
  server.opened[0].link.broken(FAILURE);
  await advance();
  expect(events.error).toEqual([FAILURE]);
});

it('a throw from isPermanent is an error event, and the connect is tried again', async () => {
  const isPermanent = () => {
    throw FAILURE;
  };
  const { pool, server, events } = setUp({}, { isPermanent });
  (await pool.checkout()).discard();
  server.on.connect = () => ((server.on.connect = undefined), Promise.reject(new Error('refused')));
  const caller = watch(pool.checkout());
  await advance(100);
  expect([caller.state, events.error[0]]).toEqual(['resolved', FAILURE]);
});

it('the adapter is not asked about a connection that is still being opened', async () => {
  const { pool, server, events } = setUp({}, { activity: ({ id }) => ({ running: false, serverId: id }) });
  server.on.connect = never;
  const caller = watch(pool.checkout());
  await advance(5000);
  expect(pool.connections()).toMatchObject([{ state: 'connecting' }]);
  expect([caller.error.name, events.error]).toEqual(['ConnectionTimeoutError', []]);
});
