import { EventEmitter } from 'node:events';
import fc from 'fast-check';
import { describe, expect, it, vi } from 'vitest';
import { heard, holds, pass, plainPool } from '../properties/shared/plain-pool.js';

describe('listeners', () => {
  const changes = fc.array(fc.record({ isOn: fc.boolean(), which: fc.nat(2) }), { maxLength: 12 });

  it('are called in order, each as often as it is on, as those of an EventEmitter are', () =>
    holds(changes, async (plans) => {
      const [pool, emitter] = [plainPool(), new EventEmitter().setMaxListeners(0)];
      const calls: number[] = [];
      const listeners = [0, 1, 2].map((which) => () => calls.push(which));
      for (const { isOn, which } of plans) {
        for (const source of [pool, emitter]) source[isOn ? 'on' : 'off']('checkout', listeners[which]);
      }
      emitter.emit('checkout');
      const expected = calls.splice(0);
      await pool.checkout();
      expect(calls).toEqual(expected);
    }));

  it("that fail are heard of through 'error', or else as a process warning", () =>
    holds(
      fc.tuple(fc.boolean(), fc.constantFrom('absent', 'hears', 'fails')),
      async ([rejects, errorListener]) => {
        const warn = vi.spyOn(process, 'emitWarning').mockReturnValue();
        const pool = plainPool();
        const failure = new Error('The listener failed.');
        const fail = () => {
          if (rejects) return Promise.reject(failure);
          throw failure;
        };
        const errors = errorListener === 'absent' ? [] : heard(pool, 'error');
        if (errorListener === 'fails') pool.on('error', fail);
        await pool.on('checkout', fail).checkout();
        await pass(0);
        expect(errors).toEqual(errorListener === 'absent' ? [] : [failure]);
        const warning = [
          `Pool "primary": a listener for "${errorListener === 'fails' ? 'error' : 'checkout'}" failed.`,
          { type: 'LeaseholdWarning', code: 'LEASEHOLD_LISTENER', detail: failure.stack },
        ];
        expect(warn.mock.calls).toEqual(errorListener === 'hears' ? [] : [warning]);
      },
      25,
    ));

  it('for an event that the pool does not have are refused', () => {
    expect(() => plainPool().on('acquire' as never, () => {})).toThrow(
      /no event "acquire": the events are connect, checkout/,
    );
  });
});

it('an event that the pool does not have cannot be taken off either, and all that it has are named', () => {
  expect(() => plainPool().off('refused' as never, () => {})).toThrow(
    'the events are connect, checkout, checkin, close, timeout, leak, stall, error.',
  );
});

it('a listener may return anything, and one that fails with what is no error is a warning with no detail', async () => {
  const warn = vi.spyOn(process, 'emitWarning').mockReturnValue();
  const pool = plainPool();
  for (const result of [undefined, null, 1, { then: 1 }]) pool.on('checkout', () => result);
  pool.on('checkout', () => Promise.reject(null));
  (await pool.checkout()).release();
  await pool.close();
  const warnings = warn.mock.calls.map(([, options]) => options);
  warn.mockRestore();
  expect(warnings).toEqual([{ type: 'LeaseholdWarning', code: 'LEASEHOLD_LISTENER' }]);
});
