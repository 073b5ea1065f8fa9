import { describe, expect, it } from 'vitest';
import { replay } from './simulation/run.js';

// Each is the shrunken schedule of a fault that the random schedules found. `replay` runs it under the oracle.
describe('faults that were found', () => {
  it('a waiter gets an idle connection after an exclusive operation, though a connect is under way', async () => {
    const world = await replay({
      setup: { onConnect: true, slow: ['onConnect'] },
      options: { size: 2 },
      steps: [
        { do: 'checkout' },
        { do: 'answer' },
        { do: 'checkout' },
        { do: 'exclusive', reloadable: true },
        { do: 'release' },
      ],
    });
    expect(world.tenancies[1].socket).toBe(world.tenancies[0].socket);
  });

  it("a block with a timeout of 0 does not queue behind others through its owner's checkout", async () => {
    const world = await replay({
      steps: [{ do: 'checkout' }, { do: 'connection', owner: 0 }, { do: 'block', owner: 0, timeoutMs: 0 }],
    });
    expect(world.blocks[0].hasEntered).toBe(false);
  });

  it('a block with a timeout of 0 does not wait behind a sibling while their connection opens', async () => {
    const world = await replay({
      setup: { slow: ['connect'] },
      steps: [
        { do: 'connection', owner: 0 },
        { do: 'block', owner: 0 },
        { do: 'block', owner: 0, timeoutMs: 0 },
        { do: 'answer' },
      ],
    });
    expect(world.blocks.map((block) => block.hasEntered)).toEqual([true, false]);
  });

  it('an irreplaceable connection with no fence is not lent from under its owner when a rollback fails', async () => {
    const world = await replay({
      setup: { fenced: false, irreplaceable: true },
      steps: [
        { do: 'connection', owner: 0 },
        { do: 'block', owner: 0, kind: 'transaction' },
        { do: 'behave', call: 'statement', manner: 'fail' },
        { do: 'checkout' },
        { do: 'finish', throws: true },
      ],
    });
    expect(world.tenancies.slice(0, 2).map((each) => each.socket?.id)).toEqual([1, 2]);
  });

  it('an irreplaceable connection with no fence is not lent from under a sharer when its pin fails to roll back', async () => {
    const world = await replay({
      setup: { fenced: false, irreplaceable: true },
      steps: [
        { do: 'pin' },
        { do: 'checkout' },
        { do: 'behave', call: 'statement', manner: 'fail' },
        { do: 'unpin' },
        { do: 'checkout' },
      ],
    });
    expect(world.tenancies.slice(1, 3).map((each) => each.socket?.id)).toEqual([1, 2]);
  });

  it('a connection that is retired in the tick in which it opens does not end a backoff', async () => {
    const world = await replay({
      setup: { reset: 'keeps session', adapterThrows: true, slow: ['connect', 'reset', 'close'] },
      options: { size: 3, checkoutTimeoutMs: 0 },
      steps: [
        { do: 'checkout' },
        { do: 'checkout' },
        { do: 'answer' },
        { do: 'release' },
        { do: 'pin' },
        { do: 'exclusive' },
        { do: 'answer' },
      ],
    });
    expect(world.tenancies.at(-1)!.heldSince).toBeGreaterThan(0);
  });
});
