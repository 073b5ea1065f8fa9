import { afterEach, describe, expect, it, vi } from 'vitest';
import { Views } from '../../src/views/views.js';
import { explore } from './simulation/explore.js';
import { replay } from './simulation/run.js';

const SEARCH = { theme: 'everything', mostSteps: 50, seed: 1, runs: 2000 };

/** The pool overlooks a query that is in flight at checkin. */
const plantFault = () => vi.spyOn(Views.prototype, 'busy', 'get').mockReturnValue(false);

afterEach(() => vi.restoreAllMocks());

describe('a schedule that breaks a promise', () => {
  it('shrinks to a short story', async () => {
    plantFault();
    const { report } = (await explore(SEARCH))!;
    const [story, schedule] = report.split('To keep it');
    expect(story).toMatch(/starts a query[^]*is (given back|over)[^]*BROKEN: connection \d/);
    expect(schedule.match(/\bdo: /g)!.length).toBeLessThanOrEqual(5);
  });

  it('is replayed by the seed that it prints, and passes once the fault is mended', async () => {
    const fault = plantFault();
    const { report } = (await explore(SEARCH))!;
    const [, theme, mostSteps, seed, from] = /--replay (\w+):(\d+):(\d+):(\d+)/.exec(report)!;
    const again = { theme, mostSteps: Number(mostSteps), seed: Number(seed), from: Number(from), runs: 1 };
    expect((await explore(again))?.report).toBe(report);
    fault.mockRestore();
    expect(await explore(again)).toBeUndefined();
  });

  it('fails as a regression case too', async () => {
    plantFault();
    const steps = [{ do: 'checkout' }, { do: 'use', query: true }, { do: 'release' }] as const;
    await expect(replay({ setup: { slow: ['query'] }, steps })).rejects.toThrow('Broken promise: fitToLend');
  });
});
