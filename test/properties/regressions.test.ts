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
});
